import { setTimeout as sleep } from 'node:timers/promises';
import type { Document, FindOptions } from 'mongodb';
import { quote } from '#core';
import { Outage, Refusal } from '#core/sink';
import type { Page } from '../../import/source.js';
import type { TextRow } from '../../row.js';
import { keysOf } from './ids.js';
import { EXACT, type MongoServer, type Place } from './server.js';
import { legacyIdOf, rowOf, spell, unspell } from './text.js';

const KEYS_A_READ = 500;
const PAGE_TIMEOUT_MS = 60_000;
const SETTLE = { ms: 5000, pauseMs: 25 };

// What most members lack can be rolled back, and no change stream would tell of that.
const SETTLED: FindOptions = { ...EXACT, readConcern: { level: 'majority' } };

/** The documents that have exactly these legacy ids, whatever the collection's collation. */
export async function findDocuments(
  { documents, name }: Place,
  legacyIds: readonly string[],
  options: FindOptions,
): Promise<Map<string, Document>> {
  const wanted = new Set(legacyIds);
  const keys = [...wanted].flatMap(keysOf);
  const found = new Map<string, Document>();
  for (let from = 0; from < keys.length; from += KEYS_A_READ) {
    const among = { _id: { $in: keys.slice(from, from + KEYS_A_READ) } };
    for (const document of await documents
      .find(among as Document, { ...EXACT, ...options })
      .toArray()) {
      const id = legacyIdOf(document._id);
      const twin = found.get(id);
      if (twin && spell(twin._id) !== spell(document._id)) {
        throw new Refusal(
          `${quote(name)} has two documents whose _id reads ${quote(id)}, with different types. Remove one, or give it another _id.`,
        );
      }
      if (wanted.has(id)) found.set(id, document);
    }
  }
  return found;
}

export class Reader {
  constructor(private readonly server: MongoServer) {}

  /** In the order of `_id`. A plain `$gt` would pass over every `_id` of another type. */
  async *pages(size: number, position?: string): AsyncIterable<Page<TextRow>> {
    let [line, after] = position ? (JSON.parse(position) as [number, string]) : [0, undefined];
    for (;;) {
      const filter =
        after === undefined ? {} : { $expr: { $gt: ['$_id', { $literal: unspell(after) }] } };
      const documents = await this.server.use(async (place) => {
        const page = await place.documents
          .find(filter, { ...SETTLED, sort: { _id: 1 }, limit: size })
          .toArray();
        if (page.length === 0) await place.identity();
        return page;
      }, PAGE_TIMEOUT_MS);
      const last = documents.at(-1);
      if (!last) return;
      const entries = documents.map((document) => ({ line: ++line, row: rowOf(document) }));
      yield { entries, position: JSON.stringify([line, (after = spell(last._id))]) };
    }
  }

  /** A document that only the primary has so far is waited for, and not taken for a deleted one. */
  async read(legacyIds: readonly string[]): Promise<Map<string, TextRow>> {
    if (legacyIds.length === 0) return new Map();
    return this.server.use(async (place) => {
      for (const giveUpAt = performance.now() + SETTLE.ms; performance.now() < giveUpAt;) {
        const found = await findDocuments(place, legacyIds, SETTLED);
        const lacking = legacyIds.filter((id) => !found.has(id));
        if (lacking.length > 0) await place.identity();
        const coming = await findDocuments(place, lacking, {
          readConcern: { level: 'local' },
          projection: { _id: 1 },
        });
        if (coming.size === 0)
          return new Map([...found].map(([id, document]) => [id, rowOf(document)]));
        await sleep(SETTLE.pauseMs);
      }
      throw new Outage("Most members of the monolith's replica set are behind its primary");
    });
  }
}
