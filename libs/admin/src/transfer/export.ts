import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { plainArray } from '#core/database/arrays.js';
import { only } from '#core/database/database.js';
import { type Condition, conditionsOf, fromEvents } from '../conditions.js';
import type { Context, RunOptions } from '../context.js';
import { PATIENT, readChunk } from '../chunks.js';
import { parseRequest } from '../request.js';
import { checkFilter } from '../filter.js';
import type { Filter } from '../reports.js';
import { walk } from '../walk.js';
import { CHUNK, type ExportRow, FORMAT_VERSION, toLine } from './format.js';
import { type Redact, redacted } from './redact.js';

export interface ExportRequest {
  /** Gets the lines, and is ended after the last. */
  readonly output: Writable;
  readonly filter?: Filter;
  readonly redact?: Redact;
}

export interface ExportReport {
  readonly exported: number;
  /** Left out by the hook. */
  readonly dropped: number;
  /** Transactions that were appending when it began and did not end soon. Their events may be missing. */
  readonly openWriters: number;
}

const schema = z.strictObject({
  output: z.custom<Writable>((output) => 'write' in Object(output), 'must be a writable stream'),
  filter: z.unknown().optional(),
  redact: z.custom<Redact>((hook) => typeof hook === 'function', 'must be a function').optional(),
});

const WRITERS_WAIT_MS = 2000;

/** Writes the events that match, oldest first. It holds no snapshot while the output is slow. */
export async function exportEvents(
  context: Context,
  request: ExportRequest,
  { signal, onProgress }: RunOptions,
): Promise<ExportReport> {
  const { output, filter, redact } = parseRequest(schema, request);
  const conditions = conditionsOf(await checkFilter(context, filter), context.schema);
  const { lastSeq, loaded, exportedAt } = await readStart(context);
  conditions.push({ sql: 'event_seq <= ?', values: [lastSeq] });
  const { id } = only(
    await context.db.query<{ id: string }>(`select id from ${context.schema}.identity`),
  );
  const report = { exported: 0, dropped: 0, openWriters: await awaitWriters(context) };

  async function* lines(): AsyncGenerator<string> {
    const sources = [id, ...loaded];
    yield `${JSON.stringify({ ferrybox: 'export', version: FORMAT_VERSION, sources, exportedAt })}\n`;
    for await (const chunk of walk(context, conditions, { rows: CHUNK.events, signal })) {
      for (const seqs of await batchesOf(context, [...conditions, chunk.within])) {
        let text = '';
        for (const row of await readRows(context, seqs)) {
          const event = redact ? await redacted(row, redact) : row;
          report[event ? 'exported' : 'dropped']++;
          if (event) text += toLine(event);
        }
        if (text) yield text;
      }
      onProgress?.({ done: report.exported, fraction: chunk.fraction });
    }
    yield `${JSON.stringify({ ferrybox: 'end', count: report.exported })}\n`;
  }

  await pipeline(lines, output, { signal });
  return report;
}

interface Start {
  readonly lastSeq: string;
  readonly loaded: string[];
  readonly exportedAt: string;
}

async function readStart({ db, schema }: Context): Promise<Start> {
  return only(
    await db.query<Start>(
      `select (select coalesce(max(seq), 0) from ${schema}.events) as "lastSeq", ${schema}.iso(now()) as "exportedAt",
         to_json(array(
           select distinct jsonb_array_elements_text(detail -> 'sources') from ${schema}.audit where action = 'load')) as loaded`,
      [],
      PATIENT,
    ),
  );
}

/** One that commits between two chunks would be exported in part. Returns how many are still open. */
async function awaitWriters({ db, schema }: Context): Promise<number> {
  const giveUpAt = performance.now() + WRITERS_WAIT_MS;
  for (let open: string[] | null = null; ;) {
    const rows: { id: string }[] = await db.query(
      `select distinct virtualtransaction as id from pg_locks
       where relation = $1::regclass and mode = 'RowExclusiveLock' and virtualtransaction = any ($2) is not false
         and database = (select oid from pg_database where datname = current_database())`,
      [`${schema}.events`, open],
    );
    open = rows.map(({ id }) => id);
    if (open.length === 0 || performance.now() > giveUpAt) return open.length;
    await sleep(20);
  }
}

/** The seqs that match, cut by the size of their text, which the stored size says little about. */
async function batchesOf(context: Context, conditions: readonly Condition[]): Promise<string[][]> {
  const { sql, values } = fromEvents(context.schema, conditions);
  const rows = await readChunk<{ seqs: string[] }>(
    context,
    `select array_agg(seq) as seqs from (
       select seq, sum(octet_length(payload::text) + octet_length(metadata::text)) over (order by seq) / ${CHUNK.bytes} as batch
       from ${context.schema}.events where seq = any (array(select event_seq ${sql}))) sized
     group by batch order by batch`,
    values,
  );
  return rows.map(({ seqs }) => seqs);
}

function readRows(context: Context, seqs: readonly string[]): Promise<ExportRow[]> {
  const { schema } = context;
  return readChunk<ExportRow>(
    context,
    `select id, type, schema_version as "schemaVersion", key, key_version as "keyVersion", tombstone, origin,
       ${schema}.iso(occurred_at) as "occurredAt", ${schema}.iso(recorded_at) as "recordedAt",
       (select ${schema}.iso(deliver_at) from ${schema}.schedules where key is null and event_seq = seq) as "deliverAt",
       metadata::text as "metadataJson", payload::text as "payloadJson"
     from ${schema}.events where seq = any ($1) order by seq`,
    [plainArray(seqs)],
  );
}
