import { Admin } from 'ferrybox/admin';
import { redisSink } from 'ferrybox/sinks/redis';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { defer } from '../support/cleanup.js';
import { survivesKill } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { node, ROOT } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { eventually, range } from '../support/wait.js';
import { programs, STOCK, startRedis, startSentinel } from './servers/redis.js';

async function ownRedis(settings = {}) {
  const server = await startRedis({ ...STOCK, ...settings });
  defer(() => server.remove());
  return server;
}

const SIDE_EFFECT = { sideEffect: true, from: 'now', types: ['test'] };
const crash = (server) => server.stop().then(server.start);

/** A relay that delivers to the stream `feed`. Each event's payload is its number. */
async function feed(redis, changes = {}) {
  const db = await outboxDatabase();
  const main = {
    sink: 'redis',
    url: redis.url,
    stream: 'feed',
    backoff: QUICK_BACKOFF,
    ...changes,
  };
  await runRelay(db, { main }, { pollMs: 10 });
  const admin = new Admin({ database: db.url, destinations: { main } } as any);
  defer(() => admin.close());
  const status = async () => (await db.rows('select state, reason from outbox.status'))[0];
  let appended = 0;
  async function append(count) {
    await db.rows(`select outbox.append('test', 'k' || n % 3, to_jsonb(n))
      from generate_series(${appended + 1}, ${(appended += count)}) n`);
  }
  return {
    db,
    admin,
    status,
    append,
    deliver: (count) => append(count).then(() => db.drained()),
    numbers: async (stream = 'feed') =>
      (await redis.entries(stream)).map((json) => JSON.parse(json).data),
    idle: () => eventually(async () => expect(await status()).toMatchObject({ state: 'idle' })),
    /** Waits for the report of a gap. Gives the command that it names. */
    gap: () =>
      eventually(async () => {
        const { state, reason } = await status();
        expect([state, reason]).toEqual(['stuck', expect.stringContaining('has lost events')]);
        await db.drained();
        return /"ferrybox (redrive [^"]+)"/.exec(reason)[1];
      }),
    async run(command) {
      const cli = [`${ROOT}/dist/apps/cli/src/main.js`, ...command.split(' '), '--yes'];
      expect(await node(cli, { env: { DATABASE_URL: db.url } }).exited).toMatchObject({ code: 0 });
    },
  };
}

const sorted = (numbers) => numbers.toSorted((a, b) => a - b);
const byKey = (numbers) => range(3, 0).map((key) => numbers.filter((n) => n % 3 === key));

