import { migrate } from 'ferrybox/relay';
import { ensureDatabase, LocalPostgres } from '../../apps/example/dev/src/local-postgres.js';
import { defer } from './cleanup.js';
import { connectTo } from './database.js';
import { startPooler } from './pgbouncer.js';
import { folder } from './processes.js';
import { startProxy } from './proxy.js';

/** Set by `npm run chaos`: a million rows, and outages of real length. */
export const FULL_SIZE = process.env.FERRYBOX_FULL_SIZE === '1';

/** A migrated database on a server that this test may stop and crash. */
export async function ownServer(settings = {}, env = {}) {
  const server = new LocalPostgres(folder(), settings, env);
  defer(() => server.stop('crash'));
  await server.start();
  const url = await ensureDatabase(server.url, 'own');
  await migrate({ database: url });
  return { server, db: connectTo(url) };
}

export async function proxyTo(url) {
  const proxy = await startProxy(url);
  defer(() => proxy.close());
  return proxy;
}

export { PGBOUNCER } from './pgbouncer.js';

/** PgBouncer in transaction mode. Returns a function from a direct URL to the pooled one. */
export async function startPgBouncer(urls) {
  const { route, remove } = await startPooler(urls, {
    default_pool_size: 3,
    server_round_robin: 1,
  });
  defer(remove);
  return route;
}
