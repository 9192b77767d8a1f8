import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { get, receiver } from '../support/http.js';
import { expectAllInOrder, RECOVERY_MS } from '../support/load.js';
import { node, PACKAGE_URL, relayProcess, spawnRelay } from '../support/processes.js';
import { register } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { eventually, gate, range, sleep } from '../support/wait.js';

const http = { port: 0, host: '127.0.0.1' };
const SIDE_EFFECT = { sideEffect: true, types: ['test'], from: 'beginning' };
const configFor = (db, url, options = {}, destination = {}) => ({
  database: db.url,
  destinations: { main: { sink: 'webhook', url, ...destination } },
  ...options,
});

test('after kill -9 mid-batch, another relay takes over within ten seconds on default settings', async () => {
  const db = await outboxDatabase();
  const hook = await receiver(({ path }) => (path.endsWith('doomed') ? gate().opened : 204));
  const doomed = await relayProcess(configFor(db, `${hook.url}/doomed`));
  await db.appendSeries(200, `'k' || n % 50`);
  await eventually(() => expect(hook.requests).toHaveLength(16));
  await relayProcess(configFor(db, hook.url));

  doomed.kill('SIGKILL');
  await db.drained('main', RECOVERY_MS);
  await expectAllInOrder(db, { requests: hook.requests.filter(({ path }) => path === '/in') });
});

describe('a relay that is frozen past its lease and then thawed', () => {
  test('changes no flag, and sends nothing that it had lined up', async () => {
    const db = await outboxDatabase();
    const [first, second] = [gate(), gate()];
    const hook = await receiver(({ path }) => (path.endsWith('frozen') ? first : second).opened);
    const frozen = await relayProcess(configFor(db, `${hook.url}/frozen`, { leaseMs: 1000 }));
    await db.appendSeries(3, `'a'`);
    await eventually(() => expect(hook.requests).toHaveLength(1));
    frozen.kill('SIGSTOP');
    await relayProcess(configFor(db, hook.url));
    await eventually(() => expect(hook.requests).toHaveLength(2));

    first.open(204);
    frozen.kill('SIGCONT');
    await eventually(async () => expect((await db.deliveries())[0].delivered_at).not.toBeNull());
    frozen.kill('SIGTERM');
    await frozen.exited;
    expect(await db.count('outbox.deliveries where processed')).toBe(0);

    second.open(204);
    await db.drained();
    expect(hook.requests.map(({ path, event }) => `${path} ${event.keyversion}`)).toEqual([
      '/in/frozen 1',
      '/in 1',
      '/in 2',
      '/in 3',
    ]);
  });

  test('has its confirmation of a side effect honoured by the next owner', async () => {
    const db = await outboxDatabase();
    const answer = gate();
    const hook = await receiver(() => answer.opened);
    const frozen = await relayProcess(configFor(db, hook.url, { leaseMs: 1000 }, SIDE_EFFECT));
    await db.append('a');
    await eventually(() => expect(hook.requests).toHaveLength(1));
    frozen.kill('SIGSTOP');
    // Stands for a relay that took the lanes and has not read them yet.
    const keep = `select shares -> 0 -> 'lanes' from outbox.renew_lease('00000000-0000-4000-8000-000000000000', '{main}', 600000, '{}', '{}')`;
    await eventually(async () => expect(await db.value(keep)).toHaveLength(16));

    answer.open(204);
    frozen.kill('SIGCONT');
    await eventually(async () =>
      expect(await db.deliveries()).toMatchObject([
        { processed: false, delivered_at: expect.anything() },
      ]),
    );
    await db.rows('update outbox.deliveries set processed = false');
    await db.rows(`select outbox.end_lease('00000000-0000-4000-8000-000000000000')`);
    await db.drained();
    expect(hook.requests).toHaveLength(1);
  });

  test('ends a side effect that it had begun, under the id that the next owner used', async () => {
    const [db, hook] = [await outboxDatabase(), await receiver()];
    const frozen = await relayProcess(`
      const headers = () => {
        console.error('freezing');
        process.kill(process.pid, 'SIGSTOP');
        return {};
      };
      const main = { sink: 'webhook', url: '${hook.url}/frozen', headers, ...${JSON.stringify(SIDE_EFFECT)} };
      export default { database: '${db.url}', leaseMs: 1000, destinations: { main } };`);
    await db.appendSeries(2, `'a'`);
    await frozen.printed('freezing');
    await relayProcess(configFor(db, hook.url, {}, SIDE_EFFECT));
    await db.drained();

    frozen.kill('SIGCONT');
    await eventually(() => expect(hook.requests).toHaveLength(3));
    frozen.kill('SIGTERM');
    await frozen.exited;
    const [first, second] = await db.column('select id from outbox.events order by seq');
    expect(hook.requests.map(({ path, event }) => [path, event.id])).toEqual([
      ['/in', first],
      ['/in', second],
      ['/in/frozen', first],
    ]);
  });

  test('moves no mirror backwards with the write that it was about to make', async () => {
    const [db, store] = [await outboxDatabase(), await emptyDatabase()];
    const mirror = { url: store.url, table: 'mirror', mode: 'mirror' };
    const sink = new URL('../../sinks/src/postgres/index.js', PACKAGE_URL);
    const frozen = await relayProcess(`
      import { postgresSink } from '${sink}';
      const real = postgresSink(${JSON.stringify(mirror)});
      const write = async (events, context) => {
        console.error('freezing');
        process.kill(process.pid, 'SIGSTOP');
        await real.write(events, context);
        console.error('wrote', events.length);
      };
      export default { database: '${db.url}', leaseMs: 1000, destinations: { main: { types: ['test'], sink: { batchSize: 10, write } } } };`);
    await db.rows(
      `select outbox.append('test', key, '"old"') from unnest(array['changed', 'deleted']) key`,
    );
    await frozen.printed('freezing');

    await relayProcess({
      database: db.url,
      destinations: { main: { sink: 'postgres', types: ['test'], ...mirror } },
    });
    await db.rows(
      `select outbox.append('test', 'changed', '"new"'), outbox.append('test', 'deleted', null, tombstone => true)`,
    );
    await db.drained();
    frozen.kill('SIGCONT');
    await frozen.printed('wrote 2');
    expect(await store.rows('select key, payload from mirror')).toEqual([
      { key: 'changed', payload: 'new' },
    ]);
  });
});

