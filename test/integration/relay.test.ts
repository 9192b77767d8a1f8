import { Outage, Refusal } from 'ferrybox';
import { outboxDatabase } from '../support/database.js';
import { label, QUICK_BACKOFF, recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

test('a lower seq that commits after a higher one was delivered is delivered too', async () => {
  const sink = recorder();
  await runRelay(db, { main: { sink } });
  await db.drained();

  const slow = await db.begin();
  await slow.query(`select outbox.append('test', 'slow', '{}')`);
  await db.append('quick');
  await db.drained();
  expect(sink.received).toMatchObject([{ key: 'quick', seq: '2' }]);

  await slow.query('commit');
  await db.drained();
  expect(sink.received).toMatchObject([
    { key: 'quick', seq: '2' },
    { key: 'slow', seq: '1' },
  ]);
});

test('the flag is set only after the sink has confirmed', async () => {
  const answer = gate();
  const sink = recorder({ before: () => answer.opened });
  await runRelay(db, { main: { sink } });
  await db.append('a');
  await eventually(() => expect(sink.calls).toHaveLength(1));
  expect(await db.deliveries()).toMatchObject([{ processed: false, delivered_at: null }]);

  answer.open();
  await db.drained();
  expect(await db.deliveries()).toMatchObject([
    { processed: true, attempts: 1, delivered_at: expect.anything(), skipped_at: null },
  ]);
});

test('each destination has its own flag, and a dead or hanging one delays no other', async () => {
  const good = recorder();
  await runRelay(db, {
    dead: { sink: recorder({ before: () => Promise.reject(new Outage('down')) }) },
    hanging: { sink: recorder({ before: () => gate().opened }) },
    good: { sink: good },
  });
  await db.appendSeries(500);
  await db.drained('good');

  expect(good.received).toHaveLength(500);
  await eventually(async () =>
    expect(
      await db.rows(
        'select destination, count(*)::int from outbox.deliveries where not processed group by 1 order by 1',
      ),
    ).toEqual([
      { destination: 'dead', count: 500 },
      { destination: 'hanging', count: 500 },
    ]),
  );
});

test('events go in batches of at most batchSize, each once, and a healthy relay logs only its start and stop', async () => {
  const sink = recorder({ batchSize: 1000 });
  await register(db, { main: { sink } });
  await db.appendSeries(2000, `'k' || n % 7`);
  const relay = await runRelay(db, { main: { sink, batchSize: 250 } });
  await db.drained();
  await relay.stop();

  expect(new Set(sink.labels()).size).toBe(2000);
  expect(sink.received).toHaveLength(2000);
  expect(Math.max(...sink.calls.map((call) => call.length))).toBe(250);
  expect(relay.logs.map(({ message }) => message)).toEqual(['relay started', 'relay stopped']);
});

test('a batch of large payloads is cut by bytes', async () => {
  const sink = recorder({ batchSize: 1000 });
  await register(db, { main: { sink } });
  await db.rows(
    `select outbox.append('test', 'k' || n, to_jsonb(repeat('x', 1000000))) from generate_series(1, 30) n`,
  );
  await runRelay(db, { main: { sink } });
  await db.drained();
  expect(sink.received).toHaveLength(30);
  expect(Math.max(...sink.calls.map((call) => call.length))).toBeLessThanOrEqual(9);
});

test.each([1, 20])(
  'keys arrive in order with many writers, three relays and random errors (batches of %i)',
  async (batchSize) => {
    const sink = recorder({
      batchSize,
      concurrency: 4,
      before: () =>
        Math.random() < 0.05 ? Promise.reject(new Error('flaky')) : new Promise(setImmediate),
    });
    await Promise.all(
      range(3).map(() =>
        runRelay(db, { main: { sink, backoff: QUICK_BACKOFF } }, { leaseMs: 1000 }),
      ),
    );
    await Promise.all(
      range(8).map(async (writer) => {
        for (const n of range(100)) await db.append(`k${(n + writer) % 20}`);
      }),
    );
    await db.drained();
    for (const key of range(20, 0)) expect(sink.firstArrivals(`k${key}`)).toEqual(range(40));
  },
);

test('relays share the lanes evenly, and take over those of one that stops', async () => {
  const sinks = range(2).map(() => recorder({ batchSize: 1 }));
  const relays = await Promise.all(
    sinks.map((sink) => runRelay(db, { main: { sink } }, { leaseMs: 2000 })),
  );
  const shares = async () => {
    await db.appendSeries(32, 'null');
    return db.column(
      'select count(*)::int from outbox.lanes where lease is not null group by lease',
    );
  };
  await eventually(async () => expect(await shares()).toEqual([8, 8]));
  await eventually(
    async () => (
      await shares(),
      expect(sinks.every((sink) => sink.received.length > 0)).toBe(true)
    ),
  );

  await relays[0].stop();
  await eventually(async () => expect(await shares()).toEqual([16]));
  await db.drained();
  expect(new Set(sinks.flatMap((sink) => sink.received.map(({ id }) => id))).size).toBe(
    await db.count('outbox.events'),
  );
});

test('an event that errs or hangs delays only its own key', async () => {
  const sink = recorder({
    batchSize: 1,
    concurrency: 4,
    before: ({ key }) =>
      key === 'errs' ? Promise.reject(new Error('not now')) : key === 'hangs' && gate().opened,
  });
  await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF, timeoutMs: 600_000 } });
  for (const key of ['errs', 'hangs', 'errs', 'hangs']) await db.append(key);
  await db.appendSeries(300);

  await eventually(() => expect(sink.received).toHaveLength(300));
  await eventually(async () => expect((await db.deliveries())[0].attempts).toBeGreaterThan(3));
  await eventually(async () =>
    expect((await db.deliveries()).slice(0, 4)).toMatchObject([
      { processed: false, failed_at: null, last_error: 'not now' },
      { processed: false, attempts: 0 },
      { processed: false, attempts: 0, held: true },
      { processed: false, attempts: 0 },
    ]),
  );
});

