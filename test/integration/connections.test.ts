import { Admin } from 'ferrybox/admin';
import { Database } from '../../libs/clients/src/postgres/database.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { describeWith } from '../support/programs.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { PGBOUNCER, proxyTo, startPgBouncer } from '../support/servers.js';
import { eventually, gate, range, sleep } from '../support/wait.js';

const OURS = `pg_stat_activity where datname = current_database() and application_name = 'ferrybox'`;
const WAITING = `${OURS} and wait_event_type = 'Lock'`;

const logs = (count, url, options = {}) =>
  Object.fromEntries(
    range(count).map((n) => [`log${n}`, { sink: 'postgres', url, table: `log${n}`, ...options }]),
  );

/** Gives a function that says how many connections there have been at once. */
function watch(db) {
  let [most, watching] = [0, true];
  const watched = (async () => {
    for (; watching; await sleep(10)) most = Math.max(most, await db.count(OURS));
  })();
  const stop = () => ((watching = false), watched.then(() => most));
  defer(stop);
  return stop;
}

function shared(url, options = {}) {
  const db = new Database(url, 4, { shared: {}, ...options });
  defer(() => db.close());
  return db;
}

test('thirty destinations and a verification share four connections to their database', async () => {
  const [db, store] = [await outboxDatabase(), await emptyDatabase()];
  const destinations = {
    ...logs(29, store.url),
    mirror: {
      sink: 'postgres',
      url: store.url.replace(/^postgres(ql)?:/, (_, long) => (long ? 'postgres:' : 'postgresql:')),
      table: 'mirror',
      mode: 'mirror',
      types: ['test'],
    },
  };
  await register(db, destinations);
  await db.appendSeries(20);
  const most = watch(store);
  await runRelay(db, destinations);
  await db.drained();
  const admin = new Admin({ database: db.url, destinations } as any);
  defer(() => admin.close());
  expect(await admin.verify({ destination: 'mirror' })).toMatchObject({ matches: true });

  expect(await most()).toBeLessThanOrEqual(4);
  for (const table of Object.keys(destinations)) expect(await store.count(table)).toBe(20);
  expect(await db.count('outbox.deliveries where attempts > 1')).toBe(0);
});

test.each([
  ['another database', {}, 4],
  // The heartbeat and the job queue have four of their own.
  ['the source', {}, 10],
  ['the source, with the smallest pool,', { poolSize: 1 }, 7],
])('locked tables in %s stop no other destination', async (where, options, limit) => {
  const db = await outboxDatabase();
  const store = where === 'another database' ? await emptyDatabase() : db;
  // No call ends by itself while the test runs.
  const destinations = { ...logs(6, store.url, { timeoutMs: 120_000 }), own: { sink: recorder() } };
  await register(db, destinations);
  await db.append('first');
  await runRelay(db, destinations, options);
  await db.drained();

  const most = watch(store);
  const lock = await store.begin();
  await lock.query('lock log1, log2, log3, log4, log5');
  for (let round = 0; round < 3; round++) {
    await db.appendSeries(10);
    await db.drained('log6');
    await db.drained('own');
    await eventually(async () => expect(await store.count(WAITING)).toBeGreaterThan(0));
  }

  await lock.query('rollback');
  await db.drained();
  expect(await most()).toBeLessThanOrEqual(limit);
  for (const n of range(6)) expect(await store.count(`log${n}`)).toBe(31);
  expect(await db.count('outbox.deliveries where attempts > 1')).toBe(0);
});

test.each(['the server', 'its own code'])(
  'a transaction that waits for %s gives way, and takes effect once',
  async (cause) => {
    const [store, held] = [await emptyDatabase(), gate()];
    await store.rows('create table t (n int); create table locked ()');
    const lock = await store.begin();
    await lock.query('lock locked');
    const runs = [];
    const slow = range(4).map((n) =>
      shared(store.url).transaction(
        async (query, interrupted) => {
          await query('insert into t values ($1)', [n]);
          runs.push(interrupted);
          await (cause === 'the server' ? query('select from locked') : held.opened);
          await query('insert into t values ($1)', [-n]);
        },
        { timeoutMs: 60_000 },
      ),
    );
    await eventually(() => expect(runs).toHaveLength(4));

    expect(await shared(store.url).query('select 1 as one')).toEqual([{ one: 1 }]);
    held.open();
    await lock.query('rollback');
    await Promise.all(slow);
    expect(runs.length).toBeGreaterThan(4);
    expect(runs.filter(({ aborted }) => !aborted)).toHaveLength(4);
    expect(await store.column('select n from t order by n')).toEqual([-4, -3, -2, -1, 1, 2, 3, 4]);
  },
);

