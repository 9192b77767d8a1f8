import { only } from '#core/database/database.js';
import type { Keeps, StoredEvent } from '#core/sink.js';
import type { Context } from '../context.js';
import { probe } from './probe.js';

/** An event that the store has, unless there is a doubt. */
export interface Expected extends StoredEvent {
  readonly generation: number;
  readonly doubt: 'owed' | 'skipped' | null;
}

export interface Chunk {
  readonly events: readonly Expected[];
  readonly fraction: number;
}

/** `reached` is the delivery that it was read for. A row with no `seq` says only that. */
type Row = Expected & { readonly reached: string };

const CHUNK_ROWS = 1000;
const CHUNK_BYTES = 4_000_000;

/** The events `x` of a key that were ever owed to the destination `$1`. */
export function takenSql(schema: string, key: string): string {
  return `from ${schema}.events x where x.key = ${key}
    and exists (select from ${schema}.deliveries where event_seq = x.seq and destination = $1 offset 0)`;
}

/** The fields of `Expected`, from a delivery and its event. */
function fieldsSql(schema: string, d: string, e: string): string {
  // No delivery on its way explains the lack of an event that has failed, or that the store once confirmed.
  const certain = `${d}.failed_at is not null or ${d}.delivered_at is not null and ${e}.origin is distinct from 'erasure'`;
  return `${d}.generation,
    case when ${certain} then null when not ${d}.processed then 'owed' when ${d}.skipped_at is not null then 'skipped' end as doubt,
    ${e}.seq, ${e}.id, ${e}.type, ${e}.schema_version as "schemaVersion", ${e}.key, ${e}.key_version as "keyVersion",
    case when ${d}.processed or ${certain} then ${e}.payload::text end as "payloadJson", ${e}.metadata::text as "metadataJson",
    ${e}.tombstone, ${e}.origin,
    ${schema}.iso(${e}.occurred_at) as "occurredAt", ${schema}.iso(${e}.recorded_at) as "recordedAt"`;
}

/** The deliveries after `$2` and up to `$3`, as far as a chunk goes. */
function chunkSql(schema: string, keeps: Keeps): string {
  const from = `from (
      select event_seq, generation, processed, skipped_at, failed_at, delivered_at,
        sum(bytes) over walk as until, sum(bytes) over walk - bytes as before, row_number() over walk as place
      from ${schema}.deliveries where event_seq > $2 and event_seq <= $3 and destination = $1
      window walk as (order by event_seq rows unbounded preceding) order by event_seq limit ${CHUNK_ROWS}) d
    cross join lateral (select * from ${schema}.events where seq = d.event_seq and d.before < ${CHUNK_BYTES} offset 0) e`;
  if (keeps === 'log')
    return `select d.event_seq as reached, ${fieldsSql(schema, 'd', 'e')} ${from}`;

  // Each key once, at its last delivery of the walk. If it was written since, its newest stands in.
  return `
    select d.event_seq as reached, newest.* ${from}
      left join lateral (
        select x.seq ${takenSql(schema, 'e.key')} and x.key_version > e.key_version order by x.key_version limit 1) next on true
      left join lateral (
        select ${fieldsSql(schema, 'd', 'e')} where next.seq is null and e.key is not null
        union all
        select ${fieldsSql(schema, 'later', 'n')}
        from (select * ${takenSql(schema, 'e.key')} and next.seq > $3 order by x.key_version desc limit 1) n,
          lateral (select * from ${schema}.deliveries where event_seq = n.seq and destination = $1 offset 0) later
        where next.seq > $3) newest on true
    where newest.seq is not null or d.place = ${CHUNK_ROWS} or d.until >= ${CHUNK_BYTES}`;
}

/**
 * What the store should hold, in chunks with no snapshot between them. It goes by the deliveries,
 * which are the only record of what `types`, `from` and `imports` have let through.
 */
export async function* readExpected(
  context: Context,
  destination: string,
  keeps: Keeps,
): AsyncGenerator<Chunk> {
  const { first, last } = only(
    await probe<{ first: string | null; last: string | null }>(
      context,
      `select min(seq) as first, max(seq) as last from ${context.schema}.events`,
    ),
  );
  const sql = `${chunkSql(context.schema, keeps)} order by d.event_seq`;
  for (let after = '0'; ;) {
    const rows = await probe<Row | { reached: string; seq: null }>(context, sql, [
      destination,
      after,
      last,
    ]);
    const reached = rows.at(-1)?.reached;
    if (reached === undefined) return;
    after = reached;
    const fraction = (Number(reached) - Number(first) + 1) / (Number(last) - Number(first) + 1);
    yield { events: rows.filter((row) => row.seq !== null), fraction };
  }
}
