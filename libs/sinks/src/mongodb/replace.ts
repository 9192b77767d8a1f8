import { BSON, type Db, type Document, MongoServerError } from 'mongodb';
import { Outage, Refusal } from '#core/sink.js';

// A document may have 16 MiB, and so may a command. The rest is for what goes around them.
const MAX_BYTES = 16 * 1024 * 1024 - 4096;
const ENTRY_BYTES = 16;

/** Confirmed means in the journal of most members. A standalone server is its own majority. */
export const DURABLY = { w: 'majority', j: true };

/** Puts `document` in the place of the one that matches `filter`, or adds it. */
export interface Replacement {
  readonly filter: Document;
  readonly document: Document;
}

export interface Target {
  readonly db: Db;
  readonly collection: string;
  readonly timeoutMs: number;
}

/**
 * Writes in order, stops at the first error, and resolves once all is durable. These are plain
 * commands, as bulkWrite() wraps every error, the network's too, in one class.
 */
export async function replaceAll(
  { db, collection, timeoutMs }: Target,
  replacements: readonly Replacement[],
): Promise<void> {
  for (const updates of inCommands(replacements)) {
    const answer = (await db.command({
      update: collection,
      updates,
      ordered: true,
      writeConcern: DURABLY,
      maxTimeMS: Math.ceil(timeoutMs),
    })) as { writeErrors?: Document[]; writeConcernError?: Document };

    if (answer.writeConcernError) {
      const cause = new MongoServerError(answer.writeConcernError);
      throw new Outage('MongoDB could not make the write durable', { cause });
    }
    if (answer.writeErrors?.[0]) throw new MongoServerError(answer.writeErrors[0]);
  }
}

function inCommands(replacements: readonly Replacement[]): Document[][] {
  const commands: Document[][] = [];
  let used = Infinity;
  for (const { filter, document } of replacements) {
    const update = { q: filter, u: document, upsert: true };
    const bytes = BSON.calculateObjectSize(update) + ENTRY_BYTES;
    if (bytes > MAX_BYTES) {
      throw new Refusal(
        `This event takes ${bytes} bytes as BSON, and a document may have 16 MiB. Store large content elsewhere and put its address in the event.`,
      );
    }
    if (used + bytes > MAX_BYTES) {
      commands.push([]);
      used = 0;
    }
    commands.at(-1)?.push(update);
    used += bytes;
  }
  return commands;
}
