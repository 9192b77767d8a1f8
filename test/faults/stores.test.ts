import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import {
  backUp,
  connectTo,
  emptyDatabase,
  onServer,
  outboxDatabase,
  uniqueName,
} from '../support/database.js';
import {
  diverged,
  expectMirror,
  findingsOf,
  inspected,
  refills,
  storesIn,
} from '../support/histories.js';
import { keepWriting } from '../support/load.js';
import { expectTally, Noted, tally } from '../support/projection.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

let db, store;
beforeEach(async () => ([db, store] = [await outboxDatabase(), await emptyDatabase()]));

const ids = (from, table) => from.column(`select id from ${table} order by id`);
const expectLog = (where = store, table = 'log') =>
  eventually(async () => expect(await ids(where, table)).toEqual(await ids(db, 'outbox.events')));
const status = (name) =>
  db.rows('select state, reason from outbox.status where destination = $1', [name]);

async function filled(destinations, events = 50) {
  const relay = await runRelay(db, destinations);
  await db.appendSeries(events, `'k' || n % 20`);
  await db.drained();
  return relay;
}

/** Returns a function that puts the store back as it is now. */
async function snapshot() {
  const restore = await backUp(store);
  return async () => {
    const { name } = await restore();
    await eventually(async () => {
      await onServer(`drop database if exists ${store.name} with (force)`);
      await onServer(`create database ${store.name} template ${name}`);
    });
  };
}

test.each([
  'drop table log, mirror, tally',
  'truncate log, mirror, tally',
  'delete from log; delete from mirror_versions; delete from tally',
  'drop schema public cascade; create schema public',
  `alter table log rename to old_log; create table log (like old_log including all); insert into log select * from old_log limit 1;
   alter table mirror rename to old; create table mirror (like old including all); insert into mirror select * from old limit 1;
   truncate ferrybox_projected`,
])('idle stores are refilled after "%s", and no side effect is sent again', async (damage) => {
  const mail = recorder();
  await filled({
    ...storesIn(store),
    tally: tally({ url: store.url }),
    mail: { sink: mail, sideEffect: true, types: ['test'], from: 'now' },
  });
  await store.rows(damage);
  await eventually(async () => expect(await refills(db)).toEqual(['log', 'mirror', 'tally']));
  await expectLog();
  await expectMirror(db, store);
  await eventually(() => expectTally(db, store));
  expect([mail.received.length, await diverged(db)]).toEqual([50, []]);
});

test('a shared table that is emptied is refilled by the destination that looks last too', async () => {
  const log = { ...storesIn(store).log, shared: true };
  const destinations = { first: log, last: { ...log, types: ['other'] } };
  await register(db, destinations);
  await db.append('k', {}, 'other');
  await (await filled(destinations)).stop();
  await store.rows('truncate log');

  await runRelay(db, { first: destinations.first });
  await eventually(async () => expect(await store.count('log')).toBe(50));
  await runRelay(db, { last: destinations.last });
  await expectLog();
});

test('a table that is dropped is noticed by the very next batch', async () => {
  // So slow that no idle look comes in time to help.
  await runRelay(db, storesIn(store), { pollMs: 500 });
  await db.appendSeries(50);
  await db.drained();
  await store.rows('drop table log, mirror');
  await db.append('later');
  await db.drained();
  expect([await store.count('log'), await store.count('mirror')]).toEqual([51, 51]);
});

test('a restored store is sent only what it has lost, also under live writes', async () => {
  const destinations = storesIn(store);
  await filled(destinations);
  await runRelay(db, destinations);
  const restore = await snapshot();
  const load = keepWriting(db);
  await eventually(async () => expect(await store.count('log')).toBeGreaterThan(200));
  await restore();
  await eventually(async () => expect(await refills(db)).toEqual(['log', 'mirror']));
  await load.stop();
  await expectLog();
  await expectMirror(db, store);
  expect(await db.count('outbox.deliveries where event_seq <= 50 and generation > 0')).toBe(0);
});

