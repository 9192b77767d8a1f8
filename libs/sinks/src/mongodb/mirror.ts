import { type Document, Long } from 'mongodb';
import { isChangedId, isDuplicateId } from '#clients/mongodb';
import { quote } from '#core';
import { newestByKey, otherOutbox, Outage, Refusal, type StoredEvent } from '#core/sink';
import { toBson } from './bson.js';
import { infoOf, type Target, writeEach } from './write.js';

interface Known {
  readonly _id: string;
  readonly key_version?: unknown;
  readonly epoch?: unknown;
  readonly outbox_id?: unknown;
}

const LIVE_KEYS = [
  { $match: { tombstone: false } },
  { $project: { key: '$_id', key_version: 1, payload: 1 } },
];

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
    for (const known of await read(versions, [...newest.keys()])) {
      const { _id: key, outbox_id } = known;
      if ((outbox_id ?? outboxId) !== outboxId) throw otherOutbox(key, versions.collection);
      if (isAhead(known, newest.get(key) as StoredEvent)) newest.delete(key);
    }
  }
}

function isAhead(known: Known, { epoch = 0, keyVersion }: StoredEvent): boolean {
  const version = numberOf(known.key_version);
  if (version === undefined) return false;
  const ahead = epochOf(known) - epoch;
  return ahead === 0 ? version > BigInt(keyVersion ?? 0) : ahead > 0;
}

export function epochOf({ epoch }: { readonly epoch?: unknown }): number {
  return Number(numberOf(epoch) ?? 0);
}

/** The driver gives a long as a number if that can hold it. Anything else is damage. */
function numberOf(stored: unknown): bigint | number | undefined {
  if (Long.isLong(stored)) return stored.toBigInt();
  return typeof stored === 'number' || typeof stored === 'bigint' ? stored : undefined;
}

function read({ db, collection, maxTimeMS }: Target, keys: readonly string[]): Promise<Known[]> {
  const projection = { key_version: 1, epoch: 1, outbox_id: 1 };
  return db
    .collection<Known>(collection)
    .find({ _id: { $in: keys } }, { projection, batchSize: keys.length + 1, maxTimeMS })
    .toArray();
}

/**
 * The conditions are in a pipeline, because any filter but a lone `_id` has the server plan a query
 * for each key. They let a damaged document be replaced, whatever its fields lack.
 */
function updateFor(event: StoredEvent, outboxId: string): Document {
  const version = BigInt(event.keyVersion ?? 0);
  const epoch = BigInt(event.epoch ?? 0);
  const document = snapshotOf(event, outboxId);
  if (epoch > 0) document.epoch = epoch;
  const ours = { $literal: outboxId };
  const isOurs = { $eq: [{ $ifNull: ['$outbox_id', ours] }, ours] };
  const stored = [{ $cond: [{ $isNumber: '$epoch' }, '$epoch', 0] }, '$key_version'];
  const isNewer = { $and: [{ $gt: [stored, [epoch, version]] }, { $isNumber: '$key_version' }] };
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

/** Checked for every batch, so that a reset also heals a view or a database that was dropped. */
async function ensureView(target: Target, versions: string): Promise<void> {
  if (await hasView(target, versions)) return;
  // Relays may race here: to create the same view again is no error.
  await target.db.command({
    create: target.collection,
    viewOn: versions,
    pipeline: LIVE_KEYS,
    writeConcern: target.writeConcern,
  });
}

export async function hasView(target: Target, versions: string): Promise<boolean> {
  const { collection } = target;
  const [view, base] = await Promise.all([infoOf(target, collection), infoOf(target, versions)]);
  if (base?.options?.collation) {
    throw new Outage(
      `${quote(versions)} has a collation, under which two different keys can count as equal. Create it without a collation, and give the collation to your own indexes.`,
    );
  }
  if (view && view.options?.viewOn !== versions) {
    throw new Outage(
      `A mirror is a view of ${quote(versions)}, but ${quote(collection)} is something else. Drop it, or choose another collection.`,
    );
  }
  return view !== undefined;
}
