import { Inbox } from 'ferrybox/inbox';
import { migrate } from 'ferrybox/relay';
import { monolith, scene } from '../migration/scene.js';
import { destinationsOf, MESSAGE, Saved } from '../releases/scene.js';
import { emptyDatabase } from '../support/database.js';
import { recorder, runRelay } from '../support/relay.js';
import { releasedDatabase } from '../support/release.js';

const PUBLISH = 'create publication everything for all tables';

const withoutIdentity = (db) =>
  db.column(`select oid::regclass::text from pg_class c
    where relkind = 'r' and relnamespace not in ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
      and relreplident <> 'f' and pg_get_replica_identity_index(oid) is null order by 1`);

test('an outbox installs and delivers where every table is published, and each table that it makes has a replica identity', async () => {
  const db = await emptyDatabase();
  await db.rows(`${PUBLISH}; create table mapped (n int primary key)`);
  const mapped = {
    sink: 'postgres',
    url: db.url,
    table: 'mapped',
    mode: 'mirror',
    types: ['saved'],
    columns: { n: 'payload.n' },
  };
  await runRelay(
    db,
    { ...destinationsOf(db.url, recorder(), recorder()), mapped },
    { migrate: true },
  );
  for (const n of [1, 2]) await db.append('a', { n }, 'saved');
  await db.drained();
  const inbox = new Inbox({ db: db.pool, consumer: 'billing' });
  await inbox.receive(
    MESSAGE,
    inbox.handler(Saved, () => {}),
  );

  // That one is the projection's own, made by its user's statement.
  expect(await withoutIdentity(db)).toEqual(['applied']);
});

test('an outbox of 0.1.0 that was published later upgrades', async () => {
  const db = await releasedDatabase();
  await db.rows(PUBLISH);
  const before = await withoutIdentity(db);
  expect(before).toContain('outbox.blueprint');
  await migrate({ database: db.url });
  expect(await withoutIdentity(db)).toEqual(before.filter((name) => !name.startsWith('outbox.')));
});

test("a fence's table has a replica identity", async () => {
  const legacy = await monolith(1);
  const before = await withoutIdentity(legacy);
  await (await scene(legacy)).people.cutOver().installFence();
  expect(await legacy.count(`pg_trigger where tgname = 'ferrybox_fence'`)).toBe(1);
  expect(await withoutIdentity(legacy)).toEqual(before);
});
