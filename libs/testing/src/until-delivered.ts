import { setTimeout as sleep } from 'node:timers/promises';
import { invalidConfig } from '#core/config/setting.js';
import { Database } from '#core/database/database.js';
import { quote } from '#core/path.js';
import type { RelayHandle } from '#core/relay-handle.js';
import { list } from './show.js';

const POLL_MS = 10;
const TRIES = 3;

interface Owed {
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

/** Watches the flags, and ends each back-off at once until a delivery has had its tries. */
export async function untilDelivered(relay: RelayHandle, timeoutMs: number): Promise<void> {
  if (relay.destinations.length === 0) {
    throw invalidConfig('deliverAll() has no destination to deliver to. Give the relay one');
  }
  const giveUpAt = performance.now() + timeoutMs;
  // Until then its destinations may not be registered, and would seem to be owed nothing.
  for (let why = relay.notStarted(); why; why = relay.notStarted()) {
    if (performance.now() > giveUpAt) throw new Error(`The relay has not started: ${why}`);
    await sleep(POLL_MS);
  }
  const db = new Database(relay.url, 1);
  const hurried = new Map<string, number>();
  try {
    for (;;) {
      const owed = await readOwed(db, relay);
      if (owed.length === 0) return;
      let moving = false;
      for (const row of owed) {
        const name = `${row.destination}/${row.seq}`;
        const times = hurried.get(name) ?? 0;
        if (row.blocked || (row.waiting && times === TRIES - 1)) continue;
        moving = true;
        if (!row.waiting) continue;
        hurried.set(name, times + 1);
        await endBackOff(db, relay, row);
      }
      if (!moving) throw stillOwed('Not everything could be delivered', owed);
      if (performance.now() > giveUpAt)
        throw stillOwed(`After ${timeoutMs} ms, this is still owed`, owed);
      relay.wake();
      await sleep(POLL_MS);
    }
  } finally {
    await db.close();
  }
}

function readOwed(db: Database, { schema, destinations }: RelayHandle): Promise<Owed[]> {
  return db.query<Owed>(
    `with owed as (
       select d.destination, d.event_seq, v.type, v.key, d.last_error, d.outage,
         case when t.paused_at is not null then 'paused'
           when d.destination = any ($2) then 'without a handler here' else v.state end as state,
         coalesce(d.last_error is not null and d.retry_at > now(), false) as waiting
       from "${schema}".deliveries d
         join "${schema}".event_deliveries v using (destination, event_seq)
         join "${schema}".destinations t on t.name = d.destination
       where d.destination = any ($1) and not d.processed and v.state <> 'scheduled')
     select destination, event_seq as seq, type, key, state, last_error as error, waiting,
       state in ('failed', 'paused', 'without a handler here') or not waiting and exists (
         select from owed before where before.destination = o.destination and before.waiting
           and (before.outage or before.key = o.key and before.event_seq < o.event_seq)
       ) or state = 'held' and exists (
         select from owed before where before.destination = o.destination
           and before.key = o.key and before.event_seq < o.event_seq
           and not (before.state = 'failed' and o.destination = any ($3))
       ) as blocked
     from owed o
     union all
     select destination, null, '', null,
       case when destination = any ($2) then 'without a handler here' else 'being given its history' end,
       error, false, error is not null or destination = any ($2)
     from (
       select destination, null as error from "${schema}".backfills
       union all
       select destination, last_error from "${schema}".stores where reset_seq is not null) history
     where destination = any ($1)
     order by 1, 2`,
    [
      destinations,
      destinations.filter((one) => !one.served),
      destinations.filter((one) => one.continues),
    ].map((some) => some.map(({ name }) => name)),
  );
}

async function endBackOff(db: Database, { schema }: RelayHandle, row: Owed): Promise<void> {
  await db.query(
    `update "${schema}".deliveries set retry_at = now()
     where destination = $1 and event_seq = $2 and retry_at > now()`,
    [row.destination, row.seq],
  );
}

function stillOwed(title: string, owed: readonly Owed[]): Error {
  const lines = owed
    .toSorted((a, b) => Number(a.error === null) - Number(b.error === null))
    .map(({ destination, seq, type, key, state, error }) => {
      const event =
        seq === null ? '' : `: ${quote(type)}${key === null ? '' : ` of ${quote(key)}`}`;
      return `${destination}${event} is ${state}${error === null ? '' : `: ${error}`}`;
    });
  return new Error(`${title}:${list(lines)}`);
}
