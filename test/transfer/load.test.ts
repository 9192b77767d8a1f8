import { randomUUID } from 'node:crypto';
import { administered, adminOf, confirmAll } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { onServer, uniqueName } from '../support/database.js';
import { expectTally, Noted, tally } from '../support/projection.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';
import { exported, fileOf, line, load, makeDistinct, versionsOf } from './support.js';

test('no side effect gets a loaded event: not at once, by a reset, a backfill, new types or a follow-up', async () => {
  const effect = (types) => ({
    sink: recorder(),
    sideEffect: true,
    imports: true,
    from: 'beginning',
    types,
  });
  const destinations = {
    mail: effect(['*']),
    widened: effect(['other']),
    optedOut: { sink: recorder(), imports: false },
    broker: { sink: recorder() },
    store: { sink: recorder({ keeps: 'log' }) },
    tally: tally({}, (_event, { append }) => append(Noted.create(1, { origin: 'own' }))),
  };
  const { db, admin } = await administered(destinations);
  const erased = { type: 'gone', origin: 'erasure', tombstone: true, payload: null };
  const unregistered = adminOf(db, { broker: effect(['*']) });
  await expect(load(unregistered, [line('a', 1)])).rejects.toThrow('"broker" would get the events');
  const report = await load(admin, [
    line('a', 1),
    line('a', 2, { origin: 'import' }),
    line('b', 1, erased),
  ]);
  expect(report.destinations).toEqual([
    { destination: 'broker', events: 2 },
    { destination: 'store', events: 3 },
    { destination: 'tally', events: 2 },
  ]);
  // A handler that passes the origin on.
  await db.rows(`select outbox.append('passed', 'c', '1', origin => 'load')`);

  destinations.widened.types = ['*'];
  const all = { ...destinations, added: effect(['*']), late: { sink: recorder() } };
  await register(db, all);
  await runRelay(db, all);
  await db.drained();
  await db.rows('update outbox.deliveries set processed = false');
  await db.append('live', {}, 'other');
  await db.drained();

  for (const name of ['mail', 'widened', 'added', 'optedOut'])
    expect([name, all[name].sink.labels()]).toEqual([name, ['live@1']]);
  for (const name of ['broker', 'late'])
    expect(new Set(all[name].sink.labels())).toEqual(new Set(['a@1', 'a@2', 'c@1', 'live@1']));
  await expectTally(db);
  expect(await db.count(`outbox.events where type = 'noted'`)).toBe(0);
});

test('appends go on after the loaded versions, before and after a restore', async () => {
  const { db, admin } = await administered({});
  await load(admin, [line('a', 5), line('a', 9)]);
  await db.rows(`select outbox.append('test', 'a', '1', expected_version => 9)`);
  expect(await versionsOf(db, 'a')).toEqual([5, 9, 10]);

  const lift = Number((await admin.restored({ lift: true })).lift);
  await load(admin, [line('a', 11), line('low', 1), line('high', lift + 70)]);
  await load(admin, [line('low', 2)]);
  for (const key of ['a', 'low', 'high']) await db.append(key);
  expect(await versionsOf(db, 'a')).toEqual([5, 9, 10, 11, lift + 12]);
  expect(await versionsOf(db, 'low')).toEqual([1, 2, lift + 3]);
  expect(await versionsOf(db, 'high')).toEqual([lift + 70, lift + 71]);
  await expect(load(admin, [line('low', 3)])).rejects.toThrow('would land behind');
});

test('an event that collides is refused with its line, in a dry run too, and nothing of its batch stays', async () => {
  const { db, admin } = await administered({});
  const [id, twice] = [randomUUID(), line(null, 0)];
  await load(admin, [line('a', 2, { id }), line('pruned', 2)]);
  await admin.prune({ olderThan: '1s', filter: { key: 'pruned' } });
  const erased = { id, origin: 'erasure', tombstone: true, payload: null };

  for (const [lines, problem] of [
    [[line('a', 2, { id, payload: 1 })], `Line 3: the id ${id} is taken`],
    [[line('a', 2)], 'Line 3: another event is version 2 of key "a" here'],
    [[line('a', 1)], 'Line 3: version 1 of key "a" would land behind its version 2'],
    [[line('pruned', 2)], 'Line 3: version 2 of key "pruned" would land behind'],
    [[line('b', 2), line('b', 1)], 'Line 4: version 1 of key "b" follows its version 2'],
    [[twice, twice], 'Line 4: an earlier line has the id'],
    [[line('a', 2, erased)], 'Line 3: key "a" has been erased at the source'],
  ]) {
    for (const dryRun of [true, false]) {
      const input = [fileOf([line('fine', 1), ...lines])];
      await expect(admin.load({ input, dryRun })).rejects.toThrow(problem);
    }
  }
  expect(await db.column('select key from outbox.events')).toEqual(['a']);
  expect(await db.count('outbox.keys')).toBe(2);
});