test('a long queue on one key, whose call is slow, does not hide the other keys of its lane', async () => {
  const answer = gate();
  const sink = recorder({
    batchSize: 1,
    concurrency: 4,
    before: ({ key }) => key === 'hot' && answer.opened,
  });
  await register(db, { main: { sink } });
  for (let chunk = 0; chunk < 24; chunk++) await db.appendSeries(500, `'hot'`);
  await db.appendSeries(160);
  await runRelay(db, { main: { sink, timeoutMs: 600_000 } });
  await eventually(() => expect(sink.received).toHaveLength(160));

  answer.open();
  await db.drained();
  expect(sink.firstArrivals('hot')).toEqual(range(12_000));
});

test('a batch that times out shows its error at once, while it is still being halved', async () => {
  const sink = recorder({ batchSize: 1000, before: () => gate().opened });
  await db.appendSeries(1000);
  const relay = await runRelay(db, { main: { sink, timeoutMs: 1500 } });
  await eventually(async () =>
    expect((await db.deliveries())[0]).toMatchObject({
      attempts: 0,
      last_error: expect.stringContaining('did not answer'),
    }),
  );
  expect(relay.logs).toContainEqual(
    expect.objectContaining({ message: 'batch will be retried in halves' }),
  );
});

test('a relay is not ready while the source answers but takes no writes', async () => {
  await register(db, { main: { sink: recorder() } });
  const relay = await runRelay(db, { main: { sink: recorder() } });
  await db.rows(`
    create function refuse() returns trigger language plpgsql as 'begin raise ''no room''; end';
    create trigger refuse before insert or update on outbox.leases execute function refuse()`);
  await db.append('a');
  await eventually(async () =>
    expect(await relay.ready()).toEqual({
      source: { status: 'up' },
      relay: { status: 'down', message: 'no room' },
    }),
  );

  await db.rows('drop function refuse cascade');
  await db.drained();
  await eventually(async () => expect((await relay.ready()).relay.status).toBe('up'));
});

test('retries back off', async () => {
  const times = [];
  const sink = recorder({
    before: () => times.push(performance.now()) < 5 && Promise.reject(new Error('not yet')),
  });
  await runRelay(db, { main: { sink, backoff: { initialMs: 100, maxMs: 400 } } });
  await db.append('a');
  await db.drained();

  [100, 200, 400, 400].forEach((ms, index) =>
    expect(times[index + 1] - times[index]).toBeGreaterThanOrEqual(ms * 0.75 - 1),
  );
  expect(await db.deliveries()).toMatchObject([{ attempts: 5, last_error: null }]);
});

test('a call past its timeout is aborted and tried again', async () => {
  const signals = [];
  const sink = recorder({ before: (_, { signal }) => signals.push(signal) === 1 && gate().opened });
  const relay = await runRelay(db, { main: { sink, timeoutMs: 300, backoff: QUICK_BACKOFF } });
  await db.append('a');
  await db.drained();
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]);
  expect(relay.logs).toContainEqual(
    expect.objectContaining({
      level: 'warn',
      destination: 'main',
      error: 'The destination did not answer within 300 ms',
    }),
  );
});

