import { randomUUID } from 'node:crypto';
import { postgresSink } from 'ferrybox/sinks/postgres';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase, uniqueName } from '../support/database.js';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';

let db, store;
beforeEach(async () => ([db, store] = [await outboxDatabase(), await emptyDatabase()]));

const into = (options) => ({
  main: { sink: 'postgres', url: store.url, backoff: QUICK_BACKOFF, ...options },
});
const remove = (key) => db.rows(`select outbox.append('test', $1, null, tombstone => true)`, [key]);
const failures = () =>
  db.rows(
    'select event_seq::int as seq, last_error from outbox.deliveries where failed_at is not null order by 1',
  );

async function redrive(where = 'true') {
  await db.rows(`update outbox.deliveries set processed = false where ${where}`);
  await db.drained();
}

test.each(['log', 'mirror'])(
  'a new %s is closed to other roles, and a later grant stays',
  async (mode) => {
    await store.rows('alter default privileges grant all on tables to public, pg_monitor');
    const readable = () =>
      store.column(`select relname from pg_class where relnamespace = 'public'::regnamespace and relkind = 'r'
      and has_table_privilege('pg_monitor', oid, 'select, insert, update, delete')`);
    const destinations = into({ table: 'copy', mode, types: ['test'] });
    await register(db, destinations);
    await db.append('a');
    const relay = await runRelay(db, destinations);
    await db.drained();
    expect(await store.count('copy')).toBe(1);
    expect(await readable()).toEqual([]);

    await store.rows('grant select on copy to pg_monitor');
    await relay.stop();
    await runRelay(db, destinations);
    await redrive();
    expect(await readable()).toEqual(['copy']);
  },
);

describe('a log', () => {
  test('holds the very rows of outbox.events, in a table and schema that it creates', async () => {
    await runRelay(db, into({ table: 'My "Reports"; --.Events', mode: 'log' }));
    await db.rows(
      `select outbox.append('a "b"', E'k\\n''', '{"n": 1.10}', 2, metadata => '{"m": 1}', origin => 'import')`,
    );
    await db.append(null, null);
    await remove('gone');
    await db.drained();

    const all = (table) => `select e::text from ${table} e order by seq`;
    expect(await store.column(all('"My ""Reports""; --"."Events"'))).toEqual(
      await db.column(all('outbox.events')),
    );
  });

  test('rewrites a row on a repeat only if it differs, and survives being dropped', async () => {
    await runRelay(db, into({ table: 'log' }));
    await db.appendSeries(2);
    await db.drained();
    await store.rows(`update log set payload = '"damaged"' where seq = 1`);
    const untouched = await store.value('select xmin::text from log where seq = 2');

    await redrive();
    expect(await store.column('select payload from log order by seq')).toEqual([
      { n: 1 },
      { n: 2 },
    ]);
    expect(await store.value('select xmin::text from log where seq = 2')).toBe(untouched);

    await store.rows('drop table log');
    await redrive();
    expect(await store.count('log')).toBe(2);
  });

  test('treats a table of the wrong shape as an outage, not as bad events', async () => {
    await store.rows('create table log (other int)');
    await runRelay(db, into({ table: 'log' }));
    await db.appendSeries(3);
    await eventually(async () =>
      expect((await db.deliveries())[0].last_error).toMatch(/column log.id does not exist/),
    );
    await store.rows('drop table log');
    await db.drained();
    expect(await store.count('log')).toBe(3);
  });
});