test('a batch that a store loses before the source has counted it is not flagged for good', async () => {
  const { log } = storesIn(store);
  const { postgresSink } = await import('ferrybox/sinks/postgres');
  const [real, written, answer] = [postgresSink({ url: log.url, table: 'log' }), gate(), gate()];
  const sink = {
    ...real,
    async write(events, context) {
      await real.write(events, context);
      if (events[0].key === 'slow') await (written.open(), answer.opened);
    },
  };
  await filled({ log: { sink, timeoutMs: 60_000, backoff: log.backoff } });
  const restore = await snapshot();
  await db.append('slow');
  await written.opened;
  await restore();
  // This one gets the number that the lost batch had.
  await db.append('quick');
  await eventually(async () =>
    expect(await db.count('outbox.deliveries where not processed')).toBe(1),
  );
  answer.open();
  await expectLog();
});

test('a new url, table or mode is filled, and so is an old one that is gone back to', async () => {
  const { log, mirror } = storesIn(store);
  const other = await emptyDatabase();
  await (await filled({ main: log })).stop();

  for (const [main, where] of [
    [{ ...log, url: other.url }, other],
    [{ ...log, table: 'elsewhere.events' }, store],
    [log, store],
  ] as any) {
    await db.append('between');
    const relay = await runRelay(db, { main });
    await expectLog(where, main.table);
    await db.drained();
    await relay.stop();
  }
  await register(db, { main: mirror });
  await runRelay(db, { main: mirror });
  await expectMirror(db, store);
});

test('in a rolling deploy, a relay with the old url does not take the destination back', async () => {
  const [{ log }, other] = [storesIn(store), await emptyDatabase()];
  const old = await filled({ log });
  await runRelay(db, { log: { ...log, url: other.url } });
  await eventually(() => expect(JSON.stringify(old.logs)).toContain('has moved this destination'));
  await db.appendSeries(40);
  await old.stop();
  await expectLog(other);
  expect(await store.count('log')).toBe(50);
});

test('rows that go by tombstones, or only in part, set off no refill', async () => {
  const destinations = storesIn(store, { batchSize: 1, concurrency: 4 });
  await filled(destinations, 8);
  await store.rows('delete from log where seq > 1');
  await db.rows(
    `select outbox.append('test', 'k' || n, null, tombstone => true) from generate_series(1, 8) n`,
  );
  await db.drained();
  expect(await store.count('mirror')).toBe(0);
  await db.append('k1');
  await db.drained();
  expect([await refills(db), await store.count('log')]).toEqual([[], 10]);
});

test('a paused destination is left alone, so that its store can be restored in peace', async () => {
  const destinations = storesIn(store);
  await filled(destinations);
  await adminOf(db, destinations).pause({ destination: 'log' });
  await store.rows('drop table log, log_mark, mirror');
  await expectMirror(db, store);
  expect(await store.value(`select to_regclass('log_mark')`)).toBeNull();
  await adminOf(db, destinations).resume({ destination: 'log' });
  await expectLog();
});

describe('after pruning', () => {
  test("an erasure that takes a mirror's last row sets off no refill", async () => {
    const destinations = { mirror: storesIn(store).mirror };
    await filled(destinations, 1);
    await db.rows('select outbox.prune(array(select seq from outbox.events))');
    await adminOf(db, destinations).erase({ keys: ['k1'] });
    expect(await store.count('mirror')).toBe(0);

    await db.append('next');
    await db.drained();
    expect(await refills(db)).toEqual([]);
  });

  test('a refill sends what is left, and is stuck until that is acknowledged', async () => {
    const destinations = storesIn(store);
    await filled(destinations);
    const admin = adminOf(db, destinations);
    await admin.prune({ olderThan: '0s', compact: true });
    await store.rows('truncate log, mirror');
    await expectLog();
    await expectMirror(db, store);
    await db.drained();

    const stuck = {
      state: 'stuck',
      reason: expect.stringContaining('30 of its events have been pruned'),
    };
    expect([await status('log'), await status('mirror')]).toMatchObject([
      [stuck],
      [{ reason: null }],
    ]);
    expect(await findingsOf(db, destinations)).toHaveLength(1);
    await admin.restored();
    expect(await status('log')).toMatchObject([{ reason: null }]);
  });

  test('a restore that needs none of it is not reported, and an idle projection that does is', async () => {
    const destinations = { ...storesIn(store), tally: tally({ url: store.url }) };
    await filled(destinations);
    await adminOf(db, destinations).prune({ olderThan: '0s' });
    const restore = await snapshot();
    await db.append('k1');
    await db.drained();
    await restore();
    await eventually(async () => expect(await refills(db)).toHaveLength(3));
    await eventually(async () =>
      expect(await db.column('select distinct state from outbox.status')).toEqual(['idle']),
    );

    await store.rows('truncate tally');
    await eventually(async () =>
      expect(await status('tally')).toMatchObject([
        { state: 'stuck', reason: expect.stringContaining('have been pruned') },
      ]),
    );
  });
});

