import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { pathToFileURL } from 'node:url';
import { kafkaSink } from 'ferrybox/sinks/kafka';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { runRelayOver, twoDatabases } from '../support/outboxes.js';
import { built, folder, node } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { startProxy } from '../support/proxy.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { appendByRegion, statesOf } from '../support/routing.js';
import { eventually, range } from '../support/wait.js';
import { programs, REAL_BROKERS, startKafka } from './servers/kafka.js';

const OPENSSL = findProgram('openssl');
const TOO_LARGE = `"${'x'.repeat(1_100_000)}"`;
const PRODUCE = 0;
// The shortest that leaves the sink time to tell an outage.
const SHORT_TIMEOUT_MS = 4000;

const event = (key, keyVersion = 1, changes = {}) => ({
  seq: '1',
  id: randomUUID(),
  type: 'thing.changed',
  schemaVersion: 1,
  key,
  keyVersion: key === null ? null : String(keyVersion),
  payloadJson: '{}',
  metadataJson: '{}',
  tombstone: false,
  origin: null,
  occurredAt: '2020-01-02T03:04:05.678901Z',
  recordedAt: '2020-01-02T03:04:06.000000Z',
  attempt: 1,
  generation: 0,
  ...changes,
});

/** A sink for this test. Its `write` gives the error, or nothing. */
function open(options) {
  const sink = kafkaSink(options);
  defer(() => sink.close());
  const write = (events, timeoutMs = 30_000, signal = AbortSignal.timeout(30_000)) =>
    sink
      .write(events, { destination: 'main', firstName: 'main', outboxId: 'box', timeoutMs, signal })
      .catch((error) => error);
  return { sink, write };
}

const errorLike = (name, text) => ({ name, message: expect.stringMatching(text) });
const labels = async (place) =>
  (await place.read()).map(({ key, keyVersion }) => `${key}@${keyVersion}`);

/** Has the mock's brokers name other ports as their own, one from `front(port)` for each. */
async function putBehind(kafka, front) {
  const addresses = [];
  for (const [index, address] of kafka.url.split(',').entries()) {
    const port = await front(Number(address.split(':')[1]));
    await kafka.control(`advertise ${index + 1} ${port}`);
    addresses.push(`127.0.0.1:${port}`);
  }
  return addresses.join(',');
}

/** Runs a module in a process of its own, with `kafkaSink` and `write(sink)` at hand. */
const script = (body, env = {}) =>
  node(
    [
      '--input-type=module',
      '-e',
      `import { kafkaSink } from '${pathToFileURL(built('libs/sinks/src/kafka/index.js'))}';
       const write = (sink) => sink
         .write([${JSON.stringify(event('a'))}], { outboxId: 'box', timeoutMs: 30000, signal: AbortSignal.timeout(30000) })
         .then(() => 'confirmed', (error) => error.name + ': ' + error.cause?.message)
         .then(console.log);
       ${body}`,
    ],
    { env },
  ).exited;

