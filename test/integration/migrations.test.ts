import { migrationSql, Outbox, defineEvent, transaction } from 'ferrybox';
import { migrate } from 'ferrybox/relay';
import { runMigrations } from 'graphile-worker';
import { z } from 'zod';
import { adminOf } from '../support/admin.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { readPage } from '../support/docs.js';
import { recorder, runRelay } from '../support/relay.js';
import { migrateTo, MIGRATIONS, releasedDatabase } from '../support/release.js';
import { eventually, range } from '../support/wait.js';

const NAMES = MIGRATIONS.map(({ name }) => name);

test('the migrations are numbered from 1 with no gap', () => {
  expect(MIGRATIONS.map(({ version }) => version)).toEqual(range(NAMES.length));
});

test('of six that race on an empty database, one applies everything and all succeed', async () => {
  const db = await emptyDatabase();
  const options = { database: db.url, destinations: { main: { sink: recorder() } } };
  const reports = await Promise.all(range(6).map(() => migrate(options)));
  expect(reports.flatMap(({ applied }) => applied)).toEqual(NAMES);
  expect(reports.map(({ destinations }) => destinations[0].state).sort()).toEqual([
    'added',
    ...Array(5).fill('unchanged'),
  ]);
});

test('two outboxes live side by side in schemas of their own, even under a reserved word', async () => {
  const db = await emptyDatabase();
  const Ping = defineEvent({ type: 'ping', schema: z.string() });
  const sinks = { user: recorder(), billing_2: recorder() };
  for (const [schema, sink] of Object.entries(sinks)) {
    await runRelay(db, { main: { sink } }, { schema, migrate: true });
    await transaction(db.pool, (client) =>
      new Outbox({ schema }).append(client, Ping.create(schema)),
    );
  }
  for (const [schema, sink] of Object.entries(sinks)) {
    await eventually(() => expect(sink.received).toMatchObject([{ payloadJson: `"${schema}"` }]));
  }
  expect(await db.value(`select to_regnamespace('outbox')`)).toBeNull();
});

test('the printed SQL upgrades an older schema to one that a relay accepts', async () => {
  const db = await releasedDatabase();
  await expect(runRelay(db, {})).rejects.toThrow(
    `is at version 23, and this Ferrybox needs ${NAMES.length}. Run "ferrybox migrate".`,
  );

  await db.rows(migrationSql({ after: 23 }));
  await runRelay(db, { added: { sink: recorder(), types: ['test'] } });
  await db.append('a');
  await db.drained('added');
  expect((await migrate({ database: db.url })).applied).toEqual([]);
});

test('printed SQL of any reach runs after any other, again and again, and leaves the session as it was', async () => {
  const db = await emptyDatabase();
  await expect(db.rows(migrationSql({ after: 22 }))).rejects.toThrow(
    'is at version 0, and this SQL follows version 22. Print it again with --after 0.',
  );
  const session = await db.begin();
  for (const after of [0, 22, NAMES.length, 0, 23]) await session.query(migrationSql({ after }));
  expect((await session.query('show search_path')).rows).toEqual([
    { search_path: '"$user", public' },
  ]);
  await session.query('commit');
  expect(await db.column('select name from outbox.migrations order by version')).toEqual(NAMES);
  expect((await migrate({ database: db.url })).applied).toEqual([]);

  await db.rows(
    `update outbox.blueprint set checksum = 'of other functions'; drop view outbox.status`,
  );
  await db.rows(migrationSql({ after: NAMES.length }));
  expect(await db.rows('select * from outbox.status')).toEqual([]);
});

test('a relay on an empty database names the command to run, and creates nothing', async () => {
  const db = await emptyDatabase();
  await expect(runRelay(db, {})).rejects.toThrow(
    'Schema "outbox" holds no outbox. Run "ferrybox migrate".',
  );
  expect(await db.count(`pg_namespace where nspname like 'outbox%'`)).toBe(0);
});

test('edited history is refused', async () => {
  const db = await outboxDatabase();
  await db.rows(`update outbox.migrations set checksum = 'other' where version = 2`);
  await expect(migrate({ database: db.url })).rejects.toThrow('does not match 002_append');
  await expect(runRelay(db, {})).rejects.toThrow('does not match 002_append');
});

