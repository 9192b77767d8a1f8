import type { Database } from '../database/database.js';

export interface Lag {
  /** Deliveries whose flag is false, failed and held ones included, but none before its `deliverAt`. */
  readonly owed: number;
  /** Seconds since the oldest of those events was recorded or came due, or 0. */
  readonly seconds: number;
}

/** Gives nothing for a destination that is not registered. */
export async function measureLag(
  db: Database,
  schema: string,
  destination: string,
): Promise<Lag | undefined> {
  const [lag] = await db.query<Lag>(
    `select o.owed::float8,
       coalesce(date_part('epoch', now() - least(greatest(e.recorded_at, s.deliver_at), o.due_at)), 0) as seconds
     from "${schema}".destinations d,
       lateral (
         select count(*) as owed, min(event_seq) filter (where due_at is null) as seq, min(due_at) as due_at
         from "${schema}".deliveries, lateral (select case when last_error is null and key_id is null then retry_at end) w (due_at)
         where destination = d.name and not processed and (due_at is null or due_at <= now())) o
       left join "${schema}".events e on e.seq = o.seq
       left join "${schema}".schedules s on s.event_seq = o.seq
     where d.name = $1`,
    [destination],
  );
  return lag;
}
