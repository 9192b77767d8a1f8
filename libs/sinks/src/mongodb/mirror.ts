import { Long } from 'mongodb';
import type { StoredEvent } from '#core/sink.js';
import { newestByKey, otherOutbox } from '../mirror.js';
import { toBson } from './bson.js';
import { isDuplicateId } from './classify.js';
import { replaceAll, type Replacement, type Target } from './replace.js';
import { ensureView } from './view.js';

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
  const versions = { ...view, collection: `${view.collection}_versions` };
  await ensureView(view, versions.collection);

  for (let round = 1; ; round++) {
    for (const { _id: key, key_version, outbox_id } of await read(versions, [...newest.keys()])) {
      if ((outbox_id ?? outboxId) !== outboxId) throw otherOutbox(key, versions.collection);
      if (versionOf(key_version) > BigInt(newest.get(key)?.keyVersion ?? 0)) newest.delete(key);
    }
    try {
      const replacements = [...newest.values()].map((event) => replacementFor(event, outboxId));
      await replaceAll(versions, replacements);
      return;
    } catch (error) {
      // Another call wrote one of the keys since the read. The next read says whose event is newer.
      if (!isDuplicateId(error) || round === ROUNDS) throw error;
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

/** If the filter rules out the document that is there, the upsert fails on its `_id`. */
function replacementFor(event: StoredEvent, outboxId: string): Replacement {
  const version = BigInt(event.keyVersion ?? 0);
  return {
    // Put this way, it also matches a damaged document that lacks these fields.
    filter: {
      _id: event.key,
      outbox_id: { $in: [outboxId, null] },
      key_version: { $not: { $gt: version } },
    },
    document: {
      _id: event.key,
      key_version: version,
      outbox_id: outboxId,
      tombstone: event.tombstone,
      ...(event.tombstone ? {} : { payload: toBson(event.payloadJson) }),
    },
  };
}
