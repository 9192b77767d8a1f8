import { defineHandler, Refusal } from 'ferrybox';
import { Admin } from 'ferrybox/admin';
import { rebuild } from 'ferrybox/relay';
import { openStore } from '../../libs/store/src/session.js';
import { runBackfills } from '../../libs/store/src/destinations/backfill.js';
import { administered, adminOf, auditOf, confirmAll } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { keepWriting } from '../support/load.js';
import { expectTally, tally, Test } from '../support/projection.js';
import { QUICK_BACKOFF, recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

const RENAME = { destination: 'old', to: 'new' };

test('a paused destination is given deliveries and sends none, until it is resumed', async () => {
  const [main, other] = [recorder(), recorder()];
  const destinations = { main: { sink: main }, other: { sink: other } };
  const { db, admin } = await administered(destinations);
  await runRelay(db, destinations);
  await db.append('k');
  await db.drained();

  expect(await admin.pause({ destination: 'main', dryRun: true })).toMatchObject({ changed: true });
  expect(await admin.pause({ destination: 'main' })).toMatchObject({ changed: true });
  for (let round = 0; round < 5; round++) {
    await db.append('k');
    await db.drained('other');
  }
  expect(main.labels()).toEqual(['k@1']);
  expect(await admin.pause({ destination: 'main' })).toMatchObject({ changed: false, owed: 5 });

  await db.rows((await admin.resume({ destination: 'main', dryRun: true })).sql);
  await db.drained();
  expect(main.firstArrivals('k')).toEqual(range(6));
});

describe('a rename', () => {
  test('under writers and a running relay loses nothing, and keeps order and failures', async () => {
    const sink = recorder({
      before: ({ key }) => key === 'bad' && Promise.reject(new Refusal('no')),
    });
    const { db, admin } = await administered({ old: { sink } });
    await runRelay(db, { old: { sink } });
    await db.appendSeries(2, `'bad'`);
    const load = keepWriting(db);
    await eventually(() => expect(sink.received.length).toBeGreaterThan(50));
    const slow = await db.begin();
    await slow.query(`select outbox.append('test', 'slow', '{}')`);

    const waiting = gate();
    const renamed = admin.renameDestination(RENAME, { onWait: waiting.open });
    expect(await waiting.opened).toMatch(/^Waiting for older transactions to end: pid/);
    await runRelay(db, { new: { sink } });
    await slow.query('commit');
    await renamed;
    await load.stop();

    await eventually(async () =>
      expect(await admin.status()).toMatchObject([
        { destination: 'new', owed: 2, failed: 1, held: 1 },
      ]),
    );
    expect(load.errors).toEqual([]);
    expect(await db.count(`outbox.deliveries where destination <> 'new'`)).toBe(0);
    const keys = await db.rows(`select key, version::int from outbox.keys where key <> 'bad'`);
    for (const { key, version } of keys) expect(sink.firstArrivals(key)).toEqual(range(version));
    await expect(register(db, { old: { sink } })).rejects.toThrow('was renamed to "new"');
  });

  test('repeats no side effect, and keeps the idempotency key of one that erred', async () => {
    const keys = [];
    let down = true;
    const handler = defineHandler(Test, ({ key }, { idempotencyKey }) => {
      keys.push(`${key} ${idempotencyKey}`);
      if (down && key === 'k2') throw new Error('down');
    });
    const mail = {
      sink: 'handler',
      handlers: [handler],
      types: ['test'],
      sideEffect: true,
      from: 'now',
      backoff: QUICK_BACKOFF,
    };
    const { db, admin } = await administered({ old: mail });
    const relay = await runRelay(db, { old: mail });
    await db.appendSeries(2);
    await eventually(() => expect(new Set(keys).size).toBe(2));
    await relay.stop();

    await admin.renameDestination(RENAME);
    await admin.redrive({ all: true });
    down = false;
    await runRelay(db, { new: mail });
    await db.drained();
    expect(new Set(keys).size).toBe(2);
    expect(keys.filter((key) => key.startsWith('k1'))).toHaveLength(1);
  });

  test('leaves a projection knowing what it has applied', async () => {
    const { db, admin } = await administered({ old: tally() });
    const relay = await runRelay(db, { old: tally() });
    await db.appendSeries(4, `'k'`);
    await db.drained();
    await relay.stop();

    await admin.renameDestination(RENAME);
    await admin.redrive({ all: true });
    await db.append('k');
    await runRelay(db, { new: tally() });
    await db.drained();
    await expectTally(db);
  });

  test('that was interrupted says so, and is finished by running it again', async () => {
    const { db, admin } = await administered({ old: { sink: recorder() } });
    await db.appendSeries(600);
    await confirmAll(db);
    const stop = new AbortController();
    await expect(
      admin.renameDestination(RENAME, { signal: stop.signal, onProgress: () => stop.abort() }),
    ).rejects.toThrow();

    expect((await admin.status())[0].reason).toContain('run it again');
    expect(await admin.prune({ olderThan: '0s' })).toMatchObject({ pruned: 0 });
    await expect(admin.renameDestination({ ...RENAME, to: 'third' })).rejects.toThrow(
      'Run "ferrybox destinations rename old new" first',
    );
    await admin.renameDestination(RENAME);
    expect(await db.count(`outbox.deliveries where destination = 'new' and processed`)).toBe(600);
  });

  test('and a rebuild each wait for the other', async () => {
    const { db, admin } = await administered({ old: tally() });
    await db.append('k');
    const ask = (name) => rebuild({ database: db.url, destinations: { [name]: tally() } }, name);
    await db.rows(`select outbox.begin_retiring('old', 'new')`);
    for (const name of ['old', 'new'])
      await expect(ask(name).next()).rejects.toThrow('is being renamed');
    await admin.renameDestination(RENAME);

    for await (const { state } of ask('new')) if (state === 'waiting') break;
    await expect(
      admin.renameDestination({ destination: 'new', to: 'third' }),
    ).rejects.toMatchObject({
      code: 'destination_busy',
      message: expect.stringContaining('is being rebuilt'),
    });
  });

  test('is refused a name that is taken or not allowed', async () => {
    const { admin } = await administered({ old: { sink: recorder() }, new: { sink: recorder() } });
    await expect(admin.renameDestination(RENAME)).rejects.toThrow('is registered already');
    await expect(admin.renameDestination({ ...RENAME, to: 'old' })).rejects.toThrow('already');
    await expect(admin.renameDestination({ ...RENAME, to: "a'b" })).rejects.toThrow('1 to 63');
  });
});

test('a destination is removed only once it has left the configuration and the relays', async () => {
  const destinations = { main: { sink: recorder() }, legacy: { sink: recorder() } };
  const { db, admin: configured } = await administered(destinations);
  const [admin, request] = [adminOf(db), { destination: 'legacy' }];
  await expect(configured.removeDestination(request)).rejects.toThrow('still in the configuration');
  const relay = await runRelay(db, destinations);
  await db.append('sent');
  await db.drained();
  await eventually(async () => expect((await admin.status())[0].relays).toBe(1));
  await expect(admin.removeDestination(request)).rejects.toThrow("a running relay's");
  await relay.stop();
  await db.append('owed');

  const counts = { deliveries: 2, owed: 1 };
  expect(await admin.removeDestination({ ...request, dryRun: true })).toMatchObject(counts);
  expect(await admin.removeDestination(request)).toMatchObject(counts);
  await db.append('later');
  expect(await db.column('select destination from outbox.deliveries')).toEqual(
    Array(3).fill('main'),
  );
  expect(await auditOf(db)).toMatchObject([{ action: 'remove', destination: 'legacy', count: 2 }]);
});

test('verification gives a store the name that its destination first had', async () => {
  const names = new Set();
  const list = async (_, { firstName }) => (names.add(firstName), { rows: [], next: null });
  const main = { sink: recorder({ keeps: 'log', reader: { compare: async () => [], list } }) };
  const { db, admin } = await administered({ first: main });
  await admin.renameDestination({ destination: 'first', to: 'second' });
  const renamed = new Admin({ database: db.url, destinations: { second: main } });
  await renamed.verify({ destination: 'second' }).finally(() => renamed.close());
  expect([...names]).toEqual(['first']);
});

test('a backfill waits for an unfinished rename, and leaves the history lock alone meanwhile', async () => {
  const sink = recorder();
  const { db, admin } = await administered({ old: { sink } });
  await db.rows(`insert into outbox.backfills (destination, types, except_types, occurred_from, live_seqs, last_seq)
    values ('old', '{*}', '{}', '-infinity', '{}', 0);
    select outbox.begin_retiring('old', 'next')`);
  await db.append('a');
  const holder = await db.begin();
  await holder.query('select outbox.lock_history()');

  // Whatever asks for the lock is still waiting for it when the deadline comes.
  const signal = AbortSignal.timeout(200);
  const source = openStore({ database: db.url, schema: 'outbox' });
  defer(() => source.close());
  expect(await runBackfills(source, 'next', { signal })).toBe(false);

  await holder.query('commit');
  await runRelay(db, { next: { sink } });
  await admin.renameDestination({ destination: 'old', to: 'next' });
  await db.drained();
  expect(sink.labels()).toEqual(['a@1']);
});