describe('stores that release 0.1.0 filled', () => {
  /** Takes away all that came later, on both sides. */
  async function asRelease1(destinations) {
    await (await filled(destinations)).stop();
    await store.rows(`drop table log_mark, mirror_mark; alter table mirror_versions drop epoch;
      alter table if exists ferrybox_projections drop token, drop newest, drop latest`);
    await db.rows(`update outbox.deliveries set batch = null;
      update outbox.stores set term = null, counted = '{}', adopted_batch = batches;
      update outbox.stores set store = null, batches = 0, adopted_batch = 0 where destination <> 'tally'`);
  }

  test('are adopted with no refill, and are watched from then on', async () => {
    const destinations = { ...storesIn(store), tally: tally({ url: store.url }) };
    await asRelease1(destinations);
    await runRelay(db, destinations);
    await inspected(db);
    await db.append('k1');
    await db.drained();
    await expectMirror(db, store);
    await expectTally(db, store);
    expect([await refills(db), await db.count('outbox.deliveries where generation > 0')]).toEqual([
      [],
      0,
    ]);

    await store.rows('truncate log');
    await expectLog();
  });

  test('are refilled if they are gone by the time of the upgrade', async () => {
    const destinations = storesIn(store);
    await asRelease1(destinations);
    await store.rows('drop table log');
    await runRelay(db, destinations);
    await expectLog();
    expect(await refills(db)).toEqual(['log']);
  });

  test('go on under a role that may not create or alter tables, and the doctor names what it lacks', async () => {
    await asRelease1(storesIn(store));
    const role = uniqueName();
    await store.rows(
      `create role ${role} login password 'secret'; grant all on log, mirror, mirror_versions to ${role}`,
    );
    defer(() => store.rows(`drop owned by ${role}; drop role ${role}`));
    const url = Object.assign(new URL(store.url), { username: role, password: 'secret' }).href;
    const destinations = storesIn({ url });
    await runRelay(db, destinations);
    await db.append('k1');
    await expectLog();
    await expectMirror(db, store);

    const findings = await findingsOf(db, destinations);
    expect(findings).toHaveLength(2);
    for (const { remedy } of findings) await store.rows(/create table .*/.exec(remedy)[0]);
    await store.rows(`grant select, insert, update on log_mark, mirror_mark to ${role}`);
    await eventually(async () => expect(await findingsOf(db, destinations)).toEqual([]));

    // Without epochs, a version that the source may have lost is never passed over in silence.
    await store.rows(`update mirror_versions set key_version = 99 where key = 'k1'`);
    await adminOf(db).restored();
    await db.append('k1');
    const [{ last_error }] = await eventually(async () => {
      const erred = await db.rows(
        'select last_error from outbox.deliveries where last_error is not null',
      );
      expect(erred).toHaveLength(1);
      return erred;
    });
    expect(last_error).toContain('alter table "mirror_versions" add');
  });
});

test.each([
  [undefined, ['new']],
  ['history', ['new', 'old']],
])('a new projection with followUps: %s appends for %j', async (followUps, keys) => {
  const mail = recorder();
  const mailing = { mail: { sink: mail, sideEffect: true, types: ['noted'], from: 'now' } };
  await register(db, mailing);
  await db.append('old');
  const main = tally({ followUps }, ({ key }, { append }) => append(Noted.create(key)));
  await runRelay(db, { ...mailing, main });
  await db.append('new');
  for (const round of range(2)) {
    await eventually(() => expectTally(db));
    await db.drained();
    if (round === 1) await db.rows('truncate tally');
  }
  expect(mail.received.map(({ payloadJson }) => JSON.parse(payloadJson)).sort()).toEqual(keys);
});

