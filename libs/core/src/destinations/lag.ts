import type { Database } from '../database/database.js';

export interface Lag {
  /** Deliveries whose flag is false, failed and held ones included, but none before its `deliverAt`. */
  readonly owed: number;
  /** For how many seconds the oldest of those has been owed, or 0. */
  readonly seconds: number;
}

/** Gives nothing for a destination that is not registered. */
export async function measureLag(
  db: Database,
  schema: string,
  destination: string,
): Promise<Lag | undefined> {
  const [lag] = await db.query<Lag>(
    `select owed::float8, date_part('epoch', lag) as seconds from "${schema}".status where destination = $1`,
    [destination],
  );
  return lag;
}
