import { outboxDatabase } from '../support/database.js';
import { forkRelay, recorder, register, runRelay } from '../support/relay.js';
import { withRoles } from '../support/roles.js';
import { proxyTo } from '../support/servers.js';
import { eventually, range } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const APPEND = (key) => `select outbox.append('test', '${key}', '{}')`;
const waitsFor = (relay, what) =>
  eventually(() =>
    expect(relay.logs).toContainEqual(
      expect.objectContaining({ transactions: expect.arrayContaining([what]) }),
    ),
  );

test('a late destination gets all of history, then live events, in key order', async () => {
  await db.appendSeries(5000, `'k' || n % 10`);
  const sink = recorder();
  const writing = (async () => {
    for (const n of range(300)) await db.append(`k${n % 10}`);
  })();
  await runRelay(db, { main: { sink } });
  await writing;
  await db.drained();

  expect(sink.received).toHaveLength(5300);
  for (const key of range(10, 0)) expect(sink.firstArrivals(`k${key}`)).toEqual(range(530));
});

test('from a time, it gets what occurred since then, and every live event', async () => {
  const appendAt = (key, time) =>
    db.rows(`select outbox.append('test', $1, '{}', occurred_at => $2)`, [key, time]);
  await appendAt('before', '2020-01-01T23:59:59Z');
  await appendAt('at', '2020-01-02T00:00:00Z');
  const sink = recorder();
  await runRelay(db, { main: { sink, from: '2020-01-02T01:00:00+01:00' } });
  await appendAt('backdated', '1999-01-01T00:00:00Z');
  await db.drained();
  expect(sink.labels().sort()).toEqual(['at@1', 'backdated@1']);
});

describe.each([
  ['beginning', ['early@1', 'later@1']],
  ['now', []],
])('from "%s", added while a writer is mid-transaction', (from, history) => {
  test.each([
    ['that has appended already', 'read committed', APPEND('a'), 'select'],
    [
      'whose older snapshot appends afterwards',
      'repeatable read',
      'select from outbox.events',
      APPEND('a'),
    ],
  ])('%s', async (_, isolation, before, after) => {
    await db.append('early');
    const writer = await db.begin(`isolation level ${isolation}`);
    await writer.query(before);
    await db.append('later');

    const sink = recorder();
    const relay = await runRelay(db, { main: { sink, from } });
    await waitsFor(relay, `pid ${(writer as any).processID}`);
    await writer.query(after);
    await writer.query('commit');
    await db.append('a');
    await db.drained();

    expect(sink.firstArrivals('a')).toEqual([1, 2]);
    expect(
      sink
        .labels()
        .filter((one) => !one.startsWith('a@'))
        .sort(),
    ).toEqual(history);
  });
});

test('from "now", it opens on an outbox whose seqs have 100,000 gaps', async () => {
  await db.rows(`alter table outbox.events alter seq set increment by 2;
    insert into outbox.events (id, type, schema_version, payload, metadata, tombstone, occurred_at, recorded_at)
    select gen_random_uuid(), 'test', 1, '{}', '{}', false, now(), now() from generate_series(1, 100000)`);
  const sink = recorder();
  await runRelay(db, { main: { sink, from: 'now' } });
  await db.append('a');
  await db.drained('main', 50_000);
  expect(sink.labels()).toEqual(['a@1']);
});

test('from "now", it gets what was appended while its relay was waiting for the source', async () => {
  await db.append('before');
  const [proxy, sink] = [await proxyTo(db.url), recorder()];
  proxy.refuse();
  await runRelay(proxy, { mail: { sink, sideEffect: true, types: ['test'], from: 'now' } });
  await db.append('meanwhile');
  proxy.restore();
  await eventually(() => expect(sink.labels()).toEqual(['meanwhile@1']));
});

test("a relay's role may add types", async () => {
  const { db, names, urls } = await withRoles(['relay']);
  const main = { sink: recorder(), from: 'now' };
  await register({ url: urls.owner }, { main: { ...main, types: ['a'] } });
  await db.rows('select outbox.grant_relay($1)', [names.relay]);
  await runRelay({ url: urls.relay }, { main: { ...main, types: ['a', 'b'] } }, { migrate: true });
  await db.append('k', {}, 'b');
  await eventually(() => expect(main.sink.labels()).toEqual(['k@1']));
});

