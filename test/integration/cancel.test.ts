import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { defineEvent, defineHandler, Outbox, transaction } from 'ferrybox';
import { deliverAll } from 'ferrybox/testing';
import { z } from 'zod';
import { adminOf, auditOf } from '../support/admin.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { QUICK_BACKOFF, recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range, sleep } from '../support/wait.js';

const Reminder = defineEvent({ type: 'test', schema: z.object({ n: z.int() }) });
const outbox = new Outbox();
const inDays = (days) => new Date(Date.now() + days * 86_400_000);

let db;
beforeEach(async () => (db = await outboxDatabase()));

const schedule = (n, deliverAt, cancelKey = `r/${n}`, options = {}) =>
  transaction(db.pool, (trx) =>
    outbox.append(trx, Reminder.create({ n }, { deliverAt, cancelKey, ...options })),
  );
const cancel = (key) => transaction(db.pool, (trx) => outbox.cancel(trx, key));
const states = () =>
  db.column('select state from outbox.event_deliveries order by event_seq, destination');
const numbers = ({ received }) => received.map(({ payloadJson }) => JSON.parse(payloadJson).n);

test('a cancel commits with its transaction, counts events, and leaves other keys alone', async () => {
  await register(db, { a: { sink: recorder() }, b: { sink: recorder() } });
  await schedule(1, inDays(1), 'shared');
  await db.rows(
    `select outbox.append('test', null, '{}', deliver_at => now() + '2 days', cancel_key => 'shared')`,
  );
  await schedule(3, inDays(1));

  const undone = await db.begin();
  expect(await outbox.cancel(undone, 'shared')).toBe(2);
  await undone.query('rollback');
  expect(await states()).toEqual(Array(6).fill('scheduled'));

  expect([await cancel('shared'), await cancel('shared'), await cancel('none')]).toEqual([2, 0, 0]);
  expect(await states()).toEqual([...Array(4).fill('cancelled'), 'scheduled', 'scheduled']);
  expect(await db.count('outbox.deliveries where skipped_at is not null')).toBe(0);
  expect(await db.column('select scheduled::int from outbox.status')).toEqual([1, 1]);
  expect(await auditOf(db)).toEqual([]);
});

test('a key can be cancelled and scheduled again in one transaction', async () => {
  await register(db, { main: { sink: recorder() } });
  await transaction(db.pool, async (trx) => {
    const options = { deliverAt: inDays(1), cancelKey: 'r' };
    await outbox.append(trx, [Reminder.create({ n: 1 }), Reminder.create({ n: 2 })], options);
    expect(await outbox.cancel(trx, 'r')).toBe(2);
    await outbox.append(trx, Reminder.create({ n: 3 }), options);
  });
  expect(await states()).toEqual(['cancelled', 'cancelled', 'scheduled']);
});

test('nothing revives a cancelled event: no reset, repeat, send, new destination or repair', async () => {
  const log = { sink: 'postgres', url: db.url, table: 'log' };
  const sink = recorder();
  const destinations = { log, main: { sink } };
  await register(db, destinations);
  const id = await schedule(1, inDays(-1));
  await db.rows(`update outbox.deliveries set processed = true where destination = 'main'`);
  expect(await cancel('r/1')).toBe(1);
  await schedule(1, inDays(-1), 'r/1', { id });
  await schedule(2, inDays(-1));

  const late = recorder();
  const all = { ...destinations, late: { sink: late, from: 'beginning' } };
  await runRelay(db, all);
  await db.drained();
  const admin = adminOf(db, all);
  const first = { filter: { seq: '1' } };
  for (const dryRun of [true, false]) {
    expect(await admin.redrive({ ...first, dryRun })).toMatchObject({ changed: 0, spared: 2 });
    const send = { filter: { seq: '1', destination: 'late' }, dryRun };
    expect(await admin.send(send)).toMatchObject({ added: 0 });
  }
  await db.rows(`begin; set local outbox.force = 'main';
    update outbox.deliveries set processed = false where event_seq = 1; commit`);
  expect(await admin.verify({ destination: 'log', repair: true })).toMatchObject({
    checked: 1,
    missing: 0,
    unverified: 0,
  });
  await db.drained();
  expect([numbers(sink), numbers(late), await db.count('log')]).toEqual([[2], [2], 1]);
  expect((await admin.events({ state: 'cancelled' })).events).toMatchObject([
    { id, deliveries: Array(2).fill({ skippedAt: null, cancelledAt: expect.any(String) }) },
  ]);
});

test('once any destination has been called, a cancel is too late for all of them', async () => {
  const answer = gate();
  const [quick, paused] = [recorder({ before: () => answer.opened }), recorder()];
  const destinations = { quick: { sink: quick }, paused: { sink: paused } };
  await runRelay(db, destinations);
  const admin = adminOf(db, destinations);
  await admin.pause({ destination: 'paused' });
  await schedule(1, new Date());
  await eventually(() => expect(quick.calls).toHaveLength(1));

  expect(await cancel('r/1')).toBe(0);
  answer.open();
  await admin.resume({ destination: 'paused' });
  await db.drained();
  expect([numbers(quick), numbers(paused)]).toEqual([[1], [1]]);
});

