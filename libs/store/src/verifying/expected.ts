import { type Expression, sql } from 'kysely';
import type { Keeps, LeftOut, StoredEvent } from '#core/sink';
import { db, envelopeOf, type Sql } from '../builder.js';
import { byIndex } from '../operating/chunks.js';
import type { OutboxStore, Session } from '../session.js';

/** An event that the store has, unless there is a doubt. */
export interface Expected extends StoredEvent {
  readonly generation: number;
  readonly turnedDownBy: LeftOut | null;
  readonly doubt: 'owed' | 'skipped' | null;
}

export interface ExpectedChunk {
  readonly events: readonly Expected[];
  readonly fraction: number;
}

/** `reached` is the delivery that it was read for. A row with no `seq` says only that. */
type Row = Expected & { readonly reached: string };

const CHUNK_ROWS = 1000;
const CHUNK_BYTES = 4_000_000;

/** Looks each row of a chunk up by index. Without statistics, the planner would sort all of a key's events to find the next one. */
export const probing = (outbox: OutboxStore): Session =>
  byIndex(outbox, 'enable_bitmapscan', 'enable_sort');

/** The events `x` of a key that were ever owed to the destination. */
export function takenBy(destination: string, key: Expression<unknown>): Sql {
  return sql`from @schema@.events x where x.key = ${key}
    and exists (select from @schema@.deliveries where event_seq = x.seq and destination = ${destination} offset 0)`;
}

/** The fields of `Expected`, from a delivery and its event. */
function fieldsOf(delivery: string, event: string): Sql {
  const [d, e] = [sql.ref(delivery), sql.ref(event)];
  // No delivery on its way explains the lack of an event that has failed, or that the store once confirmed.
  const certain = sql`${d}.failed_at is not null or ${d}.delivered_at is not null and ${e}.origin is distinct from 'erasure'`;
  return sql`${d}.generation, ${d}.left_out as "turnedDownBy",
    case when ${certain} then null when not ${d}.processed then 'owed' when ${d}.skipped_at is not null then 'skipped' end as doubt,
    case when ${d}.processed or ${certain} then ${e}.payload::text end as "payloadJson", ${envelopeOf(event)}`;
}

/** The deliveries after one seq and up to another, as far as a chunk goes. */
function chunkOf(destination: string, keeps: Keeps, after: string, last: string | null): Sql {
  const taken = takenBy(destination, sql.ref('e.key'));
  const from = sql`from (
      select event_seq, generation, processed, skipped_at, failed_at, delivered_at, left_out,
        sum(bytes) over walk as until, sum(bytes) over walk - bytes as before, row_number() over walk as place
      from @schema@.deliveries where event_seq > ${after} and event_seq <= ${last} and destination = ${destination} and cancelled_at is null
      window walk as (order by event_seq rows unbounded preceding) order by event_seq limit ${sql.lit(CHUNK_ROWS)}) d
    cross join lateral (select * from @schema@.events where seq = d.event_seq and d.before < ${sql.lit(CHUNK_BYTES)} offset 0) e`;
  if (keeps === 'log') return sql`select d.event_seq as reached, ${fieldsOf('d', 'e')} ${from}`;

  // Each key once, at its last delivery of the walk. If it was written since, its newest stands in.
  return sql`
    select d.event_seq as reached, newest.* ${from}
      left join lateral (
        select x.seq ${taken} and x.key_version > e.key_version order by x.key_version limit 1) next on true
      left join lateral (
        select ${fieldsOf('d', 'e')} where next.seq is null and e.key is not null
        union all
        select ${fieldsOf('later', 'n')}
        from (select * ${taken} and next.seq > ${last} order by x.key_version desc limit 1) n,
          lateral (select * from @schema@.deliveries where event_seq = n.seq and destination = ${destination} offset 0) later
        where next.seq > ${last}) newest on true
    where newest.seq is not null or d.place = ${sql.lit(CHUNK_ROWS)} or d.until >= ${sql.lit(CHUNK_BYTES)}`;
}

/**
 * What the store should hold, in chunks with no snapshot between them. It goes by the deliveries,
 * which are the only record of what `types`, `from` and `imports` have let through.
 */
export async function* readExpected(
  outbox: OutboxStore,
  destination: string,
  keeps: Keeps,
): AsyncGenerator<ExpectedChunk> {
  const { first, last } = await probing(outbox).one(
    db
      .selectFrom('events')
      .select(({ fn }) => [
        fn.min<string | null>('seq').as('first'),
        fn.max<string | null>('seq').as('last'),
      ]),
  );
  for (let after = '0'; ;) {
    const rows = await probing(outbox).rows(
      sql<
        Row | { reached: string; seq: null }
      >`${chunkOf(destination, keeps, after, last)} order by d.event_seq`,
    );
    const reached = rows.at(-1)?.reached;
    if (reached === undefined) return;
    after = reached;
    const fraction = (Number(reached) - Number(first) + 1) / (Number(last) - Number(first) + 1);
    yield { events: rows.filter((row) => row.seq !== null), fraction };
  }
}
