import { migrate } from 'ferrybox/relay';
import { Database } from '../../libs/clients/src/postgres/database.js';
import { checkSchema } from '../../libs/store/src/schema/history.js';
import { upgradeSql } from '../../libs/store/src/schema/migrations.js';
import { causesOf, newRole, OF_SERVER } from '../doctor/support.js';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { migrateTo, MIGRATIONS, NEXT, releaseWith } from '../support/release.js';

const FILE = 'functions/sample.sql';
const TABLE = {
  [`migrations/${NEXT}.sql`]: 'create table @schema@.samples (id int primary key, a int, b int);',
};

// Each comes before what it needs.
const FIRST = `
  create trigger noted before update of b on @schema@.samples for each row execute function @schema@.note();
  create view @schema@.sampled as select id, a, b, @schema@.outer_one() as n from @schema@.samples;
  create function @schema@.outer_one() returns int language sql return @schema@.inner_one(1) + (select count(b) from @schema@.samples);
  create function @schema@.inner_one(n int) returns int language sql return n; -- It's the end; of it.
  create function @schema@.note() returns trigger language plpgsql as $$ begin return null; end $$;`;

async function sampled() {
  const db = await outboxDatabase();
  await migrateTo(db, releaseWith({ ...TABLE, [FILE]: FIRST }));
  await db.rows('insert into outbox.samples values (1, 2, 3)');
  return db;
}

const unrecorded = (db) =>
  db.column(`select key from outbox.blueprint, jsonb_each(outbox.shape()) s
    where value ->> 'definition' is distinct from objects -> key ->> 'definition' and key !~ 'migrations|blueprint|shape|held_priv'
    union all select key from outbox.blueprint, jsonb_object_keys(objects) key where not (select outbox.shape()) ? key order by 1`);

test.each([
  ['body', '(n int) returns int language sql return n + 1'],
  ['parameter name', '(m int) returns int language sql return m + 1'],
  ['parameters', '(n int, m int default 1) returns int language sql return n + m'],
  ['result type', '(n int) returns bigint language sql return n + 1'],
])("a function's %s can be changed, under functions and views that call it", async (_, text) => {
  const db = await sampled();
  const changed = FIRST.replace('(n int) returns int language sql return n', text);
  const release = releaseWith({ ...TABLE, [FILE]: changed });
  expect(await migrateTo(db, release)).toEqual(['functions']);
  expect(await db.value('select n from outbox.sampled')).toBe(3);
  expect(await db.count(`pg_proc where proname = 'inner_one'`)).toBe(1);
  expect(await unrecorded(db)).toEqual([]);
  expect(await migrateTo(db, release)).toEqual([]);
});

test("a migration drops a column that a view, a function and a trigger use, and users' views and grants stay", async () => {
  const reader = await newRole();
  const db = await sampled();
  await db.rows(`create view mine with (security_barrier) as select a from outbox.sampled;
    create materialized view counted as select * from outbox.status;
    grant select on mine, outbox.sampled to ${reader}`);
  await migrateTo(
    db,
    releaseWith({
      ...TABLE,
      [`migrations/${String(MIGRATIONS.length + 2).padStart(3, '0')}_later.sql`]:
        'alter table @schema@.samples drop b;',
      [FILE]: FIRST.replace('id, a, b', 'a, id').replace('(b)', '(a)').replace('of b', 'of a'),
    }),
  );
  expect(await db.rows('select * from outbox.sampled, mine m (m)')).toEqual([
    { a: 2, id: 1, n: 2, m: 2 },
  ]);
  expect(await db.rows('update outbox.samples set a = 5 returning a')).toEqual([]);
  expect(
    await db.rows(`select has_table_privilege('${reader}', oid, 'select') as reads, reloptions from pg_class
      where relname in ('mine', 'sampled') order by relname`),
  ).toEqual([
    { reads: true, reloptions: ['security_barrier=true'] },
    { reads: true, reloptions: null },
  ]);
  expect(await unrecorded(db)).toEqual([]);
});

test("what is no longer defined is dropped, and a user's own objects and captures stay", async () => {
  const db = await sampled();
  await db.rows(`
    create function outbox.inner_one(text) returns int language sql return 7;
    create function outbox.mine() returns trigger language plpgsql as 'begin return new; end';
    create trigger mine before insert on outbox.samples for each row execute function outbox.mine();
    create view outbox.own as select destination from outbox.status;
    create table legacy (id int primary key);
    select outbox.add_capture('legacy', null, null, null, '{}', false)`);
  await migrateTo(db, releaseWith(TABLE));
  expect(await unrecorded(db)).toEqual([
    'function outbox.inner_one(text)',
    'function outbox.mine()',
    'trigger mine on outbox.samples',
    'view outbox.own',
  ]);
  expect(await db.count(`pg_proc where proname in ('outer_one', 'inner_one', 'note')`)).toBe(1);
  expect(await db.value(`select to_regclass('outbox.sampled')`)).toBeNull();
  await db.rows('insert into legacy values (1)');
  expect(await db.column('select key from outbox.events')).toEqual(['legacy/1']);
});

test("a user's function is never overwritten, nor a view dropped that needs what goes", async () => {
  const db = await sampled();
  await db.rows(`create function outbox.taken() returns int language sql return 1;
    create view mine as select * from outbox.sampled`);
  const taken = `${FIRST} create function @schema@.taken() returns int language sql return 2;`;
  await expect(migrateTo(db, releaseWith({ ...TABLE, [FILE]: taken }))).rejects.toThrow(
    'function "taken" already exists',
  );
  await expect(migrateTo(db, releaseWith(TABLE))).rejects.toThrow('other objects depend on it');
  expect(await db.rows('select n, outbox.taken() from mine')).toEqual([{ n: 2, taken: 1 }]);
});

test('an index is built again when its function changes', async () => {
  const db = await outboxDatabase();
  const release = (n) =>
    releaseWith({
      [FILE]: `create function @schema@.plus(n int) returns int language sql immutable return n + ${n};`,
    });
  await migrateTo(db, release(1));
  await db.rows('create table t as select 1 as n; create unique index on t (outbox.plus(n))');
  await migrateTo(db, release(2));
  await expect(db.rows('insert into t values (1)')).rejects.toThrow('duplicate key');
});

test('an older release leaves newer functions in place and runs on them, and a newer one refuses older ones', async () => {
  const db = await outboxDatabase();
  const source = new Database(db.url, 1);
  defer(() => source.close());
  const [candidate, final, tenth] = ['90.2.0-rc.1', '90.2.0', '90.10.0'].map((version) =>
    releaseWith(
      { [FILE]: `create function @schema@.which() returns text language sql return '${version}';` },
      version,
    ),
  );
  for (const release of [candidate, final, tenth]) {
    await expect(checkSchema(source, 'outbox', release)).rejects.toThrow(
      'has the functions of an earlier Ferrybox. Run "ferrybox migrate".',
    );
    expect(await migrateTo(db, release)).toEqual(['functions']);
  }

  expect(await migrateTo(db, final)).toEqual([]);
  await db.rows(upgradeSql(final, 'outbox', 0));
  expect((await migrate({ database: db.url })).applied).toEqual([]);
  expect(await db.value('select outbox.which()')).toBe('90.10.0');
  expect(causesOf(await adminOf(db).doctor({ skip: OF_SERVER } as any))).toEqual([]);
});
