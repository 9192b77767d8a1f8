import { BSON, type CollectionInfo, type Db, type Document, MongoServerError } from 'mongodb';
import { cutBySize } from '#core';
import { Outage, Refusal, type StoredEvent } from '#core/sink';

// A document may have 16 MiB, and so may a command. The rest is for what goes around them.
const MAX_BYTES = 16 * 1024 * 1024 - 4096;
const ENTRY_BYTES = 16;
// BSON grows most for an array of one-digit numbers, to under 7 bytes a character.
const MOST_BYTES_A_CHARACTER = 10;
const MOST_FIXED_BYTES = 2048;

const LISTS = { insert: 'documents', update: 'updates', delete: 'deletes' };

export interface Target {
  readonly db: Db;
  readonly collection: string;
  readonly maxTimeMS: number;
  readonly writeConcern: { readonly w: 1 | 'majority'; readonly j: true };
}

/**
 * Confirmed means in the journal of most members. A standalone server that is asked for a majority
 * answers before its journal is written, so it is asked for itself.
 */
export async function durably(db: Db): Promise<Target['writeConcern']> {
  const { setName, msg } = await db.admin().command({ hello: 1 });
  return { w: setName === undefined && msg !== 'isdbgrid' ? 1 : 'majority', j: true };
}

/** Only a filter on a single name spares the server a walk over all collections. */
export async function infoOf({ db }: Target, name: string): Promise<CollectionInfo | undefined> {
  return (await db.listCollections<CollectionInfo>({ name }).toArray())[0];
}

/** The first event that the server did not take. It has all those before it, and none after. */
export interface Stop {
  readonly index: number;
  readonly error: MongoServerError;
}

/**
 * Inserts, updates or deletes with an entry for each event, in order, and resolves once what it wrote is
 * durable. These are plain commands, as bulkWrite() wraps every error, the network's too, in one class.
 */
export async function writeEach(
  { db, collection, maxTimeMS, writeConcern }: Target,
  verb: keyof typeof LISTS,
  events: readonly StoredEvent[],
  entryFor: (event: StoredEvent) => Document,
): Promise<Stop | undefined> {
  if (events.length === 0) return undefined;
  const entries = events.map(entryFor);
  let done = 0;
  for (const part of surelyFit(events) ? [entries] : inCommands(entries)) {
    const answer = (await db.command({
      [verb]: collection,
      [LISTS[verb]]: part,
      ordered: true,
      writeConcern,
      maxTimeMS,
    })) as { writeErrors?: (Document & { index: number })[]; writeConcernError?: Document };

    if (answer.writeConcernError) {
      const cause = new MongoServerError(answer.writeConcernError);
      throw new Outage('MongoDB could not make the write durable', { cause });
    }
    const [first] = answer.writeErrors ?? [];
    if (first) return { index: done + first.index, error: new MongoServerError(first) };
    done += part.length;
  }
  return undefined;
}

/** Spares most batches the measuring, which costs nearly as much as the encoding. */
function surelyFit(events: readonly StoredEvent[]): boolean {
  let bytes = 0;
  for (const { type, key, origin, payloadJson, metadataJson } of events) {
    const texts = type.length + (key?.length ?? 0) + (origin?.length ?? 0);
    const characters = texts + payloadJson.length + metadataJson.length;
    bytes += MOST_FIXED_BYTES + characters * MOST_BYTES_A_CHARACTER;
  }
  return bytes <= MAX_BYTES;
}

function inCommands(entries: readonly Document[]): Document[][] {
  return cutBySize(entries, MAX_BYTES, (entry) => {
    const bytes = BSON.calculateObjectSize(entry) + ENTRY_BYTES;
    if (bytes <= MAX_BYTES) return bytes;
    throw new Refusal(
      `This event takes ${bytes} bytes as BSON, and a document may have 16 MiB. Store large content elsewhere and put its address in the event.`,
    );
  });
}