test('a write that was prepared on an empty table does not go on reading all of it', async () => {
  const store = await emptyDatabase();
  await store.rows('create table t (id int primary key) with (autovacuum_enabled = off)');
  await store.rows('vacuum analyze t');
  const db = shared(store.url);
  const rowsRead = `select pg_stat_get_xact_tuples_returned('t'::regclass)::int as rows
    from (select (select true from t order by id desc limit 1) offset 0) newest (found) where found`;
  for (let n = 0; n < 10; n++) await db.write(rowsRead, []);
  await store.rows('insert into t select generate_series(1, 1000)');
  expect(await db.write(rowsRead, [])).toEqual([{ rows: 0 }]);
});

test('a connection whose prepared statements were dropped is replaced', async () => {
  const db = shared((await emptyDatabase()).url);
  const ask = () => db.query('select 1 as one', [], { prepare: true });
  await ask();
  await db.query('deallocate all');
  await expect(ask()).rejects.toMatchObject({ code: '26000' });
  expect(await ask()).toEqual([{ one: 1 }]);
});

describe.each([false, true])('PgBouncer: %s', (pooled) => {
  describeWith(pooled ? { pgbouncer: PGBOUNCER } : {}, 'a frequent statement', () =>
    test('is prepared only on a direct connection', async () => {
      const store = await emptyDatabase();
      const db = shared(pooled ? (await startPgBouncer([store.url]))(store.url) : store.url);
      const count = 'select count(*)::int from pg_prepared_statements';
      expect(await db.write(count, [])).toEqual([{ count: pooled ? 0 : 1 }]);
    }),
  );

  describeWith(pooled ? { pgbouncer: PGBOUNCER } : {}, 'a statement', () =>
    test('that is given up, or whose user closes, does not stay on the server', async () => {
      const store = await emptyDatabase();
      const url = pooled ? (await startPgBouncer([store.url]))(store.url) : store.url;
      await store.rows('create table locked ()');
      await (await store.begin()).query('lock locked');
      const [stop, one, other] = [new AbortController(), shared(url), shared(url)];
      const calls = Promise.allSettled([
        one.query('select from locked', [], { signal: stop.signal, timeoutMs: 60_000 }),
        other.query('select from locked', [], { timeoutMs: 60_000 }),
      ]);
      await eventually(async () => expect(await store.count(WAITING)).toBe(2));
      stop.abort();
      await other.close();

      expect(await calls).toMatchObject([{ status: 'rejected' }, { status: 'rejected' }]);
      await eventually(async () => expect(await store.count(WAITING)).toBe(0));
      expect(await one.query('select 1 as one')).toEqual([{ one: 1 }]);
    }),
  );
});

test("a user's SET does not reach the next call on its connection", async () => {
  const { url } = await emptyDatabase();
  const look = `select pg_backend_pid(), current_user, current_setting('search_path')`;
  const other = shared(url);
  const before = await other.query(look);
  await shared(url, { resets: true }).transaction((query) =>
    query('set search_path = elsewhere; set role pg_monitor'),
  );
  expect(await other.query(look)).toEqual(before);
});

test('when no connection can be made, those in the queue are told so too', async () => {
  const proxy = await proxyTo((await emptyDatabase()).url);
  proxy.refuse();
  const calls = await Promise.allSettled(range(20).map(() => shared(proxy.url).query('select')));
  const errors = new Set(calls.map((call: any) => call.reason));
  expect(errors.size).toBe(4);
  for (const { message } of errors) expect(message).toBe('Could not connect to PostgreSQL');
});

test('among many schemas each keeps to one connection, and a spare one is replaced before it knows too many', async () => {
  const store = await emptyDatabase();
  const users = (brief) =>
    range(30).map((n) => shared(store.url, { shared: { poolSize: 4, schema: `s${n}`, brief } }));
  const [quick, bulky] = [users(true), users(false)];
  async function pidsOf(all) {
    const pids = [];
    for (const db of all) pids.push((await db.query('select pg_backend_pid() as pid'))[0].pid);
    return pids;
  }

  // A machine that stalls makes a call slow, and that schema's next one goes to a spare connection.
  const homes = await eventually(async () => {
    const pids = await pidsOf(quick);
    expect([new Set(pids).size, await pidsOf(quick)]).toEqual([2, pids]);
    return pids;
  });
  const spares = new Set(await pidsOf(bulky));
  expect([spares.size > 1, homes.some((pid) => spares.has(pid))]).toEqual([true, false]);
  await eventually(async () => expect(await store.count(OURS)).toBeLessThanOrEqual(4));
});
