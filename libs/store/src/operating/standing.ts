import { sql } from 'kysely';
import type { StandingReport } from '../reports.js';
import type { OutboxStore } from '../session.js';
import { byIndex } from './chunks.js';
import { DELIVERY_REPORT, refOf } from './deliveries.js';

interface Row extends Omit<StandingReport, 'reason'> {
  readonly types: string[];
  readonly takesType: boolean;
  readonly backfilling: boolean;
  readonly hasEndpoints: boolean;
}

/** One pass over the key's events for each destination, in one snapshot. */
export async function readStanding(outbox: OutboxStore, key: string): Promise<StandingReport[]> {
  const rows = await byIndex(outbox).rows(
    sql<Row>`with own as materialized (select seq, key_version, type, origin from @schema@.events where key = ${key})
     select n.name as destination, s.delivered, s.owed, s.skipped, s.filtered, case when backfilling or t.tenant is not null then 0 else s.never end as "neverSent",
       (select (${refOf('d')} || ${DELIVERY_REPORT})::json from @schema@.event_deliveries d
        where d.event_seq = s.current and d.destination = n.name) as current,
       (select json_build_object('keyVersion', key_version::text, 'at', @schema@.iso(delivered_at)) from @schema@.event_deliveries
        where event_seq = s.arrived and destination = n.name) as "newestArrived",
       s.total < k.version and exists (select from @schema@.pruned_deliveries where destination = t.name) as pruned,
       to_json(t.types) as types, s."takesType", backfilling, t.tenant is not null as "hasEndpoints"
     from @schema@.keys k, @schema@.destinations t, @schema@.names_of(t, array(select seq from own)) n (name),
       lateral (select exists (select from @schema@.backfills where destination = t.name and resets is null)) b (backfilling),
       lateral (
         select count(*) as total, count(*) filter (where d.state = 'delivered')::float8 as delivered,
           count(*) filter (where d.state = 'filtered')::float8 as filtered,
           count(*) filter (where not d.processed)::float8 as owed,
           count(*) filter (where d.state = 'skipped')::float8 as skipped,
           count(*) filter (where d.processed is null and @schema@.takes(t, e.type, e.origin))::float8 as never,
           coalesce(min(e.seq) filter (where not d.processed), max(e.seq) filter (where d.processed)) as current,
           max(e.seq) filter (where d.delivered_at is not null) as arrived,
           bool_or(e.type like any (t.patterns)) is true as "takesType"
         from own e left join lateral (
           select processed, state, delivered_at from @schema@.event_deliveries
           where event_seq = e.seq and destination = n.name offset 0) d on true) s
     where k.key = ${key} and s.total > 0 order by s.current is null, n.name`,
  );
  return rows.map(({ types, takesType, backfilling, hasEndpoints, ...standing }) => ({
    ...standing,
    reason: standing.current
      ? null
      : whyNone({ ...standing, types, takesType, backfilling, hasEndpoints }),
  }));
}

function whyNone({ types, takesType, backfilling, hasEndpoints, neverSent, pruned }: Row): string {
  if (pruned)
    return 'the events that it received were pruned, and it has received none of the remaining ones';
  if (types.length === 0) return 'it is being renamed or removed';
  if (!takesType) return `it takes only ${new Intl.ListFormat('en').format(types)}`;
  if (hasEndpoints) return 'these events name no tenant, or one that had no endpoint for them';
  if (backfilling) return 'it is still being sent past events';
  return neverSent > 0
    ? 'its history starts after these events'
    : 'it does not take imported, loaded or erased events';
}