test('what was erased or pruned does not come back, even by way of another outbox', async () => {
  const [source, target] = [await administered({}), await administered({})];
  await makeDistinct(source.db);
  await source.db.append('ada', { name: 'Ada' });
  await source.db.append(null);
  const input = [await exported(source.admin)];
  await target.admin.load({ input });
  const roundTrip = [await exported(target.admin)];

  await source.db.rows(`select outbox.erase('ada'), outbox.prune('{2}')`);
  for (const file of [input, roundTrip])
    await expect(source.admin.load({ input: file })).rejects.toThrow('came from this outbox');
  expect(await source.db.column('select payload from outbox.events')).toEqual([null]);

  await target.db.rows(`select outbox.erase('ada')`);
  expect(await target.admin.load({ input })).toMatchObject({ loaded: 0, present: 2 });
  expect(await target.db.count(`outbox.events where payload ? 'name'`)).toBe(0);
});

test('it gives way to a writer that takes keys in another order, and then sees its events', async () => {
  const { db, admin } = await administered({});
  const writer = await db.begin();
  await writer.query(`select outbox.append('test', 'z', '1')`);
  const waiting = gate();
  const loading = load(admin, [line('a', 5), line('z', 5)], { onWait: waiting.open });
  await waiting.opened;
  await writer.query(`select outbox.append('test', 'a', '1'); commit`);
  await loading;
  expect([await versionsOf(db, 'a'), await versionsOf(db, 'z')]).toEqual([
    [1, 5],
    [1, 5],
  ]);
});

test('two loads of one file, beside writers of its keys and a relay, add each event once and in order', async () => {
  const sink = recorder();
  const { db, admin } = await administered({ main: { sink } });
  await runRelay(db, { main: { sink } });
  const lines = range(2400).map((n) => line(n % 4 ? `k${n % 4}` : null, n * 100_000));
  let loading = true;
  const writers = range(3).map(async (n) => {
    while (loading) await db.append(`k${n}`);
  });
  await eventually(() => expect(sink.received.length).toBeGreaterThan(0));
  const reports = await Promise.all([load(admin, lines), load(admin, lines)]).finally(
    () => (loading = false),
  );
  await Promise.all(writers);
  await db.drained();

  expect(reports[0].loaded + reports[1].loaded).toBe(2400);
  expect(new Set(sink.received.map(({ id }) => id)).size).toBe(await db.count('outbox.events'));
  for (const key of ['k1', 'k2', 'k3']) {
    const versions = await versionsOf(db, key);
    expect(versions).toEqual(versions.toSorted((a, b) => a - b));
    expect(sink.firstArrivals(key)).toEqual(versions);
  }
});

test('a viewer may export and try a load, and only an admin may load', async () => {
  const role = uniqueName();
  await onServer(`create role ${role} login password 'secret'`);
  defer(() => onServer(`drop role ${role}`));
  const { db } = await administered({ main: { sink: recorder() } });
  const url = Object.assign(new URL(db.url), { username: role, password: 'secret' }).href;
  const admin = adminOf({ url });
  const input = [fileOf([line('a', 1)])];

  await db.rows('select outbox.grant_viewer($1)', [role]);
  expect(await admin.load({ input, dryRun: true })).toMatchObject({ loaded: 1 });
  await expect(admin.load({ input })).rejects.toThrow('grant_admin');
  await db.rows('select outbox.grant_admin($1)', [role]);
  expect(await admin.load({ input })).toMatchObject({ loaded: 1 });
  await confirmAll(db);
  expect(await exported(admin, { filter: { state: 'delivered' } })).toContain('"count":1');
});