describe('on SIGTERM during a delivery and an HTTP request, both finish and the exit code is 0', () => {
  const expectHandedBack = async (db) => {
    expect(await db.deliveries()).toMatchObject([{ processed: true, attempts: 1 }]);
    expect([
      await db.count('outbox.leases'),
      await db.count('outbox.lanes where lease is not null'),
    ]).toEqual([0, 0]);
  };

  test('in ferrybox relay', async () => {
    const db = await outboxDatabase();
    const answer = gate();
    const hook = await receiver(() => answer.opened);
    const relay = await relayProcess(configFor(db, hook.url, { http }));
    await db.append('a');
    await eventually(() => expect(hook.requests).toHaveLength(1));

    // A request whose end is held back until the server has stopped listening.
    const request = connect(Number(new URL(relay.origin).port), '127.0.0.1');
    request.write('GET /health/live HTTP/1.1\r\nhost: relay\r\n');
    relay.kill('SIGTERM');
    await eventually(async () =>
      expect((await get(`${relay.origin}/health/ready`)).body.details.relay.message).toBe(
        'The relay is stopping',
      ),
    );
    answer.open(204);
    await eventually(() => expect(get(`${relay.origin}/health/live`)).rejects.toThrow());
    request.write('\r\n');
    expect(await text(request)).toMatch(/^HTTP\/1.1 200/);
    expect(await relay.exited).toMatchObject({ code: 0, stderr: '' });
    await expectHandedBack(db);
  });

  test('in a Nest application', async () => {
    const db = await outboxDatabase();
    const [answer, port] = [gate(), await freePort()];
    const hook = await receiver(() => answer.opened);
    const app = node([
      '--input-type=module',
      '-e',
      `
      import { NestFactory } from '@nestjs/core';
      import { FerryboxRelayModule } from 'ferrybox/nest';
      const app = await NestFactory.create(FerryboxRelayModule.forRoot(${JSON.stringify(configFor(db, hook.url))}), { logger: false });
      app.enableShutdownHooks(['SIGTERM'], { useProcessExit: true });
      process.on('SIGTERM', () => console.log('signalled'));
      app.use('/slow', (_, response) => {
        console.log('request begun');
        process.once('SIGUSR2', () => response.set('connection', 'close').json('answered'));
      });
      await app.listen(${port}, '127.0.0.1');
      console.log('listening');`,
    ]);
    await app.printed('listening');
    await db.append('a');
    const request = get(`http://127.0.0.1:${port}/slow`);
    await app.printed('request begun');
    await eventually(() => expect(hook.requests).toHaveLength(1));

    app.kill('SIGTERM');
    await app.printed('signalled');
    answer.open(204);
    await eventually(() => expectHandedBack(db));
    app.kill('SIGUSR2');
    expect(await request).toEqual({ status: 200, body: 'answered' });
    expect(await app.exited).toMatchObject({ code: 0, stderr: '' });
  });

  test('or at the deadline, when neither the destination nor the source answers', async () => {
    const db = await outboxDatabase();
    const [hook, proxy] = [await receiver(() => gate().opened), await proxyTo(db.url)];
    const relay = await relayProcess(
      configFor(proxy, hook.url, { shutdownTimeoutMs: 500 }, { timeoutMs: 600_000 }),
    );
    await db.append('a');
    await eventually(() => expect(hook.requests).toHaveLength(1));

    proxy.silence();
    relay.kill('SIGTERM');
    await eventually(() => expect(relay.running()).toBe(false), RECOVERY_MS);
    expect(await relay.exited).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('outlasted the shutdown deadline'),
    });
    expect(await db.deliveries()).toMatchObject([{ processed: false, failed_at: null }]);
  });
});

