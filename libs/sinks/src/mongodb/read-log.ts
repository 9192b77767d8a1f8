import type { Difference, RowPage, StoredEvent } from '#core/sink';
import { inLog } from '../differences.js';
import { documentOf } from './log.js';
import { findStored, readPage, textOf } from './reading.js';
import type { Target } from './write.js';

export async function compareLog(
  target: Target,
  events: readonly StoredEvent[],
): Promise<Difference[]> {
  const stored = await findStored(target, events, { idOf: ({ id }) => id, documentOf });
  return events.flatMap((event, at) =>
    stored[at] === null ? [] : inLog(event, stored[at]?.differing),
  );
}

export async function listLog(target: Target, after: string | null): Promise<RowPage> {
  const { documents, next } = await readPage(target, after, { seq: 1, key: 1, key_version: 1 });
  const rows = documents.map(({ _id, seq, key, key_version }) => ({
    id: textOf(_id) ?? 'null',
    seq: textOf(seq) ?? undefined,
    key: textOf(key),
    keyVersion: textOf(key_version),
  }));
  return { rows, next };
}

export async function blankLog(
  { db, collection, maxTimeMS, writeConcern }: Target,
  key: string,
  lastVersion: string,
): Promise<number> {
  const { modifiedCount } = await db.collection(collection).updateMany(
    { key, key_version: { $lte: BigInt(lastVersion) }, origin: { $ne: 'erasure' } },
    { $set: { payload: null, metadata: {}, tombstone: true, origin: 'erasure' } },
    // Under the collection's own collation, two keys can be one.
    { writeConcern, collation: { locale: 'simple' }, maxTimeMS },
  );
  return modifiedCount;
}
