import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { redisSink } from 'ferrybox/sinks/redis';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { folder } from '../support/processes.js';
import { worksWithOldestClient } from '../support/old-clients.js';
import { describeWith, findProgram } from '../support/programs.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { marked, outcome } from '../support/sinks.js';
import { eventually, gate, range } from '../support/wait.js';
import { verifies } from '../verify/cases.js';
import { recovers } from '../verify/recovery.js';
import { redisStore } from '../verify/stores.js';
import { programs, startRedis } from './servers/redis.js';

const MODES = ['stream', 'mirror'] as const;
const MIB = 1024 * 1024;
const text = (bytes) => `"${'x'.repeat(bytes)}"`;

/** A sink on a place, with the means to make events and to check what arrived. */
function trialOf(place, changes = {}) {
  const sink = redisSink({ ...place.options, ...changes });
  defer(() => sink.close());
  const keeps = place.options.mode === 'mirror' ? 'mirror' : 'messages';
  return new Trial({ keeps } as any, { ...place, sink });
}

async function ownRedis(settings = {}) {
  const server = await startRedis(settings);
  defer(() => server.remove());
  return server;
}

describeWith({ ...programs, openssl: findProgram('openssl') }, 'redis', () => {
  test('a server that does not know HELLO is an outage, and its echo of the password is dropped', async () => {
    const { url } = await ownRedis({ 'rename-command': ['HELLO', 'HI'] });
    const trial = trialOf({
      options: { url: url.replace('//', '//default:hunter2@'), stream: 's' },
    });
    expect(await outcome(trial)).toMatch(/^Outage: .*version 7 or later, with HELLO$/);
  });

  let redis;
  beforeAll(async () => {
    redis = await startRedis({
      'maxmemory-clients': MIB * 2,
      'proto-max-bulk-len': MIB,
    });
  });
  afterAll(() => redis?.remove());

  async function relayTo(options) {
    const db = await outboxDatabase();
    const start = () =>
      runRelay(db, { main: { sink: redisSink(options), backoff: QUICK_BACKOFF } });
    async function redrive(where = 'true') {
      await db.rows(`update outbox.deliveries set processed = false where ${where}`);
      await db.drained();
    }
    return { db, start, redrive };
  }

  /** Changes a setting until the test ends, or until the result is called. */
  async function configure(name, value) {
    const [, before] = await redis.command('CONFIG', 'GET', name);
    await redis.command('CONFIG', 'SET', name, value);
    const undo = () => redis.command('CONFIG', 'SET', name, before);
    defer(undo);
    return undo;
  }

  async function user(...rules) {
    const [name, password] = [randomUUID(), randomUUID()];
    await redis.command('ACL', 'SETUSER', name, 'on', `>${password}`, ...rules);
    return { name, password, url: redis.url.replace('//', `//${name}:${password}@`) };
  }

  for (const mode of MODES) {
    let proxy;
    conforms(mode, {
      keeps: mode === 'mirror' ? 'mirror' : 'messages',
      marked: true,
      async open() {
        const { options, read, empty } = await redis.place(mode);
        proxy = await proxyTo(redis.url);
        return { sink: redisSink({ ...options, url: proxy.url }), read, empty };
      },
      refuses: { payloadJson: text(MIB) },
      requestBytes: MIB * 2,
      server: { stop: () => redis.stop(), start: () => redis.start() },
      network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
    });
  }

  test.each(MODES)('reading a large %s back leaves the sink connected', async (mode) => {
    // Redis counts what a reader has yet to take at each tick.
    const server = await ownRedis({ 'maxmemory-clients': MIB * 2, hz: 500 });
    const trial = trialOf(await server.place(mode));
    const events = range(24).map((n) => trial.event(`k${n}`, { payloadJson: text(MIB / 4) }));
    for (const event of events) await trial.write([event]);
    await trial.expect(events);
    expect(await server.command('INFO', 'stats')).toContain('evicted_clients:0');
  });

  worksWithOldestClient('redis', () => redis.place());

  verifies('mirror', () => redisStore(redis));
  recovers('mirror', () => redisStore(redis));

  describe("a mirror's mark", () => {
    async function filled(server = redis, rules?) {
      const place = await server.place('mirror');
      const { prefix } = place.options;
      const versions = `ferrybox:versions:${prefix}`;
      const { url } = rules ? await user(...rules, `~${prefix}*`, `~${versions}`) : server;
      const trial = trialOf(place, { url });
      const { write, read } = await marked(trial.fixture.sink);
      expect(await write(range(40).map((n) => trial.event(`k${n}`)))).toBe('confirmed');
      const remove = (count) => server.command('DEL', ...range(count).map((n) => `${prefix}k${n}`));
      return { trial, versions, write, read, remove };
    }

    test('shows no damage while one key is left among many others, and shows it after that', async () => {
      const server = await ownRedis({ 'enable-debug-command': 'local' });
      await server.command('DEBUG', 'POPULATE', 20_000);
      const { trial, write, read, remove } = await filled(server);
      await remove(39);
      expect(await read()).toMatchObject({ damaged: false });
      expect(await write(trial.event('k1', { tombstone: true }))).toBe('confirmed');
      await remove(40);
      expect(await read()).toMatchObject({ damaged: true });
      expect(await write(trial.event('k1'))).toMatch(/^StoreChanged/);
    });

    test('goes with the versions, and needs none of the rights that writing does not', async () => {
      const rights = ['+eval', '+type', '+hget', '+hset', '+del'];
      const { trial, versions, write, read, remove } = await filled(redis, rights);
      await remove(10);
      expect(await read()).toMatchObject({ batches: 1, damaged: false });
      await remove(40);
      expect(await read()).toMatchObject({ damaged: true });
      await redis.command('DEL', versions);
      expect(await read()).toBeNull();
      expect(await write(trial.event('k1'))).toMatch(/^StoreChanged/);
    });
  });

  describe('a stream', () => {
    test('holds CloudEvents, and a reset refills it', async () => {
      const { options, empty } = await redis.place();
      const { db, start, redrive } = await relayTo({ ...options, source: '/shop' });
      await start();
      const id = await db.value(`select outbox.append('a.b', 'k', '{"n": 9007199254740993}')`);
      await db.drained();
      const entries = await redis.entries(options.stream);
      expect(entries.map((json) => JSON.parse(json))).toMatchObject([
        { specversion: '1.0', id, source: '/shop', type: 'a.b', subject: 'k', keyversion: '1' },
      ]);
      expect(entries[0]).toContain('"data":{"n": 9007199254740993}');

      await empty();
      await redrive();
      expect(await redis.entries(options.stream)).toEqual(entries);
    });

    test('maxLength keeps the newest entries', async () => {
      const trial = trialOf(await redis.place(), { maxLength: 3 });
      const events = range(10).map(() => trial.event('a'));
      await trial.write(events);
      await trial.expect(events.slice(-3));
    });

    test('a key of the wrong type keeps its delivery owed, and each event gets one entry', async () => {
      const { options } = await redis.place();
      const { db, start } = await relayTo({ ...options, perType: true });
      const subjects = async (type) =>
        (await redis.entries(`${options.stream}:${type}`)).map((json) => JSON.parse(json).subject);
      await redis.command('SET', `${options.stream}:bad`, 'in the way');
      for (const key of ['a', 'b', 'c']) await db.append(key, {}, 'good');
      await db.append('x', {}, 'bad');
      for (const key of ['x', 'd']) await db.append(key, {}, 'good');
      await start();

      await eventually(async () => {
        const [owed, behind, ...rest] = (await db.deliveries()).filter((row) => !row.processed);
        expect([owed.key, owed.failed_at, behind.key, rest]).toEqual(['x', null, 'x', []]);
        expect(owed.last_error).toMatch(/:bad" holds a string, where a stream is needed/);
        expect(owed.attempts).toBeGreaterThan(1);
      });
      expect((await subjects('good')).sort()).toEqual(['a', 'b', 'c', 'd']);

      await redis.command('DEL', `${options.stream}:bad`);
      await db.drained();
      expect(await subjects('bad')).toEqual(['x']);
      expect((await subjects('good')).sort()).toEqual(['a', 'b', 'c', 'd', 'x']);
    });

    test('a type stays text in the name of its stream', async () => {
      const place = await redis.place();
      const trial = trialOf(place, { perType: true });
      const types = ['日本 "x"', 'a\r\nFLUSHALL\r\n', '*', "]] '$&"];
      await trial.write(types.map((type) => trial.event(type, { type })));
      for (const type of types) {
        const entries = await redis.entries(`${place.options.stream}:${type}`);
        expect(entries.map((json) => decodeURIComponent(JSON.parse(json).type))).toEqual([type]);
      }
    });

    test('a batch that Redis hangs up on is halved, and each event gets one entry', async () => {
      const place = await redis.place();
      const trial = trialOf(place);
      const events = range(24).map(() => trial.event('a', { payloadJson: text(150_000) }));
      expect(await outcome(trial, events)).toMatch(/^Error: The connection to Redis ended/);
      await trial.deliverAll(events);
      expect((await place.read()).map(({ id }) => id)).toEqual(events.map(({ id }) => id));
    });
  });

  describe('a mirror', () => {
    test('an old version changes nothing, even after a delete, and the same one heals', async () => {
      const { options } = await redis.place('mirror');
      const { db, start, redrive } = await relayTo(options);
      const name = `${options.prefix}k`;
      const third = ['key_version', '3', 'payload', '{"n": 3}'];
      await db.appendSeries(3, `'k'`);
      await start();
      await db.drained();
      await redrive('event_seq = 1');
      expect(await redis.command('HGETALL', name)).toEqual(third);

      await redis.command('HSET', name, 'payload', 'damaged', 'stray', 1);
      await redis.command('EXPIRE', name, 1000);
      await redrive();
      expect(await redis.command('HGETALL', name)).toEqual(third);
      expect(await redis.command('TTL', name)).toBe(-1);

      await db.rows(`select outbox.append('test', 'k', null, tombstone => true)`);
      await db.drained();
      await redrive('event_seq = 1');
      expect(await redis.command('EXISTS', name)).toBe(0);
    });

    test('holds a payload to the byte, and verify finds one that was rounded', async () => {
      const place = await redis.place('mirror');
      const trial = trialOf(place);
      const payloadJson = '{"2": 1.10, "1": 9007199254740993, "": {"__proto__": "\\u0001 🎉"}}';
      const sent = { ...trial.event('k'), payloadJson };
      const compare = () =>
        trial.call((context) => trial.fixture.sink.reader.compare([sent], context));
      await trial.write([sent]);
      const name = `${place.options.prefix}${sent.key}`;
      expect([await redis.command('HGET', name, 'payload'), await compare()]).toEqual([
        payloadJson,
        [],
      ]);
      await redis.command('HSET', name, 'payload', payloadJson.replace('993', '992'));
      expect(await compare()).toMatchObject([{ detail: 'The row differs in payload.' }]);
    });

    test('a key of the wrong type is left alone, and only its delivery stays owed', async () => {
      const { options, read } = await redis.place('mirror');
      const { db, start } = await relayTo(options);
      await redis.command('RPUSH', `${options.prefix}k3`, 'in the way');
      await db.appendSeries(5);
      await start();
      await eventually(async () =>
        expect((await db.deliveries()).filter((row) => !row.processed)).toMatchObject([
          { key: 'k3', failed_at: null, last_error: expect.stringContaining('k3" holds a list') },
        ]),
      );
      expect(await redis.command('LPOP', `${options.prefix}k3`)).toBe('in the way');
      await db.drained();
      expect(await read()).toHaveLength(5);
    });

    test('keeps versions by the key alone, behind a prefix of any characters', async () => {
      const prefix = '日本:';
      const trial = trialOf(await redis.place('mirror'), { prefix });
      const events = Array.from({ length: 500 }, (_, n) => trial.event(`é${n}`));
      await trial.write(events);
      const keys = await redis.command('HKEYS', `ferrybox:versions:${prefix}`);
      expect(keys.sort()).toEqual(events.map(({ key }) => key).sort());
    });

    test('a call that meets another outbox writes nothing, and the remedy works', async () => {
      const place = await redis.place('mirror');
      const trial = trialOf(place);
      const first = trial.event('b', { keyVersion: '7' });
      await trial.write([first]);
      trial.outboxId = randomUUID();
      const events = [trial.event('a'), trial.event('b')];
      const versions = `ferrybox:versions:${place.options.prefix}`;
      expect(await outcome(trial, events)).toMatch(RegExp(`^Refusal: The key "b".*"${versions}"`));
      await trial.expect([first]);

      await redis.command('DEL', versions);
      await trial.write(events);
      await trial.expect(events);
    });
  });

  describe.each(MODES)('for a %s, it is an outage, with nothing written, when', (mode) => {
    async function isOutage(place, why, mend, changes = {}) {
      const trial = trialOf(place, changes);
      const events = [trial.event('a'), trial.event('b')];
      expect(await outcome(trial, events)).toMatch(RegExp(`^Outage: .*${why}`));
      await mend();
      await trial.expect([]);
      await trial.write(events);
      await trial.expect(events);
    }

    test.each([
      ['maxmemory', 1, 'raise maxmemory: OOM'],
      ['min-replicas-to-write', 1, 'NOREPLICAS'],
    ])('%s stops writes', async (name, value, why) => {
      await isOutage(await redis.place(mode), why, await configure(name, value));
    });

    test('the key that all events need has the wrong type', async () => {
      const place = await redis.place(mode);
      const name = place.options.stream ?? `ferrybox:versions:${place.options.prefix}`;
      await redis.command('SET', name, 1);
      await isOutage(place, 'holds a string', () => redis.command('DEL', name));
    });

    test.each(['eval', 'type', ...(mode === 'stream' ? ['xadd'] : ['hget', 'hset', 'del'])])(
      'the user may not run %s',
      async (missing) => {
        const place = await redis.place(mode);
        const { stream, prefix } = place.options;
        const rules = stream
          ? [`~${stream}`, '+xadd']
          : [`~${prefix}*`, `~ferrybox:versions:${prefix}`, '+hget', '+hset', '+del'];
        const { name, url } = await user('+eval', '+type', ...rules, `-${missing}`);
        const grant = () => redis.command('ACL', 'SETUSER', name, `+${missing}`);
        await isOutage(place, 'Grant its user', grant, { url });
      },
    );
  });

  describe('an error:', () => {
    test('a denied key is an outage only if every event needs it', async () => {
      const place = await redis.place();
      const { url } = await user('+@all', `~${place.options.stream}:allowed`);
      expect(await outcome(trialOf(place, { url }))).toMatch(/^Outage: .*NOPERM/);

      const trial = trialOf(place, { url, perType: true });
      const events = ['allowed', 'denied'].map((type) => trial.event(type, { type }));
      expect(await outcome(trial, events)).toMatch(/^Error: Redis denied a key.*NOPERM/);
      await trial.write(events.slice(0, 1));
      expect(await redis.entries(`${place.options.stream}:allowed`)).toHaveLength(1);
    });

    test('an event that is too long is refused, or stays owed if Redis will not tell its limit', async () => {
      const place = await redis.place();
      const tooLong = (trial) => [trial.event('a', { payloadJson: text(MIB) })];
      for (const RESP of [2, 3]) {
        const trial = trialOf(place, { client: { RESP } });
        expect(await outcome(trial, tooLong(trial))).toMatch(/^Refusal: .*bulk-len is 1048576/);
      }
      const trial = trialOf(place, { url: (await user('+@all', '-config', '~*')).url });
      expect(await outcome(trial, tooLong(trial))).toMatch(/^Error: /);

      await configure('maxmemory-clients', 0);
      await configure('proto-max-bulk-len', MIB * 2);
      for (const one of [trial, trialOf(place)]) await one.deliverAll(tooLong(one));
      expect(await place.read()).toHaveLength(2);
    });

    test('a wrong password is an outage, and is kept secret', async () => {
      const place = await redis.place();
      const { url, name, password } = await user('+@all', '~*');
      const trial = trialOf(place, { url: url.replace(password, 'not-the-password') });
      expect(await outcome(trial)).toMatch(/^Outage: Could not connect to Redis: WRONGPASS/);
      expect(trial.fixture.sink.secrets).toContain('not-the-password');

      const right = trialOf(place, { client: { username: name, password } });
      expect(await outcome(right)).toBe('confirmed');
      expect(right.fixture.sink.secrets).toContain(password);
    });

    test('a missing password is an outage, also where Redis calls it a protocol error', async () => {
      const server = await ownRedis();
      const place = await server.place();
      await server.command('CONFIG', 'SET', 'requirepass', randomUUID());
      expect(await outcome(trialOf(place))).toMatch(/^Outage: .*NOAUTH/);

      const old = trialOf(place, { client: { RESP: 2 } });
      expect(await outcome(old)).toMatch(/^Outage: .*NOAUTH/);
      const events = range(10).map(() => old.event('a'));
      expect(await outcome(old, events)).toMatch(/^Outage: .*unauthenticated multibulk/);
    });

    test('READONLY is an outage, after which the url is followed afresh', async () => {
      const [demoted, promoted] = [await ownRedis(), redis];
      let primary = demoted;
      const front = createServer((socket) => {
        const back = connect(Number(new URL(primary.url).port), '127.0.0.1');
        socket
          .on('error', () => {})
          .pipe(back.on('error', () => {}))
          .pipe(socket);
      });
      await once(front.listen(0, '127.0.0.1'), 'listening');
      defer(() => front.close());
      const url = `redis://127.0.0.1:${(front.address() as any).port}`;
      const trial = trialOf(await promoted.place(), { url });
      await trial.write([trial.event('before')]);

      await demoted.command('REPLICAOF', '127.0.0.1', new URL(promoted.url).port);
      primary = promoted;
      const events = [trial.event('after')];
      expect(await outcome(trial, events)).toMatch(/^Outage: This Redis is a replica.*READONLY/);
      await trial.write(events);
      await trial.expect(events);
    });

    test('MISCONF is an outage, which fails no delivery', async () => {
      const server = await ownRedis({ save: '3600 1' });
      const { options, read } = await server.place();
      mkdirSync(join(server.home, 'dump.rdb'));
      await server.command('BGSAVE');
      await eventually(async () =>
        expect(await server.command('INFO')).toContain('rdb_last_bgsave_status:err'),
      );
      const { db, start } = await relayTo(options);
      await db.appendSeries(5);
      await start();
      await eventually(async () =>
        expect((await db.deliveries())[0].last_error).toMatch(/cannot write to its disk.*MISCONF/),
      );
      expect(await outcome(trialOf({ options }))).toMatch(/^Outage: /);
      await server.command('CONFIG', 'SET', 'stop-writes-on-bgsave-error', 'no');
      await db.drained();
      expect(await read()).toHaveLength(5);
    });

    test('LOADING is an outage', async () => {
      const server = await ownRedis({ 'enable-debug-command': 'local' });
      await server.command('DEBUG', 'POPULATE', 10_000, 'filler', 1100);
      await server.command('CONFIG', 'SET', 'key-load-delay', 50_000, 'rdbcompression', 'no');
      await server.command('CONFIG', 'SET', 'loading-process-events-interval-bytes', 1024);
      server.command('DEBUG', 'RELOAD').catch(() => {});
      const trial = trialOf(await server.place());
      await eventually(async () => expect(await outcome(trial)).toMatch(/^Outage: .*LOADING/));
    });

    test('BUSY is an outage', async () => {
      const server = await ownRedis({ 'busy-reply-threshold': 10 });
      const trial = trialOf(await server.place());
      await trial.write([trial.event('a')]);
      server.command('EVAL', 'while true do end', 0).catch(() => {});
      await eventually(async () => expect(await outcome(trial)).toMatch(/^Outage: .*BUSY/));
    });

    test('a cluster node takes names with one hash tag, and is otherwise an outage', async () => {
      const server = await ownRedis({ 'cluster-enabled': 'yes', 'cluster-port': await freePort() });
      const place = await server.place('mirror');
      const tagged = trialOf(place, { prefix: '{shop}:' });
      const events = [tagged.event('a'), tagged.event('{b}')];
      expect(await outcome(tagged, events)).toMatch(/^Outage: .*CLUSTERDOWN/);
      await server.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16383);
      await tagged.deliverAll(events);
      expect(await server.command('EXISTS', '{shop}:a', '{shop}:{b}')).toBe(2);
      expect(await outcome(trialOf(place, { prefix: 'shop:' }))).toMatch(
        /^Outage: .*one hash tag.*CROSSSLOT/,
      );
    });

    test('a server that never greets is an outage, and its connection is ended', async () => {
      const ended = gate();
      const mute = createServer((socket) => socket.resume().on('close', ended.open));
      await once(mute.listen(0, '127.0.0.1'), 'listening');
      defer(() => mute.close());
      const url = `redis://127.0.0.1:${(mute.address() as any).port}`;
      expect(await outcome(trialOf(await redis.place(), { url }))).toMatch(/^Outage: .*No answer/);
      await ended.opened;
    });
  });

  test('TLS options and the database of the url reach the client', async () => {
    const cwd = folder();
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1
      -keyout key.pem -out cert.pem -subj /CN=redis -addext subjectAltName=IP:127.0.0.1`;
    execFileSync('openssl', request.split(/\s+/), { cwd, stdio: 'ignore' });
    const port = await freePort();
    const server = await ownRedis({
      'tls-port': port,
      'tls-cert-file': join(cwd, 'cert.pem'),
      'tls-key-file': join(cwd, 'key.pem'),
      'tls-auth-clients': 'no',
    });
    const place = await server.place();
    const url = `rediss://127.0.0.1:${port}/3`;
    expect(await outcome(trialOf(place, { url }))).toMatch(/^Outage: .*self-signed/);

    const client = { socket: { ca: readFileSync(join(cwd, 'cert.pem'), 'utf8') } };
    expect(await outcome(trialOf(place, { url, client }))).toBe('confirmed');
    const misnamed = url.replace('127.0.0.1', 'localhost');
    expect(await outcome(trialOf(place, { url: misnamed, client }))).toMatch(/does not match/);
    expect(await server.command('INFO', 'keyspace')).toMatch(/Keyspace\s+db3:keys=1/);
  });
});

