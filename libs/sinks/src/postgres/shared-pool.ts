import { Database } from '#clients/postgres';

const CONNECTIONS = 4;

const pools = new Map<string, { readonly db: Database; users: number }>();

/** One pool for all of a process's sinks at this address, so that idle ones do not keep a connection each. */
export function sharePool(url: string): { db: Database; leave(): Promise<void> } {
  const pool = pools.get(url) ?? {
    db: new Database(url, CONNECTIONS, { durable: true }),
    users: 0,
  };
  pools.set(url, pool);
  pool.users++;
  let left = false;
  return {
    db: pool.db,
    async leave() {
      if (left) return;
      left = true;
      if (--pool.users > 0) return;
      pools.delete(url);
      await pool.db.close();
    },
  };
}
