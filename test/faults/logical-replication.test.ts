import { addCapture } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { ensureDatabase, LocalPostgres } from '../../apps/example/dev/src/local-postgres.js';
import { legacyTable } from '../migration/open-legacy.js';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { connectTo } from '../support/database.js';
import { folder } from '../support/processes.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const THINGS = 'create table things (id integer primary key, n integer)';

/** A server with an outbox and a table of things. `db` is their owner, an ordinary role, and `root` a superuser. */
async function server() {
  const postgres = new LocalPostgres(folder(), {
    wal_level: 'logical',
    fsync: 'off',
    wal_retrieve_retry_interval: '50ms',
    max_sync_workers_per_subscription: '3',
  });
  defer(() => postgres.stop('crash'));
  await postgres.start();
  const root = connectTo(await ensureDatabase(postgres.url, 'shop'));
  await root.rows(`create role owner login password 'secret'; alter database shop owner to owner`);
  const db = connectTo(
    Object.assign(new URL(root.url), { username: 'owner', password: 'secret' }).href,
  );
  await migrate({ database: db.url });
  await db.rows(THINGS);
  return { db, root };
}

/** Returns a function that waits until the subscriber has applied all that is committed, without an error. */
async function subscribe(publisher, subscriber, tables) {
  await publisher.root.rows(`create publication everything for ${tables}`);
  await subscriber.root.rows(
    `create subscription everything connection '${publisher.root.url}' publication everything`,
  );
  async function caughtUp() {
    const lsn = await publisher.root.value('select pg_current_wal_lsn()');
    await eventually(async () => {
      expect(await subscriber.root.count(`pg_subscription_rel where srsubstate <> 'r'`)).toBe(0);
      expect(
        await publisher.root.column('select replay_lsn >= $1 from pg_stat_replication', [lsn]),
      ).toEqual([true]);
    });
    expect(
      await subscriber.root.value(
        'select (apply_error_count + sync_error_count)::int from pg_stat_subscription_stats',
      ),
    ).toBe(0);
  }
  await caughtUp();
  return caughtUp;
}

/** Leaves what a dump of the schema alone would: every table and trigger, and no row. */
const keepOnlySchema = async ({ root }) =>
  root.rows(`begin; set local session_replication_role = replica;
    truncate ${await root.value(
      `select string_agg(format('%I.%I', schemaname, tablename), ', ') from pg_tables where schemaname like 'outbox%'`,
    )}; commit`);

/** Enough events of one key in one transaction for its row to fall behind. */
const MANY_UPDATES = `do $$ begin for i in 1..70 loop update things set n = i where id = 1; end loop; end $$`;

test('a whole database is replicated, with its outbox, a captured table and a fence', async () => {
  const [publisher, subscriber] = await Promise.all([server(), server()]);
  for (const { db } of [publisher, subscriber]) {
    await addCapture({ database: db.url, table: 'things' });
    const table = legacyTable({ url: db.url, table: 'things', key: 'id' });
    await table.installFence();
  }
  await keepOnlySchema(subscriber);
  const sink = recorder();
  const destinations = { main: { sink } };
  const relay = await runRelay(publisher.db, destinations);
  await publisher.db.rows('insert into things values (1, 0), (2, 0)');
  const caughtUp = await subscribe(publisher, subscriber, 'all tables');

  for (const write of [
    'insert into things values (3, 0)',
    MANY_UPDATES,
    'delete from things where id = 2',
    'truncate things',
    'insert into things values (1, 1)',
    'update outbox.deliveries set processed = false',
  ])
    await publisher.db.rows(write);
  await publisher.db.drained();
  await relay.stop();
  await caughtUp();

  expect(await subscriber.db.count('outbox.events')).toBe(77);
  for (const table of [
    'things',
    'outbox.events',
    'outbox.keys',
    'outbox.deliveries',
    'outbox.audit',
  ]) {
    const content = ({ db }) => db.column(`select t::text from ${table} t order by 1`);
    expect(await content(subscriber)).toEqual(await content(publisher));
  }
  await subscriber.root.rows('drop subscription everything');

  const main = recorder();
  await runRelay(subscriber.db, { main: { sink: main } });
  expect(await subscriber.db.value('select reason from outbox.status')).toContain('is a copy');
  await adminOf(subscriber.db).restored();
  await subscriber.db.rows(
    'insert into things values (3, 0); update things set n = 2 where id = 1',
  );
  await subscriber.db.drained();
  expect(main.labels().sort()).toEqual([expect.stringMatching(/^things\/1@7\d$/), 'things/3@3']);
  expect(
    await subscriber.db.column('select key from outbox.events order by seq desc limit 2'),
  ).toEqual(['things/1', 'things/3']);
});

test('a table that is captured only on the subscriber goes on being captured there', async () => {
  const [publisher, subscriber] = await Promise.all([server(), server()]);
  await register(subscriber.db, { main: { sink: recorder() } });
  await addCapture({ database: subscriber.db.url, table: 'things' });
  await publisher.db.rows('insert into things values (1, 0)');
  const caughtUp = await subscribe(publisher, subscriber, 'table things');

  await publisher.db.rows(MANY_UPDATES);
  await publisher.db.rows('truncate things');
  await caughtUp();
  expect(await subscriber.db.rows('select key, version::int, behind from outbox.keys')).toEqual([
    { key: 'things/1', version: 72, behind: false },
  ]);
  expect(await subscriber.db.count('outbox.deliveries')).toBe(72);
});
