import type { Contract } from 'ferrybox';
import {
  catalogueOf,
  type Change,
  compare,
  describeAll,
  type StoredReport,
  tryStored,
} from '#contracts';
import { invalidRequest, quote } from '#core';
import { openStore } from '#store';
import type { CommonFlags } from '../flags.js';
import { count, number, print, ProgressLine } from '../admin/terminal.js';
import { outboxOf } from '../config-file.js';
import { NOT_WELL } from '../exit-codes.js';
import { loadContracts } from './load.js';
import { readSnapshot, type Snapshot, writeJson, writeSnapshot } from './snapshot-file.js';

interface Flags extends CommonFlags {
  readonly contracts?: readonly string[];
  readonly snapshot: string;
}

export async function snapshot(flags: Flags & { force?: boolean }): Promise<void> {
  const { before, today } = await read(flags);
  const changes = compare(before?.contracts ?? new Map(), today.contracts);
  const written = flags.force === true || !changes.some(({ breaking }) => breaking);
  if (written) writeSnapshot(flags.snapshot, today);
  else process.exitCode = NOT_WELL;
  const outcome = written
    ? `"${flags.snapshot}" holds ${count(today.contracts.size, 'contract')}. Commit it.`
    : 'Nothing was written, because the changes are breaking. If no stored event and no reader needs the old form, add --force.';
  print(
    ...(flags.json
      ? [JSON.stringify({ written, changes })]
      : [...changes.map(describeChange), outcome]),
  );
}

export async function check(flags: Flags & { stored?: boolean; strict?: boolean }): Promise<void> {
  const { before, today, contracts } = await read(flags);
  if (!before) {
    throw invalidRequest(
      `There is no snapshot "${flags.snapshot}" to compare with. Run "ferrybox contracts snapshot", and commit it.`,
    );
  }
  const changes = compare(before.contracts, today.contracts);
  const stored = flags.stored ? await readStored(flags, contracts) : undefined;
  const breaks = changes.filter(({ breaking }) => breaking).length;
  const ok = (flags.strict ? changes.length : breaks) === 0 && !stored?.unreadable.length;
  if (!ok) process.exitCode = NOT_WELL;

  const lines = changes.map(describeChange);
  lines.push(
    `Checked ${count(contracts.length, 'contract')}: ${count(breaks, 'breaking change')}.`,
  );
  if (breaks === 0 && changes.length > 0)
    lines.push('The snapshot is out of date. Run "ferrybox contracts snapshot", and commit it.');
  if (stored) lines.push(...describeStored(stored));
  print(...(flags.json ? [JSON.stringify({ ok, changes, stored })] : lines));
}

export async function docs(
  flags: Flags & { output?: string; title: string; apiVersion: string },
): Promise<void> {
  const { output, title, apiVersion: version } = flags;
  const { contracts } = (await read(flags)).today;
  const catalogue = catalogueOf(contracts, { title, version });
  if (output === undefined) {
    print(...JSON.stringify(catalogue, null, 2).split('\n'));
    return;
  }
  writeJson(output, catalogue);
  const { size } = contracts;
  print(
    flags.json
      ? JSON.stringify({ output, contracts: size })
      : `"${output}" describes ${count(size, 'event')}.`,
  );
}

async function read(
  flags: Flags,
): Promise<{ before?: Snapshot; today: Snapshot; contracts: Contract[] }> {
  const before = readSnapshot(flags.snapshot);
  const modules = flags.contracts ?? before?.modules;
  if (!modules) {
    throw invalidRequest(
      `There is no snapshot "${flags.snapshot}" to say where the contracts are. Name their modules, as in "ferrybox contracts snapshot --contracts src/events.ts".`,
    );
  }
  const contracts = await loadContracts(modules);
  return { before, today: { modules, contracts: describeAll(contracts) }, contracts };
}

async function readStored(flags: Flags, contracts: readonly Contract[]): Promise<StoredReport> {
  const outbox = openStore(await outboxOf(flags));
  const progress = new ProgressLine();
  try {
    return await tryStored(outbox, contracts, (done) => progress.count({ done, fraction: null }));
  } finally {
    progress.clear();
    await outbox.close();
  }
}

const describeChange = ({ type, breaking, message }: Change): string =>
  `${breaking ? 'BREAKING' : 'ok      '} ${quote(type)}: ${message}`;

function describeStored({ tried, passedOver, unreadable }: StoredReport): string[] {
  const failed = unreadable.reduce((sum, group) => sum + group.count, 0);
  return [
    ...unreadable.map(
      (group) =>
        `UNREADABLE ${quote(group.type)} version ${group.schemaVersion}: ${count(group.count, 'event')}, the first at seq ${group.seq}. ${group.message}`,
    ),
    `Tried ${count(tried, 'stored event')}: ${number(failed)} unreadable. Left out ${number(passedOver)} that are erased or have no contract.`,
  ];
}
