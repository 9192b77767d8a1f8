import { only } from '#core/database/database.js';
import type { Keeps, StoredEvent } from '#core/sink.js';
import { type Context, readChunk } from '../context.js';

/** An event that the store has, unless there is a doubt. */
export interface Expected extends StoredEvent {
  readonly generation: number;
  readonly doubt: 'owed' | 'skipped' | null;
}

export interface Chunk {
  readonly events: readonly Expected[];
  readonly fraction: number;
}

const CHUNK_ROWS = 2000;
const CHUNK_BYTES = 4_000_000;

/** The events `x` of a key that were ever owed to the destination `$1`. */
export function takenSql(schema: string, key: string): string {
  return `from ${schema}.events x where x.key = ${key}
    and exists (select from ${schema}.deliveries where event_seq = x.seq and destination = $1 offset 0)`;
}

/** Each key once, at its last delivery up to `$4`. If it was written since, the newest stands in. */
function newestSql(schema: string): string {
  return `(
    select now.* from ${schema}.deliveries d,
      lateral (select key, key_version from ${schema}.events where seq = d.event_seq offset 0) own
      left join lateral (
        select x.seq ${takenSql(schema, 'own.key')} and x.key_version > own.key_version order by x.key_version limit 1
      ) next on true,
      lateral (
        select * from ${schema}.deliveries
        where destination = $1 and event_seq = case when next.seq is null then d.event_seq
          else (select x.seq ${takenSql(schema, 'own.key')} order by x.key_version desc limit 1) end
          and coalesce(next.seq > $4, true)
        offset 0) now
    where d.event_seq > $2 and d.event_seq <= $3 and d.destination = $1
      and own.key is not null and coalesce(next.seq > $4, true))`;
}

function chunkSql(schema: string, keeps: Keeps): string {
  const all = `(
    select * from ${schema}.deliveries
    where event_seq > $2 and event_seq <= least($3::bigint, $4::bigint) and destination = $1)`;
  return `
    select d.generation, case when not d.processed then 'owed' when d.skipped_at is not null then 'skipped' end as doubt,
      e.seq, e.id, e.type, e.schema_version as "schemaVersion", e.key, e.key_version as "keyVersion",
      case when d.processed then e.payload::text end as "payloadJson", e.metadata::text as "metadataJson",
      e.tombstone, e.origin, ${schema}.iso(e.occurred_at) as "occurredAt", ${schema}.iso(e.recorded_at) as "recordedAt"
    from ${keeps === 'log' ? all : newestSql(schema)} d,
      lateral (select * from ${schema}.events where seq = d.event_seq offset 0) e`;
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
  const { schema } = context;
  const { first, last } = only(
    await readChunk<{ first: string | null; last: string | null }>(
      context,
      `select min(seq) as first, max(seq) as last from ${schema}.events`,
    ),
  );
  const sql = chunkSql(schema, keeps);

  for (let after = '0'; ;) {
    const { to } = only(
      await readChunk<{ to: string | null }>(
        context,
        `select max(event_seq) as to from (
           select event_seq, sum(bytes) over (order by event_seq rows unbounded preceding) - bytes as before
           from ${schema}.deliveries where event_seq > $2 and event_seq <= $3 and destination = $1
           order by event_seq limit ${CHUNK_ROWS}) chunk
         where before < ${CHUNK_BYTES}`,
        [destination, after, last],
      ),
    );
    if (to === null) return;
    const events = await readChunk<Expected>(context, sql, [destination, after, to, last]);
    yield {
      events,
      fraction: (Number(to) - Number(first) + 1) / (Number(last) - Number(first) + 1),
    };
    after = to;
  }
}
