import { once } from 'node:events';
import { Refusal } from 'ferrybox';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { receiver, SECRET } from '../support/http.js';
import { relayProcess } from '../support/processes.js';
import { forkRelay, label, QUICK_BACKOFF, recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range, sleep } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const failedSeqs = () =>
  db.column('select event_seq::int from outbox.deliveries where failed_at is not null order by 1');

describe('the good ones arrive, and only the bad ones fail', () => {
  test('with 15 refused events ahead of 20 good ones, in batches of 10', async () => {
    const sink = recorder({ before: ({ seq }) => seq <= 15 && Promise.reject(new Refusal('bad')) });
    await db.appendSeries(35);
    await forkRelay(db, { main: { sink, batchSize: 10 } });
    await eventually(async () =>
      expect([await failedSeqs(), sink.received.length]).toEqual([range(15), 20]),
    );
  });

  test('with one bad row inside a batch of 1,000 for PostgreSQL', async () => {
    const store = await emptyDatabase();
    await store.rows(`create table log (seq bigint check (seq <> 617), id uuid primary key, type text, schema_version int, key text,
      key_version bigint, payload jsonb, metadata jsonb, tombstone bool, origin text, occurred_at timestamptz, recorded_at timestamptz)`);
    await db.appendSeries(1000);
    await forkRelay(db, { main: { sink: 'postgres', url: store.url, table: 'log' } });
    await eventually(async () =>
      expect([await failedSeqs(), await store.count('log')]).toEqual([[617], 999]),
    );
  });

  test('with 2,000 events that keep erring ahead of a good one', async () => {
    const sink = recorder({
      batchSize: 1,
      concurrency: 8,
      before: ({ key }) => key !== 'good' && Promise.reject(new Error('bad')),
    });
    await forkRelay(db, { main: { sink, backoff: QUICK_BACKOFF } });
    await db.appendSeries(2000);
    await db.append('good');
    await eventually(() => expect(sink.labels()).toEqual(['good@1']));
    expect(await failedSeqs()).toEqual([]);
  });
});

test('an event that keeps hanging is retried alone, and takes at most half of the calls', async () => {
  let [hanging, most] = [0, 0];
  const sink = recorder({
    concurrency: 2,
    before: ({ key }, { signal }) => {
      if (!key.startsWith('hangs')) return;
      most = Math.max(most, ++hanging);
      return once(signal, 'abort').then(() => (hanging--, Promise.reject(signal.reason)));
    },
  });
  await runRelay(db, { main: { sink, timeoutMs: 300, backoff: QUICK_BACKOFF } });
  await db.appendSeries(3, `'hangs' || n`);
  await eventually(async () =>
    expect(await db.count('outbox.deliveries where attempts > 1')).toBe(3),
  );

  [most, sink.calls.length] = [0, 0];
  for (const round of range(5)) {
    await db.appendSeries(100);
    await eventually(() => expect(sink.received).toHaveLength(100 * round));
  }
  await eventually(() => expect(most).toBe(1));
  expect(
    sink.calls.filter((call) => call.length > 1 && call.some(({ key }) => key.startsWith('hangs'))),
  ).toEqual([]);
});

test('an event that erred once is retried ahead of hundreds that always err', async () => {
  const sink = recorder({
    batchSize: 1,
    concurrency: 8,
    before: ({ key }) =>
      key !== 'fine' &&
      (key !== 'good' || callsOfGood().length === 1) &&
      Promise.reject(new Error('bad')),
  });
  const callsOfGood = () => sink.calls.flatMap(([{ key }], index) => (key === 'good' ? index : []));
  await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF } });
  await db.appendSeries(600);
  await eventually(async () => {
    // Or the destination would count as down.
    await db.append('fine');
    expect(await db.count('outbox.deliveries where attempts > 3')).toBe(600);
  });

  await db.append('good');
  await eventually(() => expect(sink.labels()).toContain('good@1'));
  const [first, second] = callsOfGood();
  expect(second - first).toBeLessThan(300);
});

test('a destination that errs on everything is only probed, and is then caught up in batches', async () => {
  let broken = true;
  const sink = recorder({ before: () => broken && Promise.reject(new Error('no partition')) });
  await register(db, { main: { sink } });
  await db.appendSeries(3000);
  await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF } });
  await eventually(() => expect(sink.calls.length).toBeGreaterThan(100));
  // A slow machine can only make fewer calls.
  await eventually(async () => {
    const { length } = sink.calls;
    await sleep(1000);
    expect(sink.calls.length - length).toBeLessThanOrEqual(6);
  });

  [broken, sink.calls.length] = [false, 0];
  await db.drained();
  expect([new Set(sink.labels()).size, await failedSeqs()]).toEqual([3000, []]);
  expect(sink.calls.length).toBeLessThan(300);
});

test('an event of another type does not wait for the probes of a destination that counts as down', async () => {
  const sink = recorder({ before: ({ type }) => type !== 'good' && Promise.reject(new Error()) });
  await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF } });
  await db.appendSeries(100);
  await eventually(() => expect(sink.calls.length).toBeGreaterThan(100));
  await eventually(async () => {
    const { length } = sink.calls;
    await sleep(1000);
    expect(sink.calls.length - length).toBeLessThanOrEqual(6);
  });

  // The probes would take five minutes to reach it.
  await db.rows(`select outbox.append(case n when 400 then 'good' else 'test' end, 'later/' || n, '{}')
    from generate_series(1, 800) n`);
  await eventually(() => expect(sink.labels()).toEqual(['later/400@1']));
});