describe.each([
  ['in the default shape', undefined, `select payload ->> 'name' from mirror order by 1`],
  [
    'mapped onto columns',
    { id: 'payload.id', name: 'payload.name' },
    'select name from mirror order by 1',
  ],
])('a mirror %s', (_, columns, namesSql) => {
  const mirror = () => into({ table: 'mirror', mode: 'mirror', types: ['test'], columns });
  const names = () => store.column(namesSql);
  beforeEach(async () => {
    if (columns) await store.rows('create table mirror (id int primary key, name text)');
    await register(db, mirror());
  });

  test('stays at version 3 when 1 is re-driven, and stays deleted after a tombstone', async () => {
    for (const name of ['one', 'two', 'three']) await db.append('a', { id: 1, name });
    await runRelay(db, mirror());
    await db.drained();
    expect(await names()).toEqual(['three']);
    await redrive('event_seq = 1');
    expect(await names()).toEqual(['three']);

    await remove('a');
    await db.drained();
    await redrive('event_seq = 1');
    await redrive();
    expect(await names()).toEqual([]);

    await db.append('a', { id: 1, name: 'back' });
    await db.drained();
    await redrive('event_seq = 4');
    expect(await names()).toEqual(['back']);
  });

  test('is healed by a reset when it was emptied', async () => {
    await runRelay(db, mirror());
    for (const [id, name] of [
      [1, 'old'],
      [1, 'new'],
      [2, 'other'],
    ])
      await db.append(`k${id}`, { id, name });
    await db.drained();
    await store.rows('truncate mirror');
    await redrive();
    expect(await names()).toEqual(['new', 'other']);
  });

  test('refuses an event without a key, and takes the rest of its batch', async () => {
    for (const [key, id] of [
      ['a', 1],
      [null, 2],
      ['b', 3],
    ])
      await db.append(key, { id, name: key });
    await runRelay(db, mirror());
    await eventually(async () =>
      expect(await failures()).toEqual([
        { seq: 2, last_error: expect.stringContaining('has no key') },
      ]),
    );
    await eventually(async () => expect(await names()).toEqual(['a', 'b']));
  });

  test("refuses another outbox's versions instead of ignoring them", async () => {
    const first = await runRelay(db, mirror());
    await db.append('a', { id: 1, name: 'first' });
    await db.drained();
    await first.stop();

    db = await outboxDatabase();
    await db.rows('update outbox.identity set id = gen_random_uuid()');
    await runRelay(db, mirror());
    await db.append('a', { id: 1, name: 'second' });
    await eventually(async () =>
      expect(await failures()).toEqual([
        { seq: 1, last_error: expect.stringContaining('another outbox') },
      ]),
    );
    expect(await names()).toEqual(['first']);
  });
});