test("a lost event's claim to a mapped row does not outrank a new event with a lower seq", async () => {
  await store.rows('create table people (id int primary key, name text)');
  const columns = { id: 'payload.id', name: 'payload.name' };
  const main = { ...storesIn(store).mirror, table: 'people', columns };
  await register(db, { main });
  const restore = await backUp(db);
  const relay = await runRelay(db, { main });
  for (const name of ['lost', 'lost again']) await db.append('a', { id: 1, name });
  await db.drained();
  await relay.stop();

  const restored = await restore();
  await runRelay(restored, { main });
  await restored.append('b', { id: 1, name: 'new' });
  await restored.drained();
  expect(await store.column('select name from people')).toEqual(['new']);

  const admin = adminOf(restored, { main });
  expect(await admin.verify({ destination: 'main', repair: true })).toMatchObject({
    matches: true,
  });
});

test('a destination that is removed and added again does not report an old loss anew', async () => {
  const destinations = { mirror: storesIn(store).mirror };
  const admin = adminOf(db);
  await (await filled(destinations)).stop();
  await db.rows(`select outbox.note_divergence('mirror', 'lost', 0)`);
  await admin.restored();
  await admin.restored();
  await (await filled(destinations)).stop();
  await admin.removeDestination({ destination: 'mirror' });

  await filled(destinations);
  await db.rows('delete from outbox.running');
  await inspected(db);
  expect(await diverged(db)).toEqual([]);
});

test('idle stores in one database are watched over a few connections', async () => {
  const { log } = storesIn(store);
  const relay = await runRelay(
    db,
    Object.fromEntries(range(20).map((n) => [`log${n}`, { ...log, table: `log${n}` }])),
  );
  await eventually(async () =>
    expect(await db.count('outbox.stores where term is not null')).toBe(20),
  );
  expect(relay.logs.filter(({ level }) => level !== 'info')).toEqual([]);
  expect(
    await store.count(
      `pg_stat_activity where datname = current_database() and application_name = 'ferrybox'`,
    ),
  ).toBeLessThanOrEqual(4);
});

test('an idle destination whose store is gone is stuck until that is back', async () => {
  const { log } = storesIn(store);
  await (await filled({ log })).stop();
  const name = uniqueName();
  const url = Object.assign(new URL(store.url), { pathname: `/${name}` }).href;
  await runRelay(db, { log: { ...log, url } });
  await eventually(async () =>
    expect(await status('log')).toEqual([
      { state: 'stuck', reason: expect.stringMatching(/cannot check the store.*does not exist/) },
    ]),
  );
  expect(await findingsOf(db, { log })).toHaveLength(1);

  await onServer(`create database ${name}`);
  defer(() => onServer(`drop database ${name} with (force)`));
  await expectLog(connectTo(url));
  await eventually(async () =>
    expect(await status('log')).toEqual([{ state: 'idle', reason: null }]),
  );
});

test("an erasure in a later epoch leaves another outbox's rows in a shared log alone", async () => {
  const other = await outboxDatabase();
  await other.rows('update outbox.identity set id = default');
  const { log } = storesIn(store, { shared: true });
  for (const [source, payload] of [
    [db, 'ours'],
    [other, 'theirs'],
  ]) {
    await runRelay(source, { log });
    await source.append('k', payload);
    await source.drained();
  }
  const admin = adminOf(db, { log });
  await admin.restored();
  expect((await admin.erase({ keys: ['k'] })).stores).toEqual([
    { destination: 'log', pending: null },
  ]);
  expect(await store.column(`select payload from log where payload <> 'null'`)).toEqual(['theirs']);
});

test('a refill that waits for a locked row resets each delivery only once', async () => {
  const { log } = storesIn(store);
  await filled({ log });
  const lock = await db.begin();
  await lock.query('select from outbox.deliveries where event_seq = 20 for update');
  await store.rows('truncate log');
  await eventually(async () => expect(await store.count('log')).toBeGreaterThanOrEqual(19));
  await lock.query('commit');
  await expectLog();
  await db.drained();
  expect(await db.column('select distinct generation from outbox.deliveries')).toEqual([1]);
});
