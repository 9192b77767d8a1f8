import { z } from 'zod';
import { plainArray } from '#core/database/arrays.js';
import { conditionsOf, fromEvents } from './conditions.js';
import type { Context } from './context.js';
import { deliveriesOf } from './deliveries.js';
import { readChunk } from './chunks.js';
import { parseRequest } from './request.js';
import { checkFilter, seq } from './filter.js';
import type { EventPage, EventReport, Filter } from './reports.js';
import { walk } from './walk.js';

export interface PageOptions {
  /** Default 50, at most 200. */
  readonly limit?: number;
  /** The `next` of the page before. */
  readonly before?: string;
}

export interface SearchOptions extends PageOptions {
  /** Returns what it has found after this long. Default: it searches to the end. */
  readonly timeoutMs?: number;
  /** Cuts payloads to so many characters. Default: whole. */
  readonly payloadChars?: number;
}

export const page = z.strictObject({
  limit: z.int().min(1).max(200).default(50),
  before: seq.optional(),
});
const search = page.extend({
  timeoutMs: z.int().min(0).default(Infinity),
  payloadChars: z
    .int()
    .min(0)
    .max(2 ** 30)
    .optional(),
});

const SEARCH_ROWS = 100_000;

export async function searchEvents(
  context: Context,
  given: Filter,
  options: SearchOptions,
): Promise<EventPage> {
  const { limit, before = null, timeoutMs, payloadChars } = parseRequest(search, options);
  const conditions = conditionsOf(await checkFilter(context, given), context.schema);
  const giveUpAt = performance.now() + timeoutMs;

  const seqs: string[] = [];
  let next: string | null = null;
  for await (const chunk of walk(context, conditions, { rows: SEARCH_ROWS, before })) {
    const { sql, values } = fromEvents(context.schema, [...conditions, chunk.within]);
    // One more than fits, to know whether there is another page.
    const found = await readChunk<{ event_seq: string }>(
      context,
      `select distinct event_seq ${sql} order by 1 desc limit ${limit + 1 - seqs.length}`,
      values,
    );
    seqs.push(...found.map((row) => row.event_seq));
    if (seqs.length > limit) next = seqs[limit - 1] ?? null;
    else if (chunk.fraction < 1 && performance.now() > giveUpAt) next = chunk.first;
    if (next) break;
  }
  return { events: await readEvents(context, seqs.slice(0, limit), payloadChars), next };
}

/** Newest first. */
export function readEvents(
  context: Context,
  seqs: readonly string[],
  payloadChars = 2 ** 30,
): Promise<EventReport[]> {
  const { schema } = context;
  return readChunk<EventReport>(
    context,
    `select seq, id, ${schema}.legible(type) as type, schema_version as "schemaVersion",
       ${schema}.legible(key) as key, key_version as "keyVersion",
       ${schema}.legible(left(json, $2)) as "payloadJson", length(json) > $2 as "payloadCut",
       ${schema}.legible(metadata::text) as "metadataJson", tombstone, ${schema}.legible(origin) as origin,
       ${schema}.iso(occurred_at) as "occurredAt", ${schema}.iso(recorded_at) as "recordedAt",
       ${deliveriesOf(schema)} as deliveries
     from ${schema}.events e, lateral (select payload::text as json offset 0) p
     where seq = any ($1) order by seq desc`,
    [plainArray(seqs), payloadChars],
  );
}