describeWith({ ...programs, openssl: OPENSSL }, 'kafka', () => {
  let kafka, brokers;
  const proxies = [];

  beforeAll(async () => {
    kafka = await startKafka();
    brokers =
      REAL_BROKERS ??
      (await putBehind(kafka, async (port) => {
        const proxy = await startProxy(`kafka://127.0.0.1:${port}`);
        proxies.push(proxy);
        return Number(new URL(proxy.url).port);
      }));
  });
  afterAll(async () => {
    for (const proxy of proxies) proxy.close();
    await kafka?.remove();
  });

  const network = {
    silence: () => proxies.forEach((proxy) => proxy.silence()),
    restore: () => proxies.forEach((proxy) => proxy.restore()),
  };
  const server = { stop: () => kafka.stop(), start: () => kafka.start() };

  conforms('a topic', {
    keeps: 'messages',
    async open() {
      const { options, read, empty } = await kafka.place();
      return { sink: kafkaSink({ ...options, brokers }), read, empty };
    },
    refuses: { payloadJson: TOO_LARGE },
    requestBytes: 1_000_000,
    ...(REAL_BROKERS ? {} : { server, network }),
  });

  test('a message is a CloudEvent in binary mode, with its text as it was', async () => {
    const place = await kafka.place('log', 1);
    const key = 'order/日本 "1"\r\n*>';
    const payloadJson = '{"n": 9007199254740993, "é": []}';
    const metadataJson = '{"correlationId": "c 1", "private": "x"}';
    const full = event(key, 7, { payloadJson, metadataJson, origin: 'import', schemaVersion: 2 });
    const keyless = event(null, 1, { payloadJson: 'null' });
    expect(await open(place.options).write([full])).toBeUndefined();
    expect(await open({ ...place.options, source: '/shop' }).write([keyless])).toBeUndefined();

    const [first, second] = await place.messages();
    expect(first).toMatchObject({ key, value: payloadJson });
    expect(first.headers).toEqual({
      'content-type': 'application/json',
      ce_specversion: '1.0',
      ce_id: full.id,
      ce_source: 'urn:ferrybox:box',
      ce_type: 'thing.changed',
      ce_time: full.occurredAt,
      ce_subject: 'order/日本 "1"%0D%0A*>',
      ce_percentencoded: 'subject',
      ce_keyversion: '7',
      ce_schemaversion: '2',
      ce_origin: 'import',
      ce_correlationid: 'c 1',
    });
    expect(first.timestamp).toBeGreaterThan(Date.parse('2021-01-01'));
    expect(second).toMatchObject({ key: null, value: 'null', headers: { ce_source: '/shop' } });
  });

  test("a tombstone's value is null, and a payload that it has goes in a header", async () => {
    const place = await kafka.place('log', 1);
    const tombstones = ['null', '{"why": "gone"}'].map((payloadJson, index) =>
      event('a', index + 1, { tombstone: true, payloadJson }),
    );
    await open(place.options).write(tombstones);
    const seen = (await place.messages()).map(({ key, value, headers }) => [
      key,
      value,
      headers.ce_tombstone,
      headers['content-type'],
      headers.ferrybox_payload,
    ]);
    expect(seen).toEqual([
      ['a', null, 'true', undefined, undefined],
      ['a', null, 'true', undefined, '{"why": "gone"}'],
    ]);
  });

  test('a key goes to the partition that the Java client picks', async () => {
    const hashes = { 21: -973932308, foobar: -790332482, abc: 479470107 };
    const place = await kafka.place('log', 11);
    await open(place.options).write(Object.keys(hashes).map((key) => event(key)));
    const seen = (await place.messages()).map(({ key, partition }) => [key, partition]);
    expect(seen.sort()).toEqual(
      Object.entries(hashes)
        .map(([key, murmur2]) => [key, (murmur2 & 0x7fffffff) % 11])
        .sort(),
    );
  });

  test('what landed in a failed call is not sent again, unless it is reset', async () => {
    const place = await kafka.place('log', 1);
    const { write } = open(place.options);
    const [a, b] = [event('a'), event('b')];
    const error = await write([a, b, event('c', 1, { payloadJson: TOO_LARGE })]);
    expect(error).toMatchObject(errorLike('Refusal', /too large.*message\.max\.bytes/));
    await write([a, { ...b, generation: 1 }]);
    expect(await labels(place)).toEqual(['a@1', 'b@1', 'b@1']);
  });

  test('through a relay, an event that is too large fails alone and holds its key', async () => {
    const [db, place] = [await outboxDatabase(), await kafka.place()];
    await db.append('a');
    await db.append('a', JSON.parse(TOO_LARGE));
    await db.append('a');
    await db.append('b');
    await runRelay(db, { main: { sink: kafkaSink(place.options) } });
    await eventually(async () =>
      expect(await db.deliveries()).toMatchObject([
        { processed: true },
        { failed_at: expect.anything(), last_error: expect.stringContaining('too large') },
        { processed: false, failed_at: null },
        { processed: true },
      ]),
    );
    expect((await labels(place)).sort()).toEqual(['a@1', 'b@1']);
  });

  test('outboxes that share a topic have different message keys for one key', async () => {
    const { acme, globex, outboxes } = await twoDatabases();
    const [both, own] = [await kafka.place('log', 1), await kafka.place('log', 1)];
    const { topic } = own.options;
    Object.assign(outboxes.acme, { destinations: { own: { topic, shared: false } } });
    const destination = { sink: 'kafka', ...both.options };
    await runRelayOver(outboxes, { both: destination, own: destination });
    for (const tenant of [acme, globex]) {
      await tenant.append('order/1');
      await tenant.drained();
    }
    const keys = async (place) => [
      ...new Set(
        (await place.messages()).map(({ key, headers }) => `${key} ${headers.ce_subject}`),
      ),
    ];
    expect(await keys(both)).toEqual(['acme/order/1 order/1', 'globex/order/1 order/1']);
    expect(await keys(own)).toEqual(['order/1 order/1']);
  });

  test('an old event that is re-driven is followed by the newest of its key, which compaction keeps', async () => {
    const [db, place] = [await outboxDatabase(), await kafka.place('log', 1)];
    await runRelay(db, { main: { sink: kafkaSink(place.options) } });
    await db.appendSeries(3, `'a'`);
    await db.append('b');
    await db.drained();
    const redrive = async (where) => {
      await place.empty();
      await db.rows(`update outbox.deliveries set processed = false
        where event_seq in (select seq from outbox.events where ${where})`);
      await db.drained();
      return (await labels(place)).filter((label) => label.startsWith('a'));
    };
    expect(await redrive('key_version = 1')).toEqual(['a@1', 'a@3']);
    expect(await redrive('key_version = 3')).toEqual(['a@3']);
    expect(await redrive('true')).toEqual(['a@1', 'a@2', 'a@3']);
  });

  test('a process ends by itself once its sink is closed, and the sink stays closed', async () => {
    const { options } = await kafka.place();
    const { code, stdout, stderr } = await script(`
      const sink = kafkaSink(${JSON.stringify(options)});
      await Promise.all([write(sink), write(sink)]);
      await sink.close();
      await write(sink);`);
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    expect(stdout).toMatch(/^confirmed\nconfirmed\nOutage/);
  });

  test('without the client, kafkaSink throws MODULE_NOT_FOUND', async () => {
    const { stdout } = await script(
      `try { kafkaSink({ brokers: '127.0.0.1:1', topic: 't' }) } catch (error) { console.log(error.code) }`,
      { NODE_PATH: '' },
    );
    expect(stdout).toBe('MODULE_NOT_FOUND\n');
  });

  test.each([
    [{ brokers: 'kafka://127.0.0.1:9092' }, /brokers: must be a list such as/],
    [{ brokers: '127.0.0.1:9092,127.0.0.1' }, /brokers: must be a list such as/],
    [{ brokers: { env: 'FERRYBOX_TEST_UNSET' } }, /FERRYBOX_TEST_UNSET.*is not set/],
    [{ topic: 'a b' }, /topic: must be 1 to 249/],
    [{ topic: '..' }, /topic: must be 1 to 249/],
    [{ client: { acks: 1 } }, /client\.acks: cannot be set/],
    [{ client: { 'topic.request.required.acks': 0 } }, /Every in-sync replica/],
    [{ client: { 'topic.acks': 1 } }, /Every in-sync replica/],
    [{ client: { 'topic.topic.acks': 1 } }, /No such configuration property/],
    [{ client: { 'enable.idempotence': false } }, /always idempotent/],
    [{ client: { partitioner: 'random' } }, /The key decides/],
    [{ client: { 'linger.sm': 1 } }, /client: No such configuration property: "linger.sm"/],
  ])('the options %j are rejected', (changes, message) => {
    expect(() => kafkaSink({ brokers: '127.0.0.1:1', topic: 't', ...changes })).toThrow(message);
  });

  test('passwords and private keys are listed as secrets', () => {
    const client = {
      'security.protocol': 'ssl',
      'sasl.password': 'open sesame',
      'ssl.key.pem': 'a private key',
    };
    const { secrets } = kafkaSink({ brokers: '127.0.0.1:1', topic: 't', client });
    expect(secrets).toEqual(['open sesame', 'a private key']);
  });

  if (REAL_BROKERS) {
    process.stderr.write(
      'kafka: FERRYBOX_TEST_KAFKA is set, so the tests that need the controls of the mock cluster are left out: stopped brokers, a silent network, injected errors, TLS and SASL.\n',
    );
  }

  (REAL_BROKERS ? describe.skip : describe)("with the mock cluster's controls", () => {
    const fail = (code, count) => kafka.control(`fail ${PRODUCE} ${code} ${count}`);
    const mend = () => kafka.control(`mend ${PRODUCE}`);
    afterEach(async () => {
      network.restore();
      await mend();
      await kafka.start();
    });

    test.each([
      ['MESSAGE_TOO_LARGE', 10, 'Refusal', /too large.*max\.message\.bytes/],
      ['RECORD_LIST_TOO_LARGE', 18, 'Refusal', /segment\.bytes/],
      ['INVALID_RECORD', 87, 'Refusal', /validate record.*compacted topic/],
      ['NOT_ENOUGH_REPLICAS', 19, 'Outage', /Not enough in-sync replicas.*min\.insync/],
      ['TOPIC_AUTHORIZATION_FAILED', 29, 'Outage', /authorization failed.*Allow this user/],
      ['INVALID_TIMESTAMP', 32, 'Outage', /clock/],
      ['KAFKA_STORAGE_ERROR', 56, 'Outage', /Disk error/],
      ['CORRUPT_MESSAGE', 2, 'Error', /Invalid message/],
      // Fatal to an idempotent producer, so only a new one gets any further.
      ['OUT_OF_ORDER_SEQUENCE_NUMBER', 45, 'Error', /out of order/],
    ])('%s (%i) is read as %s, and the key goes on in order', async (_, code, kind, text) => {
      const place = await kafka.place('log', 1);
      const { write } = open({ ...place.options, client: { 'retry.backoff.ms': 1 } });
      const events = [event('a', 1), event('a', 2)];
      await fail(code, kind === 'Refusal' ? 1 : 100);
      expect(await write(events)).toMatchObject(errorLike(kind, text));
      await mend();
      expect(await write(events)).toBeUndefined();
      expect(await labels(place)).toEqual(['a@1', 'a@2']);
    });

    test('nothing of a key passes a message that the broker rejects', async () => {
      const place = await kafka.place('log', 1);
      // One message to a request, so that the broker rejects only the first.
      const { write } = open({ ...place.options, client: { 'batch.num.messages': 1 } });
      await fail(10, 1);
      expect(await write([event('a', 1), event('a', 2)])).toMatchObject({ name: 'Refusal' });
      expect(await write([event('b')])).toBeUndefined();
      expect(await labels(place)).toEqual(['b@1']);
    });

    test("one call's rejected message does not get another call's refused", async () => {
      const place = await kafka.place('log', 1);
      const { write } = open({ ...place.options, client: { 'linger.ms': 200 } });
      await fail(87, 1);
      const ends = await Promise.all([write([event('a')]), write([event('b')])]);
      expect(ends.map((error) => error?.name).sort()).toEqual(['Refusal', undefined]);
    });

    test('a message that gets no answer is an outage, and nothing of its key follows it', async () => {
      const place = await kafka.place('log', 1);
      await kafka.control(`leader ${place.options.topic} 0 1`);
      const { write } = open({ ...place.options, client: { 'batch.num.messages': 1 } });
      const events = range(3).map((version) => event('a', version));
      expect(await write(events.slice(0, 1))).toBeUndefined();
      await kafka.control('answer 1 7 60000');
      expect(await write(events.slice(1), SHORT_TIMEOUT_MS)).toMatchObject(
        errorLike('Outage', /confirmed nothing/),
      );
      expect(await labels(place)).toEqual(['a@1']);
      expect(await write(events.slice(1))).toBeUndefined();
      expect(await labels(place)).toEqual(['a@1', 'a@2', 'a@3']);
    });

    test('a call ends when its sink is closed', async () => {
      const place = await kafka.place('log', 1);
      await kafka.control(`leader ${place.options.topic} 0 1`);
      await kafka.control('answer 1 0 60000');
      const { sink, write } = open(place.options);
      const call = write([event('a')], 120_000);
      await eventually(async () => expect(await labels(place)).toEqual(['a@1']));
      await sink.close();
      expect(await call).toMatchObject(errorLike('Outage', /closed before it confirmed/));
    });

    test("through a relay, a partition's outage fails nothing and keeps the order", async () => {
      const [db, place] = [await outboxDatabase(), await kafka.place('log', 2)];
      await kafka.control(`leader ${place.options.topic} 0 1`);
      await kafka.control(`leader ${place.options.topic} 1 -1`);
      await db.appendSeries(30, `'k' || n % 10`);
      const sink = kafkaSink(place.options);
      await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF, timeoutMs: SHORT_TIMEOUT_MS } });
      await eventually(async () =>
        expect(await db.column('select last_error from outbox.deliveries')).toContainEqual(
          expect.stringContaining('confirmed nothing'),
        ),
      );
      await kafka.control(`leader ${place.options.topic} 1 2`);
      await db.drained();
      const seen = [...new Set<string>(await labels(place))];
      for (const key of range(10, 0).map((n) => `k${n}`)) {
        expect(seen.filter((label) => label.startsWith(key))).toEqual(
          range(3).map((version) => `${key}@${version}`),
        );
      }
    });

    test('a missing topic is an outage until it is there', async () => {
      const place = await kafka.place();
      await kafka.control(`topic-error ${place.options.topic} 3`);
      const { write } = open(place.options);
      expect(await write([event('a')], SHORT_TIMEOUT_MS)).toMatchObject(
        errorLike('Outage', /topic is missing/),
      );
      await kafka.control(`topic-error ${place.options.topic} 0`);
      expect(await write([event('a')])).toBeUndefined();
    });

    test('a topic follows the event, and one that is missing or unsafe holds only its own keys', async () => {
      const [name, db] = [randomUUID(), await outboxDatabase()];
      for (const rest of ['eu 1', 'us 1', 'lone 1 1', 'late 1'])
        await kafka.control(`create ${name}.${rest}`);
      await kafka.control(`topic-error ${name}.late 3`);
      const topic = `${name}.{payload.region}`;
      await runRelay(db, { main: { sink: 'kafka', brokers, topic, backoff: QUICK_BACKOFF } });
      const regions = { a: 'eu us', b: 'late eu', c: 'lone', d: 'x.eu', e: 'us' };
      await appendByRegion(db, regions);

      await eventually(async () =>
        expect(await statesOf(db)).toEqual([
          'done',
          'done',
          expect.stringMatching(/^owed: The topic is missing.*\.late"/),
          'owed',
          expect.stringMatching(/^owed: .*fewer than two in-sync replicas/),
          expect.stringMatching(/^failed: The topic needs \{payload.region\}/),
          'done',
        ]),
      );
      await kafka.control(`topic-error ${name}.late 0`);
      await eventually(async () => expect((await statesOf(db))[3]).toBe('done'));
      const inTopic = async (region) => (await labels(kafka.placeOf(`${name}.${region}`))).sort();
      expect(await Promise.all(['eu', 'us', 'late', 'lone'].map(inTopic))).toEqual([
        ['a@1', 'b@2'],
        ['a@2', 'e@1'],
        ['b@1'],
        [],
      ]);
    });

    test('a function names the topic, and a right that one topic lacks is no outage', async () => {
      const place = await kafka.place('log', 1);
      // Broker 1 has been given answers of its own, and the mock then ignores those of the cluster there.
      await kafka.control(`leader ${place.options.topic} 0 2`);
      const { write } = open({ brokers, topic: ({ metadata }) => metadata.to });
      const metadataJson = JSON.stringify({ to: place.options.topic });
      await fail(29, 100);
      expect(await write([event('a', 1, { metadataJson })])).toMatchObject(
        errorLike('Error', /Allow this user to write/),
      );
      await mend();
      expect(await write([event('a', 1, { metadataJson })])).toBeUndefined();
      expect(await labels(place)).toEqual(['a@1']);
    });

    test('a mistyped topic is not created, unless the client is told to', async () => {
      const options = { brokers, topic: randomUUID() };
      expect(await open(options).write([event('a')])).toMatchObject(
        errorLike('Outage', /topic is missing/),
      );
      const { write } = open({ ...options, client: { 'allow.auto.create.topics': true } });
      await eventually(async () => expect(await write([event('a')])).toBeUndefined());
    });

    test('one broker of several cannot confirm a message alone, unless events may be lost', async () => {
      const options = { brokers, topic: randomUUID() };
      await kafka.control(`create ${options.topic} 1 1`);
      expect(await open(options).write([event('a')])).toMatchObject(
        errorLike('Outage', /fewer than two in-sync replicas.*replication factor/),
      );
      expect(await open({ ...options, allowDataLoss: true }).write([event('a')])).toBeUndefined();
    });

    // In a process of its own: Jest would hide a crash, and what the client leaves running.
    test('a failed login or token refresh is an outage that says why, and no crash', async () => {
      const { options } = await kafka.place();
      const { code, stdout, stderr } = await script(`
        await Promise.all([
          { 'sasl.mechanism': 'PLAIN', 'sasl.username': 'shop', 'sasl.password': 'open sesame' },
          { 'sasl.mechanism': 'OAUTHBEARER', oauthbearer_token_refresh_cb: async () => { throw new Error('no token today') } },
        ].map(async (sasl) => {
          const sink = kafkaSink({ ...${JSON.stringify(options)}, client: { 'security.protocol': 'sasl_plaintext', ...sasl } });
          await write(sink);
          await sink.close();
        }));`);
      expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
      expect(stdout).toMatch(/^Outage: .*SASL/m);
      expect(stdout).toMatch(/^Outage: .*no token today/m);
    });

    test('TLS works with a trusted certificate, and is an outage without', async () => {
      const cwd = folder();
      const request =
        'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=kafka -addext subjectAltName=IP:127.0.0.1';
      execFileSync(OPENSSL, request.split(' '), { cwd, stdio: 'ignore' });
      const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name), 'utf8'));

      const own = await startKafka();
      defer(() => own.remove());
      const place = await own.place();
      const secured = await putBehind(own, async (port) => {
        const front = createServer({ key, cert }, (socket) => {
          const broker = connect(port, '127.0.0.1').on('error', () => socket.destroy());
          socket.on('error', () => broker.destroy());
          socket.pipe(broker).pipe(socket);
        });
        await once(front.listen(0, '127.0.0.1'), 'listening');
        defer(() => front.close());
        return (front.address() as any).port;
      });

      const write = (client, brokers = secured) =>
        open({
          ...place.options,
          brokers,
          client: { 'security.protocol': 'ssl', ...client },
        }).write([event('a')]);
      const [trusting, doubting] = await Promise.all([write({ 'ssl.ca.pem': cert }), write({})]);
      expect(trusting).toBeUndefined();
      expect(doubting).toMatchObject({ name: 'Outage' });
      expect(doubting.cause.message).toMatch(/certificate verify failed/);
      const misnamed = secured.replaceAll('127.0.0.1', 'localhost');
      const { cause } = await write({ 'ssl.ca.pem': cert }, misnamed);
      expect(cause.message).toMatch(/certificate verify failed/);
      await putBehind(own, (port) => port);
      expect(await labels(place)).toEqual(['a@1']);
    });
  });
});
