import { rebuild } from 'ferrybox/relay';
import { emptyDatabase, onServer, outboxDatabase, uniqueName } from '../support/database.js';
import { defer } from '../support/cleanup.js';
import { receiver } from '../support/http.js';
import { keepWriting } from '../support/load.js';
import { cli, folder, relayProcess } from '../support/processes.js';
import { expectTally, Noted, tally, tallyModule } from '../support/projection.js';
import { register, runRelay } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { eventually, gate, range, sleep } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const applied = (store) =>
  store.value('select coalesce(sum(count), 0)::int from tally').catch(() => 0);
const rebuildCommand = (config, ...args) =>
  cli(['rebuild', ...args], { cwd: folder({ 'ferrybox.config.mjs': config }) });

test('a counter and its follow-ups stay right through kill -9, cut connections and resets', async () => {
  const store = await outboxDatabase();
  const [toSource, toStore] = [await proxyTo(db.url), await proxyTo(store.url)];
  const config = tallyModule(toSource, {
    url: toStore.url,
    batchSize: 20,
    followUps: 'history',
    backoff: { initialMs: 10, maxMs: 100 },
  });
  await db.appendSeries(2000, `'k' || n % 40`);

  for (const round of range(4)) {
    const relay = await relayProcess(config);
    await eventually(async () => expect(await applied(store)).toBeGreaterThan(round * 400 - 200));
    (round % 2 ? toSource : toStore).cut();
    await db.rows('update outbox.deliveries set processed = false where event_seq % 3 = 0');
    await eventually(async () => expect(await applied(store)).toBeGreaterThan(round * 400));
    if (round < 4) relay.kill('SIGKILL');
  }
  await db.drained();
  await expectTally(db, store);
  expect(await store.count('outbox.events')).toBe(2000);
}, 120_000);

describe('ferrybox rebuild', () => {
  test('empties and replays under live writes, survives kill -9, and sets off no side effect', async () => {
    const hook = await receiver();
    const config = tallyModule(
      db,
      { batchSize: 20, followUps: 'history' },
      {
        mail: {
          sink: 'webhook',
          url: hook.url,
          sideEffect: true,
          types: ['noted'],
          from: 'beginning',
        },
      },
    );
    await db.appendSeries(600, `'k' || n % 40`);
    // Spreads the deliveries over several of a replay's steps.
    await db.rows(`alter table outbox.events alter seq restart with 50000`);
    await db.appendSeries(600, `'k' || n % 40`);
    let relay = await relayProcess(config);
    await eventually(async () =>
      expect(await db.count('outbox.deliveries where processed')).toBe(2400),
    );
    await db.rows(`update tally set count = -1; insert into tally values ('stray', 1, '{}')`);

    // The replay cannot get past a locked row, which is where its relay is killed.
    const lock = await db.begin();
    await lock.query(
      `select from outbox.deliveries where event_seq = 50100 and destination = 'main' for update`,
    );
    const command = rebuildCommand(config, 'main');
    await eventually(async () =>
      expect(await db.value('select reset_seq from outbox.stores')).toBe('50099'),
    );
    await command.printed("Marking the projection's events for replay");
    const load = keepWriting(db, { writers: 1, pauseMs: 50 });
    expect(await db.count('tally')).toBe(0);
    relay.kill('SIGKILL');
    await lock.query('commit');

    relay = await relayProcess(config);
    await eventually(async () => expect(await applied(db)).toBeGreaterThan(100));
    await load.stop();
    // A mail in flight at a kill may be repeated, which is not what this is about.
    const mails = () => new Set(hook.requests.map(({ event }) => event.causationid)).size;
    relay.kill('SIGKILL');
    await relayProcess(config);

    expect(await command.exited).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/Replayed \d[^]*Rebuilt from (1,2\d\d) of \1 events/),
    });
    await db.drained();
    await expectTally(db);
    const events = await db.count(`outbox.events where type = 'test'`);
    expect([await db.count(`outbox.events where type = 'noted'`), mails()]).toEqual([
      events,
      events,
    ]);
    expect(
      hook.requests.filter(({ event }) => event.id === hook.requests[0].event.id),
    ).toHaveLength(1);
  }, 120_000);

  test('does not let a batch that was read before it overtake the replay', async () => {
    const [inHandler, answer] = [gate(), gate()];
    const options = {
      database: db.url,
      destinations: {
        main: tally(
          { batchSize: 1 },
          ({ keyVersion }) => keyVersion === 3 && (inHandler.open(), answer.opened),
        ),
      },
    };
    await register(db, options.destinations);
    await db.appendSeries(8, `'a'`);
    await runRelay(db, options.destinations);
    await inHandler.opened;

    const progress = rebuild(options as any, 'main');
    await progress.next();
    answer.open();
    for await (const { state } of progress) expect(state).not.toBe('failed');
    await expectTally(db);
  });

  test('empties a projection that has nothing to replay, and leaves skipped events skipped', async () => {
    const config = tallyModule(db);
    await register(db, { main: tally() });
    await db.append('a');
    await db.rows(
      `update outbox.deliveries set processed = true; ${tally().create}; insert into tally values ('stray')`,
    );
    expect(await rebuildCommand(config, 'main', '--no-wait').exited).toMatchObject({ code: 0 });
    await relayProcess(config);
    await eventually(async () =>
      expect(await db.value('select reset_seq from outbox.stores')).toBeNull(),
    );
    expect([
      await db.count('tally'),
      await db.count('outbox.deliveries where not processed'),
    ]).toEqual([0, 0]);
  });

  test('says why it cannot begin, and exits with 1 when events fail', async () => {
    const config = tallyModule(db, { maxAttempts: 1 });
    await relayProcess(config);
    await db.appendSeries(6, `'k' || n % 2`);
    await db.drained();
    await db.rows(
      `create table refers (key text references tally); alter table tally add check (key <> 'k0') not valid`,
    );

    const command = rebuildCommand(config, 'main');
    await command.printed('cannot truncate a table referenced in a foreign key');
    await db.rows('drop table refers');
    expect(await command.exited).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/The rebuild stopped at 3 of 6 events.*violates check/),
    });
  });

  test('waits for a long reader without keeping other readers out', async () => {
    const config = tallyModule(db);
    await relayProcess(config);
    await db.append('a');
    await db.drained();
    const reader = await db.begin();
    await reader.query('select from tally');

    const command = rebuildCommand(config, 'main');
    await command.printed('A transaction is using');
    const other = await db.session();
    await other.query('set lock_timeout = 3000');
    for (const look of range(20))
      expect([
        look,
        (await sleep(50).then(() => other.query('select from tally'))).rowCount,
      ]).toEqual([look, 1]);
    await reader.query('commit');
    expect(await command.exited).toMatchObject({ code: 0 });
  });

  test('refuses what is no projection, or is not registered', async () => {
    const config = tallyModule(db, {}, { log: { sink: 'postgres', url: db.url, table: 'log' } });
    for (const [name, stderr] of [
      ['log', /"log" is not a projection. .*there are: main/],
      ['main', /Run "ferrybox migrate"/],
    ] as any)
      expect(await rebuildCommand(config, name).exited).toMatchObject({
        code: 2,
        stderr: expect.stringMatching(stderr),
      });
  });
});