describeWith(programs, 'a stock Redis', () => {
  let redis;
  beforeAll(async () => (redis = await startRedis(STOCK)));
  afterAll(() => redis?.remove());
  // This also empties its snapshot.
  beforeEach(() => redis.command('FLUSHALL'));

  for (const mode of ['stream', 'mirror']) {
    survivesKill(mode, {
      keeps: mode === 'mirror' ? 'mirror' : 'messages',
      async open() {
        const { options, ...place } = await redis.place(mode);
        return { sink: redisSink(options), ...place };
      },
      server: { stop: () => redis.stop(), start: () => redis.start() },
    });
  }

  test('gets again, while idle, the stream that it lost in a crash', async () => {
    const { deliver, numbers, idle } = await feed(redis);
    await deliver(50);
    await crash(redis);
    await eventually(async () => expect(sorted(await numbers())).toEqual(range(50)));
    await idle();
  });

  test('gets again only what its snapshot lacks, ahead of the newer events of each key', async () => {
    const { db, deliver, append, numbers } = await feed(redis);
    await deliver(10);
    await db.rows(`update outbox.deliveries set delivered_at = now() - interval '1 day'`);
    await redis.command('SAVE');
    await deliver(10);
    await redis.stop();
    await append(10);
    await redis.start();
    await eventually(async () => expect(await numbers()).toHaveLength(30));
    await db.drained();
    expect(byKey(await numbers())).toEqual(byKey(range(30)));
  });

  test('is sent no old event unasked, and status names the command that sends them', async () => {
    const { db, admin, deliver, numbers, gap, run, idle } = await feed(redis);
    await deliver(5);
    await db.rows(`update outbox.deliveries set delivered_at = now() - interval '1 day'`);
    await deliver(5);
    await crash(redis);
    const command = await gap();
    expect(JSON.stringify(await admin.doctor())).toContain(command);
    await deliver(1);
    expect(await numbers()).toEqual([11]);

    await run(command);
    await idle();
    expect(sorted(await numbers())).toEqual(range(11));
  });

  test('is not held to a loss that an operator has accepted, when it crashes again', async () => {
    const { db, admin, deliver, numbers, gap, idle } = await feed(redis);
    await deliver(5);
    await db.rows(`update outbox.deliveries set delivered_at = now() - interval '1 day'`);
    await crash(redis);
    await gap();
    expect(await admin.restored({})).toMatchObject({ acknowledged: ['main'] });
    await deliver(1);
    await crash(redis);
    await eventually(async () => expect(await numbers()).toEqual([6]));
    await idle();
  });

  test('repeats no side effect, until the command that status names is run', async () => {
    const { deliver, numbers, gap, run, idle } = await feed(redis, SIDE_EFFECT);
    await deliver(2);
    await redis.command('SAVE');
    await deliver(3);
    await crash(redis);
    const command = await gap();
    expect(sorted(await numbers())).toEqual([1, 2]);
    await run(command);
    await idle();
    expect(sorted(await numbers())).toEqual(range(5));
  });

  test('keeps up the report of a loss whose events are pruned meanwhile', async () => {
    const { admin, deliver, gap, status } = await feed(redis, SIDE_EFFECT);
    await deliver(3);
    await crash(redis);
    await gap();
    await admin.prune({ olderThan: '0s' });
    await eventually(async () => expect((await status()).reason).toContain('have been pruned'));
  });

  test('has lost nothing when its stream is trimmed or consumed', async () => {
    const { db, deliver, numbers, idle } = await feed(redis, { maxLength: 3 });
    await deliver(10);
    await redis.command('XTRIM', 'feed', 'MAXLEN', 0);
    await redis.command('SAVE');
    await crash(redis);
    await deliver(1);
    await idle();
    expect(await numbers()).toEqual([11]);
    expect(await db.count(`outbox.audit where action = 'refill'`)).toBe(0);
  });

  test.each([
    ['deleted', {}, 'feed', []],
    [
      'deleted, and made anew by a reader',
      {},
      'feed',
      ['XGROUP', 'CREATE', 'feed', 'g', '$', 'MKSTREAM'],
    ],
    ['one of several, and deleted', { perType: true }, 'feed:test', []],
  ])('reports a stream that is %s, and does not refill it', async (_, options, stream, anew) => {
    const { deliver, numbers, gap } = await feed(redis, options);
    await deliver(5);
    const script = `redis.call('DEL', KEYS[1]) if #ARGV > 0 then redis.call(unpack(ARGV)) end`;
    await redis.command('EVAL', script, 1, stream, ...anew);
    await gap();
    await deliver(1);
    expect(await numbers(stream)).toEqual([6]);
  });

  test('takes events from a user who may not keep the mark, and the doctor says what it lacks', async () => {
    await redis.command('ACL', 'SETUSER', 'old', 'on', '>pw', '+eval', '+type', '+xadd', '~feed');
    const url = redis.url.replace('//', '//old:pw@');
    const { admin, deliver, numbers } = await feed(redis, { url });
    await deliver(1);
    expect(await numbers()).toEqual([1]);
    expect(JSON.stringify(await admin.doctor())).toContain('ferrybox:marks:{feed}');
  });

  test('confirms nothing while it may evict any key, unless that is allowed', async () => {
    const cache = await ownRedis({ maxmemory: '100mb', 'maxmemory-policy': 'allkeys-lru' });
    const { db, append, numbers, status } = await feed(cache);
    await append(1);
    await eventually(async () => expect((await status()).reason).toContain('allkeys-lru'));
    expect(await numbers()).toEqual([]);

    const allowed = await feed(cache, { stream: 'allowed', allowEviction: true });
    await allowed.deliver(1);
    await cache.command('CONFIG', 'SET', 'maxmemory-policy', 'volatile-lru');
    await db.drained();
    expect([await numbers(), await numbers('allowed')]).toEqual([[1], [1]]);
  });

  test("keeps the mark in its stream's slot of a cluster", async () => {
    const node = await ownRedis({ 'cluster-enabled': 'yes', 'cluster-port': await freePort() });
    await node.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16383);
    const plain = await feed(node);
    const tagged = await feed(node, { stream: 'a:{shop}', perType: true });
    for (const { deliver } of [plain, tagged]) await deliver(1);
    await node.command('FLUSHALL');
    await eventually(async () =>
      expect([await plain.numbers(), await tagged.numbers('a:{shop}:test')]).toEqual([[1], [1]]),
    );
  });

  test.each(['planned', 'unplanned'])(
    'loses nothing of a stream or a mirror in a Sentinel failover that is %s',
    async (kind) => {
      const quick = { 'repl-diskless-sync-delay': 0 };
      const old = await ownRedis(quick);
      const [front, wire] = [await proxyTo(old.url), await proxyTo(old.url)];
      const heir = await ownRedis(quick);
      const follow = (url) => heir.command('REPLICAOF', '127.0.0.1', new URL(url).port);
      await follow(old.url);
      await eventually(async () => expect(await old.command('INFO')).toContain('state=online'));
      const sentinel = await startSentinel(old.url);
      defer(() => sentinel.remove());

      const { db, deliver, numbers } = await feed(heir, { url: front.url });
      const mirror = await heir.place('mirror');
      const copy = { sink: 'redis', ...mirror.options, url: front.url, types: ['test'] };
      await runRelay(db, { copy: { ...copy, backoff: QUICK_BACKOFF } }, { pollMs: 10 });
      await deliver(5);
      await eventually(async () =>
        expect([(await numbers()).length, (await mirror.read()).length]).toEqual([5, 3]),
      );

      if (kind === 'planned') {
        await eventually(() => sentinel.command('SENTINEL', 'FAILOVER', 'main'));
        await eventually(async () => expect(await sentinel.primary()).toBe(heir.url));
        front.retarget(heir.url);
        // Open connections stay with the old primary, which takes writes until Sentinel demotes it.
        await deliver(5);
      } else {
        wire.refuse();
        await follow(wire.url);
        await deliver(5);
        await old.stop();
        await eventually(async () => expect(await sentinel.primary()).toBe(heir.url));
        expect(await numbers()).toHaveLength(5);
        front.retarget(heir.url);
      }

      await eventually(async () => {
        expect(byKey(await numbers())).toEqual(byKey(range(10)));
        const copies = await mirror.read();
        expect(sorted(copies.map(({ payloadJson }) => Number(payloadJson)))).toEqual([8, 9, 10]);
      }, 60_000);
    },
    120_000,
  );
});
