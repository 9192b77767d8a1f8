import { chmodSync } from 'node:fs';
import { migrate } from 'ferrybox/relay';
import {
  ensureDatabase,
  LocalPostgres,
  SERVER_USER,
} from '../../apps/example/dev/src/local-postgres.js';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { defer } from './cleanup.js';
import { connectTo } from './database.js';
import { folder, start } from './processes.js';
import { findProgram } from './programs.js';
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

export const PGBOUNCER = findProgram('pgbouncer');

/** PgBouncer in transaction mode. Returns a function from a direct URL to the pooled one. */
export async function startPgBouncer(urls) {
  const users = urls.map((url) => new URL(url));
  const port = await freePort();
  const cwd = folder({
    users: users.map(({ username, password }) => `"${username}" "${password}"\n`).join(''),
    'pgbouncer.ini': `[databases]
* = host=${users[0].hostname} port=${users[0].port || 5432}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users
pool_mode = transaction
default_pool_size = 3
server_round_robin = 1
`,
  });
  chmodSync(cwd, 0o755);
  await start(PGBOUNCER, ['pgbouncer.ini'], { cwd, ...SERVER_USER }).printed('process up');
  return (url) => Object.assign(new URL(url), { host: `127.0.0.1:${port}` }).href;
}
