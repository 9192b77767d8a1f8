import { only, quoteTable } from '#clients/postgres';
import { codeOf, FerryboxError, invalidRequest, quote } from '#core';
import { parseOptions } from '#core/config';
import { openStore, type OutboxStore } from '#store';
import {
  type Capture,
  describeCaptures,
  findCapture,
  findTable,
  installCapture,
  uninstallCapture,
} from '#store/migrating';
import { briefly, LOCK_TIMEOUT_MS } from '../locks.js';
import { Chunks } from './chunks.js';
import {
  type AddCaptureOptions,
  addOptions,
  type CaptureOptions,
  captureOptions,
  type CaptureReport,
  type SnapshotCounts,
  tableOptions,
} from './options.js';

/** Installs the triggers, and then takes the snapshot. It is safe to kill and to repeat. */
export async function addCapture(options: AddCaptureOptions): Promise<CaptureReport> {
  const parsed = parseOptions(addOptions, options, []);
  const { table } = parsed;
  return withOutbox(parsed, async (outbox) => {
    const oid = await oidOf(outbox, table);
    await briefly(table, () =>
      outbox.briefly(LOCK_TIMEOUT_MS, (trx) => installCapture(trx, oid, parsed)),
    );
    const counts = parsed.snapshot
      ? await takeSnapshot(outbox, oid, options)
      : { read: 0, appended: 0 };
    return { ...only(await describeCaptures(outbox, oid)), ...counts };
  });
}

/** Drops the triggers, and keeps the events and the exclusions. Returns whether the table was captured. */
export async function removeCapture(
  options: CaptureOptions & { readonly table: string },
): Promise<boolean> {
  const parsed = parseOptions(tableOptions, options, []);
  const { table } = parsed;
  return withOutbox(parsed, async (outbox) => {
    const oid = (await findCapture(outbox, quoteTable(table))) ?? (await oidOf(outbox, table));
    return briefly(table, () =>
      outbox.briefly(LOCK_TIMEOUT_MS, (trx) => uninstallCapture(trx, oid)),
    );
  });
}

/** The tables that are captured, and whether they may be missing events. */
export async function listCaptures(options: CaptureOptions): Promise<Capture[]> {
  const parsed = parseOptions(captureOptions, options, []);
  return withOutbox(parsed, (outbox) => describeCaptures(outbox, null));
}

async function takeSnapshot(
  outbox: OutboxStore,
  oid: string,
  { table, rowsPerSecond, onProgress, signal = new AbortController().signal }: AddCaptureOptions,
): Promise<SnapshotCounts> {
  const chunks = new Chunks(outbox, oid, { rowsPerSecond });
  for (let counts = { read: 0, appended: 0 }; ;) {
    const { read, appended, done } = await briefly(table, () => chunks.next(signal));
    counts = { read: counts.read + read, appended: counts.appended + appended };
    await onProgress?.(counts);
    if (done) return counts;
  }
}

async function oidOf(outbox: OutboxStore, table: string): Promise<string> {
  const oid = await findTable(outbox, quoteTable(table));
  if (oid !== null) return oid;
  throw invalidRequest(
    `There is no table ${quote(table)}. Check its case and schema, and that the database is the monolith's. On MySQL or MongoDB, call the entity's addCapture() or removeCapture() instead.`,
  );
}

async function withOutbox<T>(
  options: Required<CaptureOptions>,
  work: (outbox: OutboxStore) => Promise<T>,
): Promise<T> {
  const outbox = openStore(options);
  try {
    await outbox.check();
    return await work(outbox);
  } catch (cause) {
    const { message } = cause as Error;
    if (['22023', 'FB001'].includes(codeOf(cause)))
      throw new FerryboxError('invalid_request', message, { cause });
    if (codeOf(cause) !== '42501') throw cause;
    const remedy = 'Connect as a role that owns both the outbox and the table';
    throw new FerryboxError('not_permitted', `PostgreSQL says: ${message}. ${remedy}.`, { cause });
  } finally {
    await outbox.close();
  }
}
