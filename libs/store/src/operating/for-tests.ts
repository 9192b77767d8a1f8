// What ferrybox/testing asks of an outbox.
import { sql } from 'kysely';
import type { RelayHandle } from '#core';
import type { StoredEvent } from '#core/sink';
import { envelopeOf } from '../builder.js';
import type { Session } from '../session.js';

export interface Owed {
  readonly destination: string;
  /** Null for history that has yet to be made owed. */
  readonly seq: string | null;
  readonly type: string;
  readonly key: string | null;
  readonly state: string;
  readonly error: string | null;
  /** Its back-off has yet to end. */
  readonly waiting: boolean;
  /** Nothing more will come of it unless something else goes through first. */
  readonly blocked: boolean;
}

export function readOwed(on: Session, destinations: RelayHandle['destinations']): Promise<Owed[]> {
  const [all, unserved, continuing] = [
    destinations,
    destinations.filter((one) => !one.served),
    destinations.filter((one) => one.continues),
  ].map((some) => some.map(({ name }) => name));
  return on.rows(
    sql`with owed as (
       select d.destination, d.event_seq, v.type, v.key, d.last_error, d.outage,
         case when t.paused_at is not null then 'paused'
           when t.name = any (${unserved}) then 'without a handler here' else v.state end as state,
         coalesce(d.last_error is not null and d.retry_at > now(), false) as waiting
       from @schema@.deliveries d
         join @schema@.event_deliveries v using (destination, event_seq)
         join @schema@.destinations t on t.name = @schema@.owner_of(d.destination)
       where t.name = any (${all}) and not d.processed and v.state <> 'scheduled')
     select destination, event_seq as seq, type, key, state, last_error as error, waiting,
       state in ('failed', 'paused', 'without a handler here') or not waiting and exists (
         select from owed before where before.destination = o.destination and before.waiting
           and (before.outage or before.key = o.key and before.event_seq < o.event_seq)
       ) or state = 'held' and exists (
         select from owed before where before.destination = o.destination
           and before.key = o.key and before.event_seq < o.event_seq
           and not (before.state = 'failed' and @schema@.owner_of(o.destination) = any (${continuing}))
       ) as blocked
     from owed o
     union all
     select destination, null, '', null,
       case when destination = any (${unserved}) then 'without a handler here' else 'being given its history' end,
       error, false, error is not null or destination = any (${unserved})
     from (
       select destination, null as error from @schema@.backfills
       union all
       select destination, last_error from @schema@.stores where reset_seq is not null) history
     where destination = any (${all})
     order by 1, 2`,
  );
}

export async function endBackOff(on: Session, { destination, seq }: Owed): Promise<void> {
  await on.rows(
    sql`with rested as (update @schema@.endpoints set retry_at = null where id = @schema@.endpoint_of(${destination}))
      update @schema@.deliveries set retry_at = now() where destination = ${destination} and event_seq = ${seq} and retry_at > now()`,
  );
}

/** Makes the earliest scheduled deliveries due now. False if none is scheduled up to `until`. */
export function bringNextDue(
  on: Session,
  destinations: RelayHandle['destinations'],
  until: Date,
): Promise<boolean> {
  return on.finds(
    sql`with next as (
        select event_seq, destination, rank() over (order by retry_at) as place from @schema@.event_deliveries
        where @schema@.owner_of(destination) = any (${destinations.map(({ name }) => name)}) and state = 'scheduled' and retry_at <= ${until.toISOString()})
      update @schema@.deliveries d set retry_at = now(), due_at = now() from next
      where next.place = 1 and (d.event_seq, d.destination) = (next.event_seq, next.destination) returning 1`,
  );
}

export function readAllEvents(on: Session): Promise<StoredEvent[]> {
  return on.rows(
    sql`select ${envelopeOf('e')}, payload::text as "payloadJson" from @schema@.events e order by e.seq`,
  );
}
