import { randomUUID } from 'node:crypto';
import { jest } from '@jest/globals';
import { mongodbSink } from 'ferrybox/sinks/mongodb';
import { Db, Decimal128, MongoClient } from 'mongodb';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { worksWithOldestClient } from '../support/old-clients.js';
import { describeWith } from '../support/programs.js';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { endOf, event, marked } from '../support/sinks.js';
import { eventually, gate, range, sleep } from '../support/wait.js';
import { verifies } from '../verify/cases.js';
import { recovers } from '../verify/recovery.js';
import { mongodbStore } from '../verify/stores.js';
import { programs, startMongodb, startReplicaPair, startReplicaSet } from './servers/mongodb.js';

const OUTBOX = randomUUID();
const TOMBSTONE = { tombstone: true };
let users = 0;

/** `send` gives "confirmed", or the error as the relay would record it, after its name. */
function open(options) {
  const sink = mongodbSink(options);
  defer(() => sink.close());
  const { signal } = new AbortController();
  const send = (events, outboxId = OUTBOX) =>
    endOf(
      sink,
      sink.write([events].flat(), {
        destination: 'main',
        firstName: 'main',
        outboxId,
        timeoutMs: 60_000,
        signal,
      }),
    );
  return { sink, send };
}

describe('mongodb options', () => {
  const good = { url: 'mongodb://127.0.0.1/shop', collection: 'events' };
  test.each([
    [{ url: 'mysql://127.0.0.1/shop' }, 'url: must be a URL such as mongodb://'],
    [{ url: 'mongodb://127.0.0.1/?tls=true' }, 'database: is needed'],
    [{ database: 'a.b' }, 'database: must have 1 to 63 characters'],
    [{ collection: 'system.users' }, 'collection: must have'],
    [{ client: { writeConcern: { w: 0 } } }, 'client.writeConcern: cannot be set'],
    [{ table: 'x' }, 'unknown option "table"'],
  ])('%j is an error', (change, message) => {
    expect(() => mongodbSink({ ...good, ...change } as any)).toThrow(message);
  });

  test('a URL from the environment needs a database too', () => {
    process.env.MONGODB_TEST_URL = 'mongodb://127.0.0.1';
    defer(() => delete process.env.MONGODB_TEST_URL);
    const url = { env: 'MONGODB_TEST_URL' };
    expect(() => mongodbSink({ ...good, url })).toThrow('database: is needed');
  });

  test('the password in a URL with several hosts is a secret', () => {
    const url = 'mongodb://me:correct%2Fhorse@127.0.0.1:1,127.0.0.1:2/shop';
    expect(mongodbSink({ ...good, url }).secrets).toContain('correct/horse');
  });
});

