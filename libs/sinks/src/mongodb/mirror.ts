import { type Document, Long } from 'mongodb';
import { Refusal, type StoredEvent } from '#core/sink.js';
import { newestByKey, otherOutbox } from '../mirror.js';
import { toBson } from './bson.js';
import { isChangedId, isDuplicateId } from './classify.js';
import { ensureView } from './view.js';
import { type Target, writeEach } from './write.js';

interface Known {
  readonly _id: string;
  readonly key_version?: unknown;
  readonly outbox_id?: unknown;
}

// After this many lost races the relay takes over, and halves the batch.
const ROUNDS = 3;

/**
 * The newest snapshot per key. Without a transaction, a late write could slip in between a check of
 * the version and a delete, or after both. So a tombstone deletes nothing: version and payload are
 * one document, which one conditional write replaces, and users read a view that hides tombstones.
 */
export async function writeMirror(
  view: Target,
  events: readonly StoredEvent[],
  outboxId: string,
): Promise<void> {
  const newest = newestByKey(events);
  const versions = versionsOf(view);
  await ensureView(view, versions.collection);

  for (let round = 1; ; round++) {
    try {
      const stop = await writeEach(versions, 'update', [...newest.values()], (event) =>
        updateFor(event, outboxId),
      );
      if (stop) throw stop.error;
      return;
    } catch (error) {
      // What is stored says whose key it is, and whether a refused event needs writing at all.
      const worthReading =
        isChangedId(error) || isDuplicateId(error) || (error instanceof Refusal && round === 1);
      if (!worthReading || round === ROUNDS) throw error;
    }
    for (const { _id: key, key_version, outbox_id } of await read(versions, [...newest.keys()])) {
      if ((outbox_id ?? outboxId) !== outboxId) throw otherOutbox(key, versions.collection);
      if (versionOf(key_version) > BigInt(newest.get(key)?.keyVersion ?? 0)) newest.delete(key);
    }
  }
}

/** The driver gives a long as a number if that can hold it. Anything else is damage. */
function versionOf(stored: unknown): bigint | number {
  if (Long.isLong(stored)) return stored.toBigInt();
  return typeof stored === 'number' ? stored : 0;
}

function read({ db, collection, timeoutMs }: Target, keys: readonly string[]): Promise<Known[]> {
  const options = {
    projection: { key_version: 1, outbox_id: 1 },
    batchSize: keys.length + 1,
    maxTimeMS: Math.ceil(timeoutMs),
  };
  return db
    .collection<Known>(collection)
    .find({ _id: { $in: keys } }, options)
    .toArray();
}

/**
 * The conditions are in a pipeline, because any filter but a lone `_id` has the server plan a query
 * for each key. They let a damaged document be replaced, whatever its fields lack.
 */
function updateFor(event: StoredEvent, outboxId: string): Document {
  const version = BigInt(event.keyVersion ?? 0);
  const document = snapshotOf(event, outboxId);
  const ours = { $literal: outboxId };
  const isOurs = { $eq: [{ $ifNull: ['$outbox_id', ours] }, ours] };
  const isNewer = { $and: [{ $gt: ['$key_version', version] }, { $isNumber: '$key_version' }] };
  const newest = { $cond: [isNewer, '$$ROOT', { $literal: document }] };
  // A pipeline cannot raise an error, but the server does at a change of `_id`.
  const fail = { $literal: { _id: 0 } };
  return {
    q: { _id: event.key },
    u: [{ $replaceWith: { $cond: [isOurs, newest, fail] } }],
    upsert: true,
  };
}

export function snapshotOf(event: StoredEvent, outboxId: string): Document {
  const document: Document = {
    _id: event.key,
    key_version: BigInt(event.keyVersion ?? 0),
    outbox_id: outboxId,
    tombstone: event.tombstone,
  };
  if (!event.tombstone) document.payload = toBson(event.payloadJson);
  return document;
}

export function versionsOf(view: Target): Target {
  return { ...view, collection: `${view.collection}_versions` };
}
