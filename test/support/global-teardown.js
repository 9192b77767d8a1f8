import { existsSync, readFileSync, rmSync } from 'node:fs';
import pg from 'pg';

function reportSkips(file) {
  if (!existsSync(file)) return;
  console.error(
    `\nSkipped, because a program is missing. .ci/install installs them all.\n${readFileSync(file, 'utf8')}`,
  );
  rmSync(file);
}

export default async function tearDown() {
  reportSkips(process.env.FERRYBOX_TEST_SKIPS);
  if (globalThis.localPostgres) {
    await globalThis.localPostgres.server.stop('crash');
    rmSync(globalThis.localPostgres.home, { recursive: true, force: true });
    return;
  }
  const client = new pg.Client(process.env.FERRYBOX_TEST_SERVER);
  await client.connect();
  const { rows } = await client.query(
    'select datname from pg_database where starts_with(datname, $1)',
    [process.env.FERRYBOX_TEST_TEMPLATE],
  );
  for (const { datname } of rows) await client.query(`drop database "${datname}" with (force)`);
  await client.end();
}
