import type { CollectionInfo } from 'mongodb';
import { quote } from '#core';
import { Outage } from '#core/sink';
import type { Target } from './write.js';

const LIVE_KEYS = [
  { $match: { tombstone: false } },
  { $project: { key: '$_id', key_version: 1, payload: 1 } },
];

/** Checked for every batch, so that a reset also heals a view or a database that was dropped. */
export async function ensureView(target: Target, versions: string): Promise<void> {
  if (await hasView(target, versions)) return;
  // Relays may race here: to create the same view again is no error.
  await target.db.command({
    create: target.collection,
    viewOn: versions,
    pipeline: LIVE_KEYS,
    writeConcern: target.writeConcern,
  });
}

export async function hasView({ db, collection }: Target, versions: string): Promise<boolean> {
  const [view, base] = await Promise.all(
    // One by one, because only a filter on a single name spares the server a walk over them all.
    [collection, versions].map(async (name) => {
      const [found] = await db.listCollections<CollectionInfo>({ name }).toArray();
      return found;
    }),
  );
  if (base?.options?.collation) {
    throw new Outage(
      `${quote(versions)} has a collation, under which two keys can be one. Create it without, and give the collation to your own indexes.`,
    );
  }
  if (view && view.options?.viewOn !== versions) {
    throw new Outage(
      `A mirror is a view of ${quote(versions)}, but ${quote(collection)} is something else. Drop it, or choose another collection.`,
    );
  }
  return view !== undefined;
}