test.each([
  [{ stream: 's', url: 'http://127.0.0.1' }, 'url: must be a URL such as redis://'],
  [{ stream: 's', url: 'redis://127.0.0.1/shop' }, 'url: must be a URL such as redis://'],
  [{ stream: 's', url: 'redis://127.0.0.1?ssl=true' }, 'with no parameters'],
  [{ stream: 's', client: { tls: {} } }, 'client.tls: is not an option of node-redis'],
  [{ stream: 's', client: { socket: { tls: true } } }, 'client.socket.tls: differs from the url'],
  [{ stream: 's', client: { socket: { ca: 'x' } } }, 'client.socket.ca: is for TLS'],
  [{}, 'stream: must name the stream'],
  [{ mode: 'log' }, 'mode: must be "stream" or "mirror"'],
  [{ stream: 's', maxLength: 0 }, 'maxLength: Too small'],
  [
    { stream: 's', prefix: 'p' },
    'unknown option "prefix". The options are url, client, allowEviction, mode, stream',
  ],
  [{ mode: 'mirror' }, 'prefix: must be the text that goes before each key'],
  [{ mode: 'mirror', prefix: '' }, 'prefix: must not be empty'],
  [{ mode: 'mirror', prefix: 'ferrybox:' }, 'where the versions are kept'],
  [{ mode: 'mirror', prefix: 'p', maxLength: 1 }, 'unknown option "maxLength"'],
  [{ stream: 's', client: { keyPrefix: 'p' } }, 'client.keyPrefix: cannot be set'],
  [
    { stream: 's', client: { socket: { reconnectStrategy: 1 } } },
    'client.socket.reconnectStrategy: cannot be set',
  ],
])('the redis sink rejects the options %j', (options, message) => {
  expect(() => redisSink({ url: 'redis://127.0.0.1', ...options } as any)).toThrow(message);
});
