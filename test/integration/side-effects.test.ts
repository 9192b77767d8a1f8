import { defineEvent, defineHandler, Outbox, Refusal, RetryLater, transaction } from 'ferrybox';
import { OutboxHealth } from 'ferrybox/nest';
import { z } from 'zod';
import { derivedId } from '../../libs/core/src/derived-id.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { PACKAGE_URL, relayProcess, ZOD_URL } from '../support/processes.js';
import { QUICK_BACKOFF, recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

const RESET = 'update outbox.deliveries set processed = false';
const Test = defineEvent({ type: 'test', schema: z.any() });

let db;
beforeEach(async () => (db = await outboxDatabase()));

const mail = (handle, options = {}) => ({
  sink: 'handler',
  handlers: [defineHandler(Test, handle)],
  sideEffect: true,
  from: 'beginning',
  backoff: QUICK_BACKOFF,
  ...options,
});
const deliveries = (rows) =>
  eventually(async () => expect(await db.deliveries()).toMatchObject(rows));

describe('the idempotency key', () => {
  test('stays through retries and forced resets, and differs by event and by destination', async () => {
    const calls = [];
    const handle = ({ key }, { destination, idempotencyKey, attempt }) => {
      calls.push({ what: `${destination} ${key}`, idempotencyKey, attempt });
      if (attempt < 3) throw new Error('not yet');
    };
    await runRelay(db, { main: mail(handle), other: mail(handle) });
    await db.appendSeries(2);
    await db.drained();
    await db.rows(`begin; set local outbox.force = 'main'; ${RESET}; commit`);
    await db.drained();

    const first = calls.filter(({ what }) => what === 'main k1');
    expect(first.map(({ attempt }) => attempt)).toEqual([1, 2, 3, 1, 2, 3]);
    expect(new Set(first.map(({ idempotencyKey }) => idempotencyKey)).size).toBe(1);
    expect(new Set(calls.map(({ idempotencyKey }) => idempotencyKey)).size).toBe(4);
  });

  test('is the same when a crash repeats the call', async () => {
    const config = (then) => `
      import { defineEvent, defineHandler } from '${PACKAGE_URL}';
      import { z } from '${ZOD_URL}';
      const send = defineHandler(defineEvent({ type: 'test', schema: z.any() }), (_, { idempotencyKey }) => {
        console.error(idempotencyKey);
        return ${then};
      });
      export default { database: '${db.url}', leaseMs: 1000, destinations: {
        main: { sink: 'handler', handlers: [send], sideEffect: true, from: 'beginning' } } };`;
    const id = await db.append('a');
    const doomed = await relayProcess(config('new Promise(() => {})'));
    await doomed.printed(derivedId(id, 'main'));
    doomed.kill('SIGKILL');
    await (await relayProcess(config('true'))).printed(derivedId(id, 'main'));
    await db.drained();
  });

  test('is a version 5 UUID, as in the example of RFC 9562', () => {
    expect(derivedId('6ba7b810-9dad-11d1-80b4-00c04fd430c8', 'www.example.com')).toBe(
      '2ed6657d-e927-568b-95e1-2665a8aea6a2',
    );
  });
});

test.each([
  ['is not repeated', '', 1],
  ['is repeated if that was a forced reset', `set local outbox.force = 'main';`, 2],
])('a call whose row was locked until its relay died %s', async (_, force, calls) => {
  const answer = gate();
  const hook = await receiver(() => answer.opened.then(() => 204));
  const main = { sink: 'webhook', url: hook.url, sideEffect: true, types: ['test'], from: 'now' };
  const config = { database: db.url, leaseMs: 1000, destinations: { main } };
  const doomed = await relayProcess(config);
  await db.append('a');
  await eventually(() => expect(hook.requests).toHaveLength(1));
  const operator = await db.begin();
  await operator.query(`${force} ${RESET}`);
  answer.open();
  await eventually(async () => expect(await db.count('outbox.parked_confirmations')).toBe(1));
  doomed.kill('SIGKILL');
  await doomed.exited;
  await operator.query('commit');

  await relayProcess(config);
  await db.drained();
  expect([hook.requests.length, await db.count('outbox.parked_confirmations')]).toEqual([calls, 0]);
});

test('RetryLater delays its own key for as long as it asks, and a reset ends the wait', async () => {
  const [sent, DAY] = [[], 86_400_000];
  let later = true;
  await runRelay(db, {
    main: mail(({ key }) =>
      key === 'a' && later ? Promise.reject(new RetryLater(DAY, 'quota')) : sent.push(key),
    ),
  });
  for (const key of ['a', 'a', 'b']) await db.append(key);
  await deliveries([{ last_error: 'quota', failed_at: null }, { held: true }, { processed: true }]);
  expect(
    await db.count(`outbox.deliveries where retry_at - now() between '23 hours' and '24 hours'`),
  ).toBe(1);

  later = false;
  await db.rows(RESET);
  await db.drained();
  expect(sent).toEqual(['b', 'a', 'a']);
});

test('a call is aborted at timeoutMs, fails at maxAttempts, and its key goes on if onFailure says so', async () => {
  const reasons = [];
  const handle = ({ keyVersion }, { signal }) => {
    if (keyVersion === 2) throw new Refusal('no such address');
    if (keyVersion === 1)
      return new Promise(() =>
        signal.addEventListener('abort', () => reasons.push(signal.reason.message)),
      );
  };
  await runRelay(db, {
    main: mail(handle, { timeoutMs: 50, maxAttempts: 2, onFailure: 'continue' }),
  });
  await db.appendSeries(3, `'a'`);
  await deliveries([
    { attempts: 2, failed_at: expect.anything() },
    { attempts: 1, failed_at: expect.anything(), last_error: 'no such address' },
    { processed: true },
  ]);
  expect(reasons).toEqual(Array(2).fill('The destination did not answer within 50 ms'));
});

describe('a rate limit', () => {
  test('holds for all relays together, and slows no other destination', async () => {
    const [hook, free] = [await receiver(), recorder()];
    const destinations = (path) => ({
      main: { sink: 'webhook', url: hook.url + path, rateLimit: { events: 20 } },
      free: { sink: free },
    });
    for (const path of ['/1', '/2']) await runRelay(db, destinations(path), { leaseMs: 2000 });
    await eventually(async () => {
      await db.append(null);
      expect(
        await db.count(
          `(select distinct lease from outbox.lanes where destination = 'main' and lease is not null) l`,
        ),
      ).toBe(2);
    });
    await db.drained();

    hook.requests.length = 0;
    const startedAt = performance.now();
    await db.appendSeries(60);
    await db.drained('free');
    expect(hook.requests.length).toBeLessThan(60);
    await db.drained();
    expect(new Set(hook.requests.map(({ path }) => path)).size).toBe(2);
    // A slow machine can only make a call later. The slack is for timers, which round down.
    expect(hook.requests.filter(({ at }, index) => at - startedAt < index * 50 - 5)).toEqual([]);
  });

  test('caps batches, outlives a restart, does not hold up a stop, and can be loosened', async () => {
    const sink = recorder();
    const destinations = { main: { sink, rateLimit: { events: 30, perMs: 3_600_000 } } };
    await db.appendSeries(10);
    for (const run of range(2)) {
      const relay = await runRelay(db, destinations, { shutdownTimeoutMs: 30_000 });
      await eventually(async () => expect(await db.count('outbox.leases')).toBe(1));
      await eventually(async () =>
        expect([run, await db.count('outbox.deliveries where processed')]).toEqual([run, 3]),
      );
      await relay.stop();
      expect(relay.logs.filter(({ level }) => level === 'warn')).toEqual([]);
    }
    expect(sink.calls.map((call) => call.length)).toEqual([3]);

    await runRelay(db, { main: { sink, rateLimit: { events: 1000 } } });
    await db.drained();
  });
});

describe('deliverAt', () => {
  const append = (events, options?) =>
    transaction(db.pool, (client) => new Outbox().append(client, events, options));
  const inMs = (ms) => new Date(Date.now() + ms);

  test('keeps events until then, and they go at full concurrency', async () => {
    const [times, together] = [[], gate()];
    await runRelay(db, { main: mail(() => (times.push(Date.now()), together.opened)) });
    const deliverAt = inMs(700);
    await append(
      range(7).map(() => Test.create({})),
      { deliverAt },
    );
    await append(Test.create({}, { deliverAt }));

    await eventually(() => expect(times).toHaveLength(8));
    together.open();
    await db.drained();
    expect(Math.min(...times)).toBeGreaterThanOrEqual(deliverAt.getTime());
  });

  test('holds through a reset and for a destination that comes later, is no lag, and a skip cancels it', async () => {
    const [first, late] = [recorder(), recorder()];
    await register(db, { main: { sink: first } });
    await append(Test.create('tomorrow', { deliverAt: inMs(86_400_000) }));
    await append(Test.create('past', { deliverAt: inMs(-86_400_000) }));
    await db.rows(RESET);
    await runRelay(db, { main: { sink: first }, late: { sink: late } });
    await eventually(async () =>
      expect(await db.count('outbox.deliveries where processed')).toBe(2),
    );

    const health = new OutboxHealth({ database: db.url });
    defer(() => health.onApplicationShutdown());
    expect(await health.lag('main', { maxSeconds: 0 }, 'lag')).toEqual({
      lag: { status: 'up', owed: 0, seconds: 0 },
    });

    await db.rows('update outbox.deliveries set processed = true');
    await db.drained();
    expect([...first.received, ...late.received].map(({ payloadJson }) => payloadJson)).toEqual([
      '"past"',
      '"past"',
    ]);
  });

  test('is refused with a key, or if it is no time', async () => {
    const Keyed = defineEvent({ type: 'test', schema: z.any(), key: () => 'a' });
    expect(() => Keyed.create({}, { deliverAt: inMs(1) })).toThrow(
      /deliverAt would hold up .* no key/,
    );
    expect(() => Test.create({}, { deliverAt: new Date(NaN) })).toThrow(/deliverAt must be a Date/);
    await expect(
      db.rows(`select outbox.append('test', 'a', '{}', deliver_at => now())`),
    ).rejects.toThrow(/Pass NULL for the key/);
    await expect(
      db.rows(`select outbox.append('test', null, '{}', deliver_at => 'infinity')`),
    ).rejects.toThrow(/outside the years/);
  });
});
