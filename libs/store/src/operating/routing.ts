import { sql } from 'kysely';
import type { Keeps, LeftOut, StoredEvent } from '#core/sink';
import type { Shape } from '#shaping';
import { envelopeOf, NOTHING } from '../builder.js';
import type { DeliveryState } from '../reports.js';
import type { OutboxStore } from '../session.js';
import { byIndex } from './chunks.js';

/** What the source knows of one event at one destination. */
export interface Routing {
  readonly destination: string;
  readonly types: readonly string[];
  readonly keeps: Keeps | null;
  readonly takesType: boolean;
  readonly takesOrigin: boolean;
  readonly backfilling: boolean;
  readonly hasEndpoints: boolean;
  /** Its endpoint was disabled or removed. */
  readonly missed: boolean;
  readonly cancelled: boolean;
  /** Null if it has no delivery. */
  readonly state: DeliveryState | null;
  readonly leftOut: LeftOut | null;
  readonly sent: boolean;
  /** It was sent under an earlier rule, which cannot be taken back, and has been left out since. */
  readonly sentBefore: boolean;
  /** The rule by which it was sent or left out, or else the newest. Null if that has no options. */
  readonly shape: Shape | null;
  readonly where: string | null;
}

export function readStoredEvent(
  outbox: OutboxStore,
  seq: string,
): Promise<StoredEvent | undefined> {
  return outbox.first(
    sql`select e.payload::text as "payloadJson", ${envelopeOf('e')} from @schema@.events e where seq = ${seq}`,
  );
}

export function readRouting(outbox: OutboxStore, seq: string, name?: string): Promise<Routing[]> {
  return byIndex(outbox).rows(
    sql`select n.name as destination, t.tenant is not null as "hasEndpoints", to_json(t.types) as types, t.keeps, e.type like any (t.patterns) as "takesType",
        @schema@.takes_origin(t, e.origin) as "takesOrigin", @schema@.is_cancelled(e.seq) as cancelled,
        exists (select from @schema@.backfills where destination = t.name and resets is null) as backfilling,
        (select state from @schema@.event_deliveries where event_seq = e.seq and destination = n.name) as state,
        (d.skipped_at = d.missed_at) is true as missed, d.left_out as "leftOut", sent,
        d.delivered_at is not null and d.left_out is not null and t.keeps is null as "sentBefore", nullif(r.definition, '{}')::json as shape,
        case when judged then r.definition -> 'where' else t.chooses end::text as where
      from @schema@.events e, @schema@.destinations t cross join @schema@.names_of(t, array[${seq}::bigint]) n (name)
        left join lateral (select * from @schema@.deliveries where event_seq = ${seq} and destination = n.name offset 0) d on true,
        lateral (select d.delivered_at is not null and d.left_out is null) s (sent),
        lateral (select sent or d.processed and d.skipped_at is null and d.left_out is not null) j (judged)
        left join lateral (
          select definition from @schema@.rules where destination = t.name and (judged is not true or id = d.rule)
          order by retired, id desc limit 1) r on true
      where e.seq = ${seq} ${name === undefined ? NOTHING : sql`and ${name} in (t.name, n.name)`} order by n.name`,
  );
}