test.each([
  ['commit', [2]],
  ['rollback', [2, 1]],
])('an event that comes due under an open cancel waits for its %s, alone', async (end, sent) => {
  const sink = recorder();
  await register(db, { main: { sink } });
  await schedule(1, new Date());
  await schedule(2, new Date());
  const open = await db.begin();
  expect(await outbox.cancel(open, 'r/1')).toBe(1);

  await runRelay(db, { main: { sink } });
  await db.append('live', { n: 0 });
  await eventually(() => expect(numbers(sink).sort()).toEqual([0, 2]));
  await open.query(end);
  await db.drained();
  expect(numbers(sink).filter(Boolean)).toEqual(sent);
});

test('hundreds of events under an open cancel do not hide a later one', async () => {
  const sink = recorder({ batchSize: 1 });
  await register(db, { main: { sink } });
  await db.rows(
    `select outbox.append('test', null, '{}', deliver_at => now(), cancel_key => 'many') from generate_series(1, 200)`,
  );
  await schedule(1, new Date());
  const open = await db.begin();
  await outbox.cancel(open, 'many');
  await runRelay(db, { main: { sink } });
  await eventually(() => expect(numbers(sink)).toEqual([1]));
  await open.query('rollback');
  await db.drained();
  expect(sink.received).toHaveLength(201);
});

test("a cancel does not wait for an operator's lock, and the relay finishes its work", async () => {
  const sink = recorder();
  await register(db, { main: { sink } });
  await schedule(1, inDays(-1));
  const operator = await db.begin();
  await operator.query('update outbox.deliveries set processed = false');
  expect(await cancel('r/1')).toBe(1);
  await operator.query('commit');

  await runRelay(db, { main: { sink } });
  await db.drained();
  expect([await states(), sink.calls]).toEqual([['cancelled'], []]);
});

test('in a race, each event reaches every destination or none, as its cancel was told', async () => {
  const sinks = [recorder(), recorder({ batchSize: 1, concurrency: 4 })];
  const destinations = {
    a: { sink: sinks[0] },
    b: { sink: sinks[1], sideEffect: true, types: ['test'], from: 'now', backoff: QUICK_BACKOFF },
  };
  await register(db, destinations);
  await Promise.all(range(2).map(() => runRelay(db, destinations)));
  const missed = [];
  await Promise.all(
    range(4, 0).map(async (writer) => {
      // Each writer homes in on the moment at which the relay gets there first.
      for (let [n, waitMs] = [writer, 0]; n < 160; n += 4) {
        await schedule(n, new Date());
        await sleep(waitMs);
        const caught = await cancel(`r/${n}`);
        if (!caught) missed.push(n);
        waitMs = caught ? 1 + waitMs * 1.5 : waitMs / 2;
      }
    }),
  );
  await db.drained();
  expect(missed.length).toBeGreaterThan(0);
  for (const sink of sinks) expect(numbers(sink).sort()).toEqual(missed.sort());
});

test('an export keeps the key and the cancellation, whatever its hook returns', async () => {
  await schedule(1, inDays(1));
  await schedule(2, inDays(1));
  await cancel('r/1');
  const output = new PassThrough();
  const redact = (event) => ({ ...event, cancelledAt: undefined });
  const [file] = await Promise.all([text(output), adminOf(db).export({ output, redact })]);

  db = await emptyDatabase();
  const destinations = { main: { sink: recorder() } };
  await register(db, destinations);
  await adminOf(db, destinations).load({ input: [file] });
  expect(await states()).toEqual(['scheduled']);
  expect([await cancel('r/1'), await cancel('r/2')]).toEqual([0, 1]);
});

test('deliverAll() goes through the times up to `until`, so an early handler can cancel a later event', async () => {
  const seen = [];
  const remind = defineHandler(Reminder, async ({ payload: { n } }) => {
    seen.push(n);
    if (n === 1) await cancel('r/2');
  });
  const destinations = { main: { sink: 'handler' as const, handlers: [remind] } };
  for (const n of [9, 3, 2, 1]) await schedule(n, inDays(n));
  await deliverAll({ database: db.url, destinations });
  expect(seen).toEqual([]);
  await deliverAll({ database: db.url, destinations }, { until: inDays(5) });
  expect(seen).toEqual([1, 3]);
  expect(await states()).toEqual(['scheduled', 'delivered', 'cancelled', 'delivered']);
});

test('bad input names the cause', async () => {
  expect(() => Reminder.create({ n: 1 }, { cancelKey: 'r' })).toThrow('cancelKey needs deliverAt');
  for (const cancelKey of ['', 'é'.repeat(513), 'a\0', 42 as any]) {
    const create = () => Reminder.create({ n: 1 }, { deliverAt: new Date(), cancelKey });
    expect(create).toThrow('cancelKey must be a string of 1 to 1024 bytes');
    await expect(cancel(cancelKey)).rejects.toMatchObject({ code: 'invalid_request' });
  }
  await expect(outbox.cancel(db.pool, 'r')).rejects.toMatchObject({ code: 'not_in_transaction' });
  for (const [given, cause] of [
    [`cancel_key => 'r'`, 'cancel_key needs deliver_at'],
    [`cancel_key => '', deliver_at => now()`, 'cancel_key must be 1 to 1024 bytes'],
  ])
    await expect(db.rows(`select outbox.append('test', null, '{}', ${given})`)).rejects.toThrow(
      cause,
    );
  expect(await db.count('outbox.events')).toBe(0);
});
