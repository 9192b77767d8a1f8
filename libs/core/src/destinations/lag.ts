import type { Database } from '../database/database.js';

export interface Lag {
  /** Deliveries whose flag is false, failed and held ones included. */
  readonly owed: number;
  /** Seconds since the oldest of those events was recorded, or 0. */
  readonly seconds: number;
}

/** Gives nothing for a destination that is not registered. */
export async function measureLag(
  db: Database,
  schema: string,
  destination: string,
): Promise<Lag | undefined> {
  const [lag] = await db.query<Lag>(
    `select o.owed::float8, coalesce(date_part('epoch', now() - e.recorded_at), 0) as seconds
     from "${schema}".destinations d,
       lateral (
         select count(*) as owed, min(event_seq) as seq from "${schema}".deliveries
         where destination = d.name and not processed) o
       left join "${schema}".events e on e.seq = o.seq
     where d.name = $1`,
    [destination],
  );
  return lag;
}
