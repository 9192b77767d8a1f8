import { isDeepStrictEqual } from 'node:util';
import { BSON, type Document } from 'mongodb';
import type { StoredEvent } from '#core/sink';
import { nextAfter, PAGE_ROWS } from '../differences.js';
import type { Target } from './write.js';

export interface Stored {
  readonly document: Document;
  readonly differing: readonly string[];
}

/** One way to keep an event as a document. */
interface Shape {
  idOf(event: StoredEvent): string;
  documentOf(event: StoredEvent): Document;
  /** A field that a document may have besides. */
  readonly spare?: string;
}

// A document whose `_id` is a string begins with its size, a type, "_id\0" and the string's size.
const ID_AT = 13;

/** What the collection has for each event. It is null if that is the event's document to the byte. */
export async function findStored(
  { db, collection, maxTimeMS }: Target,
  events: readonly StoredEvent[],
  shape: Shape,
): Promise<(Stored | null | undefined)[]> {
  const filter = { _id: { $in: events.map((event) => shape.idOf(event)) } };
  const options = { raw: true, batchSize: events.length + 1, maxTimeMS };
  const found = await db
    .collection<{ _id: string }>(collection)
    .find<Buffer>(filter, options)
    .toArray();

  // Decoding is most of the cost, so it is left to the few that differ.
  const byId = new Map(
    found.map((bytes) => [
      bytes.toString('utf8', ID_AT, ID_AT + bytes.readInt32LE(ID_AT - 4) - 1),
      bytes,
    ]),
  );
  return events.map((event) => {
    const bytes = byId.get(shape.idOf(event));
    if (!bytes) return undefined;
    const wanted = BSON.serialize(shape.documentOf(event));
    if (bytes.equals(wanted)) return null;
    const document = decode(bytes);
    return { document, differing: fieldsThatDiffer(decode(wanted), document, shape.spare) };
  });
}

const decode = (bytes: Uint8Array): Document => BSON.deserialize(bytes, { useBigInt64: true });

function fieldsThatDiffer(wanted: Document, stored: Document, spare?: string): string[] {
  const names = Object.keys(wanted).filter(
    (name) => !isDeepStrictEqual(wanted[name], stored[name]),
  );
  const hasOthers = Object.keys(stored).some(
    (name) => name !== spare && !Object.hasOwn(wanted, name),
  );
  return hasOthers ? [...names, 'other fields'] : names;
}

/** These fields of some documents, in the order of `_id`. */
export async function readPage(
  { db, collection, maxTimeMS }: Target,
  after: string | null,
  projection: Document,
): Promise<{ documents: Document[]; next: string | null }> {
  // A plain $gt would pass over an `_id` of another type, as other programs' documents have.
  const from: unknown = after === null ? null : BSON.EJSON.parse(after, { relaxed: false });
  const filter = after === null ? {} : { $expr: { $gt: ['$_id', { $literal: from }] } };
  const documents = await db
    .collection(collection)
    .find(filter, { projection, batchSize: PAGE_ROWS, maxTimeMS })
    .sort({ _id: 1 })
    .limit(PAGE_ROWS)
    .toArray();
  const next = nextAfter(documents, ({ _id }) => BSON.EJSON.stringify(_id, { relaxed: false }));
  return { documents, next };
}

/** Any value as text, as a damaged document can have any. */
export function textOf(value: unknown): string | null {
  if (value === undefined || value === null) return null;
  if (typeof value === 'string') return value;
  return BSON.Long.isLong(value) ? value.toString() : BSON.EJSON.stringify(value);
}
