import { addCapture } from 'ferrybox/migration';
import { outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range, sleep } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

describe('many appends to one key in a transaction', () => {
  const appendMany = (count, id = 'null') =>
    `select count(outbox.append('test', 'k', '{}', id => ${id})) from generate_series(1, ${count});`;
  const ID = `'11111111-1111-4111-8111-111111111111'`;

  test.each([
    ['plainly', appendMany(500), 500],
    ['with constraints checked at once', `set constraints all immediate; ${appendMany(200)}`, 200],
    [
      'with constraints checked midway',
      `${appendMany(70)} set constraints all immediate; ${appendMany(5)}`,
      75,
    ],
    [
      'with some rolled back',
      `${appendMany(60)} savepoint s; ${appendMany(10)} rollback to s; ${appendMany(10)}
      savepoint t; ${appendMany(10)} rollback to t;`,
      70,
    ],
    [
      'with repeats of an id',
      `${appendMany(1, ID)} ${appendMany(62)} ${appendMany(100, ID)} ${appendMany(3)}`,
      66,
    ],
  ])('are numbered without a gap, %s', async (_, statements, count) => {
    await db.rows(`begin; ${statements} commit`);
    expect(await db.rows('select version::int, behind from outbox.keys')).toEqual([
      { version: count, behind: false },
    ]);
    await db.rows(`select outbox.append('test', 'k', '{}', expected_version => ${count})`);
    expect(await db.column('select key_version::int from outbox.events order by seq')).toEqual(
      range(count + 1),
    );
  });

  test('do not fail serializable transactions on other keys', async () => {
    const writers = await Promise.all(range(4).map(() => db.begin('isolation level serializable')));
    // In turns, so that each writes where the others have read.
    for (const count of [70, 70, 1]) {
      for (const [n, writer] of writers.entries())
        await writer.query(appendMany(count).replace(`'k'`, `'k${n}'`));
    }
    for (const writer of writers) await writer.query('commit');
    expect(await db.column('select version::int from outbox.keys')).toEqual([141, 141, 141, 141]);
  });

  test("update the key's row only at first", async () => {
    const client = await db.begin();
    await client.query(appendMany(2000));
    const { rows } = await client.query(
      `select pg_stat_get_xact_tuples_updated('outbox.keys'::regclass)::int as updates`,
    );
    expect(rows[0].updates).toBeLessThanOrEqual(64);
  });
});

test('a live event does not wait behind the flags that were reset, unless its key is among them', async () => {
  const reached = gate();
  let slow = false;
  const sink = recorder({ batchSize: 10, before: () => slow && (reached.open(), sleep(1)) });
  await runRelay(db, { main: { sink } });
  await db.appendSeries(2000, `'k' || n % 1000`);
  await db.drained();
  [slow, sink.received.length] = [true, 0];

  await db.rows('update outbox.deliveries set processed = false');
  await reached.opened;
  await db.appendSeries(32, `case when n = 1 then 'k0' else 'live' || n end`);
  await eventually(() =>
    expect(sink.labels().filter((one) => one.startsWith('live'))).toHaveLength(31),
  );
  slow = false;
  await db.drained();

  expect(sink.labels().findLastIndex((one) => one.startsWith('live'))).toBeLessThan(1500);
  expect(sink.labels().filter((one) => one.startsWith('k0@'))).toEqual(['k0@1', 'k0@2', 'k0@3']);
});

test('imports queue as history however they are made, so a live event does not wait behind them', async () => {
  const sink = recorder({ batchSize: 10 });
  await register(db, { main: { sink } });
  await db.rows(`create table things as select generate_series(1, 2000) as id;
    alter table things add primary key (id)`);
  await addCapture({ database: db.url, table: 'things' });
  await db.rows(`select outbox.append('test', 'one', '{}', origin => 'import');
    select outbox.append_many('[{"type": "test", "key": "many", "payload": 1, "origin": "import"}]')`);
  await db.append('live');
  expect(
    await db.column(
      `select key from outbox.deliveries join outbox.events on seq = event_seq where not history`,
    ),
  ).toEqual(['live']);

  await runRelay(db, { main: { sink } });
  await db.drained();
  expect(sink.received).toHaveLength(2003);
  expect(sink.labels().indexOf('live@1')).toBeLessThan(100);
});

test('during a backfill, only the keys that it has something for wait', async () => {
  const sink = recorder();
  const destinations = { main: { sink, types: ['test'] } };
  await db.append('has history');
  await db.append('has other history', {}, 'other');
  await register(db, destinations);
  // A backfill that has been bounded, and whose next chunk is held up.
  await db.rows(`alter table outbox.deliveries disable trigger kept; delete from outbox.deliveries;
    insert into outbox.backfills (destination, types, except_types, occurred_from, live_seqs, last_seq)
    values ('main', '{test}', '{}', '-infinity', '{}', 2)`);
  const blocker = await db.begin();
  await blocker.query('select from outbox.backfills for update');

  await runRelay(db, destinations);
  for (const key of ['has history', 'has history', 'has other history', 'new'])
    await db.append(key);
  await eventually(async () => {
    expect(sink.labels().toSorted()).toEqual(['has other history@2', 'new@1']);
    expect(
      await db.count('outbox.deliveries where retry_at is not null and attempts = 0'),
    ).toBeGreaterThan(0);
  });

  await blocker.query('commit');
  await db.drained();
  expect(sink.firstArrivals('has history')).toEqual([1, 2, 3]);
});

test('an event that commits far below where reads start is found', async () => {
  const sink = recorder();
  await runRelay(db, { main: { sink } });
  await db.drained();
  const late = await db.begin();
  await late.query(`select outbox.append('test', 'late', '{}')`);
  await db.appendSeries(1000);
  await db.drained();

  await late.query('commit');
  await db.append('late');
  await db.drained();
  expect(sink.firstArrivals('late')).toEqual([1, 2]);
});