describe('a mapped mirror', () => {
  const people = (columns) => into({ table: 'people', mode: 'mirror', types: ['test'], columns });

  test('converts to the column types, keeps other columns, and follows a changed primary key', async () => {
    await store.rows(`create table people (
      tenant text, id bigint, "Home city" text, tags text[], born date, version int, note text default 'kept', primary key (tenant, id))`);
    await runRelay(
      db,
      people({
        tenant: 'metadata.tenant',
        id: 'payload.id',
        'Home city': "payload.address.it's",
        tags: 'payload.tags',
        born: 'payload.born',
        version: 'key_version',
      }),
    );
    const append = async (id) => {
      const payload = `{"id": ${id}, "address": {"it's": "Oslo"}, "tags": ["a", "b"], "born": "1990-05-06"}`;
      await db.rows(`select outbox.append('test', 'p', $1, metadata => '{"tenant": "t"}')`, [
        payload,
      ]);
      await db.drained();
    };

    await append('9007199254740993');
    expect(await store.column('select p::text from people p')).toEqual([
      '(t,9007199254740993,Oslo,"{a,b}",1990-05-06,1,kept)',
    ]);
    await append('7');
    expect(await store.column('select id from people')).toEqual(['7']);
  });

  test.each([[[1, 2, 3]], [[1, 3, 2]], [[3, 1, 2]]])(
    'keeps a row whose primary key passed to another key, in the order %j and on repeats',
    async (order) => {
      await store.rows('create table people (email text primary key, owner text)');
      const destinations = people({ email: 'payload.email', owner: 'key' });
      await register(db, destinations);
      await db.append('first', { email: 'a@b' });
      await db.rows(`select outbox.append('test', 'first', '{"email": "a@b"}', tombstone => true)`);
      await db.append('second', { email: 'a@b' });
      await db.rows('update outbox.deliveries set processed = true');
      await runRelay(db, destinations);

      for (const seq of [...order, 2, 1]) await redrive(`event_seq = ${seq}`);
      expect(await store.column('select owner from people')).toEqual(['second']);
    },
  );

  test.each([
    [
      'a trigger',
      `create function picky() returns trigger language plpgsql as
        'begin if new.id = ''k7'' then perform missing from people; end if; return new; end';
      create trigger picky before insert on people for each row execute function picky()`,
    ],
    [
      'row security',
      `alter table people enable row level security; create policy picky on people using (id <> 'k7')`,
    ],
  ])('lets the other rows in when %s rejects one', async (_, rule) => {
    const role = uniqueName();
    await store.rows(`create table people (id text primary key); ${rule};
      create role ${role} login password 'secret'; grant all on people to ${role}; grant all on schema public to ${role}`);
    defer(() => store.rows(`drop owned by ${role}; drop role ${role}`));
    const url = Object.assign(new URL(store.url), { username: role, password: 'secret' }).href;
    await db.appendSeries(20);
    await runRelay(db, { main: { ...people({ id: 'key' }).main, url } });
    await eventually(async () =>
      expect(
        await db.column('select event_seq from outbox.deliveries where not processed'),
      ).toEqual(['7']),
    );
  });

  test('keeps every row when two relays write a tombstone and a new claim at the same moment', async () => {
    await store.rows('create table people (email text primary key, owner text)');
    const sink = postgresSink({
      url: store.url,
      table: 'people',
      mode: 'mirror',
      columns: { email: 'payload.email', owner: 'key' },
    });
    defer(() => sink.close());
    const context = {
      destination: 'main',
      firstName: 'main',
      outboxId: randomUUID(),
      timeoutMs: 30_000,
      signal: new AbortController().signal,
    };
    const write = (seq, key, keyVersion, email, tombstone = false) =>
      sink.write(
        [
          {
            seq,
            id: randomUUID(),
            type: 'test',
            schemaVersion: 1,
            key,
            keyVersion,
            tombstone,
            payloadJson: JSON.stringify({ email }),
            metadataJson: '{}',
            origin: null,
            occurredAt: '2026-01-01T00:00:00Z',
            recordedAt: '2026-01-01T00:00:00Z',
            attempt: 1,
            generation: 0,
          },
        ],
        context,
      );

    for (const n of range(60)) {
      await write('1', `old${n}`, '1', n);
      await Promise.all([write('2', `old${n}`, '2', n, true), write('3', `new${n}`, '1', n)]);
    }
    expect(await store.count(`people where owner like 'new%'`)).toBe(60);
  });

  test("removes a row with its latest claim, whatever its other columns' domains demand", async () => {
    await store.rows(`create domain required as text not null;
      create table people (email required primary key, owner required, note required default 'kept')`);
    await runRelay(db, people({ email: 'payload.email', owner: 'key' }));
    for (const key of ['first', 'second']) {
      await db.append(key, { email: 'a@b' });
      await db.drained();
    }
    for (const key of ['second', 'never seen']) await remove(key);
    await db.drained();
    expect(await store.count('people')).toBe(0);
  });

  test('fails a value that does not fit, and trims nothing', async () => {
    await store.rows('create table people (id text primary key, name varchar(3) not null)');
    await runRelay(db, people({ id: 'key', name: 'payload.name' }));
    for (const [key, name] of [
      ['a', 'Ann'],
      ['b', 'Barbara'],
      ['c', null],
    ])
      await db.append(key, { name });
    await eventually(async () =>
      expect(await failures()).toEqual([
        { seq: 2, last_error: expect.stringContaining('value too long') },
        { seq: 3, last_error: expect.stringContaining('not-null') },
      ]),
    );
    expect(await store.column('select name from people')).toEqual(['Ann']);
  });

  test('says what its table lacks, and goes on once that is mended', async () => {
    await runRelay(db, people({ id: 'key' }));
    await db.append('a');
    const stuckOn = (text) =>
      eventually(async () =>
        expect(await db.deliveries()).toMatchObject([
          { failed_at: null, last_error: expect.stringContaining(text) },
        ]),
      );
    await stuckOn('Create "people" with a primary key');
    await store.rows('create table people (n serial primary key, id text)');
    await stuckOn(`includes "n". Add that to the destination's columns`);
    await store.rows('alter table people drop column n, add primary key (id)');
    await db.drained();
    expect(await store.column('select id from people')).toEqual(['a']);
  });
});

test.each([
  [
    'a missing partition',
    ') partition by list (key',
    'create table part partition of things default',
    /no partition/,
  ],
  [
    'a required column that nothing fills',
    ', owner text not null',
    'alter table things alter owner drop not null',
    /"owner"/,
  ],
  [
    'a sequence that has run out',
    ', n smallint generated always as identity (start 32767)',
    'alter table things alter n type bigint',
    /maximum value/,
  ],
])('%s fails no event, and they arrive once it is mended', async (_, fault, mend, reason) => {
  await store.rows(
    `create table things (key text primary key, key_version bigint, payload jsonb ${fault})`,
  );
  await db.appendSeries(3);
  await runRelay(db, into({ table: 'things', mode: 'mirror', types: ['test'] }));
  await eventually(async () =>
    expect(await db.deliveries()).toContainEqual(
      expect.objectContaining({ last_error: expect.stringMatching(reason), failed_at: null }),
    ),
  );
  await store.rows(mend);
  await db.drained();
});

test('a connection to a server that has become read-only is not kept', async () => {
  await store.rows(`alter database ${store.name} set default_transaction_read_only = on`);
  await db.append('a');
  await runRelay(db, into({ table: 'log' }));
  await eventually(async () => expect((await db.deliveries())[0].last_error).toMatch(/read-only/));
  await store.rows(`alter database ${store.name} reset default_transaction_read_only`);
  await db.drained();
});
