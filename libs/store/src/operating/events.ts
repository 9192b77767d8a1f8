import { sql } from 'kysely';
import { db, isAmong } from '../builder.js';
import type { EventPage, EventReport, Filter } from '../reports.js';
import type { OutboxStore } from '../session.js';
import { byIndex } from './chunks.js';
import { conditionsOf, fromEvents } from './conditions.js';
import { DELIVERIES } from './deliveries.js';
import { walk } from './walk.js';

const SEARCH_ROWS = 100_000;

/** Of a page, whose `before` is the `next` of the one before. */
export interface Paging {
  readonly limit: number;
  readonly before?: string;
}

/** After `timeoutMs` it returns what it has found. */
export async function searchEvents(
  outbox: OutboxStore,
  filter: Filter,
  options: Paging & { timeoutMs: number; payloadChars?: number },
): Promise<EventPage> {
  const { limit, before = null, timeoutMs, payloadChars } = options;
  const conditions = conditionsOf(filter);
  const giveUpAt = performance.now() + timeoutMs;

  const seqs: string[] = [];
  let next: string | null = null;
  for await (const chunk of walk(outbox, conditions, { rows: SEARCH_ROWS, before })) {
    // One more than fits, to know whether there is another page.
    const found = await byIndex(outbox)
      .column(sql`select distinct event_seq ${fromEvents([...conditions, chunk.within])}
        order by 1 desc limit ${limit + 1 - seqs.length}`);
    seqs.push(...found);
    if (seqs.length > limit) next = seqs[limit - 1] ?? null;
    else if (chunk.fraction < 1 && performance.now() > giveUpAt) next = chunk.first;
    if (next) break;
  }
  return { events: await readEvents(outbox, seqs.slice(0, limit), payloadChars), next };
}

/** Newest first, and by `key_version`. */
export async function readEventsOfKey(
  outbox: OutboxStore,
  key: string,
  { limit, before }: Paging,
  payloadChars: number,
): Promise<EventReport[]> {
  const all = db.selectFrom('events').select('seq').where('key', '=', key);
  const some = before ? all.where('key_version', '<', before) : all;
  const seqs = await byIndex(outbox).column(some.orderBy('key_version', 'desc').limit(limit));
  return readEvents(outbox, seqs, payloadChars);
}

function readEvents(
  outbox: OutboxStore,
  seqs: readonly string[],
  payloadChars = 2 ** 30,
): Promise<EventReport[]> {
  return byIndex(outbox).rows(
    sql`select seq, id, @schema@.legible(type) as type, schema_version as "schemaVersion",
        @schema@.legible(key) as key, key_version as "keyVersion",
        @schema@.legible(left(json, ${payloadChars})) as "payloadJson", length(json) > ${payloadChars} as "payloadCut",
        @schema@.legible(metadata::text) as "metadataJson", tombstone, @schema@.legible(origin) as origin,
        @schema@.iso(occurred_at) as "occurredAt", @schema@.iso(recorded_at) as "recordedAt", ${DELIVERIES} as deliveries
      from @schema@.events e, lateral (select payload::text as json offset 0) p
      where ${isAmong(seqs)} order by seq desc`,
  );
}