describeWith(programs, 'mongodb', () => {
  let server, client, db, admin;
  beforeAll(async () => {
    server = await startMongodb();
    client = new MongoClient(server.url, { useBigInt64: true });
    [db, admin] = [client.db(), client.db('admin')];
  }, 180_000);
  afterAll(async () => {
    await client?.close();
    await server?.remove();
  });

  async function collection(mode = 'log', more = {}) {
    const place = await server.place(mode);
    const options = { ...place.options, ...more };
    const name = options.collection;
    return {
      ...open(options),
      options,
      name,
      read: place.read,
      find: (filter = {}) => db.collection(name).find(filter).sort({ key: 1 }).toArray(),
      versions: db.collection(`${name}_versions`),
    };
  }

  async function user(roles) {
    const name = `u${++users}`;
    await admin.command({ createUser: name, pwd: 'correct-horse-battery', roles });
    return server.url.replace(/root:[^@]*/, `${name}:correct-horse-battery`);
  }

  /** Has the server misbehave in one of the ways that it offers for tests. */
  async function failNextWrite(fault) {
    const set = (mode, data = {}) =>
      admin.command({ configureFailPoint: 'failCommand', mode, data });
    defer(() => set('off'));
    await set({ times: 1 }, { failCommands: ['insert', 'update'], ...fault });
  }

  for (const mode of ['log', 'mirror']) {
    verifies(mode, () => mongodbStore(server, db, mode));
    recovers(mode, () => mongodbStore(server, db, mode));
  }

  describe('through a relay', () => {
    async function relayTo(sink) {
      const source = await outboxDatabase();
      const destinations = { main: { sink, backoff: QUICK_BACKOFF } };
      await register(source, destinations);
      return { source, run: () => runRelay(source, destinations) };
    }

    test('a log holds documents to query, and a number that fits no type fails its delivery', async () => {
      const { sink, find } = await collection();
      const { source, run } = await relayTo(sink);
      const [{ id }] = await source.rows(
        `select outbox.append('t', 'a', $1, 3, metadata => '{"by": "me"}', origin => 'test', occurred_at => '2026-01-31T12:00:00.123456Z') id,
           outbox.append('t', 'b', $2)`,
        [
          '{"int": 1, "long": 9007199254740993, "double": 0.1, "decimal": 1234567890.123456789012, "wide": 9223372036854775809}',
          `[${'1'.repeat(35)}]`,
        ],
      );
      await run();
      await eventually(async () =>
        expect(await source.deliveries()).toMatchObject([
          { processed: true },
          {
            failed_at: expect.anything(),
            last_error: expect.stringMatching(/would round.*34 digits/),
          },
        ]),
      );
      expect(await find({ 'payload.long': { $gt: 9007199254740992n } })).toEqual([
        {
          _id: id,
          seq: 1n,
          type: 't',
          schema_version: 3,
          key: 'a',
          key_version: 1n,
          payload: {
            int: 1,
            long: 9007199254740993n,
            double: 0.1,
            decimal: Decimal128.fromString('1234567890.123456789012'),
            wide: Decimal128.fromString('9223372036854775809'),
          },
          metadata: { by: 'me' },
          tombstone: false,
          origin: 'test',
          occurred_at: new Date('2026-01-31T12:00:00.123Z'),
          recorded_at: await source.value(`select recorded_at from outbox.events where key = 'a'`),
        },
      ]);
    });

    test('a missing right fails no event, and readWrite is all that a mirror needs', async () => {
      const url = await user([{ role: 'read', db: 'shop' }]);
      const { sink, find } = await collection('mirror', { url });
      const { source, run } = await relayTo(sink);
      await source.appendSeries(3);
      await run();
      await eventually(async () =>
        expect((await source.deliveries())[0].last_error).toMatch(/not authorized/),
      );
      expect(await source.count('outbox.deliveries where failed_at is not null')).toBe(0);
      const roles = [{ role: 'readWrite', db: 'shop' }];
      await admin.command({ grantRolesToUser: new URL(url).username, roles });
      await source.drained();
      expect(await find()).toHaveLength(3);
    });
  });

  describe('a mark', () => {
    test('is done without by a user that may only insert and update', async () => {
      const resource = { db: 'shop', collection: '' };
      const privileges = [{ resource, actions: ['insert', 'update'] }];
      await admin.command({ createRole: 'unmarked', privileges, roles: [] });
      const { sink, find } = await collection('log', { url: await user(['unmarked']) });
      const source = await outboxDatabase();
      await runRelay(source, { main: { sink } });
      await source.appendSeries(2);
      await source.drained();
      expect(await find()).toHaveLength(2);
      expect(await source.value('select unmarked from outbox.stores')).toContain('readWrite');
    });

    /** A log with one document, and a batch that `meanwhile` interrupts once it is written. */
    async function interrupted(meanwhile) {
      const { sink, name } = await collection();
      const { write, read } = await marked(sink);
      await write(event('a'));
      const [data, marks] = [db.collection(name), db.collection(`${name}_mark`)];
      const dump = { data: await data.findOne(), mark: await marks.findOne() };
      const { command } = Db.prototype;
      const spy = jest.spyOn(Db.prototype, 'command').mockImplementation(async function (...args) {
        spy.mockRestore();
        const answer = await command.apply(this, args);
        await data.drop();
        await data.insertOne(dump.data);
        await meanwhile(marks, dump.mark);
        return answer;
      });
      defer(() => spy.mockRestore());
      return { result: await write(event('b')), mark: await read() };
    }

    test('counts no batch that a restore has taken away', async () => {
      const { result, mark } = await interrupted((marks, dump) => marks.replaceOne({}, dump));
      expect([result, mark.batches]).toEqual([expect.stringMatching(/^StoreChanged/), 1]);
    });

    test('shows damage when the collection is replaced alone, also during a batch', async () => {
      expect((await interrupted(() => {})).mark.damaged).toBe(true);
    });
  });

  describe.each(['log', 'mirror'])('a %s', (mode) => {
    test('keeps field names as data, also when it replaces a document', async () => {
      const { send, find, name } = await collection(mode);
      const json = `{"$inc": {"a.b": "$key"}, "__proto__": {"_bsontype": "Long"}, "_id": [1], "r": {"$id": 1, "$ref": 2}, "s": {"$ref": "a"}}`;
      const first = event('$a.b');
      await send(first);
      expect(await send({ ...first, payloadJson: json })).toBe('confirmed');
      expect(JSON.stringify((await find())[0].payload)).toBe(JSON.stringify(JSON.parse(json)));
      const value = { $getField: { field: { $literal: '$inc' }, input: '$payload' } };
      const [{ value: found }] = await db
        .collection(name)
        .aggregate([{ $project: { value } }])
        .toArray();
      expect(found).toEqual({ 'a.b': '$key' });
    });

    test('holds each number to its last digit, and verify finds one that was rounded', async () => {
      const { sink, send, name } = await collection(mode);
      const stored = db.collection(mode === 'log' ? name : `${name}_versions`);
      const context = { outboxId: OUTBOX, timeoutMs: 60_000, signal: new AbortController().signal };
      const sent = event('a');
      for (const [number, held = number] of [
        ['9007199254740993'],
        ['-9223372036854775807'],
        ['9223372036854775809'],
        ['0.10000000000000000001'],
        ['9007199254740993.0', '9007199254740993'],
        [`1${'0'.repeat(400)}`, '1E+400'],
        [`0.${'0'.repeat(399)}1`, '1E-400'],
      ]) {
        sent.payloadJson = `{"2": 0, "1": 0, "": {"$numberLong": "1", "a.b": 0}, "n": ${number}}`;
        const compare = () => sink.reader.compare([sent], context as any);
        expect([await send(sent), await compare()]).toEqual(['confirmed', []]);
        const names = { $map: { input: { $objectToArray: '$payload' }, in: '$$this.k' } };
        const $project = { _id: 0, n: { $toString: '$payload.n' }, names };
        expect(await stored.aggregate([{ $project }]).toArray()).toEqual([
          { n: held, names: ['2', '1', '', 'n'] },
        ]);
        await stored.updateOne({}, { $set: { 'payload.n': Number(number) } });
        expect(await compare()).toMatchObject([{ detail: 'The row differs in payload.' }]);
      }
    });

    test('takes the deepest payload that an event may have', async () => {
      const { send } = await collection(mode);
      expect(await send(event('a', `${'{"a": '.repeat(100)}1${'}'.repeat(100)}`))).toBe(
        'confirmed',
      );
    });

    test('confirms nothing until the journal is written, whatever the URL says', async () => {
      const url = `${server.url}&w=0&journal=false&readPreference=secondary`;
      const { send, find } = await collection(mode, { url });
      expect(await send(event('a'))).toBe('confirmed');
      const pause = (mode) =>
        admin.command({ configureFailPoint: 'pauseJournalFlusherBeforeFlush', mode });
      defer(() => pause('off'));
      await pause('alwaysOn');
      const sending = send(event('b'));
      await eventually(async () => expect(await find()).toHaveLength(2));
      expect(await Promise.race([sending, sleep(200, 'waiting')])).toBe('waiting');
      await pause('off');
      expect(await sending).toBe('confirmed');

      const writeConcernError = { code: 64, errmsg: 'waiting for replication timed out' };
      await failNextWrite({ writeConcernError });
      expect(await send(event('a'))).toMatch(/^Outage.*waiting for replication/);
    });
  });

  describe('a log', () => {
    test('takes a batch with repeats in it, and heals their documents', async () => {
      const { send, find, name } = await collection();
      const events = range(5).map((n) => event(`k${n}`, n));
      await send([events[1], events[3]]);
      await db.collection(name).updateMany({}, { $set: { payload: 'damaged' } });
      expect(await send(events)).toBe('confirmed');
      expect((await find()).map(({ payload }) => payload)).toEqual(range(5));
    });

    test('takes a time series, which would keep repeats, for an outage', async () => {
      const { send, name } = await collection();
      await db.createCollection(name, { timeseries: { timeField: 'occurred_at' } });
      expect(await send(event('a'))).toMatch(/^Outage.*is a time series/);
    });

    test('needs no rights but to insert and update', async () => {
      const resource = { db: 'shop', collection: '' };
      const privileges = [{ resource, actions: ['insert', 'update'] }];
      await admin.command({ createRole: 'logger', privileges, roles: [] });
      const { send } = await collection('log', { url: await user(['logger']) });
      const one = event('a');
      expect([await send(one), await send(one)]).toEqual(['confirmed', 'confirmed']);
    });
  });

  describe('a mirror', () => {
    /** Stops a call just before its write, while `meanwhile` runs. */
    async function overtaken(call, meanwhile) {
      const [arrived, resume] = [gate(), gate()];
      const { command } = Db.prototype;
      const spy = jest.spyOn(Db.prototype, 'command').mockImplementation(async function (...args) {
        if (args[0].update) {
          spy.mockRestore();
          arrived.open();
          await resume.opened;
        }
        return command.apply(this, args);
      });
      defer(() => spy.mockRestore());
      const result = call();
      await arrived.opened;
      expect(await meanwhile()).toBe('confirmed');
      resume.open();
      return result;
    }

    test.each([
      ['an older version loses to a newer one', {}, {}, ['a', 'b']],
      ['an older version does not revive a key', {}, TOMBSTONE, ['b']],
      ['an older tombstone does not remove a key', TOMBSTONE, {}, ['a', 'b']],
    ])('in a race on a new key, %s', async (_, first, second, keys) => {
      const { send, find, versions } = await collection('mirror');
      const [older, newer] = [event('a', {}, first), event('a', {}, second)];
      expect(
        await overtaken(
          () => send([older, event('b')]),
          () => send(newer),
        ),
      ).toBe('confirmed');
      expect((await find()).map(({ key }) => key)).toEqual(keys);
      expect((await versions.findOne({ _id: 'a' })).key_version).toBe(BigInt(newer.keyVersion));
    });

    test('refuses a key that another outbox took in the same moment', async () => {
      const { send, find } = await collection('mirror');
      const [theirs, ours] = [event('a', '1'), event('a', '2')];
      expect(
        await overtaken(
          () => send(ours),
          () => send(theirs, randomUUID()),
        ),
      ).toMatch(/^Refusal.*another outbox/);
      expect(await find()).toMatchObject([{ payload: 1 }]);
    });

    test('refuses a number that fits no type, unless a newer version makes its event moot', async () => {
      const { send, find } = await collection('mirror');
      const [older, newer] = [event('a', '1'.repeat(35)), event('a', '2')];
      expect(await send(older)).toMatch(/^Refusal.*would round/);
      await send(newer);
      expect(await send([older, event('b', '3')])).toBe('confirmed');
      expect(await find()).toMatchObject([{ payload: 2 }, { payload: 3 }]);
    });

    test('replaces a payload whole, the order of its fields included', async () => {
      const { send, find } = await collection('mirror');
      await send(event('a', '{"a": 1, "b": {"c.d": 1, "$e": 1}, "f": [1, 2]}'));
      const json = '{"b":{"$e":2,"c.d":2},"a":1,"f":[1]}';
      expect(await send(event('a', json))).toBe('confirmed');
      expect(JSON.stringify((await find())[0].payload)).toBe(json);
    });

    test('is created once when several relays race', async () => {
      const { options, find } = await collection('mirror', {
        database: 'shop',
        url: server.url.replace('/shop', '/'),
      });
      const results = await Promise.all(range(4).map((n) => open(options).send(event(`k${n}`))));
      expect(results).toEqual(Array(4).fill('confirmed'));
      expect(await find()).toHaveLength(4);
    });

    test('is healed by a reset, and keeps no payload of a deleted key', async () => {
      const { send, find, versions, name } = await collection('mirror');
      const events = [event('a', '1'), event('a', '2'), event('b'), event('b', {}, TOMBSTONE)];
      await send(events);
      await versions.replaceOne({ _id: 'a' }, { key_version: 'damaged' });
      await db.dropCollection(name);
      for (const index of [1, 0, 2]) expect(await send(events[index])).toBe('confirmed');
      const key_version = BigInt(events[1].keyVersion);
      expect(await find()).toEqual([{ _id: 'a', key: 'a', key_version, payload: 2 }]);
      expect(await versions.findOne({ _id: 'b' })).not.toHaveProperty('payload');
    });

    test('is queried through the indexes of its versions, and retries a duplicate in one', async () => {
      const { send, versions, name } = await collection('mirror');
      await versions.createIndex({ 'payload.mail': 1 }, { unique: true, sparse: true });
      await send(event('a', { mail: 'x' }));
      const second = event('b', { mail: 'x' });
      expect(await send(second)).toMatch(/^MongoServerError.*E11000/);
      expect(await send([event('a', {}, TOMBSTONE), second])).toBe('confirmed');
      for (const filter of [{ key: 'b' }, { 'payload.mail': 'x' }]) {
        const plan = await db.collection(name).find(filter).explain('queryPlanner');
        expect(JSON.stringify(plan, (_, value) => (typeof value === 'bigint' ? 0 : value))).toMatch(
          /IXSCAN|IDHACK/,
        );
      }
    });

    test.each([
      ['', {}, /^Outage.*is something else. Drop it/],
      ['_versions', { collation: { locale: 'en', strength: 2 } }, /^Outage.*has a collation/],
    ])(
      'takes a collection%s that would break it for an outage',
      async (suffix, options, message) => {
        const { send, name } = await collection('mirror');
        await db.createCollection(name + suffix, options);
        expect(await send(event('a'))).toMatch(message);
      },
    );
  });

  describe('an error', () => {
    test('from a document past 16 MiB is a refusal', async () => {
      const { send } = await collection();
      const payloadJson = `[${Array(16).fill(`"${'x'.repeat(1024 * 1024)}"`)}]`;
      expect(await send(event('a', payloadJson))).toMatch(/^Refusal.*may have 16 MiB/);
    });

    test('from a validator or an index is a refusal that says why', async () => {
      const { send, name } = await collection();
      await db.createCollection(name, { validator: { 'payload.total': { $not: { $lt: 0 } } } });
      await db
        .collection(name)
        .createIndexes([
          { key: { 'payload.a': 1, 'payload.b': 1 } },
          { key: { 'payload.at': '2dsphere' } },
        ]);
      expect(await send(event('a', { total: -1 }))).toMatch(
        /^Refusal.*failed validation.*payload.total/,
      );
      expect(await send(event('a', { a: [1], b: [1] }))).toMatch(/^Refusal.*parallel arrays/);
      expect(await send(event('a', { at: 'home' }))).toMatch(/^Refusal.*geo/);
    });

    test.each([
      ['a full disk', { errorCode: 14031 }, /^Outage/],
      ['a server that is not the primary', { errorCode: 10107 }, /^Outage/],
      ['a lost connection', { closeConnection: true }, /^Outage/],
      ['an unknown kind', { errorCode: 8 }, /^MongoServerError/],
    ])('from %s fails no event', async (_, data, kind) => {
      const { send, find } = await collection();
      await failNextWrite(data);
      const one = event('a');
      expect(await send(one)).toMatch(kind);
      await eventually(async () => expect(await send(one)).toBe('confirmed'));
      expect(await find()).toHaveLength(1);
    });

    test('from a wrong password, or from a log that is a view, is an outage', async () => {
      const wrong = await collection('log', { url: server.url.replace('root-of', 'not-of') });
      expect(await wrong.send(event('a'))).toMatch(/^Outage.*Authentication failed/);
      const { send, options } = await collection('mirror');
      await send(event('a'));
      expect(await open({ ...options, mode: 'log' }).send(event('a'))).toMatch(/^Outage.*view/);
    });
  });

  test('is reached over TLS, and only with a certificate that is trusted', async () => {
    const send = async (client) => (await collection('log', { client })).send(event('a'));
    expect(await send({ tls: true, ca: server.ca })).toBe('confirmed');
    expect(await send({ tls: true })).toMatch(/^Outage.*(self.signed|No answer)/);
  });

  test('has its name checked under TLS, and is never reached in clear text by mistake', async () => {
    const url = `${server.url.replace('127.0.0.1', 'localhost')}&ssl=true`;
    const { send } = await collection('log', { url, client: { ca: server.ca, family: 4 } });
    expect(await send(event('a'))).toMatch(/^Outage.*(does not match|No answer)/);

    for (const [more, client, message] of [
      ['&tlsCAFile=ca.pem', {}, '"tlsCAFile" is for TLS, which is not turned on'],
      ['', { ca: server.ca }, '"ca" is for TLS, which is not turned on'],
      ['&sslmode=require', {}, 'the driver does not take these options'],
      ['&tls=true', { tls: false }, 'must be the same'],
    ] as const)
      expect(() => mongodbSink({ url: server.url + more, collection: 'c', client })).toThrow(
        message,
      );
  });

  worksWithOldestClient('mongodb', () => server.place('mirror'));

  test('confirms nothing that a failover of its replica set could take back', async () => {
    const [first, second] = await startReplicaPair();
    const hosts = [first, second].map(({ host }) => host).join();
    const { sink } = open({
      url: `mongodb://${hosts}/shop?replicaSet=pair&w=0`,
      collection: 'copies',
    });
    const mark = await marked(sink);
    const [kept, waiting] = [event('kept'), event('waiting')];
    expect(await mark.write(kept)).toBe('confirmed');

    await second.admin.command({ fsync: 1, lock: true });
    const briefly = { timeoutMs: 1000, signal: new AbortController().signal } as any;
    expect(await endOf(sink, sink.write([waiting], briefly))).toMatch(/^Outage.*time limit/);
    await second.admin.command({ fsyncUnlock: 1 });

    await eventually(() => second.admin.command({ replSetStepUp: 1 }));
    await eventually(async () => expect(await mark.write(waiting)).toBe('confirmed'));
    expect(await second.db.collection('copies').distinct('key')).toEqual(['kept', 'waiting']);
    expect(await mark.read()).toMatchObject({ damaged: false });
  }, 120_000);

  test('a primary that steps down under load fails no event', async () => {
    const set = await startReplicaSet();
    defer(set.remove);
    const { send } = open({
      url: `${set.url}&useBigInt64=true`,
      collection: 'copies',
      mode: 'mirror',
    });
    const connect = jest.spyOn(MongoClient.prototype, 'connect');
    defer(() => connect.mockRestore());
    const results = new Set();
    const deliver = (one) =>
      eventually(async () => {
        const result = await send(one);
        results.add(result.split(':')[0]);
        expect(result).toBe('confirmed');
      });
    const keys = range(8).map((n) => `k${n}`);
    await Promise.all(keys.map((key) => deliver(event(key))));

    let goOn = true;
    const writers = keys.map(async (key) => {
      while (goOn) await deliver(event(key));
      await deliver(event(key, '"last"'));
    });
    await set.admin.command({ replSetStepDown: 1, force: true, secondaryCatchUpPeriodSecs: 0 });
    goOn = false;
    await Promise.all(writers);
    expect(results).not.toContain('Refusal');
    // The crash that this option causes here depends on a race inside the driver.
    expect(connect.mock.contexts[0].options.useBigInt64).toBe(false);
    expect(await set.db.collection('copies').countDocuments({ payload: 'last' })).toBe(8);
  });

  test('has no connection left after close()', async () => {
    const { send, sink } = await collection('log', { client: { appName: 'closing' } });
    const connections = () =>
      admin
        .aggregate([
          { $currentOp: { idleConnections: true, allUsers: true } },
          { $match: { appName: 'closing' } },
        ])
        .toArray();
    await send(event('a'));
    expect(await connections()).not.toEqual([]);
    await sink.close();
    expect(await send(event('a'))).toBe('Outage: The sink is closed');
    await eventually(async () => expect(await connections()).toEqual([]));
  });

  // Last, because they restart the server under the client above.
  for (const mode of ['log', 'mirror'] as const) {
    let proxy;
    conforms(mode, {
      keeps: mode,
      async open() {
        const { options, read, empty } = await server.place(mode);
        const name = options.collection + (mode === 'log' ? '' : '_versions');
        const validator = { payload: { $ne: 'refused' } };
        await server.withDb((own) =>
          own.createCollection(name, { validator, writeConcern: { j: true } }),
        );
        proxy = await proxyTo(server.url);
        return { sink: mongodbSink({ ...options, url: proxy.url }), read, empty };
      },
      refuses: { payloadJson: '"refused"' },
      requestBytes: 16 * 1024 * 1024,
      server: { stop: () => server.stop(), start: () => server.start() },
      network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
    });
  }
});
