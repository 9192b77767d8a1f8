import { randomUUID } from 'node:crypto';
import { quote } from '#core/path.js';
import type { DueEvent, StoreReader } from '#core/sink.js';
import { type Context, invalidRequest, readChunk, type RunOptions } from './context.js';
import { type Store, withStore } from './verify/store.js';

// A log has no index on its keys, unless the user has added one.
const SCAN_MS = 3_600_000;

/**
 * Erases what a store holds of a key's events that are no longer in the outbox, because they were
 * pruned or lost with a restore. Returns how many rows that changed. Call it after `erase()` in SQL.
 * If the key has no such events, it returns 0 for any destination, and opens no store.
 */
export async function erasePruned(
  context: Context,
  destination: string,
  key: string,
  { signal }: RunOptions = {},
): Promise<number> {
  const lastVersion = await lastGone(context, key);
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

/** The highest version of the key that a store may have and the outbox has not. */
export async function lastGone(context: Context, key: string): Promise<string | undefined> {
  const { schema } = context;
  const [gone] = await readChunk<{ version: string }>(
    context,
    `select version from (
       select key_version - 1 as version, lag(key_version, 1, 0::bigint) over (order by key_version) as before from (
         select key_version from ${schema}.events where key = $1
         union all
         select coalesce((select version from ${schema}.keys where key = $1), 0) + lift + 1 from ${schema}.identity
       ) versions) gaps
     where version > before order by version desc limit 1`,
    [key],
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
