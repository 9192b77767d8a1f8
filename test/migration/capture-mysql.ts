import { adminOf } from '../support/admin.js';
import { runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';
import { capturing, change, legacyTable } from './open-legacy.js';
import { PEOPLE, scene } from './scene.js';

/** `open()` gives an empty database on MySQL or MariaDB, as for `legacyCases`. */
export function captureCases(open) {
  const CHANGES = 'things_ferrybox_test';

  async function captured(more = '', size = 20) {
    const old = await open();
    await old.rows(
      `create table things (id integer auto_increment primary key, name varchar(9), up integer) engine = InnoDB ${more}`,
    );
    if (size > 0)
      await old.rows(`insert into things (id) values ${range(size).map((id) => `(${id})`)}`);
    return { old, feed: await capturing({ url: old.url, table: 'things', key: 'id' }) };
  }
  const quiet = (seen) => ({ seen, gap: undefined });

  test('notes each write but those of the bridge, and a commit that comes late', async () => {
    const { old, feed } = await captured();
    const slow = await old.begin('repeatable read');
    await slow.query(`update things set name = 'slow' where id = 10`);
    expect(await old.rows(`insert into things (name) values ('a')`)).toMatchObject({
      insertId: 21,
    });
    for (const sql of [
      'update things set id = 30 where id = 2',
      'delete from things where id = 1',
      `replace into things values (3, 'c', null)`,
    ])
      await old.rows(sql);
    await feed.legacy.write([
      change('4', 1, { name: 'bridge' }),
      change('20', 1, null),
      change('40', 1, {}),
    ]);
    expect(await feed.next()).toMatchObject(
      quiet(['insert 21', 'delete 2', 'insert 30', 'delete 1', 'delete 3', 'insert 3']),
    );
    expect(await feed.next()).toMatchObject(quiet([]));

    await slow.query('commit');
    expect(await feed.next()).toMatchObject(quiet(['update 10']));
    expect(await feed.next()).toMatchObject(quiet([]));
    expect(await old.rows(`select legacy_id, processed from ${CHANGES}`)).toEqual([
      { legacy_id: '10', processed: 1 },
    ]);
    await (await feed.open()).remove();
    expect(await old.rows('show triggers')).toEqual([]);
    await expect(feed.next()).rejects.toThrow('Call addCapture() again');
  });

  test('gives a change again until its position is stored, and never after that', async () => {
    const { old, feed } = await captured('', 600);
    const first = feed.position;
    await old.rows(`update things set name = 'a'`);
    await feed.peek();
    const page = await feed.next();
    expect([page.changes.length, page.behindMs >= 0]).toEqual([500, true]);
    // The relay has died between its commit and the flags.
    expect(await old.rows(`select 1 from ${CHANGES} where processed`)).toEqual([]);
    await feed.peek();
    const rest = await feed.next();
    expect(rest).toMatchObject({ gap: undefined, behindMs: undefined });
    expect([...page.seen, ...rest.seen]).toEqual(range(600).map((id) => `update ${id}`));
    expect((await feed.peek(first)).gap).toContain('gone back in time');

    // After a restore of the monolith, another change has a number that is about to be flagged.
    await old.rows(`update ${CHANGES} set legacy_id = '7' where not processed limit 1`);
    const restored = await feed.next();
    expect([restored.gap, restored.seen[0]]).toEqual([
      expect.stringContaining('gone back in time'),
      'update 7',
    ]);
    expect(await feed.next()).toMatchObject(quiet([]));
  });

  test('notices when a clone of the outbox has flagged a change that it did not get', async () => {
    const { old, feed } = await captured();
    const clones = feed.position;
    await old.rows(`update things set name = 'a' where id = 1`);
    await feed.next();
    await old.rows(`update things set name = 'a' where id = 2`);
    await feed.peek((await feed.peek(clones)).position);
    expect((await feed.next()).gap).toContain('clone');
    expect(await feed.next()).toMatchObject(quiet([]));
  });

  test('fails no write when the table changes, and says that changes may be missing', async () => {
    const { old, feed } = await captured();
    for (const statements of [
      'alter table things drop column up, add visits integer default 7',
      'alter table things rename column name to title',
      'alter table things modify id bigint auto_increment',
      'alter table things rename column id to no; insert into things () values (); update things set visits = 1; delete from things where no = 9; alter table things rename column no to id',
      `drop trigger ${CHANGES}_u`,
      'create table copy like things; insert into copy select * from things; rename table things to was, copy to things',
    ]) {
      for (const sql of statements.split(';')) await old.rows(sql);
      expect([statements, (await feed.next()).gap]).toEqual([statements, expect.any(String)]);
      await old.rows('update things set visits = visits + 1 where id = 5');
      expect(await feed.next()).toMatchObject(quiet(['update 5']));
    }
    await old.rows('create index extra on things (visits)');
    expect(await feed.next()).toMatchObject(quiet([]));

    await old.rows(`drop table ${CHANGES}`);
    await old.rows('update things set visits = 0');
    await expect(feed.next()).rejects.toThrow('Call addCapture() again');
    await (await feed.open()).install();
    expect((await feed.next()).gap).toEqual(expect.any(String));
  });

  test.each([
    ['', 'truncate things'],
    [
      '',
      `truncate things; insert into things (id) values ${range(20)
        .filter((id) => id !== 10)
        .map((id) => `(${id})`)}`,
    ],
    ['', 'delete from things where id <> 10; truncate things'],
    [
      'partition by range (id) (partition a values less than (9), partition b values less than (12), partition c values less than maxvalue)',
      'alter table things truncate partition b',
    ],
  ])('notices rows that go without a trigger: %#', async (more, statements) => {
    const { old, feed } = await captured(more);
    expect(await feed.next()).toMatchObject(quiet([]));
    for (const sql of statements.split(';')) await old.rows(sql);
    expect((await feed.next()).gap).toContain('TRUNCATE');
    expect(await feed.next()).toMatchObject(quiet([]));
  });

  test('notices rows that come into an empty partition without a trigger', async () => {
    const { old, feed } = await captured(
      'partition by range (id) (partition a values less than (30), partition b values less than (40), partition c values less than maxvalue)',
    );
    await old.rows('insert into things (id) values (31)');
    expect(await feed.next()).toMatchObject(quiet(['insert 31']));
    for (const sql of [
      'create table loaded like things',
      'alter table loaded remove partitioning',
      'insert into loaded (id) values (41)',
      'alter table things exchange partition c with table loaded',
    ])
      await old.rows(sql);
    expect((await feed.next()).gap).toContain('EXCHANGE PARTITION');
    expect(await feed.next()).toMatchObject(quiet([]));
  });

  test('refuses a foreign key that changes rows, and catches up once a later one is gone', async () => {
    const { old, feed } = await captured();
    await old.create('parents', 'id integer primary key');
    await old.rows(
      'alter table things add constraint up foreign key (up) references parents (id) on delete cascade',
    );
    await expect((await feed.open()).install()).rejects.toThrow('the foreign key "up"');
    await expect(feed.next()).rejects.toThrow('the foreign key "up"');
    await old.rows('alter table things drop foreign key up');
    expect((await feed.next()).gap).toEqual(expect.any(String));
  });

  test("makes no trigger that would fail the monolith's writes, and follows with few rights", async () => {
    const { old, feed } = await captured();
    const [database, username] = [
      new URL(old.url).pathname.slice(1),
      `of_${new URL(old.url).pathname.slice(1)}`,
    ];
    const account = `${username}@'127.0.0.1'`;
    await old.rows(`create user ${account} identified by 'word'`);
    await old.rows(`grant select, create, drop, trigger on ${database}.* to ${account}`);
    await old.rows(`grant insert, update, delete on ${database}.${CHANGES} to ${account}`);
    const url = {
      url: `${old.url}?ssl-mode=VERIFY_IDENTITY&ssl-ca=${old.caFile}`,
      credentials: () => ({ username, password: 'word' }),
    };
    const { store } = legacyTable({ url, table: 'things', key: 'id' });
    const next = async (position) =>
      (await store.capture('test')).next(position, new AbortController().signal);

    await old.rows('delete from things where id = 10');
    const page = await next(feed.position);
    expect([page.gap, page.changes.length, (await next(page.position)).changes]).toEqual([
      undefined,
      1,
      [],
    ]);
    await expect((await store.capture('other')).install()).rejects.toThrow('INSERT command denied');
    await old.rows(`drop trigger ${CHANGES}_i`);
    await expect(next(page.position)).rejects.toThrow('names a user who stays');
    expect(await old.rows('show triggers')).toHaveLength(2);
  });

  test("neither the fence nor the capture is made by a user as whom the monolith's writes would fail", async () => {
    const old = await open();
    await old.create('things', 'id integer primary key');
    const database = new URL(old.url).pathname.slice(1);
    const [username, role] = [`maker_${database}`, `role_${database}`];
    const account = `${username}@'127.0.0.1'`;
    await old.rows('set global log_bin_trust_function_creators = 1');
    await old.rows(`create user ${account} identified by 'word'`);
    await old.rows(
      `grant select, create, drop, trigger, references on ${database}.* to ${account}`,
    );
    const as = (url) => legacyTable({ url, table: 'things', key: 'id' });
    const url = `${old.url}?ssl-mode=VERIFY_IDENTITY&ssl-ca=${old.caFile}`;
    const own = () => as(url.replace('root', `${username}:word`));

    await expect(own().installFence()).rejects.toThrow(/lacks a right.*INSERT/);

    const isMariaDb = (await old.rows('select version() as v'))[0].v.includes('MariaDB');
    await old.rows(`create role ${role}`);
    await old.rows(`grant insert, update on ${database}.* to ${role}`);
    await old.rows(`grant ${role} to ${account}`);
    await old.rows(`set default role ${role} ${isMariaDb ? 'for' : 'to'} ${account}`);
    const installs = [
      () => own().installFence(),
      async () => (await own().store.capture('test')).install(),
    ];
    if (isMariaDb) {
      for (const install of installs) await expect(install()).rejects.toThrow('not to a role');
      expect(await old.rows('show triggers')).toEqual([]);
      await old.rows(`grant insert, update on ${database}.* to ${account}`);
    }
    const passing = as({ url, credentials: () => ({ username, password: 'word' }) });
    await expect(passing.installFence()).rejects.toThrow('installFence() with a URL that names');
    for (const install of installs) await install();
    await old.rows('insert into things values (1)');
    expect(await old.rows(`select legacy_id from ${CHANGES}`)).toEqual([{ legacy_id: '1' }]);
  });

  test('keeps the copies of two services current, also through a TRUNCATE and the bridge of one', async () => {
    const old = await open();
    await old.create(
      'people',
      `id integer auto_increment primary key, full_name text, visits integer default 0, boss integer, secret varchar(9) default 'hush'`,
    );
    await old.rows(`insert into people (full_name) values ${range(20).map((n) => `('P${n}')`)}`);
    const services = await Promise.all([scene(old), scene(old)]);
    for (const { db, people } of services) {
      // The tests' databases are copies of one template.
      await db.rows('update outbox.identity set id = gen_random_uuid()');
      await people.addCapture();
      await people.import();
      await runRelay(db, { follower: people.follower(), bridge: people.bridge() });
    }
    expect(await old.rows('show triggers')).toHaveLength(6);
    const equal = async () => {
      for (const { asLegacy } of services) expect(await asLegacy()).toEqual(await old.rows(PEOPLE));
    };
    await old.rows('update people set visits = 3, boss = 1 where id > 15');
    await old.rows('delete from people where id = 7');
    await eventually(equal);
    const [{ db, story, write, idOf }] = services;
    const admin = adminOf(db);
    expect(await story(7)).toEqual(['P7', 'deleted']);
    expect(await db.count("outbox.events where type = 'legacy.people'")).toBe(6);

    await write(await idOf(3), { name: 'Bridged' }, { claimed: false });
    await write('fresh', { name: 'Born' });
    await db.drained('bridge');
    await old.rows('update people set visits = 4 where id = 16');
    await eventually(equal);
    expect(await db.count("outbox.events where type = 'legacy.people'")).toBe(7);
    await services[0].remove('fresh');
    await eventually(equal);

    await old.rows('truncate people');
    await old.rows(`insert into people (full_name) values ('Again')`);
    await eventually(equal);
    expect(await db.count("outbox.events where (payload || metadata)::text like '%hush%'")).toBe(0);
    await eventually(async () =>
      expect(await admin.captures()).toEqual([
        { table: 'people', catchingUp: false, problem: null },
      ]),
    );
  });
}
