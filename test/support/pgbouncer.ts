// The benchmark uses it too, so it knows nothing of Jest.
import { once } from 'node:events';
import { chmodSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { SERVER_USER } from '../../apps/example/dev/src/local-postgres.js';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { serverFolder, startDaemon } from './daemon.js';
import { findProgram } from './programs.js';

export const PGBOUNCER = findProgram('pgbouncer');

/** PgBouncer in transaction mode, for the users of `urls`. `route` turns a direct URL into the pooled one. */
export async function startPooler(urls, settings = {}) {
  const users = urls.map((url) => new URL(url));
  const [port, home] = [await freePort(), serverFolder('pgbouncer')];
  chmodSync(home, 0o755);
  writeFileSync(
    join(home, 'users'),
    users.map(({ username, password }) => `"${username}" "${password}"\n`).join(''),
  );
  const lines = Object.entries({
    listen_addr: '127.0.0.1',
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'scram-sha-256',
    auth_file: 'users',
    pool_mode: 'transaction',
    // It refuses to run as root.
    ...(SERVER_USER.uid && { user: 'nobody' }),
    ...settings,
  }).map(([name, value]) => `${name} = ${value}\n`);
  writeFileSync(
    join(home, 'pgbouncer.ini'),
    `[databases]\n* = host=${users[0].hostname} port=${users[0].port || 5432}\n[pgbouncer]\n${lines.join('')}`,
  );

  async function ready() {
    const socket = connect(port, '127.0.0.1');
    await once(socket, 'connect').finally(() => socket.destroy());
  }
  const { remove } = await startDaemon({
    command: PGBOUNCER,
    args: ['pgbouncer.ini'],
    home,
    ready,
  });
  return {
    route: (url) => Object.assign(new URL(url), { host: `127.0.0.1:${port}` }).href,
    remove,
  };
}
