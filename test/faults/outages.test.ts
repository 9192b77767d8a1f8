import { ensureDatabase } from '../../apps/example/dev/src/local-postgres.js';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { connectTo, emptyDatabase, outboxDatabase } from '../support/database.js';
import { get, receiver } from '../support/http.js';
import { expectAllInOrder, keepWriting, RECOVERY_MS } from '../support/load.js';
import { relayProcess } from '../support/processes.js';
import { FULL_SIZE, ownServer, proxyTo } from '../support/servers.js';
import { eventually, gate, range, sleep } from '../support/wait.js';

const http = { port: 0, host: '127.0.0.1' };
const LONG = FULL_SIZE ? 600_000 : 90_000;

async function expectDeliveryResumes(db, hook) {
  const id = await eventually(() => db.append('after the fault'));
  await eventually(
    () => expect(hook.requests.some(({ event }) => event.id === id)).toBe(true),
    RECOVERY_MS,
  );
}

describe('the same process resumes, and loses nothing', () => {
  test.each(['cleanly', 'crash'])(
    'after PostgreSQL is stopped (%s), and is not ready meanwhile',
    async (how) => {
      const [{ server, db }, hook] = [await ownServer(), await receiver()];
      const relay = await relayProcess({
        database: db.url,
        http,
        destinations: { main: { sink: 'webhook', url: hook.url } },
      });
      const load = keepWriting(db);
      await eventually(() => expect(hook.requests.length).toBeGreaterThan(100));

      await server.stop(how as any);
      expect(await get(`${relay.origin}/health/ready`)).toMatchObject({
        status: 503,
        body: {
          details: { source: { status: 'down', message: expect.stringMatching(/connect/i) } },
        },
      });
      await sleep(FULL_SIZE ? 30_000 : 6000);
      expect((await get(`${relay.origin}/health/live`)).status).toBe(200);

      await server.start();
      await expectDeliveryResumes(db, hook);
      await load.stop();
      await db.drained();
      await expectAllInOrder(db, hook);
      expect(await db.count('outbox.events where id = any ($1)', [load.acknowledged])).toBe(
        load.acknowledged.length,
      );
      await eventually(async () =>
        expect((await get(`${relay.origin}/health/ready`)).status).toBe(200),
      );
    },
    LONG,
  );

  test(
    'while its backends are terminated at random',
    async () => {
      const [db, hook] = [await outboxDatabase(), await receiver()];
      const relay = await relayProcess({
        database: db.url,
        destinations: { main: { sink: 'webhook', url: hook.url } },
      });
      const load = keepWriting(db);
      for (let ended = 0; ended < 100; await sleep(30)) {
        ended += await db.count(`(
        with own as materialized (select pid from pg_stat_activity where datname = current_database() and application_name = 'ferrybox')
        select pg_terminate_backend(pid) from own where random() < 0.5) ended`);
        expect(relay.running()).toBe(true);
      }
      await expectDeliveryResumes(db, hook);
      await load.stop();
      await db.drained();
      await expectAllInOrder(db, hook);
      expect(relay.running()).toBe(true);
    },
    LONG,
  );
});

describe('a long outage fails nothing, and delivery resumes within ten seconds', () => {
  const OUTAGE_MS = FULL_SIZE ? 180_000 : 3000;

  /** Makes it as if each delivery that was tried had been tried 2,000 times. */
  async function age(db) {
    await eventually(async () =>
      expect(await db.count('outbox.deliveries where attempts > 0')).toBeGreaterThan(0),
    );
    await eventually(async () => {
      await db.rows(
        'update outbox.deliveries set attempts = 2000 where attempts between 1 and 1999',
      );
      expect(await db.count('outbox.deliveries where attempts > 2000')).toBeGreaterThan(0);
    });
    await sleep(OUTAGE_MS);
    expect(await db.count('outbox.deliveries where processed or failed_at is not null')).toBe(0);
  }

  test.each(['refuses connections', 'answers 401 to everything'])(
    'for a webhook that %s',
    async (fault) => {
      const [db, port] = [await outboxDatabase(), await freePort()];
      let up = false;
      const listen = () => receiver(() => (up ? 204 : 401), port);
      let hook = fault === 'refuses connections' ? undefined : await listen();
      await relayProcess({
        database: db.url,
        destinations: { main: { sink: 'webhook', url: `http://127.0.0.1:${port}` } },
      });
      await db.appendSeries(300, `'k' || n % 100`);
      await age(db);

      hook ??= await listen();
      hook.requests.length = 0;
      up = true;
      await db.drained('main', RECOVERY_MS);
      await expectAllInOrder(db, hook);
    },
    LONG,
  );

  test(
    'for a PostgreSQL store that crashed',
    async () => {
      const [db, { server }] = [await outboxDatabase(), await ownServer()];
      const store = connectTo(await ensureDatabase(server.url, 'store'));
      await relayProcess({
        database: db.url,
        destinations: { main: { sink: 'postgres', url: store.url, table: 'log' } },
      });
      await server.stop('crash');
      await db.appendSeries(3000, `'k' || n % 100`);
      await age(db);

      await server.start();
      await db.drained('main', RECOVERY_MS);
      expect(await store.count('log')).toBe(3000);
    },
    LONG,
  );
});

