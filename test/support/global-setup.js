import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { ensureDatabase, LocalPostgres } from '../../dist/apps/example/dev/src/local-postgres.js';
import { migrate } from '../../dist/libs/relay/src/index.js';

async function ask(url, statement) {
  const client = new pg.Client(url);
  await client.connect();
  return (await client.query(statement).finally(() => client.end())).rows;
}

/** Each test connects many times, and SCRAM is slow by design. Other roles and servers still use it. */
async function cheapenLogins(url, home) {
  writeFileSync(join(home, 'data/pg_hba.conf'), 'host all,replication all 127.0.0.1/32 md5\n');
  await ask(
    url,
    `set password_encryption = md5; alter role postgres password '${new URL(url).password}'; select pg_reload_conf()`,
  );
}

// Every test gets a database of its own, cloned from a migrated template.
export default async function setUp() {
  let serverUrl = process.env.DATABASE_URL;
  if (!serverUrl) {
    const home = mkdtempSync(join(tmpdir(), 'ferrybox-test-'));
    const server = new LocalPostgres(home, {
      fsync: 'off',
      max_connections: '300',
      shared_preload_libraries: 'plpgsql',
    });
    globalThis.localPostgres = { server, home };
    // It has a process group of its own, so Ctrl-C would leave it running.
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
      process.once(signal, () => process.exit(130));
    process.once('exit', () => void server.stop('crash'));
    await server.start();
    serverUrl = server.url;
    await cheapenLogins(server.url, home);
  }

  const template = `ferrybox_test_${process.pid}_${Date.now().toString(36)}`;
  await migrate({ database: await ensureDatabase(serverUrl, template) });
  process.env.FERRYBOX_TEST_SERVER = serverUrl;
  process.env.FERRYBOX_TEST_TEMPLATE = template;
  process.env.FERRYBOX_TEST_SKIPS = join(tmpdir(), `${template}.skips`);
  delete process.env.DATABASE_URL;

  const [{ server_version }] = await ask(serverUrl, 'show server_version');
  console.log(`\nTesting against PostgreSQL ${server_version}`);
}
