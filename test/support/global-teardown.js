import { rmSync } from 'node:fs';
import pg from 'pg';

export default async function tearDown() {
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
