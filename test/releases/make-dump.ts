// Writes this version's database for dumps.test.ts: npm run build && npx jiti test/releases/make-dump.ts
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Refusal } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { addCapture, Migration } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { deliverAll } from 'ferrybox/testing';
import pg from 'pg';
import { ensureDatabase, LocalPostgres } from '../../dist/apps/example/dev/src/local-postgres.js';
import { pgDump } from './pg-dump.js';
import { destinationsOf, MESSAGE, Saved } from './scene.js';

const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
const home = mkdtempSync(join(tmpdir(), 'ferrybox-dump-'));
const server = new LocalPostgres(home);
await server.start();
const database = await ensureDatabase(server.url, 'release');
const db = new pg.Pool({ connectionString: database });

const ERRORS = {
  failed: new Refusal('refused'),
  skipped: new Refusal('refused'),
  retrying: new Error('down'),
};
const main = {
  batchSize: 1,
  write: async ([{ key }]) => {
    if (ERRORS[key]) throw ERRORS[key];
  },
};
const options = {
  database,
  destinations: destinationsOf(database, main, { batchSize: 1, write: async () => {} }),
};
const append = (key, n) => db.query(`select outbox.append('saved', $1, $2)`, [key, { n }]);

try {
  await migrate(options);
  for (const [index, key] of ['delivered', 'failed', 'failed', 'skipped', 'retrying'].entries())
    await append(key, index + 1);
  await deliverAll(options).catch(({ message }) => console.log(message));
  await db.query(
    `update outbox.event_deliveries set processed = true where key = 'skipped' and not processed`,
  );

  await append('delivered', 6);
  await db.query(`select outbox.append('later', null, '{}', deliver_at => '9999-01-01')`);
  await db.query('create table legacy (id int primary key); insert into legacy values (1)');
  await addCapture({ database, table: 'legacy' });
  await new Migration({ db }).ids.toNew('customer', [7]);
  const inbox = new Inbox({ db, consumer: 'billing' });
  await inbox.receive(
    MESSAGE,
    inbox.handler(Saved, () => {}),
  );

  const dump = pgDump(join(process.env.FERRYBOX_POSTGRES_BIN, 'pg_dump'), database, '--inserts');
  writeFileSync(`test/releases/${version}.sql.gz`, gzipSync(dump), { flag: 'wx' });
} finally {
  await db.end();
  await server.stop();
  rmSync(home, { recursive: true });
}
