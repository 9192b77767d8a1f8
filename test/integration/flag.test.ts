import { Outage, Refusal } from 'ferrybox';
import { outboxDatabase } from '../support/database.js';
import { forkRelay, label, recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

const RESET = 'update outbox.deliveries set processed = false';
const SKIP = 'update outbox.deliveries set processed = true';
const AN_HOUR = { initialMs: 3_600_000, maxMs: 3_600_000 };

let db;
beforeEach(async () => (db = await outboxDatabase()));

const firstDelivery = (fields) =>
  eventually(async () => expect((await db.deliveries())[0]).toMatchObject(fields));

/** A sink that throws `error` at a@1 until it is mended. */
function breakable(error) {
  const sink = recorder({
    before: (event) => sink.broken && label(event) === 'a@1' && Promise.reject(error),
  });
  sink.broken = true;
  return sink;
}

describe('a reset re-drives a row', () => {
  test('that was delivered, and no other', async () => {
    const sink = recorder();
    await forkRelay(db, { main: { sink } });
    await db.appendSeries(3, `'a'`);
    await db.drained();
    await db.rows(`${RESET} where event_seq = 2`);
    await db.drained();
    expect(sink.labels()).toEqual(['a@1', 'a@2', 'a@3', 'a@2']);
  });

  test.each([
    ['that failed', new Refusal('bad')],
    ['that is backing off', new Error('bad')],
  ])('%s, and frees what was held behind it', async (_, error) => {
    const sink = breakable(error);
    await forkRelay(db, { main: { sink, backoff: AN_HOUR } });
    await db.appendSeries(2500, `'a'`);
    await eventually(async () => expect(await db.count('outbox.deliveries where held')).toBe(2499));

    sink.broken = false;
    await db.rows(`${RESET} where event_seq = 1`);
    await db.drained();
    expect(sink.received.map((event) => Number(event.keyVersion))).toEqual(range(2500));
    await firstDelivery({ attempts: 1, last_error: null, failed_at: null });
    await eventually(async () =>
      expect(await db.count('outbox.deliveries where held or holding')).toBe(0),
    );
  });

  test('whose outage has paused the destination', async () => {
    const sink = breakable(new Outage('busy', { retryAfterMs: 600_000 }));
    await forkRelay(db, { main: { sink } });
    await db.append('a');
    await firstDelivery({ last_error: 'busy' });
    await db.append('b');

    sink.broken = false;
    await db.rows(RESET);
    await db.drained();
    expect(sink.labels().sort()).toEqual(['a@1', 'b@1']);
  });

  test.each([
    ['is then confirmed', undefined, 2],
    ['is then refused', new Refusal('bad'), 1],
  ])('that is in flight and %s', async (_, error, arrivals) => {
    const answer = gate();
    const sink = recorder({
      before: () =>
        sink.calls.length === 1 && answer.opened.then(() => error && Promise.reject(error)),
    });
    await forkRelay(db, { main: { sink } });
    await db.append('a');
    await eventually(() => expect(sink.calls).toHaveLength(1));

    await db.rows(RESET);
    answer.open();
    await db.drained();
    expect([sink.calls.length, sink.received.length]).toEqual([2, arrivals]);
  });

  test('in a transaction that stays open across the confirmation, while other keys flow', async () => {
    const answer = gate();
    const sink = recorder({ before: () => answer.opened });
    await forkRelay(db, { main: { sink } });
    await db.append('a');
    await eventually(() => expect(sink.calls).toHaveLength(1));

    const operator = await db.begin();
    await operator.query(RESET);
    answer.open();
    await db.append('b');
    await eventually(async () =>
      expect(await db.deliveries()).toMatchObject([{ processed: false }, { processed: true }]),
    );
    await operator.query('commit');
    await db.drained();
    expect(sink.labels()).toEqual(['a@1', 'b@1', 'a@1']);
  });
});

test('a skipped row stays skipped after a restart, its key flows, and a reset still sends it', async () => {
  const sink = breakable(new Refusal('bad'));
  const relay = await runRelay(db, { main: { sink } });
  await db.appendSeries(3, `'a'`);
  await eventually(async () => expect(await db.count('outbox.deliveries where held')).toBe(2));
  await db.rows(`${SKIP} where failed_at is not null`);
  await db.drained();
  await relay.stop();

  sink.broken = false;
  await runRelay(db, { main: { sink } });
  await db.append('a');
  await db.drained();
  expect(sink.labels()).toEqual(['a@2', 'a@3', 'a@4']);
  await firstDelivery({
    processed: true,
    skipped_at: expect.anything(),
    delivered_at: null,
    last_error: 'bad',
  });

  await db.rows(`${RESET} where skipped_at is not null`);
  await db.drained();
  expect(sink.labels().at(-1)).toBe('a@1');
  await firstDelivery({ skipped_at: null, delivered_at: expect.anything() });
});

describe('a side effect', () => {
  const mail = (sink) => ({ main: { sink, sideEffect: true, types: ['test'], from: 'beginning' } });

  async function noticesOf(statements) {
    const session = await db.session();
    const notices = [];
    session.on('notice', ({ message }) => notices.push(message));
    await session.query(statements);
    return notices;
  }

  test('is spared by a reset of everything, with a NOTICE, while a store is sent everything again', async () => {
    const [sink, store] = [recorder(), recorder()];
    await runRelay(db, { ...mail(sink), store: { sink: store } });
    await db.appendSeries(3);
    await db.drained();

    expect(
      await noticesOf(
        `${RESET}; ${RESET} where destination = 'main' and event_seq = 1; ${RESET} where false`,
      ),
    ).toEqual([
      expect.stringMatching(/^Spared 3 of the deliveries/),
      expect.stringMatching(/^Spared 1 of the deliveries/),
    ]);
    await db.drained();
    expect([sink.received.length, store.received.length]).toEqual([3, 6]);
  });

  test('is sent again when outbox.force names it, for that transaction only', async () => {
    const sink = recorder();
    await runRelay(db, mail(sink));
    await db.append('a');
    await db.drained();

    expect(await noticesOf(`begin; set local outbox.force = 'mai'; ${RESET}; commit`)).toHaveLength(
      1,
    );
    expect(
      await noticesOf(`begin; set local outbox.force = 'other, main'; ${RESET}; commit`),
    ).toEqual([]);
    await db.drained();
    expect(
      await noticesOf(`begin; set local outbox.force = 'main'; commit; ${RESET}`),
    ).toHaveLength(1);
    expect(sink.labels()).toEqual(['a@1', 'a@1']);
  });

  test('that is skipped while it is lined up is not sent', async () => {
    const answer = gate();
    const sink = recorder({ batchSize: 1, before: () => answer.opened });
    await runRelay(db, mail(sink));
    await db.appendSeries(5, `'a'`);
    await eventually(() => expect(sink.calls).toHaveLength(1));

    await db.rows(`${SKIP} where event_seq between 2 and 4`);
    answer.open();
    await db.drained();
    expect(sink.labels()).toEqual(['a@1', 'a@5']);
  });

  test('is not sent while an open reset would keep its confirmation from being recorded', async () => {
    const sink = recorder({ batchSize: 1, concurrency: 8 });
    await register(db, mail(sink));
    await db.appendSeries(20);
    const operator = await db.begin();
    await operator.query(RESET);
    await db.append('unlocked');

    const relay = await runRelay(db, mail(sink));
    await eventually(() => expect(sink.labels()).toContain('unlocked@1'));
    await relay.stop();
    await operator.query('commit');
    await runRelay(db, mail(sink));
    await db.drained();
    expect(sink.received).toHaveLength(21);
  });

  test('is not begun under a lease that has run out by the clock of the database', async () => {
    const [answer, leasesAtCall] = [gate(), []];
    const liveLeases = () => db.count('outbox.leases where expires_at > now()');
    const sink = recorder({
      batchSize: 1,
      before: async () => (leasesAtCall.push(await liveLeases()), answer.opened),
    });
    await runRelay(db, mail(sink), { leaseMs: 60_000, pollMs: 1000 });
    await db.appendSeries(2, `'a'`);
    await eventually(() => expect(leasesAtCall).toHaveLength(1));

    await db.rows('update outbox.leases set expires_at = now()');
    answer.open();
    await db.drained();
    expect(leasesAtCall).toEqual([1, 1]);
  });

  test('that failed is re-driven by a plain reset', async () => {
    const sink = breakable(new Refusal('bad'));
    await runRelay(db, mail(sink));
    await db.append('a');
    await firstDelivery({ failed_at: expect.anything() });
    sink.broken = false;
    await db.rows(RESET);
    await db.drained();
    expect(sink.labels()).toEqual(['a@1']);
  });

  test('is not sent again if it was in flight, or skipped, when all flags are reset', async () => {
    const answer = gate();
    const sink = recorder({
      batchSize: 1,
      before: ({ key }) => (key === 'a' ? Promise.reject(new Refusal('bad')) : answer.opened),
    });
    await forkRelay(db, mail(sink));
    await db.append('a');
    await firstDelivery({ failed_at: expect.anything() });
    await db.rows(SKIP);
    await db.append('b');
    await eventually(() => expect(sink.calls).toHaveLength(2));

    await db.rows(RESET);
    answer.open();
    await db.drained();
    expect(sink.calls.flat().map(label)).toEqual(['a@1', 'b@1']);
  });
});
