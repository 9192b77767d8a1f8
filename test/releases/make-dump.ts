// Writes this version's database and exported file for dumps.test.ts: npm run build && npx jiti test/releases/make-dump.ts
import { createWriteStream, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Refusal } from 'ferrybox';
import { Admin } from 'ferrybox/admin';
import { Endpoints } from 'ferrybox/endpoints';
import { Inbox } from 'ferrybox/inbox';
import { addCapture, Migration } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { deliverAll } from 'ferrybox/testing';
import pg from 'pg';
import { ensureDatabase, LocalPostgres } from '../../dist/apps/example/dev/src/local-postgres.js';
import { pgDump } from './pg-dump.js';
import {
  destinationsOf,
  ENDPOINT,
  intakeOf,
  MESSAGE,
  messageOf,
  Saved,
  tenantOptions,
} from './scene.js';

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

async function fillTenant() {
  const tenant = tenantOptions(database);
  const save = (key, payload, more = '') =>
    db.query(`select tenant.append('saved', $1, $2${more})`, [key, payload]);
  await migrate(tenant);
  await save('chosen', { tenant: 'acme', email: 'ada@example.com' });
  await save('not chosen', { tenant: 'other' });
  await deliverAll(tenant);

  const endpoints = new Endpoints(tenant, 'hooks');
  await endpoints.create({ ...ENDPOINT, url: 'http://127.0.0.1:1/' });
  await endpoints.close();
  await save('pending', { tenant: 'acme', email: 'bob@example.com' });
  for (const name of ['cancelled', 'waiting'])
    await save(null, { tenant: 'acme' }, `, deliver_at => '9999-01-01', cancel_key => '${name}'`);
  await db.query(`select tenant.cancel('cancelled')`);
}

async function park() {
  const intake = intakeOf(db, () => Promise.reject(new Refusal('refused')));
  for (const n of [1, 2]) await intake.take(messageOf(n));
  await intake.stop();
}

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
  await fillTenant();
  await park();

  const admin = new Admin(options);
  await admin.export({
    output: createWriteStream(`test/releases/${version}.ndjson`, { flags: 'wx' }),
  });
  await admin.close();

  const dump = pgDump(join(process.env.FERRYBOX_POSTGRES_BIN, 'pg_dump'), database, '--inserts');
  writeFileSync(`test/releases/${version}.sql.gz`, gzipSync(dump), { flag: 'wx' });
} finally {
  await db.end();
  await server.stop();
  rmSync(home, { recursive: true });
}
