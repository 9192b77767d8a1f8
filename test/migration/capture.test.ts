import { addCapture, listCaptures, removeCapture } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { connectTo, outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { releasedDatabase } from '../support/release.js';
import { withRoles } from '../support/roles.js';
import { eventually, range } from '../support/wait.js';

const THINGS = 'create table things (id integer primary key, name text, secret text)';

async function monolith(sql = THINGS) {
  const db = await outboxDatabase();
  await db.rows(sql);
  let seen = 0;
  return {
    ...db,
    add: (options = {}) => addCapture({ database: db.url, table: 'things', ...options }),
    /** The events since the last call, after running `sql`. A tombstone's key has a minus. */
    async after(sql = '') {
      await db.rows(sql);
      const rows = await db.rows('select * from outbox.events where seq > $1 order by seq', [seen]);
      seen = rows.at(-1)?.seq ?? seen;
      return rows.map(({ key, tombstone, payload }) => [(tombstone ? '-' : '') + key, payload]);
    },
    /** The rows whose newest event says something else, and the keys that outlive their rows. */
    differences: () =>
      db.rows(`select key, id from things t full join (
          select * from (select distinct on (key) key, payload, tombstone from outbox.events order by key, key_version desc) e
          where not tombstone) e on key = 'things/' || id
        where payload is distinct from to_jsonb(t)`),
  };
}

test('each write becomes a snapshot or a tombstone, without the columns that are left out', async () => {
  const db = await monolith(`${THINGS}; insert into things values (1, 'a', 'x')`);
  await register(db, {
    mail: { sink: recorder(), types: ['*'], from: 'beginning', sideEffect: true },
  });
  expect(await db.add({ exclude: ['secret'] })).toEqual({
    ...{
      table: 'things',
      type: 'legacy.things',
      keyPrefix: 'things/',
      key: ['id'],
      excluded: ['secret'],
    },
    ...{ snapshot: 'done', active: true, read: 1, appended: 1 },
  });
  expect(await db.after()).toEqual([['things/1', { id: 1, name: 'a' }]]);
  expect(await db.count('outbox.deliveries')).toBe(0);

  expect(await db.after(`insert into things values (2, 'b', 'x')`)).toEqual([
    ['things/2', { id: 2, name: 'b' }],
  ]);
  expect(await db.after(`update things set name = name, secret = 'y'`)).toEqual([]);
  expect(await db.after(`begin; update things set name = 'never'; rollback`)).toEqual([]);
  expect(await db.after('update things set id = 3 where id = 2')).toEqual([
    ['-things/2', { id: 2 }],
    ['things/3', { id: 3, name: 'b' }],
  ]);
  expect(await db.after('delete from things where id = 3')).toEqual([['-things/3', { id: 3 }]]);
  expect(await db.after('truncate things')).toEqual([['-things/1', { id: 1 }]]);
  expect(
    await db.column(
      `select concat_ws(' ', metadata ->> 'legacyId', metadata ->> 'operation', origin) from outbox.events order by seq`,
    ),
  ).toEqual(['1 snapshot import', '2 insert', '2 update', '3 update', '3 delete', '1 truncate']);

  expect(await removeCapture({ database: db.url, table: 'things' })).toBe(true);
  expect(await db.after(`insert into things values (4); truncate things`)).toEqual([]);
  expect(await db.count(`pg_trigger where tgrelid = 'things'::regclass`)).toBe(0);
  expect(await removeCapture({ database: db.url, table: 'things' })).toBe(false);
});

test('it follows added, renamed and dropped columns, and a renamed secret stays out', async () => {
  const db = await monolith(`${THINGS}; insert into things values (1, 'a', 'x')`);
  await db.add({ exclude: ['secret'], snapshot: false });
  expect(
    await db.after(`alter table things add size integer; alter table things rename secret to hidden;
      alter table things rename id to no; alter table things rename to items; update items set size = 5`),
  ).toEqual([['things/1', { no: 1, name: 'a', size: 5 }]]);

  expect(await db.add({ table: 'items', exclude: ['name'] })).toMatchObject({
    excluded: ['hidden', 'name', 'secret'],
  });
  expect(await db.after()).toEqual([['things/1', { no: 1, size: 5 }]]);
  expect(
    await db.after(
      'alter table items drop hidden, alter no type bigint; update items set size = 6',
    ),
  ).toEqual([['things/1', { no: 1, size: 6 }]]);
  await expect(db.rows('alter table items drop no; delete from items')).rejects.toThrow(
    'lost its key column "no"',
  );
});

test('a secret stays out when another column takes its name, and after a dump no other goes with it', async () => {
  const db = await monolith(
    'create table things (id integer primary key, gone text, secret text, name text)',
  );
  await db.rows('alter table things drop gone');
  await db.add({ exclude: ['secret'] });
  const definition = await db.value(
    `select pg_get_triggerdef(oid) from pg_trigger where tgname = 'outbox_capture'`,
  );
  expect(
    await db.after(`alter table things rename secret to old; alter table things add secret text;
      insert into things values (1, 'x', 'a', 'y')`),
  ).toEqual([['things/1', { id: 1, name: 'a' }]]);
  expect(
    await db.after(`drop table things; create table things (id integer primary key, secret text, name text);
      ${definition}; insert into things values (2, 'x', 'b')`),
  ).toEqual([['things/2', { id: 2, name: 'b' }]]);
});

test.each(['code', 'code, n', 'n, code'])(
  'the snapshot misses no row under a citext key (%s)',
  async (key) => {
    const db =
      await monolith(`create extension citext; create table things (code citext collate "C", n integer, primary key (${key}));
    insert into things select chr(97 + n % 26 - n % 2 * 32) || n, n % 2 from generate_series(1, 200) n`);
    expect(await db.add()).toMatchObject({ read: 200, appended: 200 });
    expect(await db.add()).toMatchObject({ read: 200, appended: 0 });
  },
);

test('a key of several columns, partitions, odd names and any session settings give one text', async () => {
  const db = await monolith(`
    create table "it's" (at timestamptz, "Co de" text, n numeric, raw bytea, primary key ("Co de", at)) partition by list ("Co de");
    create table one partition of "it's" for values in ('a/b%');
    create table rest partition of "it's" default;
    insert into "it's" select timestamptz '2026-01-01 00:00Z' + n * interval '1 us', 'a/b%' from generate_series(0, 49) n`);
  expect(await db.add({ table: "public.it's", keyPrefix: '' })).toMatchObject({
    read: 50,
    appended: 50,
  });
  const at = '2026-01-01T00:00:00+00:00';
  expect((await db.after())[0][0]).toBe(`a%2Fb%25/${at}`);

  const moved =
    await db.after(`set local timezone = 'Asia/Tokyo'; set local bytea_output = 'escape';
    update "it's" set "Co de" = 'z', n = 12345678901234567890.10, raw = 'a' where at = '${at}'`);
  expect(moved.map(([key]) => key)).toEqual([`-a%2Fb%25/${at}`, `z/${at}`]);
  expect(await db.value('select payload::text from outbox.events order by seq desc limit 1')).toBe(
    `{"n": 12345678901234567890.10, "at": "${at}", "raw": "\\\\x61", "Co de": "z"}`,
  );
  await db.rows(`create table later partition of "it's" for values in ('later')`);
  expect(await listCaptures({ database: db.url })).toMatchObject([{ active: false }]);
  expect(await db.add({ table: "it's" })).toMatchObject({ read: 50, appended: 0 });
  expect(await db.after('truncate rest')).toEqual([[`-z/${at}`, { at, 'Co de': 'z' }]]);
  expect(await db.after(`truncate "it's"`)).toHaveLength(49);
  await removeCapture({ database: db.url, table: "it's" });
  expect(await db.count(`pg_trigger where tgname like 'outbox_capture%'`)).toBe(0);
});

test("the newest event is the row, when the monolith's own trigger changes it again", async () => {
  const db = await monolith(`${THINGS};
    create function again() returns trigger language plpgsql as $$ begin
      update things set name = 'slug-' || id where id = new.id;
      delete from things where id = new.id + 1 and id = 3;
      return null;
    end $$;
    create trigger again after insert on things for each row execute function again()`);
  await db.add();
  await db.rows(`insert into things values (1, 'a'), (2, 'b'), (3, 'c')`);
  expect(await db.column('select name from things order by id')).toEqual(['slug-1', 'slug-2']);
  expect(await db.differences()).toEqual([]);
});

test('writes race the snapshot, none fails, and no older row wins', async () => {
  const db = await monolith(
    `${THINGS}; insert into things select n, '0' from generate_series(1, 4000) n`,
  );
  let [passed, running, writes] = [0, true, 0];
  const writers = range(3, 0).map(async (lane) => {
    const session = await db.session();
    // Each has rows of its own, just ahead of the snapshot, and takes them in the other order.
    const ahead = (distance) =>
      (Math.floor((passed + Math.random() * distance) / 3) + 1) * 3 + lane;
    while (running) {
      const [low, high] = [ahead(100), ahead(100) + 120];
      await session.query(`begin; update things set name = '${++writes}' where id = ${high}; select pg_sleep(0.005);
        ${writes % 3 ? `update things set name = '${writes}'` : 'delete from things'} where id = ${low}; commit`);
    }
  });
  await db
    .add({ rowsPerSecond: 2000, onProgress: ({ read }) => (passed = read) })
    .finally(() => (running = false));
  await Promise.all(writers);
  expect(writes).toBeGreaterThan(30);
  expect(await db.differences()).toEqual([]);
});

test('the snapshot gives way to an open write, which can go on to rows on both sides of it', async () => {
  const db = await monolith(
    `${THINGS}; insert into things select n, 'old' from generate_series(1, 30) n`,
  );
  const writer = await db.begin();
  const snapshot = db.add({
    onProgress: ({ read }) => read === 20 && writer.query('delete from things where id = 26'),
  });
  await eventually(async () => expect(await db.count('outbox.events')).toBe(25));
  await writer.query(`update things set name = 'new' where id in (1, 29); commit`);
  expect(await snapshot).toMatchObject({ appended: 28 });
  expect(await db.differences()).toEqual([]);
});

test('a stopped snapshot goes on, and adding a capture again catches up with what it missed', async () => {
  const db = await monolith(
    `${THINGS}; insert into things select n, 'a' from generate_series(1, 300) n`,
  );
  const stop = new AbortController();
  await expect(db.add({ signal: stop.signal, onProgress: () => stop.abort() })).rejects.toThrow(
    'aborted',
  );
  const state = async () => (await listCaptures({ database: db.url }))[0];
  expect(await state()).toMatchObject({ snapshot: 'unfinished', active: true });
  expect(await db.add()).toMatchObject({ read: 280, appended: 280, snapshot: 'done' });

  await db.rows(`alter table things disable trigger all; update things set name = 'b' where id <= 3;
    delete from things where id > 290; insert into things values (0)`);
  expect(await state()).toMatchObject({ active: false });
  await db.rows(`update outbox.captures set snapshot = 'unfinished';
    insert into outbox.capture_passes (relation, place, kind, after) values ('things', 1, 'rows', '200')`);
  expect(await db.add()).toMatchObject({ read: 291, appended: 14, active: true });
  const sink = recorder();
  await runRelay(db, { main: { sink } });
  await db.drained();
  expect([await db.differences(), sink.received.length]).toEqual([[], 314]);
});

test('the monolith needs no rights, and a transaction from before the capture is captured', async () => {
  const { db, names, urls } = await withRoles(['monolith']);
  await migrate({ database: urls.owner });
  await db.rows(
    `${THINGS}; alter table things owner to ${names.owner}; grant all on things to ${names.monolith}`,
  );
  await expect(addCapture({ database: urls.monolith, table: 'things' })).rejects.toMatchObject({
    code: 'not_permitted',
  });

  const ofSuperuser = { database: db.url, schema: 'super' };
  await migrate(ofSuperuser);
  await expect(addCapture({ ...ofSuperuser, table: 'things' })).rejects.toThrow(
    'belongs to a superuser',
  );

  const early = await connectTo(urls.monolith).begin('isolation level repeatable read');
  await early.query('select');
  await addCapture({ database: urls.owner, table: 'things' });
  await early.query('insert into things values (1); commit');
  expect(await db.column('select key from outbox.events')).toEqual(['things/1']);
});

test('what cannot be captured is refused with its remedy, and leaves no trigger', async () => {
  const db = await monolith(`${THINGS}; create view seen as select 1;
    create table keyless (code text not null unique, other text unique);
    create table late (id integer primary key deferrable);
    create table parent (id integer primary key); create table child () inherits (parent)`);
  for (const [options, message] of [
    [{ table: 'Things' }, 'no table "Things"'],
    [{ table: 'seen' }, 'not an ordinary'],
    [{ table: 'outbox.events' }, "the outbox's own"],
    [{ table: 'keyless' }, 'needs a primary key'],
    [{ table: 'keyless', key: 'other' }, 'NOT NULL columns'],
    [{ table: 'late' }, 'not deferrable'],
    [{ table: 'parent' }, 'inherit'],
    [{ exclude: ['secert'] }, 'no column "secert"'],
    [{ exclude: ['id'] }, 'cannot be left out'],
    [{ type: '' }, '1 to 255 bytes'],
    [{ exlcude: [] }, 'unknown option "exlcude"'],
  ] as any)
    await expect(db.add(options)).rejects.toThrow(message);
  expect(await db.count(`pg_trigger where tgname like 'outbox_capture%'`)).toBe(0);

  await db.rows(`insert into things values (1, repeat('x', 5000000))`);
  await expect(db.add()).rejects.toThrow('the row "1" is over 4194304 bytes');
  await expect(db.rows(`update things set secret = 'x'`)).rejects.toThrow('capture add --exclude');
  await expect(db.add({ type: 'other' })).rejects.toThrow('captured already');
  await expect(db.add({ table: 'keyless', key: 'code', keyPrefix: 'things/x' })).rejects.toThrow(
    'would mix',
  );
  expect(await db.add({ exclude: ['name'] })).toMatchObject({ appended: 1 });
  expect(await db.add({ table: 'keyless', key: 'code' })).toMatchObject({ key: ['code'] });
});

test('the captures of 0.1.0 are adopted, and only what they lack is appended', async () => {
  const db = await releasedDatabase();
  const hasVirtual = (await db.value('show server_version_num')) >= 180000;
  const tables = ['whole', 'halfway', 'off', 'swapped', 'dropped', 'parted', 'computed'];
  for (const table of tables) {
    const partitions = `partition by list (id); create table rest partition of parted default`;
    const total = `, total integer generated always as (id * 2) ${hasVirtual ? '' : 'stored'}`;
    await db.rows(`create table ${table} (id integer primary key, secret text ${table === 'computed' ? total : ''})
        ${table === 'parted' ? partitions : ''};
      insert into ${table} select n, 'hush' from generate_series(1, 3) n;
      select outbox.add_capture('${table}', null, null, null, '{secret}', true);
      select outbox.snapshot_capture('${table}', ${table === 'halfway' ? 2 : 9})`);
  }
  await db.rows(`update computed set id = 4 where id = 3;
    update outbox.deliveries set processed = true where event_seq in (select seq from outbox.events where type ~ 'whole|parted');
    select outbox.prune(array(select seq from outbox.events where type in ('legacy.whole', 'legacy.parted')));
    alter table whole rename secret to hidden;
    alter table off disable trigger user; delete from off where id = 1; insert into off values (4);
    create table copy (like swapped including all); insert into copy select * from swapped where id > 1;
    drop table swapped, dropped; alter table copy rename to swapped;
    create table later (like parted); insert into later values (9); alter table parted attach partition later for values in (9)`);
  expect(await db.count(`outbox.events where type in ('legacy.whole', 'legacy.parted')`)).toBe(0);
  const last = await db.value('select max(seq) from outbox.events');

  await migrate({ database: db.url });
  await db.rows(`insert into whole values (4, 'hush')`);
  const relay = await runRelay(db, {}, { pollMs: 1 });
  await eventually(async () =>
    expect(
      (await listCaptures({ database: db.url })).map((one) => [
        one.table,
        one.problem ?? one.snapshot,
      ]),
    ).toEqual(
      ['computed', 'halfway', 'legacy', 'off', 'parted', 'swapped', 'whole'].map((name) => [
        name,
        'done',
      ]),
    ),
  );
  await relay.stop();
  await db.rows(
    `create table dropped (id integer primary key, secret text); insert into dropped values (1, 'hush')`,
  );
  expect(await addCapture({ database: db.url, table: 'dropped' })).toMatchObject({
    excluded: ['secret'],
  });

  expect(
    await db.column(
      `select case when tombstone then '-' else '' end || key from outbox.events where seq > $1 order by key`,
      [last],
    ),
  ).toEqual([
    ...(hasVirtual ? ['computed/4'] : []),
    ...[
      '-dropped/2',
      '-dropped/3',
      'halfway/3',
      '-off/1',
      'off/4',
      'parted/9',
      '-swapped/1',
      'whole/4',
    ],
  ]);
  expect(await db.count(`outbox.events where payload::text like '%hush%'`)).toBe(0);
});
