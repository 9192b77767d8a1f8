import { userInfo } from 'node:os';
import { type Command, InvalidArgumentError, Option } from 'commander';
import {
  Admin,
  type BulkRequest,
  type Filter,
  type RunOptions,
  type Selected,
} from 'ferrybox/admin';
import type { FerryboxOptions } from 'ferrybox/relay';
import { DURATION_RULE, durationMs } from '#core/config';
import { STATES } from '#store/operating';
import { CONFIG_OPTION, loadConfig } from '../config-file.js';
import { NOT_WELL } from '../exit-codes.js';
import { nameOf } from './deliveries.js';
import { ask, print, ProgressLine, remark } from './terminal.js';

export interface CommonFlags {
  readonly config?: string;
  readonly json?: boolean;
}

export interface ChangeFlags extends CommonFlags {
  readonly dryRun?: boolean;
  readonly yes?: boolean;
}

/** What a command works with. */
export interface Run {
  readonly admin: Admin;
  readonly config: FerryboxOptions;
  /** Shows progress. */
  readonly options: Required<Omit<RunOptions, 'signal'>>;
  /** Prints the report with `--json`, and otherwise the lines. */
  readonly output: (report: unknown, lines: readonly string[]) => void;
}

/** A command with `--config`, `--json` and examples in its help. `list` is its parent's default. */
export function addCommand(
  parent: Command,
  usage: string,
  description: string,
  examples: readonly string[],
): Command {
  return parent
    .command(usage, { isDefault: usage === 'list' })
    .description(description)
    .option(...CONFIG_OPTION)
    .option('--json', 'print the result as JSON')
    .addHelpText('after', examplesOf(...examples));
}

export const examplesOf = (...examples: readonly string[]): string =>
  `\nExamples:\n${examples.map((example) => `  ferrybox ${example}`).join('\n')}`;

export const dryRunOption = (): Option => new Option('-n, --dry-run', 'only say what would change');
export const yesOption = (): Option => new Option('-y, --yes', 'do not ask first');

const FILTERS = {
  destination: ['-d, --destination <name>', 'for this destination'],
  type: ['-t, --type <type>', 'of this type, where * stands for any text'],
  key: ['-k, --key <key>', 'of this key'],
  keyPrefix: ['--key-prefix <text>', 'of the keys that start with this'],
  seq: ['--seq <seq>', 'the event with this seq'],
  id: ['--id <uuid>', 'the event with this id'],
  state: ['-s, --state <state>', STATES.join(', ')],
  cause: ['--cause <text>', 'owed for this cause, as "ferrybox failures" prints it'],
  since: [
    '--since <time>',
    'occurred from then: "2026-01-31 09:00" (UTC), 2026-01-31, or 2h (ago)',
  ],
  until: ['--until <time>', 'occurred before then'],
  deliveredSince: ['--delivered-since <time>', 'last delivered from then'],
  deliveredUntil: ['--delivered-until <time>', 'last delivered before then'],
  payload: ['--payload <json>', 'whose payload contains this JSON, from its top level down'],
  search: [
    '--search <text>',
    'with this text in the key, payload or metadata, or this JSON at any depth',
  ],
  audit: ['--audit <id>', 'changed by this entry of "ferrybox audit"'],
} as const satisfies Record<keyof Filter, readonly [string, string]>;

/** Otherwise the last would win, and the command would act on other rows than were meant. */
export function once(value: string, earlier: string | undefined): string {
  if (earlier === undefined) return value;
  throw new InvalidArgumentError('It can be given only once.');
}

export function addFilters(command: Command, except: readonly (keyof Filter)[] = []): Command {
  for (const [name, [flags, description]] of Object.entries(FILTERS)) {
    if (except.includes(name as keyof Filter)) continue;
    command.addOption(
      new Option(flags, description).argParser(once).helpGroup('Filters (all must match):'),
    );
  }
  return command;
}

export function filterOf(flags: Filter): Filter {
  return Object.fromEntries(Object.entries(flags).filter(([name]) => name in FILTERS));
}

export function wholeNumber(text: string): number {
  if (!/^\d{1,6}$/.test(text)) throw new InvalidArgumentError('Give a whole number, such as 9.');
  return Number(text);
}

export function positive(text: string): number {
  if (wholeNumber(text) === 0) throw new InvalidArgumentError('Give 1 or more.');
  return Number(text);
}

export function milliseconds(text: string): number {
  const ms = durationMs(text);
  if (ms === undefined) throw new InvalidArgumentError(`Give ${DURATION_RULE}.`);
  return ms;
}

function userName(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    // A container's user may have no name.
    return undefined;
  }
}

export async function withAdmin(
  flags: CommonFlags,
  work: (run: Run) => Promise<void>,
): Promise<void> {
  const config = (await loadConfig(flags.config)) ?? {};
  const admin = new Admin(config, { actor: process.env.FERRYBOX_ACTOR || userName() });
  const line = new ProgressLine();
  const run: Run = {
    admin,
    config,
    options: {
      onProgress: (progress) => line.count(progress),
      onWait: (reason) => line.show(reason),
    },
    output(report, lines) {
      line.clear();
      print(...(flags.json ? [JSON.stringify(report)] : lines));
    },
  };
  try {
    await work(run);
  } finally {
    line.clear();
    await admin.close();
  }
}

/** True if the command may go on. `describe` is called only if it has to ask. */
export async function confirmed(
  { yes, dryRun }: ChangeFlags,
  describe: () => string | Promise<string>,
): Promise<boolean> {
  if (yes || dryRun || (await ask(await describe()))) return true;
  remark('Nothing was changed.');
  process.exitCode = NOT_WELL;
  return false;
}

/**
 * Asks about what a dry run counts, and returns that dry run, whose `selection` keeps the change to it.
 * Empty if there was no need to ask, and undefined if the answer is no.
 */
export async function agreedTo<Plan extends Selected>(
  flags: ChangeFlags,
  preview: (request: BulkRequest) => Promise<Plan>,
  question: (plan: Plan) => string,
): Promise<Partial<Plan> | undefined> {
  let plan: Partial<Plan> = {};
  const agreed = await confirmed(flags, async () => {
    const counted = await preview({ dryRun: true, select: true });
    plan = counted;
    if (process.stdin.isTTY)
      remark(...(counted.first ?? []).map((one) => `  ${nameOf(one)} for ${one.destination}`));
    return question(counted);
  });
  return agreed ? plan : undefined;
}
