import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { ensureDatabase, LocalPostgres } from '../../dist/apps/example/dev/src/local-postgres.js';
import { migrate } from '../../dist/libs/relay/src/index.js';

// Every test gets a database of its own, cloned from a migrated template.
export default async function setUp() {
  let serverUrl = process.env.DATABASE_URL;
  if (!serverUrl) {
    const home = mkdtempSync(join(tmpdir(), 'ferrybox-test-'));
    const server = new LocalPostgres(home, {
      fsync: 'off',
      max_connections: '300',
    });
    globalThis.localPostgres = { server, home };
    // It has a process group of its own, so Ctrl-C would leave it running.
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
      process.once(signal, () => process.exit(130));
    process.once('exit', () => void server.stop('crash'));
    await server.start();
    serverUrl = server.url;
  }

  const template = `ferrybox_test_${process.pid}_${Date.now().toString(36)}`;
  await migrate({ database: await ensureDatabase(serverUrl, template) });
  process.env.FERRYBOX_TEST_SERVER = serverUrl;
  process.env.FERRYBOX_TEST_TEMPLATE = template;
  process.env.FERRYBOX_TEST_SKIPS = join(tmpdir(), `${template}.skips`);
  delete process.env.DATABASE_URL;

  const client = new pg.Client(serverUrl);
  await client.connect();
  const { rows } = await client.query('show server_version');
  await client.end();
  console.log(`\nTesting against PostgreSQL ${rows[0].server_version}`);
}
