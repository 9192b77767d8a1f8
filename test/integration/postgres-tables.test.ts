import { postgresSink } from 'ferrybox/sinks/postgres';
import { callOf } from '../matrix/calls.js';
import { twins } from '../matrix/support.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { event } from '../support/sinks.js';
import { writerOf } from '../support/store-role.js';
import { eventually, range } from '../support/wait.js';

const FAMILY = `create table parents (id int primary key, code text unique);
  create table children (id int primary key, parent int references parents on delete cascade)`;

describe('across many batches', () => {
  test('children outlive a delete and reload of their parents', async () => {
    const { source, store, mirror, expectEqual } = await twins(FAMILY);
    const load = `insert into parents select generate_series(1, 3000); insert into children select n, n * 30 from generate_series(1, 100) n`;
    await mirror(['parents', 'children']);
    // Without this orphan, the relay would find the table emptied and refill it.
    await source.rows(`${load}; insert into children values (0, null)`);
    await source.drained(undefined, 90_000);

    // The children get there first, so nothing would bring them back.
    await source.rows(`update outbox.destinations set paused_at = now() where name = 'parents'`);
    await source.rows(`delete from parents; ${load}`);
    await source.drained('children');
    await source.rows('update outbox.destinations set paused_at = null');
    await source.drained(undefined, 90_000);
    await expectEqual();
    expect(await store.count('children where parent is not null')).toBe(100);
  }, 180_000);

  test('the order of a list is reversed', async () => {
    const { source, mirror, expectEqual } = await twins(
      'create table t (id int primary key, pos int unique deferrable)',
    );
    await mirror(['t']);
    for (const step of [
      'insert into t select n, n from generate_series(1, 3000) n',
      'update t set pos = 3001 - pos',
    ]) {
      await source.rows(step);
      await source.drained(undefined, 90_000);
    }
    await expectEqual();
  }, 180_000);
});

test.each([
  ['a plain table', ''],
  ['one that needs care', 'unique deferrable'],
])('%s is written and compared by index before it has statistics', async (_, constraint) => {
  const store = await emptyDatabase();
  await store.rows(`create table t (id int primary key, pos int ${constraint})`);
  const columns = { id: 'payload.id', pos: 'payload.pos' };
  const sink = postgresSink({ url: store.url, table: 't', mode: 'mirror', columns });
  defer(() => sink.close());
  const events = range(600).map((id) => event(`k${id}`, { id, pos: id }));
  await sink.write(events, callOf());
  await sink.write(events, callOf());
  expect(await sink.reader.compare(events, callOf())).toEqual([]);

  // A session reports what it has read when it ends.
  await sink.close();
  await eventually(async () =>
    expect(
      await store.count(
        `pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()`,
      ),
    ).toBe(0),
  );
  const [read] = await store.rows(
    `select n_tup_ins::int, seq_tup_read::int from pg_stat_user_tables where relname = 't_versions'`,
  );
  expect(read.n_tup_ins).toBe(600);
  expect(read.seq_tup_read).toBeLessThan(6000);
});