test.each([1, 100])(
  'versions 1 to 12 first arrive in order when 1 errs twice, with two relays (batches of %i)',
  async (batchSize) => {
    let errors = 0;
    const sink = recorder({
      batchSize,
      before: (event) =>
        label(event) === 'a@1' &&
        errors < 2 &&
        ((errors += Number(sink.calls.at(-1).length === 1)), Promise.reject(new Error('not yet'))),
    });
    await Promise.all(range(2).map(() => forkRelay(db, { main: { sink } })));
    await db.appendSeries(12, `'a'`);
    await db.drained();
    expect(sink.labels()).toEqual(range(12).map((version) => `a@${version}`));
    expect((await db.deliveries())[0].attempts).toBe(3);
  },
);

test('every kind of error is recorded, short, without the secret, and says why', async () => {
  const echo = await receiver(
    (_, response) => void response.writeHead(500).end(`expected ${SECRET}`),
  );
  const relay = await relayProcess(String.raw`
    const errors = {
      nul: new Error('a\0b \ud83d'),
      huge: new Error('x'.repeat(10_000_000)),
      password: new Error('cannot reach amqp://app:hunter2@broker/'),
      empty: new AggregateError([new Error('connect ECONNREFUSED ::1:1')], ''),
      hostile: Object.defineProperty(new Error(), 'message', { get: () => JSON.parse('{') }),
    };
    export default { database: '${db.url}', destinations: {
      main: { sink: { batchSize: 1, write: ([{ key }]) => Promise.reject(errors[key]) } },
      echo: { sink: 'webhook', url: '${echo.url}', secret: '${SECRET}' },
      closed: { sink: 'postgres', url: 'postgres://app:hunter2@localhost:${await freePort()}/x', table: 'log' },
    } };`);
  for (const key of ['nul', 'huge', 'password', 'empty', 'hostile', 'nothing'])
    await db.append(key);

  await eventually(async () => {
    expect((await db.deliveries()).map(({ last_error }) => last_error)).toEqual([
      'a b  ',
      `${'x'.repeat(497)}...`,
      'cannot reach amqp://app:***@broker/',
      'connect ECONNREFUSED ::1:1',
      'An error was thrown that could not be read',
      'undefined',
    ]);
    expect((await db.deliveries('echo'))[0].last_error).toBe(
      'The webhook answered 500: expected whsec_***',
    );
    expect((await db.deliveries('closed'))[0].last_error).toMatch(
      /^Could not connect to PostgreSQL: .*ECONNREFUSED/,
    );
  });
  await relay.printed('Could not connect');
  expect(relay.stdout + relay.stderr).not.toContain('hunter2');
});

test('version 1 of a key that commits late, with version 2 right behind it, arrives first', async () => {
  const sink = recorder();
  await forkRelay(db, { main: { sink } });
  await db.drained();
  for (const round of range(5)) {
    const late = await db.begin();
    await late.query(`select outbox.append('test', 'late${round}', '{}')`);
    await db.appendSeries(500);
    await db.drained();

    const second = db.append(`late${round}`);
    await late.query('commit');
    await second;
    await db.drained();
    expect(sink.firstArrivals(`late${round}`)).toEqual([1, 2]);
  }
});

describe.each([
  ['skipped', true],
  ['reset', false],
])('a failed row that is %s', (_, processed) => {
  const WRITE = `update outbox.deliveries set processed = ${processed} where failed_at is not null`;

  test('in the very statement that holds the next one leaves nothing held', async () => {
    let broken = true;
    const sink = recorder({
      before: (event) => broken && label(event) === 'a@1' && Promise.reject(new Refusal('bad')),
    });
    await forkRelay(db, { main: { sink } });
    await db.append('a');
    await eventually(async () => expect(await failedSeqs()).toEqual([1]));

    // Stops the relay after it has seen the failed row, and before its mark is written.
    const barrier = await db.session();
    await barrier.query(`
      select pg_advisory_lock(1);
      create function pause() returns trigger language plpgsql as 'begin perform pg_advisory_xact_lock(1); return new; end';
      create trigger pause before update of held on outbox.deliveries for each row when (new.held) execute function pause()`);
    await db.append('a');
    await eventually(async () =>
      expect(
        await db.count(
          `pg_stat_activity where datname = current_database() and wait_event = 'advisory'`,
        ),
      ).toBe(1),
    );
    broken = false;
    await db.rows(WRITE);
    await barrier.query('select pg_advisory_unlock(1)');

    await db.drained();
    expect(sink.labels()).toEqual(processed ? ['a@2'] : ['a@1', 'a@2']);
  });

  test('again and again, racing the relay, leaves nothing held', async () => {
    const refused = new Set();
    const sink = recorder({
      batchSize: 1,
      concurrency: 4,
      before: ({ seq }) =>
        seq % 3 === 0 &&
        !refused.has(seq) &&
        refused.add(seq) &&
        Promise.reject(new Refusal('bad')),
    });
    await register(db, { main: { sink } });
    await Promise.all(range(2).map(() => forkRelay(db, { main: { sink } })));
    const writing = gate();
    void (async () => {
      for (const n of range(300)) await db.append(`k${n % 10}`);
    })().then(writing.open);

    while ((await db.count('outbox.deliveries where processed')) < 300) {
      await db.rows(WRITE);
      await sleep(Math.random() * 5);
    }
    await writing.opened;
    expect(new Set(sink.labels()).size).toBe(processed ? 200 : 300);
  });
});
