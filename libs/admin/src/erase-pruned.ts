import { randomUUID } from 'node:crypto';
import { quote } from '#core/path.js';
import type { DueEvent, StoreReader } from '#core/sink.js';
import { type Context, invalidRequest, readChunk, type RunOptions } from './context.js';
import { type Store, withStore } from './verify/store.js';

// A log has no index on its keys, unless the user has added one.
const SCAN_MS = 3_600_000;

/**
 * Erases what a store holds of a key's events that cannot be re-driven to it: they were pruned, lost
 * with a restore, or delivered under a name that was removed. Returns how many rows that changed. Call it
 * after `erase()` in SQL. If the key has no such events, it returns 0 for any destination, and opens no store.
 */
export async function erasePruned(
  context: Context,
  destination: string,
  key: string,
  { signal }: RunOptions = {},
): Promise<number> {
  const lastVersion = await lastGone(context, key, destination);
  if (lastVersion === undefined) return 0;
  const purpose = 'cleared of pruned events';
  const cannot = (reason: string): Error =>
    invalidRequest(
      `${quote(destination)} cannot be ${purpose}: ${reason}. Delete the key's rows from its store yourself.`,
    );

  return withStore(context, destination, { purpose, signal }, async (store) => {
    const { keeps, sink, call } = store;
    if (context.config.destinations.some((one) => one.name === destination && one.sideEffect)) {
      throw cannot('it is a side effect');
    }
    if (keeps === 'mirror') {
      if (!sink.reader) throw cannot('its sink has no reader');
      return removeRow(store, sink.reader, key, lastVersion);
    }
    const blank = sink.blank?.bind(sink);
    if (!blank) throw cannot('its sink has no blank()');
    return call((within) => blank(key, lastVersion, within), SCAN_MS);
  });
}

/** The highest version of the key that a store may have, and that the outbox cannot send it again. */
export async function lastGone(
  context: Context,
  key: string,
  destination?: string,
): Promise<string | undefined> {
  const { schema } = context;
  const [gone] = await readChunk<{ version: string }>(
    context,
    `select version from (
       select key_version - 1 as version, lag(key_version, 1, 0::bigint) over (order by key_version) as before from (
         select key_version from ${schema}.events e where key = $1 and not exists (
           select from ${schema}.destinations t
           where t.name = $2 and t.created_at > e.recorded_at and exists (select from ${schema}.audit where action = 'remove')
             and not exists (select from ${schema}.deliveries where event_seq = e.seq and destination = t.name))
         union all
         select coalesce((select version from ${schema}.keys where key = $1), 0) + lift + 1 from ${schema}.identity
       ) versions) gaps
     where version > before order by version desc limit 1`,
    [key, destination],
  );
  return gone?.version;
}

/** With a tombstone of the version that the mirror has, so that it is never ahead of the outbox. */
async function removeRow(
  { sink, call }: Store,
  reader: StoreReader,
  key: string,
  lastVersion: string,
): Promise<number> {
  const [recorded] = await call((context) => reader.compare([erased(key, lastVersion)], context));
  if (!recorded) return 0;
  const version = recorded.keyVersion ?? lastVersion;
  if (BigInt(version) > BigInt(lastVersion)) return 0;
  const tombstone = erased(key, version);
  const [difference] = await call((context) => reader.compare([tombstone], context));
  if (difference?.kind !== 'altered') return 0;
  await call((context) => sink.write([tombstone], context));
  return 1;
}

function erased(key: string, keyVersion: string): DueEvent {
  const now = new Date().toISOString().replace('Z', '000Z');
  return {
    seq: '0',
    id: randomUUID(),
    type: 'erasure',
    schemaVersion: 1,
    key,
    keyVersion,
    payloadJson: 'null',
    metadataJson: '{}',
    tombstone: true,
    origin: 'erasure',
    occurredAt: now,
    recordedAt: now,
    attempt: 1,
    generation: 0,
  };
}