test('a newer schema is accepted only if its migrations say that this code still fits', async () => {
  const db = await outboxDatabase();
  await db.rows(`insert into outbox.migrations values ($1, 'future', '', $2)`, [
    NAMES.length + 1,
    NAMES.length,
  ]);
  expect((await migrate({ database: db.url })).applied).toEqual([]);

  await db.rows('update outbox.migrations set needs_version = version');
  await expect(migrate({ database: db.url })).rejects.toThrow(
    /too new for this Ferrybox.*Install a newer Ferrybox/,
  );
  await expect(runRelay(db, {})).rejects.toThrow('too new for this Ferrybox');
});

test("a migrations table that is not Ferrybox's is left alone", async () => {
  const db = await emptyDatabase();
  await db.rows('create table migrations (id int, name text)');
  await expect(migrate({ database: db.url, schema: 'public' })).rejects.toThrow(
    'choose another schema',
  );
});

test("the job queue that several processes install at once is the one of graphile-worker's own migrator", async () => {
  const [ours, theirs] = [await outboxDatabase(), await emptyDatabase()];
  await ours.rows('drop schema if exists outbox_jobs cascade');
  await Promise.all([1, 2, 3, 4].map(() => migrate({ database: ours.url })));
  await runMigrations({ pgPool: theirs.pool, schema: 'outbox_jobs' });
  for (const query of [
    'select id, breaking from outbox_jobs.migrations order by 1',
    `select pg_get_functiondef(oid) from pg_proc where pronamespace = 'outbox_jobs'::regnamespace order by proname`,
    `select table_name, column_name, data_type from information_schema.columns where table_schema = 'outbox_jobs' order by 1, 2`,
  ])
    expect(await ours.rows(query)).toEqual(await theirs.rows(query));
});

test("installing the job queue does not tell the application's own graphile-worker to stop", async () => {
  const db = await emptyDatabase();
  const listener = await db.session();
  const heard = [];
  listener.on('notification', ({ payload }) => heard.push(payload));
  await listener.query('listen "worker:migrate"');
  await migrate({ database: db.url });
  await db.rows(`notify "worker:migrate", 'the end'`);
  await eventually(() => expect(heard).toEqual(['the end']));
});

test("the manual's statement builds the very index that the migration would", async () => {
  const [byHand, fresh] = [await releasedDatabase(), await outboxDatabase()];
  await byHand.rows(/create index concurrently [^;]+/.exec(readPage('docs/operating/relay.md'))[0]);
  await byHand.rows(migrationSql());
  const definition = `select pg_get_indexdef('outbox.deliveries_unusual'::regclass)`;
  expect(await byHand.value(definition)).toBe(await fresh.value(definition));
});

test('a large table gets its index while writers go on, also after an interruption', async () => {
  const db = await releasedDatabase();
  const upgrade = () => migrateTo(db, undefined, { largeBytes: 0 });
  const builder = () =>
    eventually(async () => {
      const [pid] = await db.column(`select pid from pg_stat_progress_create_index
        where datname = current_database() and phase = 'waiting for old snapshots'`);
      expect(pid).toBeDefined();
      return pid;
    });
  const snapshot = await db.begin('isolation level repeatable read');
  await snapshot.query('select');

  const interrupted = upgrade().catch((error) => error);
  await db.rows('select pg_cancel_backend($1)', [await builder()]);
  expect(await interrupted).toMatchObject({ message: expect.stringContaining('built ahead') });

  const upgrades = [upgrade()];
  await builder();
  upgrades.push(upgrade());
  await db.append('meanwhile');
  const built = await db.value(`select 'outbox.deliveries_unusual_ahead'::regclass::oid`);
  await snapshot.query('commit');
  expect((await Promise.all(upgrades)).flat()).toEqual(NAMES.slice(23));
  expect(
    await db.rows(`select oid, relname from pg_class where relname like 'deliveries_unusual%'`),
  ).toEqual([{ oid: built, relname: 'deliveries_unusual' }]);

  await db.rows('drop index outbox.deliveries_unusual');
  expect(JSON.stringify(await adminOf(db).doctor())).toContain('deliveries_unusual');
});