test('it does not wait for an open transaction that cannot have missed it', async () => {
  await db.rows('create table other (n int)');
  const unrelated = await db.begin();
  await unrelated.query('insert into other values (1)');
  const sink = recorder();
  await runRelay(db, { main: { sink } });
  await db.append('a');
  await db.drained();

  await unrelated.query(`${APPEND('a')}; commit`);
  await db.drained();
  expect(sink.labels()).toEqual(['a@1', 'a@2']);
});

test('a side effect gets imported events only if it asks for them', async () => {
  const appendImport = () => db.rows(`select outbox.append('test', 'a', '{}', origin => 'import')`);
  const mail = { sideEffect: true, types: ['test'], from: 'beginning' };
  await appendImport();
  await register(db, {
    mail: { sink: recorder(), ...mail },
    asking: { sink: recorder(), ...mail, imports: true },
    store: { sink: recorder() },
  });
  await appendImport();
  expect(await db.column('select destination from outbox.deliveries order by 1')).toEqual([
    'asking',
    'asking',
    'store',
    'store',
  ]);
});

describe('changing a destination', () => {
  const owed = () =>
    db.column(
      'select type || key_version from outbox.events join outbox.deliveries on seq = event_seq order by seq',
    );
  const appendBoth = async () => {
    for (const type of ['a', 'b']) await db.append(type, {}, type);
  };
  const configure = (options) => register(db, { main: { sink: recorder(), ...options } });

  test('wider types must say where the new ones start, and that applies to them alone', async () => {
    await appendBoth();
    await configure({ types: ['a'], from: 'now' });
    await expect(configure({ types: ['a', 'b'] })).rejects.toThrow(
      'Destination "main" now also takes "b", so it must say where those start',
    );

    const report = await configure({ types: ['a', 'b'], from: 'beginning' });
    expect(report.destinations).toEqual([
      { destination: 'main', state: 'changed', options: ['types', 'from'], backfilling: false },
    ]);
    await appendBoth();
    expect(await owed()).toEqual(['b1', 'a2', 'b2']);
  });

  test('an earlier from brings the history, and narrower types keep what is owed', async () => {
    await appendBoth();
    await configure({ from: 'now' });
    await configure({ from: 'beginning' });
    await configure({ types: ['b'] });
    await appendBoth();
    expect(await owed()).toEqual(['a1', 'b1', 'b2']);
  });

  test('a side effect never gains history for types that it had, through rollbacks or imports', async () => {
    await appendBoth();
    const mail = (types, from, more = {}) => configure({ sideEffect: true, types, from, ...more });
    await mail(['a'], 'now');
    await mail(['a', 'b'], 'beginning');
    await mail(['a', 'b', 'c'], 'now');
    await mail(['a', 'b'], 'beginning');
    await mail(['a', 'b'], 'beginning', { imports: true });
    expect(await owed()).toEqual(['b1']);
  });

  test('an old relay that restarts does not narrow the types again', async () => {
    await configure({ types: ['a'] });
    await configure({ types: ['a', 'b'], from: 'beginning' });
    const sink = recorder();
    const old = await forkRelay(db, { main: { sink, types: ['a'] } }, { migrate: true });
    await appendBoth();
    await db.drained();

    expect(sink.labels().sort()).toEqual(['a@1', 'b@1']);
    expect(old.logs).toContainEqual(
      expect.objectContaining({ level: 'warn', destination: 'main', options: ['types'] }),
    );
  });

  test('a relay that migrates adds types, and no old relay takes them away or brings dropped ones back', async () => {
    const start = (types) =>
      runRelay(
        db,
        { main: { sink: recorder(), sideEffect: true, types, from: 'now' } },
        { migrate: true },
      );
    await start(['a']);
    await appendBoth();
    await start(['a', 'b']);
    await start(['a']);
    await appendBoth();
    expect(await owed()).toEqual(['a1', 'a2', 'b2']);

    await configure({ sideEffect: true, types: ['b'], from: 'now' });
    await start(['a', 'b']);
    await appendBoth();
    await db.drained();
    expect(await owed()).toEqual(['a1', 'a2', 'b2', 'b3']);
  });

  test('dropping it from the configuration deletes nothing', async () => {
    await configure({});
    await register(db, {});
    await appendBoth();
    expect(await owed()).toEqual(['a1', 'b1']);
  });
});