describe('a table of the store', () => {
  let db, store;
  beforeEach(async () => ([db, store] = await Promise.all([outboxDatabase(), emptyDatabase()])));

  const into = (table, options = {}) => ({
    sink: 'postgres',
    url: store.url,
    table,
    types: [table],
    backoff: QUICK_BACKOFF,
    ...options,
  });
  const mapped = (table, names, options = {}) =>
    into(table, {
      mode: 'mirror',
      columns: Object.fromEntries(names.map((name) => [name, `payload.${name}`])),
      ...options,
    });
  const put = (table, row, key = row.id) => db.append(`${table}/${key}`, row, table);
  const remove = (table, key) =>
    db.rows(`select outbox.append($1, $2, null, tombstone => true)`, [table, `${table}/${key}`]);
  const waitsWith = (pattern, more = {}) =>
    eventually(async () =>
      expect(
        await db.rows(
          'select * from outbox.deliveries where not processed and last_error is not null',
        ),
      ).toMatchObject([{ last_error: expect.stringMatching(pattern), failed_at: null, ...more }]),
    );
  async function start(destinations) {
    await register(db, destinations);
    await runRelay(db, destinations);
  }
  async function delivered(...writes) {
    for (const write of writes) await write();
    await db.drained();
  }

  test('passes a value to another parent under ON UPDATE RESTRICT, though its child has arrived first', async () => {
    await store.rows(`create table parents (id int primary key, code text unique);
      create table children (id int primary key, code text references parents (code) on update restrict)`);
    await start({
      parents: mapped('parents', ['id', 'code']),
      children: mapped('children', ['id', 'code']),
    });
    await delivered(() => put('parents', { id: 1, code: 'a' }));
    await delivered(() => put('children', { id: 1, code: 'a' }));
    await delivered(
      () => put('parents', { id: 1, code: 'b' }),
      () => put('parents', { id: 2, code: 'a' }),
    );
    expect(
      await store.rows(
        'select p.id, p.code, c.id as child from parents p left join children c using (code) order by 1',
      ),
    ).toEqual([
      { id: 1, code: 'b', child: null },
      { id: 2, code: 'a', child: 1 },
    ]);
  });

  describe('with a cascade', () => {
    test.each([
      ['directly', '', false],
      [
        'as a null',
        'alter table children drop constraint children_parent_fkey, add foreign key (parent) references parents on delete set null',
        false,
      ],
      [
        'through a table that is no mirror',
        `create table links (id int primary key references parents on delete cascade);
         alter table children drop constraint children_parent_fkey, add foreign key (parent) references links on delete cascade`,
        false,
      ],
      ["out of sight of the parent's role", '', true],
    ])(
      'keeps a mirrored child that it would reach %s, until that has an event',
      async (_, change, ownRole) => {
        await store.rows(`${FAMILY}; ${change}`);
        const url = ownRole ? await writerOf(store, 'parents') : store.url;
        await start({
          parents: mapped('parents', ['id'], { url }),
          children: mapped('children', ['id', 'parent']),
        });
        await delivered(() => put('parents', { id: 1 }));
        if (change.includes('links')) await store.rows('insert into links values (1)');
        await delivered(() => put('children', { id: 7, parent: 1 }));

        await remove('parents', 1);
        await waitsWith(
          /"children_parent_fkey" would delete or change rows of the mirror children/,
        );
        expect(await store.rows('select * from children')).toEqual([{ id: 7, parent: 1 }]);
        await delivered(() => remove('children', 7));
        expect(await store.count('parents')).toBe(0);
      },
    );

    test('lets it act on what no mirror writes, and keeps that when a primary key changes', async () => {
      await store.rows(`create table parents (id int primary key, note text);
        create table notes (parent int references parents on delete cascade on update cascade);
        create table children (id int primary key, favourite int references parents on delete set null on update cascade)`);
      await start({ parents: mapped('parents', ['id']), children: mapped('children', ['id']) });
      await delivered(
        () => put('parents', { id: 1 }),
        () => put('children', { id: 7 }),
      );
      await store.rows(
        `insert into notes values (1); update children set favourite = 1; update parents set note = 'kept'`,
      );

      await delivered(() => put('parents', { id: 2 }, 1));
      expect(
        await store.rows('select note, parent, favourite from parents, notes, children'),
      ).toEqual([{ note: 'kept', parent: 2, favourite: 2 }]);
      await delivered(() => remove('parents', 1));
      expect([await store.count('notes'), await store.rows('select * from children')]).toEqual([
        0,
        [{ id: 7, favourite: null }],
      ]);
    });

    test('renames what children refer to, though their mirror has another URL', async () => {
      await store.rows(`create table parents (id int primary key, code text unique);
        create table children (id int primary key, code text references parents (code) on update cascade)`);
      const url = await writerOf(store, 'parents, children');
      await start({
        parents: mapped('parents', ['id', 'code']),
        children: mapped('children', ['id', 'code'], { url }),
      });
      for (const code of ['a', 'b'])
        await delivered(
          () => put('parents', { id: 1, code }),
          () => put('children', { id: 7, code }),
        );
      expect(await store.column('select code from parents join children using (code)')).toEqual([
        'b',
      ]);
    });
  });

  describe.each([
    [
      'in the default shape',
      'key text primary key, key_version bigint, payload jsonb, hidden bool default false',
      undefined,
    ],
    [
      'with columns',
      'id int primary key, n int, hidden bool default false',
      { id: 'payload.id', n: 'payload.n' },
    ],
  ])('with row security, as a mirror %s', (_, definition, columns) => {
    test('confirms no change that a policy prevents or hides', async () => {
      await store.rows(`create table t (${definition}); alter table t enable row level security;
        create policy reads on t for select using (not hidden); create policy adds on t for insert with check (true)`);
      await start({ t: into('t', { mode: 'mirror', columns, url: await writerOf(store, 't') }) });
      await delivered(
        () => put('t', { id: 1, n: 1 }),
        () => put('t', { id: 2, n: 0 }),
      );

      await put('t', { id: 1, n: 2 });
      await waitsWith(/does not hold the value that was written/);
      await delivered(() => store.rows('create policy changes on t for update using (true)'));

      await remove('t', 1);
      await waitsWith(/still in "t" after it was deleted/);
      const first = `${columns ? 'id' : `payload -> 'id'`} = '1'`;
      await store.rows(
        `update t set hidden = ${first}; create policy removes on t for delete using (true)`,
      );
      await waitsWith(/no longer sees it/);
      await delivered(() => store.rows('update t set hidden = false'));
      expect(await store.count('t')).toBe(1);
      await delivered(() => db.rows('update outbox.deliveries set processed = false'));
    });
  });

  test.each([
    [
      'a rule',
      'create rule stop as on delete to t do instead nothing',
      () => remove('t', 1),
      /still in "t"/,
      'drop rule stop on t',
    ],
    [
      'a trigger that changes a value',
      `create function cut() returns trigger language plpgsql as 'begin new.n := least(new.n, 5); return new; end';
       create trigger cut before insert or update on t for each row execute function cut()`,
      () => put('t', { id: 1, n: 9 }),
      /The column "n" of "t" does not hold/,
      'drop trigger cut on t',
    ],
    [
      'a trigger that trips over a bug of its own',
      `create function trip() returns trigger language plpgsql as 'begin perform new.n / 0; return new; end';
       create trigger trip before update on t for each row execute function trip()`,
      () => put('t', { id: 1, n: 9 }),
      /division by zero/,
      'drop trigger trip on t',
    ],
    [
      'an identity that cannot be set',
      `alter table t alter n set not null, alter n add generated always as identity; create table notes (t int references t on delete cascade)`,
      () => put('t', { id: 1, n: 9 }),
      /The column "n" .* GENERATED BY DEFAULT/,
      'alter table t alter n set generated by default',
    ],
  ])('makes an event wait for %s', async (_, obstacle, write, reason, mend) => {
    await store.rows('create table t (id int primary key, n int)');
    await start({ t: mapped('t', ['id', 'n']) });
    await delivered(() => put('t', { id: 1, n: 1 }));
    await store.rows(obstacle);
    await write();
    await waitsWith(reason);
    await delivered(() => store.rows(mend));
  });

  test.each([
    ['a sequence past its type', `int default nextval('numbers')`],
    ['a default that is too long', `varchar(2) default current_user`],
    ['a default that fails a check', 'int default 0 check (extra > 0)'],
    ['a domain that needs a value', 'required'],
    ['no default for a required value', 'int not null'],
  ])('has an outage when a column that no event fills has %s', async (_, column) => {
    await store.rows(`create sequence numbers start 2147483648; create domain required as int not null;
      create table t (id int primary key, extra ${column})`);
    await put('t', { id: 1 });
    await put('t', { id: 2 });
    await start({ t: mapped('t', ['id']) });
    await eventually(async () =>
      expect(await db.deliveries('t')).toContainEqual(
        expect.objectContaining({
          outage: true,
          last_error: expect.stringContaining('"extra", which no event fills'),
        }),
      ),
    );
    await delivered(() => store.rows('alter table t drop extra'));
  });

  test('compares a generated column with the events that have a value for it', async () => {
    await store.rows(
      'create table t (id int primary key, twice int generated always as (id * 2) stored)',
    );
    await start({ t: mapped('t', ['id', 'twice']) });
    await delivered(
      () => put('t', { id: 1, twice: 2 }),
      () => put('t', { id: 2 }),
    );
    await put('t', { id: 3, twice: 7 });
    await waitsWith(/"twice" .* Its expression gives another one/);
  });

  test('still refuses the one event that a generated column or a trigger rejects', async () => {
    await store.rows(`create table t (id int primary key, n int, twice int generated always as (n * 2) stored, serial serial);
      create function picky() returns trigger language plpgsql as 'begin if new.n = 13 then raise check_violation; end if; return new; end';
      create trigger picky before insert on t for each row execute function picky()`);
    for (const [id, n] of [2_000_000_000, 13, 1].entries()) await put('t', { id, n });
    await start({ t: mapped('t', ['id', 'n']) });
    await eventually(async () =>
      expect(
        (await db.deliveries('t')).map((one) => one.processed || (one.failed_at && 'failed')),
      ).toEqual(['failed', 'failed', true]),
    );
  });

  test("leaves the planner's choice of scans to the table's triggers", async () => {
    await store.rows(`create table t (id int primary key, scans text);
      create function note() returns trigger language plpgsql as 'begin new.scans := current_setting(''enable_seqscan''); return new; end';
      create trigger note before insert on t for each row execute function note()`);
    await start({ t: mapped('t', ['id']) });
    await delivered(() => put('t', { id: 1 }));
    expect(await store.column('select scans from t')).toEqual(['on']);
  });

  test('keeps two event keys apart that its key column takes for one', async () => {
    await store.rows(`create collation loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
      create table t (key text collate loose primary key, key_version bigint, payload jsonb)`);
    await start({ t: into('t', { mode: 'mirror' }) });
    await delivered(() => put('t', {}, 'ada'));
    await put('t', {}, 'ADA');
    await waitsWith(/duplicate key/);
    await delivered(() => remove('t', 'ada'));
    expect(await store.column('select key from t')).toEqual(['t/ADA']);
  });

  const LOG = `seq bigint, id uuid, type text, schema_version int, key text, key_version bigint, payload jsonb, metadata jsonb,
    tombstone bool, origin text, occurred_at timestamptz, recorded_at timestamptz`;

  test.each([
    ['has a deferrable primary key', `create table t (${LOG}, primary key (id) deferrable)`],
    [
      'is partitioned by time',
      `create table t (${LOG}, primary key (id, recorded_at)) partition by range (recorded_at); create table rest partition of t default`,
    ],
    [
      'passes its rows on to an heir',
      `create table t (${LOG}, primary key (id)); create table heir (primary key (id)) inherits (t);
       create function route() returns trigger language plpgsql as 'begin insert into heir select new.*; return null; end';
       create trigger route before insert on t for each row execute function route()`,
    ],
  ])('is a log that %s', async (_, definition) => {
    await store.rows(definition);
    await start({ t: into('t') });
    await delivered(
      () => put('t', { id: 1 }),
      () => put('t', null, 2),
    );
    await store.rows(`update t set payload = '"damaged"' where seq = 1`);
    await delivered(() => db.rows('update outbox.deliveries set processed = false'));
    const all = (table) => `select e::text from ${table} e order by seq`;
    expect(await store.column(all('t'))).toEqual(await db.column(all('outbox.events')));
  });

  test('does not take copies in a log for erased when a trigger keeps them', async () => {
    await store.rows(`create table t (${LOG}); insert into t (key, key_version, payload) values ('k', 1, '"secret"');
      create function keep() returns trigger language plpgsql as 'begin return null; end';
      create trigger keep before update on t for each row execute function keep()`);
    const sink = postgresSink({ url: store.url, table: 't' });
    defer(() => sink.close());
    await expect(sink.blank('k', '1', { timeoutMs: 30_000 } as any)).rejects.toThrow(
      /still in "t"/,
    );
  });
});