test('a projection whose url changes in a rolling deploy ends up whole in the new database', async () => {
  const [before, after] = [await emptyDatabase(), await emptyDatabase()];
  const old = await runRelay(db, { main: tally({ url: before.url }) }, { leaseMs: 1000 });
  await db.append('a');
  await db.drained();
  const load = keepWriting(db);
  await runRelay(db, { main: tally({ url: after.url }) }, { leaseMs: 1000 });
  await eventually(async () =>
    expect(
      await db.count(`outbox.deliveries where last_error like '%moved this destination%'`),
    ).toBeGreaterThan(0),
  );
  await load.stop();
  await old.stop();
  await db.drained();
  await expectTally(db, after);
});

describe("a projection's database that is restored from a backup", () => {
  /** Copies a database, and returns the function that puts the copy in its place. */
  async function backUp({ name }) {
    const copy = uniqueName();
    defer(() => onServer(`drop database if exists ${copy}`));
    await onServer(`alter database ${name} allow_connections false`);
    await onServer(
      `select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = '${name}'`,
    );
    await onServer(`create database ${copy} template ${name}`);
    await onServer(`alter database ${name} allow_connections true`);
    return async () => {
      await onServer(`drop database ${name} with (force)`);
      await onServer(`alter database ${copy} rename to ${name}`);
    };
  }

  test('while live events keep coming is noticed before a newer one is applied, and catches up in order', async () => {
    const store = await emptyDatabase();
    const seen = [];
    const main = tally({ url: store.url }, async ({ key, keyVersion }, { query }) => {
      const [{ count }] = await query('select count from tally where key = $1', [key]);
      seen.push({ key, keyVersion, count });
    });
    await Promise.all(range(2).map(() => runRelay(db, { main })));
    await db.append('before the backup');
    await db.drained();
    const load = keepWriting(db);
    await eventually(() => expect(seen.length).toBeGreaterThan(100));
    const restore = await backUp(store);
    const atBackup = seen.length;
    await eventually(() => expect(seen.length).toBeGreaterThan(atBackup + 300));

    await restore();
    const atRestore = seen.length;
    await eventually(() => expect(seen.length).toBeGreaterThan(atRestore + 400));
    await load.stop();
    await db.drained();
    await expectTally(db, store);
    expect(seen.filter(({ keyVersion, count }) => keyVersion !== count)).toEqual([]);
    expect(seen.filter(({ key }) => key === 'before the backup')).toHaveLength(1);
  });

  test('appends the follow-ups that it lost again, with the same ids', async () => {
    const store = await outboxDatabase();
    await runRelay(db, {
      main: tally({ url: store.url }, (_, { append }) => append(Noted.create({}))),
    });
    await db.append('a');
    await db.drained();
    const restore = await backUp(store);
    await db.appendSeries(5);
    await db.drained();
    const ids = await store.column('select id from outbox.events');

    await restore();
    await db.append('a');
    await eventually(async () => expect(await store.count('outbox.events')).toBe(7));
    expect(await store.count('outbox.events where id = any ($1)', [ids])).toBe(6);
  });

  test('just after a commit that the source has not heard of does not lose that batch', async () => {
    const store = await emptyDatabase();
    await runRelay(db, { main: tally({ url: store.url }) });
    await db.append('a');
    await db.drained();
    const restore = await backUp(store);

    const lock = await db.begin();
    await lock.query('select from outbox.stores for update');
    await db.append('a');
    await eventually(async () => expect(await applied(store)).toBe(2));
    await restore();
    await lock.query('commit');
    await db.drained();
    await eventually(() => expectTally(db, store));
  });
});
