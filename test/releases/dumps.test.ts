import { createReadStream, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Endpoints } from 'ferrybox/endpoints';
import { Inbox } from 'ferrybox/inbox';
import { Migration } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { deliverAll } from 'ferrybox/testing';
import { Webhook } from 'standardwebhooks';
import { causesOf, OF_SERVER } from '../doctor/support.js';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { ROOT } from '../support/processes.js';
import { recorder } from '../support/relay.js';
import { releasedDatabase } from '../support/release.js';
import { eventually } from '../support/wait.js';
import { contentOf } from '../transfer/support.js';
import {
  destinationsOf,
  ENDPOINT,
  intakeOf,
  MESSAGE,
  messageOf,
  Saved,
  tenantOptions,
} from './scene.js';

const HERE = join(ROOT, 'test/releases');
const DUMPS = readdirSync(HERE).filter((name) => name.endsWith('.sql.gz'));
const PATIENT = { timeoutMs: 30_000 };

const SINCE_0_2 = DUMPS.filter((name) => name !== '0.1.0.sql.gz');

const restore = (name) => releasedDatabase(undefined, name);

test('this version has a dump', () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  expect(DUMPS).toContain(`${version}.sql.gz`);
});

test.each(DUMPS)('the database of %s migrates, drains and goes on where it was', async (name) => {
  const db = await restore(name);
  const content = () =>
    db.rows(
      'select seq, id, type, key, key_version, payload, occurred_at from outbox.events order by seq',
    );
  const [before, newId] = [await content(), await db.value('select id from outbox.id_map')];
  const [main, mail] = [recorder(), recorder()];
  const options = { database: db.url, destinations: destinationsOf(db.url, main, mail) };

  await migrate(options);
  expect(await content()).toEqual(before);
  const admin = adminOf(db, options.destinations);
  // Such a dump knows that it is a copy, and sends nothing until it is told what it is for.
  if (SINCE_0_2.includes(name)) await admin.restored();
  await expect(deliverAll(options, PATIENT)).rejects.toThrow(
    /"failed" is failed.*\n.*"failed" is held$/,
  );
  expect(main.labels().sort()).toEqual(['delivered@2', 'legacy/1@1', 'retrying@1']);

  await db.append('delivered', { n: 7 }, 'saved');
  await db.rows('insert into legacy values (2)');
  await db.rows('update outbox.deliveries set processed = false');
  await deliverAll(options, PATIENT);
  expect([main.firstArrivals('failed'), main.firstArrivals('legacy/2')]).toEqual([[1, 2], [1]]);
  expect(mail.labels()).toEqual(['delivered@2', 'delivered@3']);
  expect(await db.column('select n from applied order by 1')).toEqual([1, 2, 3, 4, 5, 6, 7]);
  expect(
    await db.column('select distinct type from outbox.event_deliveries where not processed'),
  ).toEqual(['later']);

  const inbox = new Inbox({ db: db.pool, consumer: 'billing' });
  expect(
    await inbox.receive(
      MESSAGE,
      inbox.handler(Saved, () => {}),
    ),
  ).toBe('duplicate');
  expect(await new Migration({ db: db.pool }).ids.toNew('customer', [7])).toEqual([newId]);
  for (const destination of ['log', 'mirror'])
    expect(await admin.verify({ destination })).toMatchObject({ matches: true });
  const causes = causesOf(await admin.doctor({ skip: OF_SERVER } as any));
  expect(causes.filter((cause) => !cause.startsWith('No relay serves'))).toEqual([]);
});

test.each(DUMPS)('the file that was exported from %s loads, whole', async (name) => {
  const [original, db] = [await restore(name), await outboxDatabase()];
  await migrate({ database: original.url });
  const input = createReadStream(join(HERE, name.replace('sql.gz', 'ndjson')));
  expect(await adminOf(db).load({ input })).toMatchObject({ loaded: 8 });
  expect(await contentOf(db)).toEqual(await contentOf(original));
});

test.each(SINCE_0_2)('the endpoints, rules and cancel keys of %s still work', async (name) => {
  const [db, hook] = [await restore(name), await receiver()];
  const options = tenantOptions(db.url);
  await migrate(options);
  const admin = adminOf(db, options.destinations, { schema: options.schema });
  await admin.restored();
  const endpoints = new Endpoints(options, 'hooks');
  defer(() => endpoints.close());
  const [{ id, tenant }] = await endpoints.list({ tenant: ENDPOINT.tenant });
  await endpoints.update({ tenant, id, url: hook.url });

  await deliverAll(options, PATIENT);
  expect(hook.requests).toMatchObject([
    { event: { subject: 'pending' }, headers: ENDPOINT.headers },
  ]);
  new Webhook(ENDPOINT.secret).verify(hook.requests[0].body, hook.requests[0].headers);
  expect(await db.rows('select key, payload from chosen order by key')).toEqual([
    { key: 'chosen', payload: { tenant } },
    { key: 'pending', payload: { tenant } },
  ]);
  expect(await admin.verify({ destination: 'chosen' })).toMatchObject({ matches: true });
  const cancel = (key) => db.value('select tenant.cancel($1)::int', [key]);
  expect([await cancel('cancelled'), await cancel('waiting')]).toEqual([0, 1]);
});

test.each(SINCE_0_2)('the parked messages of %s keep their place in line', async (name) => {
  const [db, handled] = [await restore(name), []];
  const intake = intakeOf(db.pool, ({ payload }) => void handled.push(payload.n));
  defer(() => intake.stop());
  await intake.take(messageOf(3));
  await db.rows('update ferrybox_inbox_parked set retry_at = now()');
  intake.start();
  await eventually(() => expect(handled).toEqual([1, 2, 3]));
});