describe('a failed delivery', () => {
  const refusing = (bad) =>
    recorder({
      before: (event) => label(event) === bad && Promise.reject(new Refusal('no such customer')),
    });

  test('holds the later ones of its key, for that destination only', async () => {
    const [sink, other] = [refusing('a@2'), recorder()];
    const relay = await runRelay(db, { main: { sink }, other: { sink: other } });
    for (const key of ['a', 'a', 'a', 'b', 'a']) await db.append(key);

    await eventually(async () =>
      expect(await db.deliveries()).toMatchObject([
        { processed: true },
        {
          processed: false,
          attempts: 1,
          failed_at: expect.anything(),
          last_error: 'no such customer',
        },
        { processed: false, held: true, failed_at: null },
        { processed: true },
        { processed: false, held: true, failed_at: null },
      ]),
    );
    await db.drained('other');
    expect(sink.labels().sort()).toEqual(['a@1', 'b@1']);
    expect(other.received).toHaveLength(5);
    expect(relay.logs).toContainEqual(
      expect.objectContaining({ level: 'error', message: 'delivery failed', key: 'a', seq: '2' }),
    );
  });

  test('lets them pass with onFailure: "continue", also when that is set later', async () => {
    const sink = refusing('a@1');
    const holding = await runRelay(db, { main: { sink } });
    await db.appendSeries(3, `'a'`);
    await eventually(async () => expect(await db.count('outbox.deliveries where held')).toBe(2));
    await holding.stop();

    await runRelay(db, { main: { sink, onFailure: 'continue' } });
    await db.append('a');
    await eventually(() => expect(sink.labels()).toEqual(['a@2', 'a@3', 'a@4']));
    expect((await db.deliveries())[0]).toMatchObject({
      processed: false,
      failed_at: expect.anything(),
    });
  });

  test('comes from maxAttempts too', async () => {
    const sink = recorder({ before: () => Promise.reject(new Error('never')) });
    await runRelay(db, { main: { sink, maxAttempts: 3, backoff: QUICK_BACKOFF } });
    await db.append('a');
    await eventually(async () =>
      expect(await db.deliveries()).toMatchObject([{ attempts: 3, failed_at: expect.anything() }]),
    );
    expect(sink.calls).toHaveLength(3);
  });
});

describe('stop()', () => {
  test('lets the call under way finish, records it, begins no other and hands the lanes back', async () => {
    const answer = gate();
    const sink = recorder({ batchSize: 1, before: () => answer.opened });
    const relay = await runRelay(db, { main: { sink } }, { shutdownTimeoutMs: 60_000 });
    await db.appendSeries(3);
    await eventually(() => expect(sink.calls).toHaveLength(1));

    const stopped = relay.stop();
    expect((await relay.ready()).relay).toEqual({
      status: 'down',
      message: 'The relay is stopping',
    });
    answer.open();
    await stopped;
    expect(sink.calls).toHaveLength(1);
    expect(await db.count('outbox.deliveries where processed')).toBe(1);
    expect([
      await db.count('outbox.leases'),
      await db.count('outbox.lanes where lease is not null or abandoned'),
    ]).toEqual([0, 0]);
  });

  test('gives up on a call at the deadline, and leaves it owed', async () => {
    let signal;
    const sink = recorder({ before: (_, context) => ((signal = context.signal), gate().opened) });
    const relay = await runRelay(db, { main: { sink } }, { shutdownTimeoutMs: 100 });
    await db.append('a');
    await eventually(() => expect(sink.calls).toHaveLength(1));

    await relay.stop();
    expect(signal.aborted).toBe(true);
    expect(await db.deliveries()).toMatchObject([
      { processed: false, attempts: 0, failed_at: null },
    ]);
    await eventually(async () => expect(await db.count('outbox.leases')).toBe(0));
  });
});

test('a spare call goes beside calls that are all silent, but never past a concurrency that was set', async () => {
  const answer = gate();
  const before = ({ key }) => key === 'silent' && answer.opened;
  const [spare, strict] = range(2).map(() =>
    recorder({ batchSize: 1, spareCallAfterMs: 50, before }),
  );
  await runRelay(db, { spare: { sink: spare }, strict: { sink: strict, concurrency: 1 } });
  await db.append('silent');
  await eventually(() => expect([spare.calls.length, strict.calls.length]).toEqual([1, 1]));
  await db.appendSeries(20);

  await eventually(() => expect(spare.received).toHaveLength(20));
  expect(strict.calls).toHaveLength(1);
  answer.open();
  await db.drained();
});

test('a retry gets the spare call when the retries that are under way are silent', async () => {
  const [answer, erred] = [gate(), new Set()];
  const sink = recorder({
    batchSize: 1,
    concurrency: 2,
    spareCallAfterMs: 50,
    before: ({ key }) =>
      erred.has(key) ? key === 'silent' && answer.opened : Promise.reject(erred.add(key)),
  });
  await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF } });
  await db.append('silent');
  await eventually(() => expect(sink.calls).toHaveLength(2));
  await db.append('other');
  await eventually(() => expect(sink.labels()).toEqual(['other@1']));
  answer.open();
});

test('large retries do not use up the reads of the other keys', async () => {
  const sink = recorder();
  await register(db, { main: { sink } });
  await db.rows(
    `select outbox.append('test', 'k' || n, to_jsonb(repeat('x', 2000000))) from generate_series(1, 8) n;
     update outbox.deliveries set attempts = 1, retry_at = now(), last_error = 'No'`,
  );
  await db.append('small');
  await runRelay(db, { main: { sink } });
  await db.drained();
  expect(sink.labels().indexOf('small@1')).toBeLessThan(4);
});