test.each([1, 50])(
  'two events that end the process fail after a few restarts each, and no other does (batches of %i)',
  async (batchSize) => {
    const db = await outboxDatabase();
    const config = `
    import { setTimeout as sleep } from 'node:timers/promises';
    const write = async (events) => {
      if (events.some(({ key }) => key === 'k20' || key === 'k21')) await sleep(50).then(() => process.kill(process.pid, 'SIGKILL'));
    };
    export default { database: '${db.url}', leaseMs: 1000, destinations: {
      main: { sink: { batchSize: ${batchSize}, concurrency: 4, write } },
      // In flight at every crash, and innocent.
      slow: { sink: { batchSize: 1, concurrency: 4, write: ([{ key }]) => sleep(key === 'k1' ? 1500 : 0) } },
    } };`;
    await db.appendSeries(40);

    let [relay, starts] = [spawnRelay(config), 1];
    await eventually(async () => {
      if (!relay.running()) [relay, starts] = [spawnRelay(config), starts + 1];
      expect(await db.count('outbox.deliveries where processed')).toBe(78);
      expect(
        await db.rows(
          'select destination, event_seq, last_error from outbox.deliveries where failed_at is not null order by 2',
        ),
      ).toEqual(
        ['20', '21'].map((event_seq) => ({
          destination: 'main',
          event_seq,
          last_error: expect.stringContaining('process ended 3 times'),
        })),
      );
    }, 80_000);
    expect(starts).toBeLessThanOrEqual(10);
    expect(relay.running()).toBe(true);
  },
  90_000,
);

test('six relays that start at once on an empty database all come up', async () => {
  const [db, hook] = [await emptyDatabase(), await receiver()];
  const relays = await Promise.all(
    range(6).map(() => relayProcess(configFor(db, hook.url, { http, migrate: true }))),
  );
  await db.appendSeries(100, `'k' || n % 10`);
  await db.drained();

  await expectAllInOrder(db, hook);
  for (const relay of relays)
    await eventually(async () =>
      expect((await get(`${relay.origin}/health/ready`)).status).toBe(200),
    );
});

test('a healthy call that outlasts three leases is sent once, with two relays', async () => {
  const db = await outboxDatabase();
  const leaseMs = 2000;
  const hook = await receiver(({ event }) =>
    event.subject === 'slow' ? sleep(3.5 * leaseMs, 204) : 204,
  );
  const config = configFor(db, hook.url, { leaseMs });
  await register(db, config.destinations);
  await Promise.all(range(2).map(() => relayProcess(config)));
  await db.append('slow');
  await eventually(() => expect(hook.requests).toHaveLength(1));

  await db.appendSeries(100);
  await eventually(async () =>
    expect(await db.column('select event_seq from outbox.deliveries where not processed')).toEqual([
      '1',
    ]),
  );
  await db.drained();
  expect(hook.requests).toHaveLength(101);
});

test('a failed row that is skipped stays skipped when its relay is killed and replaced', async () => {
  const db = await outboxDatabase();
  const hook = await receiver(({ event }) => (event.keyversion === '1' ? 422 : 204));
  const config = configFor(db, hook.url, { leaseMs: 2000 }, { statuses: { 422: 'refuse' } });
  const first = await relayProcess(config);
  await db.appendSeries(3, `'a'`);
  await eventually(async () => expect(await db.count('outbox.deliveries where held')).toBe(2));

  first.kill('SIGKILL');
  await db.rows('update outbox.deliveries set processed = true where failed_at is not null');
  await relayProcess(config);
  await db.drained();
  expect(hook.requests.map(({ event }) => event.keyversion)).toEqual(['1', '2', '3']);
  expect((await db.deliveries())[0]).toMatchObject({
    skipped_at: expect.anything(),
    delivered_at: null,
  });
});
