import { type RawBuilder, sql } from 'kysely';
import { db, isAmong, type Sql } from '../builder.js';
import type { DeliveryReport, FailureGroup, Filter } from '../reports.js';
import type { OutboxStore } from '../session.js';
import { byIndex } from './chunks.js';
import { conditionsOf, fromDeliveries, OWED } from './conditions.js';

/** The `DeliveryRef` of a row of `event_deliveries`. */
export function refOf(name: string): Sql {
  const row = sql.ref(name);
  return sql`jsonb_build_object('destination', ${row}.destination, 'seq', ${row}.event_seq::text, 'key', @schema@.legible(${row}.key),
    'keyVersion', ${row}.key_version::text, 'state', ${row}.state)`;
}

/** The `DeliveryReport` of the row `d` of `event_deliveries`. */
export const DELIVERY_REPORT: Sql = sql`jsonb_build_object(
  'destination', d.destination, 'state', d.state, 'attempts', d.attempts, 'lastError', d.last_error,
  'deliveredAt', @schema@.iso(d.delivered_at), 'attemptedAt', @schema@.iso(d.attempted_at), 'attemptError', d.attempt_error,
  'resetAt', @schema@.iso(d.reset_at), 'skippedAt', @schema@.iso(d.skipped_at), 'cancelledAt', @schema@.iso(d.cancelled_at),
  'filteredBy', d.filtered_by, 'waitsFor', (
    select ${refOf('w')} from @schema@.event_deliveries w
    where not d.processed and w.destination = d.destination and w.event_seq = (
      select o.event_seq from @schema@.keys k, lateral (
        select event_seq from @schema@.deliveries
        where destination = d.destination and key_id between k.id and k.id and not processed
        order by key_id, event_seq limit 1) o
      where k.key = d.key and o.event_seq < d.event_seq)))`;

/** The reports of all deliveries of the event `e`. */
export const DELIVERIES: RawBuilder<DeliveryReport[]> = sql`(
  select coalesce(jsonb_agg(${DELIVERY_REPORT} order by d.destination), '[]')::json
  from @schema@.event_deliveries d where d.event_seq = e.seq)`;

/** By seq. */
export async function readDeliveries(
  outbox: OutboxStore,
  seqs: readonly string[],
): Promise<Record<string, DeliveryReport[]>> {
  const rows = await byIndex(outbox).rows(
    db
      .selectFrom('events as e')
      .select(['seq', DELIVERIES.as('deliveries')])
      .where(isAmong(seqs)),
  );
  return Object.fromEntries(rows.map(({ seq, deliveries }) => [seq, deliveries]));
}

/** The hundred largest groups. */
export function groupFailures(outbox: OutboxStore, filter: Filter): Promise<FailureGroup[]> {
  const erring = [...conditionsOf(filter), OWED, { sql: sql`last_error is not null` }];
  return byIndex(outbox).rows(
    // By the whole error first, which spares most of the work of finding causes.
    sql`with errors as materialized (
        select destination, last_error, count(failed_at) as failed, count(*) as total, min(event_seq) as seq
        ${fromDeliveries(erring)} group by 1, 2
      ), causes as (
        select destination, @schema@.cause_of(last_error) as cause, sum(failed) as failed, sum(total) as total, min(seq) as seq
        from errors group by 1, 2 order by total desc, 1, 2 limit 100
      )
      select c.destination, c.cause, c.failed::float8, (c.total - c.failed)::float8 as retrying,
        json_build_object('seq', c.seq::text, 'type', @schema@.legible(d.type), 'key', @schema@.legible(d.key),
          'error', d.last_error) as example
      from causes c, lateral (
        select * from @schema@.event_deliveries where event_seq = c.seq and destination = c.destination offset 0) d
      order by c.total desc, 1, 2`,
  );
}
