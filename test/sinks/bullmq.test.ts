import { Job, Queue, Worker } from 'bullmq';
import { defineEvent } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { bullmqSink } from 'ferrybox/sinks/bullmq';
import { z } from 'zod';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { redriven, series } from '../../libs/testing/src/conformance/case.js';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { conforms, survivesKill } from '../support/conformance.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { worksWithOldestClient } from '../support/old-clients.js';
import { describeWith } from '../support/programs.js';
import { label, QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { outcome } from '../support/sinks.js';
import { eventually, range } from '../support/wait.js';
import { queueOn } from './servers/bullmq.js';
import { programs, startRedis, STOCK } from './servers/redis.js';

const MIB = 2 ** 20;

function open(place, changes = {}) {
  const sink = bullmqSink({ ...place.options, ...changes });
  defer(() => sink.close());
  return new Trial({ keeps: 'messages' } as any, { ...place, sink });
}

async function ownRedis(settings = {}) {
  const server = await startRedis({ ...STOCK, ...settings });
  defer(() => server.remove());
  return server;
}

async function relayTo(place, changes = {}) {
  const db = await outboxDatabase();
  const main = { sink: 'bullmq', ...place.options, backoff: QUICK_BACKOFF, ...changes };
  await runRelay(db, { main }, { pollMs: 10 });
  return db;
}

const labels = async (place) => (await place.read()).map(label);
const reasonOf = async (db) => (await db.column('select reason from outbox.status'))[0];

function queueOf({ options: { url, queue } }) {
  const made = new Queue(queue, { connection: { url } });
  defer(() => made.close());
  return made;
}

/** Gives the list of the jobs that it has run. */
function work({ options: { url, queue } }, process = (job) => job.id, prefix = 'bull') {
  const done = [];
  const worker = new Worker(queue, async (job) => process(job), { connection: { url }, prefix });
  worker.on('completed', (job) => done.push(job));
  defer(() => worker.close());
  return done;
}

describeWith(programs, 'bullmq', () => {
  let redis, proxy;
  beforeAll(async () => void (redis = await startRedis({ 'proto-max-bulk-len': MIB })));
  afterAll(() => redis?.remove());

  worksWithOldestClient('bullmq', () => queueOn(redis));

  conforms('the sink', {
    keeps: 'messages',
    marked: true,
    async open() {
      const place = queueOn(redis);
      proxy = await proxyTo(redis.url);
      return { ...place, sink: bullmqSink({ ...place.options, url: proxy.url }) };
    },
    refuses: { payloadJson: `"${'x'.repeat(MIB)}"` },
    requestBytes: MIB,
    server: { stop: () => redis.stop(), start: () => redis.start() },
    network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
  });

  test('a repeat adds no job after the first was run and removed, and a re-drive adds one', async () => {
    const place = queueOn(redis);
    const options = { jobOptions: { removeOnComplete: true } };
    const [first, second, done] = [open(place, options), open(place, options), work(place)];
    const events = series(first, 6, 2);
    await first.write(events.slice(0, 4));
    await eventually(() => expect(done).toHaveLength(4));
    expect(await queueOf(place).getJob(done[0].id)).toBeUndefined();

    // As another relay would, which took over before the first had recorded its batch.
    second.outboxId = first.outboxId;
    await second.write(events);
    await second.write(redriven(events.slice(0, 1)));
    await eventually(() => expect(done.length).toBeGreaterThanOrEqual(7));
    expect(done.map(({ data }) => data.id)).toEqual([...events, events[0]].map(({ id }) => id));
  });

  test('ids are forgotten after so much delivering, and not while nothing is delivered', async () => {
    const place = queueOn(redis);
    const [trial, queue] = [open(place, { remember: '10m' }), queueOf(place)];
    const marks = `ferrybox:marks:{bull:${place.options.queue}}`;
    async function shift(name, ms) {
      const [field, json] = await redis.command('HGETALL', marks);
      const state = JSON.parse(json);
      await redis.command(
        'HSET',
        marks,
        field,
        JSON.stringify({ ...state, [name]: state[name] + ms }),
      );
    }
    const events = series(trial, 3, 3);
    await trial.write(events);
    await queue.drain();
    await shift('at', -7 * 86_400_000);
    await trial.write(events);
    expect(await labels(place)).toEqual([]);

    await shift('clock', 600_001);
    await trial.write([trial.event('new')]);
    const [ids] = await redis.command('KEYS', `${marks}:*`);
    expect(await redis.command('ZCARD', ids)).toBe(1);
  });

  test('two destinations on one queue add a job each', async () => {
    const place = queueOn(redis);
    const [one, other] = [open(place), open(place)];
    const events = [one.event('a')];
    for (const trial of [one, other, one, other]) await trial.write(events);
    expect(await labels(place)).toEqual(['a@1', 'a@1']);
  });

  test.each([
    [
      {
        attempts: 3,
        backoff: { type: 'exponential', delay: 50 },
        removeOnFail: { age: 9 },
        keepLogs: 2,
      },
      'waiting',
    ],
    [{ priority: 7 }, 'prioritized'],
    [{ delay: 600_000 }, 'delayed'],
  ])('a job with %j is stored as BullMQ stores its own', async (jobOptions, state) => {
    const place = queueOn(redis);
    const [trial, queue] = [open(place, { jobOptions }), queueOf(place)];
    await trial.write([trial.event('a')]);
    const [ours] = await queue.getJobs([state as any]);
    await queue.add('thing.changed', ours.data, { ...jobOptions, jobId: 'theirs' });
    const [sent, wanted] = [ours, await queue.getJob('theirs')].map((job) => ({
      ...job.asJSON(),
      id: '',
      timestamp: 0,
      opts: { ...job.opts, jobId: '' },
    }));
    expect(sent).toEqual(wanted);
  });

  test('a paused queue keeps its jobs in order until it is resumed', async () => {
    const place = queueOn(redis);
    const [trial, queue] = [open(place), queueOf(place)];
    await queue.pause();
    const [done, events] = [work(place), series(trial, 5, 2)];
    await trial.write(events);
    expect(await place.read()).toHaveLength(5);
    await queue.resume();
    await eventually(() =>
      expect(done.map(({ data }) => data.id)).toEqual(events.map(({ id }) => id)),
    );
  });

  test.each(['wait', 'marker', 'events'])(
    'a job that failed halfway, at the key %s, is not taken for one that was added',
    async (name) => {
      const place = queueOn(redis);
      const [trial, key] = [open(place), `bull:${place.options.queue}:${name}`];
      const events = series(trial, 2, 1);
      await redis.command('SET', key, 'in the way');
      expect(await outcome(trial, events)).toMatch(
        /^Outage: BullMQ could not add a job.*WRONGTYPE/,
      );
      await redis.command('DEL', key);
      await trial.write(events);
      expect(await labels(place)).toEqual(events.map(label));
    },
  );

  const without = (text) => (plan) => ({ ...plan, lua: plan.lua.replace(text, '0') });
  test.each([
    ['needs more of its client', (plan) => plan.unknown()],
    ['runs no script', () => 'an id'],
    ['passes numbers', (plan) => ({ ...plan, values: [...plan.values, 1] })],
    ['sends the data apart', (plan) => ({ ...plan, values: plan.values.with(1, '{}') })],
    ['has keys for each job', (plan, id) => ({ ...plan, keys: [...plan.keys, id] })],
    ['only answers', (plan) => ({ ...plan, lua: 'return cmsgpack.unpack(ARGV[1])[2]' })],
    ['answers otherwise', (plan) => ({ ...plan, lua: 'return 1' })],
    ['does not count jobs', without('rcall("INCR", KEYS[4])')],
    [
      'queues a job in a later step',
      (plan) => ({ ...plan, lua: plan.lua.replace(/^addJobInTargetList.*/m, '') }),
    ],
  ])('a BullMQ that %s stops the sink, and costs no job', async (_, change) => {
    const place = queueOn(redis);
    const trial = open(place);
    const events = series(trial, 2, 1);
    const { addJob } = Job.prototype;
    const restore = () => void (Job.prototype.addJob = addJob);
    defer(restore);
    Job.prototype.addJob = async function (client) {
      return change(await addJob.call(this, client), this.id);
    };
    expect(await outcome(trial, events)).toMatch(
      /^Outage: The installed BullMQ adds jobs in a way/,
    );
    restore();
    await trial.write(events);
    expect(await labels(place)).toEqual(events.map(label));
  });

  test("the manual's rights are enough, and the lack of any loses no job", async () => {
    const rights =
      '+eval +type +info +time +get +incr +exists +del +unlink +llen +lindex +lpush +lrem +xadd +hget +hmget +hset +hmset +zadd +zscore +zrem +zcount +zrange +zrangebyscore +zrevrangebyscore +zremrangebyrank'.split(
        ' ',
      );
    for (const lacking of ['+none', '+lpush', '+lindex', '+xadd', '+zrem', '+del', '+hset']) {
      const place = queueOn(redis);
      const { queue } = place.options;
      const keys = [`~bull:${queue}:*`, `~ferrybox:marks:{bull:${queue}}*`];
      const given = rights.filter((one) => one !== lacking);
      await redis.command('ACL', 'SETUSER', queue, 'on', '>secret', ...given, ...keys);
      const trial = open(place, { url: redis.url.replace('//', `//${queue}:secret@`) });
      const events = series(trial, 2, 1);
      expect(await outcome(trial, events)).toMatch(lacking === '+none' ? /^confirmed/ : /^Outage/);
      await redis.command('ACL', 'SETUSER', queue, ...rights);
      await trial.write(events);
      expect(await labels(place)).toEqual(events.map(label));
    }
  });

  test('a worker can tell jobs by their name, and an inbox takes their data', async () => {
    const place = queueOn(redis);
    const [db, own] = [await relayTo(place, { prefix: 'shop' }), await emptyDatabase()];
    const Thing = defineEvent({ type: 'thing', schema: z.object({ n: z.int() }) });
    const [inbox, seen] = [new Inbox({ db: own.pool, consumer: 'test' }), []];
    const handler = inbox.handler(Thing, (event) => seen.push(event));
    const done = work(place, (job) => inbox.receive({ body: job.data }, handler), 'shop');
    const key = 'thing/日本 100%\n';
    await db.append(key, { n: 1 }, 'thing');
    await db.drained();
    await db.rows('update outbox.deliveries set processed = false');
    await eventually(() =>
      expect(done.map(({ name, data, returnvalue }) => [name, data.data, returnvalue])).toEqual([
        ['thing', { n: 1 }, 'handled'],
        ['thing', { n: 1 }, 'duplicate'],
      ]),
    );
    expect(seen).toMatchObject([{ key, keyVersion: 1, payload: { n: 1 } }]);
  });

  test('a queue that is drained has lost nothing, and one that is obliterated is reported', async () => {
    const place = queueOn(redis);
    const [db, queue] = [await relayTo(place), queueOf(place)];
    await db.append('a');
    await db.drained();
    await queue.drain();
    await db.append('a');
    await db.drained();
    expect([await labels(place), await reasonOf(db)]).toEqual([['a@2'], null]);
    await queue.obliterate();
    await eventually(async () => expect(await reasonOf(db)).toContain('has lost events'));
    expect(await labels(place)).toEqual([]);
  });

  describe('on a stock Redis', () => {
    let stock;
    beforeAll(
      async () => void (stock = await startRedis({ ...STOCK, 'repl-diskless-sync-delay': 0 })),
    );
    afterAll(() => stock?.remove());

    survivesKill('a queue', {
      keeps: 'messages',
      async open() {
        const place = queueOn(stock);
        return { ...place, sink: bullmqSink(place.options) };
      },
      server: { stop: () => stock.stop(), start: () => stock.start() },
    });

    const versions = (count) => range(count).map((n) => `a@${n}`);
    const append = (db, count) => db.appendSeries(count, `'a'`);
    const deliver = (db, count) => append(db, count).then(() => db.drained());

    test('the jobs that a crash took are added again, ahead of newer ones, and no others', async () => {
      const place = queueOn(stock);
      const db = await relayTo(place);
      await deliver(db, 3);
      await stock.command('SAVE');
      await deliver(db, 3);
      await stock.stop();
      await append(db, 3);
      await stock.start();
      await eventually(async () => expect(await labels(place)).toEqual(versions(9)));
    });

    test('so are those that a promoted replica lacks', async () => {
      const [heir, front] = [await ownRedis(), await proxyTo(stock.url)];
      const place = queueOn(heir);
      await heir.command('REPLICAOF', '127.0.0.1', new URL(stock.url).port);
      const db = await relayTo(place, { url: front.url });
      await deliver(db, 3);
      await eventually(async () => expect(await labels(place)).toEqual(versions(3)));
      await heir.command('REPLICAOF', 'NO', 'ONE');
      await deliver(db, 3);
      front.retarget(heir.url);
      front.cut();
      await eventually(async () => expect(await labels(place)).toEqual(versions(6)));
    });

    test('a Redis that is full, or may evict any key, is an outage', async () => {
      const place = queueOn(stock);
      const set = (memory, policy) =>
        stock.command('CONFIG', 'SET', 'maxmemory', memory, 'maxmemory-policy', policy);
      defer(() => set(0, 'noeviction'));
      await set(1, 'noeviction');
      expect(await outcome(open(place))).toMatch(/^Outage: Redis is full/);
      await set('1gb', 'allkeys-lru');
      expect(await outcome(open(place))).toMatch(/^Outage: .*allkeys-lru/);
      expect(await labels(place)).toEqual([]);
      expect(await outcome(open(place, { allowEviction: true }))).toBe('confirmed');
    });
  });

  test('a prefix with a hash tag keeps all keys in one slot of a cluster', async () => {
    const node = await ownRedis({ 'cluster-enabled': 'yes', 'cluster-port': await freePort() });
    await node.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16383);
    const place = queueOn(node);
    const tagged = open(place, { prefix: '{bull}' });
    await eventually(async () => expect(await outcome(tagged)).toBe('confirmed'));
    expect(await outcome(open(place))).toMatch(/^Outage: .*hash tag/);
  });
});

test.each([
  [{ queue: 'a:b' }, 'queue: must be a name without ":"'],
  [{ jobOptions: { jobId: 'one' } }, /jobId.*attempts/],
  [{ jobOptions: { removeOnComplete: 'yes' } }, 'removeOnComplete: must be true, false'],
  [{ client: { keyPrefix: 'a' } }, 'Put it in prefix'],
  [{ remember: 'long' }, 'remember: must be a number and one of the units'],
])('the option %j says what is wrong', (options: any, message) =>
  expect(() => bullmqSink({ url: 'redis://127.0.0.1:1', queue: 'jobs', ...options })).toThrow(
    message,
  ),
);
