import { outboxDatabase } from '../support/database.js';
import { recorder, register } from '../support/relay.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

test('optional arguments are taken by name', async () => {
  const id = await db.value(`select outbox.append('a.b', 'k', '{"n": 1}', schema_version => 3,
    id => '11111111-1111-4111-8111-111111111111', expected_version => 0, metadata => '{"m": 2}',
    occurred_at => '2001-02-03 04:05:06Z', tombstone => true, origin => 'import')`);
  expect(await db.rows('select * from outbox.events')).toEqual([
    {
      seq: '1',
      id,
      type: 'a.b',
      schema_version: 3,
      key: 'k',
      key_version: '1',
      payload: { n: 1 },
      metadata: { m: 2 },
      tombstone: true,
      origin: 'import',
      occurred_at: new Date('2001-02-03T04:05:06Z'),
      recorded_at: expect.anything(),
    },
  ]);
  expect(id).toBe('11111111-1111-4111-8111-111111111111');
});

test('ids are version 7 UUIDs that begin with the time', async () => {
  const id = await db.append(null);
  expect(id).toMatch(/^.{8}-.{4}-7.{3}-[89ab].{3}-.{12}$/);
  const recordedAt = await db.value('select recorded_at from outbox.events');
  expect(
    Math.abs(parseInt(id.replace('-', '').slice(0, 12), 16) - recordedAt.getTime()),
  ).toBeLessThan(60_000);
});

test("it works from a trigger, whatever the caller's search_path", async () => {
  await db.rows(`
    create table events (id int);
    create function emit() returns trigger language plpgsql as $$
      begin perform outbox.append('row.added', 'row/' || new.id, to_jsonb(new)); return new; end $$;
    create trigger emit after insert on events for each row execute function emit();
    insert into events values (1), (2)`);
  expect(await db.column('select key from outbox.events order by seq')).toEqual(['row/1', 'row/2']);
});

test.each([
  [`null, 'k', '{}'`, 'type must be'],
  [`'', 'k', '{}'`, 'type must be'],
  [`repeat('t', 256), 'k', '{}'`, 'type must be'],
  [`'t', '', '{}'`, 'key must be'],
  [`'t', 'k', null`, 'payload is NULL'],
  [`'t', 'k', '{}', metadata => '[]'`, 'metadata is not a JSON object'],
  [`'t', 'k', '{}', schema_version => 0`, 'schema_version must be'],
  [`'t', null, '{}', tombstone => true`, 'need a key'],
  [`'t', null, '{}', expected_version => 0`, 'need a key'],
  [`'t', 'k', '{}', expected_version => -1`, 'expected_version is negative'],
  [`'t', 'k', '{}', occurred_at => 'infinity'`, 'occurred_at is outside'],
  [`'t', 'k', '{}', origin => ''`, 'origin must be'],
])('append(%s) is refused', async (args, message) => {
  await expect(db.rows(`select outbox.append(${args})`)).rejects.toMatchObject({
    code: 'FB001',
    message: expect.stringContaining(message),
  });
  expect([await db.count('outbox.events'), await db.count('outbox.keys')]).toEqual([0, 0]);
});

test.each([
  [{}, 'not a JSON array of objects'],
  [[[]], 'not a JSON array of objects'],
  [[{ type: 't', key: 'k', payload: 1, expectedVersion: 0 }], '"expectedVersion" is not a field'],
  [[{ type: 't', key: {}, payload: 1 }], 'key must be a string'],
])('append_many(%j) is refused', async (events, message) => {
  await expect(
    db.rows('select outbox.append_many($1)', [JSON.stringify(events)]),
  ).rejects.toMatchObject({ code: 'FB001', message: expect.stringContaining(message) });
});

test.each([
  `update outbox.events set payload = '{}'`,
  'delete from outbox.events',
  'truncate outbox.events',
  `insert into outbox.events overriding system value select * from outbox.events on conflict (id) do update set type = 'x'`,
  'delete from outbox.deliveries',
  'truncate outbox.deliveries',
  'delete from outbox.keys',
])('the database refuses: %s', async (statement) => {
  await register(db, { main: { sink: recorder() } });
  await db.append('k', { n: 1 });
  await expect(db.rows(statement)).rejects.toMatchObject({
    code: 'FB004',
    hint: expect.any(String),
  });
  expect(await db.rows('select type, payload from outbox.events')).toEqual([
    { type: 'test', payload: { n: 1 } },
  ]);
  expect(await db.count('outbox.deliveries')).toBe(1);
});

test('in a type pattern, only * is special', async () => {
  await register(db, {
    main: { sink: recorder(), types: ['order.*', 'a_b', '100%', 'x\\y', '*.done'] },
  });
  const taken = ['order.placed', 'order.line.added', 'a_b', '100%', 'x\\y', 'job.done'];
  for (const type of [...taken, 'orders', 'orderXplaced', 'aXb', '1000', 'xy', 'Order.placed'])
    await db.append(null, {}, type);
  expect(
    await db.column(
      'select type from outbox.events join outbox.deliveries on seq = event_seq order by seq',
    ),
  ).toEqual(taken);
});

test.each([100, 1000])(
  'among %i destinations, it reads only those that may take the type',
  async (count) => {
    await db.rows(`
    insert into outbox.destinations (name, types, start_from, side_effect, imports)
    select name, types, 'beginning', false, true from (
      select 'd' || n, array['type_' || n, 'other_' || n] from generate_series(1, ${count}) n
      union all values ('wide', '{exact,type_*}'::text[]), ('elsewhere', '{order.*}'), ('none', '{}')
    ) wanted (name, types);
    analyze outbox.destinations`);
    const writer = await db.begin();
    // The arguments bring their collation into the function.
    await writer.query(
      `select outbox.append(type collate "POSIX", 'k', '{}') from unnest('{type_7,other_8,exact,unknown}'::text[]) type`,
    );
    const { rows } = await writer.query(
      `select (seq_tup_read + idx_tup_fetch)::int as read from pg_stat_xact_user_tables where relid = 'outbox.destinations'::regclass`,
    );
    await writer.query('commit');

    // The two with a pattern each time, and the two that are named.
    expect(rows).toEqual([{ read: 4 * 2 + 2 }]);
    expect(
      await db.column(
        `select type || ' ' || destination from outbox.events join outbox.deliveries on seq = event_seq order by seq, destination`,
      ),
    ).toEqual(['type_7 d7', 'type_7 wide', 'other_8 d8', 'exact wide']);
  },
);
