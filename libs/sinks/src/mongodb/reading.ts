import { isDeepStrictEqual } from 'node:util';
import { BSON, type Document, type Filter } from 'mongodb';
import { PAGE_ROWS } from '../differences.js';
import type { Target } from './write.js';

export interface Stored {
  readonly document: Document;
  readonly differing: readonly string[];
}

/** What the collection has for each of the documents. It is null if it has the very same bytes. */
export async function findStored(
  { db, collection, timeoutMs }: Target,
  wanted: readonly Document[],
): Promise<(Stored | null | undefined)[]> {
  const filter: Filter<Document> = { _id: { $in: wanted.map(({ _id }) => _id as never) } };
  const options = { raw: true, batchSize: wanted.length + 1, maxTimeMS: Math.ceil(timeoutMs) };
  const found = await db.collection(collection).find<Buffer>(filter, options).toArray();

  // Decoding is most of the cost, so it is left to the few that differ.
  const unmatched = new Map(found.map((bytes) => [bytes.toString('latin1'), bytes]));
  const unequal = wanted.map((document) => {
    const bytes = BSON.serialize(document) as Buffer;
    return unmatched.delete(bytes.toString('latin1')) ? null : decode(bytes);
  });
  const byId = new Map([...unmatched.values()].map(decode).map((one) => [one._id, one]));
  return unequal.map((want) => {
    const document = want && byId.get(want._id);
    return document && { document, differing: fieldsThatDiffer(want, document) };
  });
}

const decode = (bytes: Uint8Array): Document => BSON.deserialize(bytes, { useBigInt64: true });

function fieldsThatDiffer(wanted: Document, stored: Document): string[] {
  const names = Object.keys(wanted).filter(
    (name) => !isDeepStrictEqual(wanted[name], stored[name]),
  );
  const hasOthers = Object.keys(stored).some((name) => !Object.hasOwn(wanted, name));
  return hasOthers ? [...names, 'other fields'] : names;
}

/** These fields of some documents, in the order of `_id`. */
export async function readPage(
  { db, collection, timeoutMs }: Target,
  after: string | null,
  projection: Document,
): Promise<{ documents: Document[]; next: string | null }> {
  // A plain $gt would pass over an `_id` of another type, as other programs' documents have.
  const from: unknown = after === null ? null : BSON.EJSON.parse(after, { relaxed: false });
  const filter = after === null ? {} : { $expr: { $gt: ['$_id', { $literal: from }] } };
  const documents = await db
    .collection(collection)
    .find(filter, { projection, batchSize: PAGE_ROWS, maxTimeMS: Math.ceil(timeoutMs) })
    .sort({ _id: 1 })
    .limit(PAGE_ROWS)
    .toArray();
  const last = documents[PAGE_ROWS - 1];
  return { documents, next: last ? BSON.EJSON.stringify(last._id, { relaxed: false }) : null };
}

/** Any value as text, as a damaged document can have any. */
export function textOf(value: unknown): string | null {
  if (value === undefined || value === null) return null;
  if (typeof value === 'string') return value;
  return BSON.Long.isLong(value) ? value.toString() : BSON.EJSON.stringify(value);
}