describe('when a proxy silently stops forwarding', () => {
  test.each([
    ['a moment', 200],
    ['longer than every deadline', FULL_SIZE ? 60_000 : 7000],
  ])(
    'to the source, for %s, the relay drops its half-open connections and resumes within ten seconds',
    async (_, silentMs) => {
      const [db, hook] = [await outboxDatabase(), await receiver()];
      const proxy = await proxyTo(db.url);
      const relay = await relayProcess({
        database: proxy.url,
        http,
        destinations: { main: { sink: 'webhook', url: hook.url } },
      });
      const load = keepWriting(db, { pauseMs: 50 });
      await eventually(() => expect(hook.requests.length).toBeGreaterThan(50));

      proxy.silence();
      if (silentMs > 1000) {
        const probe = await fetch(`${relay.origin}/health/ready`, {
          signal: AbortSignal.timeout(4000),
        });
        expect([probe.status, ((await probe.json()) as any).details.source.status]).toEqual([
          503,
          'down',
        ]);
      }
      await sleep(silentMs);
      proxy.restore();
      await expectDeliveryResumes(db, hook);
      await load.stop();
      await db.drained();
      await expectAllInOrder(db, hook);
    },
    LONG,
  );

  test('to sinks, their calls time out, the others keep flowing, and they catch up', async () => {
    const [db, store, hook, healthy] = [
      await outboxDatabase(),
      await emptyDatabase(),
      await receiver(),
      await receiver(),
    ];
    const proxies = [await proxyTo(store.url), await proxyTo(hook.url)];
    await relayProcess({
      database: db.url,
      destinations: {
        log: { sink: 'postgres', url: proxies[0].url, table: 'log' },
        hook: { sink: 'webhook', url: proxies[1].url, timeoutMs: 3000 },
        healthy: { sink: 'webhook', url: healthy.url },
      },
    });
    await db.appendSeries(20);
    await db.drained();

    for (const proxy of proxies) proxy.silence();
    for (const n of range(20)) await db.append(`k${n}`);
    await db.drained('healthy');
    expect(await db.count('outbox.deliveries where not processed')).toBe(40);

    await eventually(async () =>
      expect(
        await db.rows(
          'select distinct on (destination) destination, last_error from outbox.deliveries where last_error is not null order by 1',
        ),
      ).toEqual([
        { destination: 'hook', last_error: 'The destination did not answer within 3000 ms' },
        { destination: 'log', last_error: expect.stringMatching(/did not answer|timeout/) },
      ]),
    );

    for (const proxy of proxies) proxy.restore();
    await db.drained(undefined, RECOVERY_MS);
    await expectAllInOrder(db, hook);
    expect(await store.count('log')).toBe(40);
  });

  // In the long silence every event errs, so that only retries are left to get through.
  test.each([[200, 100], ...(FULL_SIZE ? [[130_000, 50]] : [])])(
    'to a webhook on default settings, for %i ms, delivery resumes within ten seconds though every call hangs',
    async (silentMs, events) => {
      const [db, together] = [await outboxDatabase(), gate()];
      const hook = await receiver(() => together.opened);
      const proxy = await proxyTo(hook.url);
      await relayProcess({
        database: db.url,
        destinations: { main: { sink: 'webhook', url: proxy.url } },
      });
      // Leaves sixteen connections open, one for each call that the silence is about to swallow.
      await db.appendSeries(16);
      await eventually(() => expect(hook.requests).toHaveLength(16));
      together.open(204);
      await db.drained();

      proxy.silence();
      await db.appendSeries(events);
      await sleep(silentMs);
      proxy.restore();
      await eventually(
        () => expect(hook.requests.length).toBeGreaterThan(16 + events / 2),
        RECOVERY_MS,
      );
    },
    LONG,
  );
});
