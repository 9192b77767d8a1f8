import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { rabbitmqSink } from 'ferrybox/sinks/rabbitmq';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { Unrouted } from '../../libs/clients/src/rabbitmq/classify.js';
import { Routes } from '../../libs/sinks/src/rabbitmq/routes.js';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { serverFolder } from '../support/daemon.js';
import { outboxDatabase } from '../support/database.js';
import { worksWithOldestClient } from '../support/old-clients.js';
import { describeWith, findProgram } from '../support/programs.js';
import { label, QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { appendByRegion, statesOf } from '../support/routing.js';
import { proxyTo } from '../support/servers.js';
import { outcome } from '../support/sinks.js';
import { eventually, range } from '../support/wait.js';
import { MAX_MESSAGE_SIZE, programs, startRabbitmq } from './servers/rabbitmq.js';

const text = (bytes) => `"${'x'.repeat(bytes)}"`;
const labels = async (place, how?) => (await place.read(how)).map(label);

function open(place, changes = {}) {
  const sink = rabbitmqSink({ ...place.options, ...changes });
  defer(() => sink.close());
  return new Trial({ keeps: 'messages' } as any, { ...place, sink });
}

async function relayTo(place) {
  const db = await outboxDatabase();
  await runRelay(db, { main: { sink: rabbitmqSink(place.options), backoff: QUICK_BACKOFF } });
  return db;
}

describeWith({ ...programs, openssl: findProgram('openssl') }, 'rabbitmq', () => {
  let server, proxy, certificates, tlsPort;

  // One server for every test, as it takes seconds to start.
  beforeAll(async () => {
    certificates = serverFolder('certificates');
    const [cert, key] = [join(certificates, 'cert.pem'), join(certificates, 'key.pem')];
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1`;
    execFileSync('openssl', [...request.split(' '), '-out', cert, '-keyout', key], {
      stdio: 'pipe',
    });
    tlsPort = await freePort();
    server = await startRabbitmq({
      config: `listeners.ssl.1 = 127.0.0.1:${tlsPort}\nssl_options.certfile = ${cert}\nssl_options.keyfile = ${key}`,
    });
  }, 120_000);

  afterAll(async () => {
    await server?.remove();
    rmSync(certificates, { recursive: true });
  });

  worksWithOldestClient('rabbitmq', () => server.place());

  conforms('the sink', {
    keeps: 'messages',
    async open() {
      const place = await server.place();
      proxy = await proxyTo(server.url);
      return { ...place, sink: rabbitmqSink({ ...place.options, url: proxy.url }) };
    },
    refuses: { payloadJson: text(MAX_MESSAGE_SIZE) },
    requestBytes: MAX_MESSAGE_SIZE,
    server: { stop: () => server.stop(), start: () => server.start() },
    network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
  });

  test('a message is a persistent, structured CloudEvent with its id and type', async () => {
    const place = await server.place();
    const trial = open(place, { source: '/shop' });
    const event = trial.event('order/42', { type: 'order.placed' });
    await trial.write([event]);

    const [{ fields, properties, content }] = await place.messages();
    expect(fields.routingKey).toBe('order.placed');
    expect(properties).toMatchObject({
      contentType: 'application/cloudevents+json; charset=utf-8',
      deliveryMode: 2,
      messageId: event.id,
      type: 'order.placed',
    });
    expect(JSON.parse(content)).toMatchObject({
      specversion: '1.0',
      id: event.id,
      source: '/shop',
      subject: 'order/42',
      data: { n: 1 },
    });
  });

  test('a routing key follows the event, whose value stays one word', async () => {
    const place = await server.place(undefined, { types: ['orders.*'] });
    const trial = open(place, { routingKey: 'orders.{payload.region}' });
    const payloads = ['eu', 'eu.#'].map((region) => JSON.stringify({ region }));
    await trial.write(payloads.map((payloadJson) => trial.event('a', { payloadJson })));
    expect((await place.messages()).map(({ fields }) => fields.routingKey)).toEqual([
      'orders.eu',
      'orders.eu%2E%23',
    ]);
  });

  test('of the queues that events name, one that is missing, unsafe or gone holds only its own keys', async () => {
    const [name, db] = [randomUUID(), await outboxDatabase()];
    const declare = (region, options = {}) =>
      server.manage((channel) => channel.assertQueue(`${name}.${region}`, options));
    await declare('eu');
    await declare('brief', { messageTtl: 60_000 });
    const options = { url: server.url, exchange: '', routingKey: `${name}.{payload.region}` };
    await runRelay(db, { main: { sink: 'rabbitmq', ...options, backoff: QUICK_BACKOFF } });
    await appendByRegion(db, { a: 'late eu', b: 'brief', c: '', d: 'eu' });

    await eventually(async () =>
      expect(await statesOf(db)).toEqual([
        expect.stringMatching(/^owed: No queue is bound .*\.late"/),
        'owed',
        expect.stringMatching(/^owed: .*drops messages that wait too long/),
        expect.stringMatching(/^failed: The routingKey needs \{payload.region\}/),
        'done',
      ]),
    );
    await declare('late');
    await eventually(async () => expect((await statesOf(db))[1]).toBe('done'));
    expect([await declare('eu'), await declare('late')]).toMatchObject([
      { messageCount: 2 },
      { messageCount: 1 },
    ]);

    const trial = open({ options });
    const late = () => [trial.event('e', { payloadJson: '{"region": "late"}' })];
    expect(await outcome(trial, late())).toBe('confirmed');
    await server.manage((channel) => channel.deleteQueue(`${name}.late`));
    expect(await outcome(trial, late())).toMatch(/^Error: No queue is bound/);
  });

  test('a fixed routing key reaches a quorum queue by name, and is an outage without one', async () => {
    const place = await server.place(undefined, { 'x-queue-type': 'quorum' });
    const trial = open(place, { exchange: '', routingKey: place.options.exchange });
    await trial.deliverAll(['a', 'b', 'a'].map((key) => trial.event(key)));
    expect(await labels(place)).toEqual(['a@1', 'b@1', 'a@2']);

    const astray = open(place, { exchange: '', routingKey: 'nowhere' });
    expect(await outcome(astray)).toMatch(/^Outage: No queue is bound .*"nowhere"/);
  });

  async function declared(settings) {
    const queue = randomUUID();
    await server.manage((channel) => channel.assertQueue(queue, settings));
    const count = async () =>
      (await server.manage((channel) => channel.checkQueue(queue))).messageCount;
    return { queue, count, options: { url: server.url, exchange: '', routingKey: queue } };
  }
  const quorum = { 'x-queue-type': 'quorum', 'x-single-active-consumer': true };

  test.each([
    [{ durable: false }, /is not durable/],
    [{ autoDelete: true }, /is deleted with its messages/],
    [{ expires: 60_000 }, /is deleted with its messages/],
    [{ messageTtl: 60_000 }, /drops messages that wait/],
    [{ maxLength: 2 }, /drops its oldest/],
    [{ arguments: { ...quorum, 'x-max-length-bytes': 1e6 } }, /drops its oldest/],
  ])('nothing is sent to a queue that can lose it: %j', async (settings, message) => {
    const place = await declared(settings);
    expect(await outcome(open(place))).toMatch(new RegExp(`^Outage: .*${message.source}`));
    expect(await place.count()).toBe(0);
    expect(await outcome(open(place, { allowDataLoss: true }))).toBe('confirmed');
  });

  test.each([
    {},
    { arguments: { ...quorum, 'x-max-length': 2, 'x-overflow': 'reject-publish' } },
    { maxLength: 2, messageTtl: 60_000, deadLetterExchange: 'amq.fanout' },
  ])('a queue that keeps what it confirms is taken: %j', async (settings) => {
    expect(await outcome(open(await declared(settings)))).toBe('confirmed');
  });

  test('where types name queues, one that can lose messages delays only its keys', async () => {
    const [safe, transient] = [await declared({}), await declared({ durable: false })];
    const trial = open(safe, { routingKey: undefined });
    const events = [transient, safe].map(({ queue }) => trial.event(queue, { type: queue }));
    expect(await outcome(trial, events)).toMatch(/^Error: .*is not durable/);
    expect([await safe.count(), await transient.count()]).toEqual([1, 0]);
  });

  test('a listed queue must be there and be safe, though another takes the message', async () => {
    const [place, transient] = [await server.place(), await declared({ durable: false })];
    const listing = (queue) => outcome(open(place, { queues: [queue] }));
    expect(await listing('missing')).toMatch(/^Outage: The queue "missing" does not exist/);
    expect(await listing(transient.queue)).toMatch(/^Outage: .*is not durable/);
    await server.manage(async (channel) => {
      const { queue } = await channel.assertQueue('', { exclusive: true });
      expect(await listing(queue)).toMatch(/^Outage: .*is exclusive/);
    });
    expect(await listing(place.options.exchange)).toBe('confirmed');
  });

  test('an alternate exchange confirms a message only if a queue behind it has it', async () => {
    const [place, exchange] = [await server.place(undefined, { types: [] }), randomUUID()];
    const alternateExchange = place.options.exchange;
    await server.manage((channel) =>
      channel.assertExchange(exchange, 'topic', { alternateExchange }),
    );
    const trial = open(place, { exchange });
    expect(await outcome(trial)).toMatch(/^Error: No queue is bound/);
    await place.bind('#');
    expect(await outcome(trial)).toBe('confirmed');
    expect(await labels(place)).toEqual(['a@2']);
  });

  test('a reset refills a purged queue', async () => {
    const place = await server.place();
    const db = await relayTo(place);
    await db.appendSeries(3, `'a'`);
    await db.drained();
    await place.empty();
    await db.rows('update outbox.deliveries set processed = false');
    await db.drained();
    expect(await labels(place)).toEqual(['a@1', 'a@2', 'a@3']);
  });

  test('a reset also repeats what was confirmed in a call that failed', async () => {
    const place = await server.place(undefined, { types: ['thing.changed'] });
    const trial = open(place);
    const event = trial.event('a');
    expect(await outcome(trial, [event, trial.event('b', { type: 'other' })])).toMatch(/^Error/);
    await place.empty();
    await trial.write([{ ...event, generation: 1 }]);
    expect(await labels(place)).toEqual(['a@1']);
  });

  test('a type with no binding delays only its keys until a queue is bound, and repeats nothing', async () => {
    const place = await server.place(undefined, { types: ['taken'] });
    const db = await relayTo(place);
    await db.rows(`select outbox.append(type, key, '{}') from (values
      ('taken', 'a'), ('other', 'a'), ('taken', 'a'), ('taken', 'b'), ('taken', 'b')) v (type, key)`);

    await eventually(async () => {
      const rows = await db.deliveries();
      expect(rows.map(({ processed }) => processed)).toEqual([true, false, false, true, true]);
      expect(rows[1]).toMatchObject({ failed_at: null, outage: false });
      expect(rows[1].last_error).toMatch(/No queue is bound for the routing key "other"/);
    });
    expect((await labels(place)).sort()).toEqual(['a@1', 'b@1', 'b@2']);

    await place.bind('other');
    await db.drained();
    expect((await labels(place)).slice(3)).toEqual(['a@2', 'a@3']);
  });

  test('a binding that the server has lost is an outage, and no fault of the events', async () => {
    const place = await server.place();
    const { exchange: name } = place.options;
    const trial = open(place);
    const events = [trial.event('a'), trial.event('a')];
    await trial.write(events.slice(0, 1));

    await server.manage((channel) => channel.unbindQueue(name, name, '#'));
    expect(await outcome(trial, events.slice(1))).toMatch(/^Outage: .*RabbitMQ restarts/);
    await place.bind('#');
    await trial.write(events.slice(1));
    await trial.expect(events);
  });

  test('a type is the routing key as it is, and its wildcards match nothing', async () => {
    const types = ['*', '#', 'a b\r\n', '.a..>', '日'.repeat(85)];
    const place = await server.place();
    const trial = open(place);
    await trial.write(types.map((type) => trial.event('a', { type })));
    expect(
      (await place.messages()).map(({ fields, properties }) => [
        fields.routingKey,
        properties.type,
      ]),
    ).toEqual(types.map((type) => [type, type]));

    const narrow = open(await server.place(undefined, { types: ['a'] }));
    expect(await outcome(narrow, [narrow.event('a', { type: '#' })])).toMatch(/No queue is bound/);
  });

  test('a batch of many times max_message_size arrives in one call', async () => {
    const trial = open(await server.place());
    const events = range(12).map((n) => trial.event(`k${n % 11}`, { payloadJson: text(900_000) }));
    await trial.write(events, 60_000);
    await trial.expect(events);
  });

  test('a message past max_message_size is refused, and a call beside it is not', async () => {
    const place = await server.place();
    const trial = open(place);
    await trial.write([trial.event('a')]);
    const large = trial.event('b', { payloadJson: text(MAX_MESSAGE_SIZE) });
    expect(await Promise.all([outcome(trial, [large, trial.event('b')]), outcome(trial)])).toEqual([
      expect.stringMatching(/^Refusal: .*max_message_size.*message size \d+ is larger/),
      'confirmed',
    ]);
    expect(await labels(place)).toEqual(['a@1', 'a@2']);
  });

  test('a full queue that rejects publishes fails nothing, and gets each event once as it is consumed', async () => {
    const place = await server.place(undefined, {
      'x-max-length': 2,
      'x-overflow': 'reject-publish',
    });
    const db = await relayTo(place);
    await db.appendSeries(4, `'a'`);
    await eventually(async () =>
      expect((await db.deliveries())[2]).toMatchObject({
        processed: false,
        failed_at: null,
        outage: false,
        last_error: expect.stringMatching(/rejected a message/),
      }),
    );
    const first = await labels(place, { consume: true });
    await db.drained();
    expect([...first, ...(await labels(place))]).toEqual(['a@1', 'a@2', 'a@3', 'a@4']);
  });

  test('a small message does not pass a large one of its key that was nacked', async () => {
    const place = await server.place(undefined, {
      'x-max-length-bytes': 4000,
      'x-overflow': 'reject-publish',
    });
    const trial = open(place);
    const events = [2000, 2000, 1].map((bytes) => trial.event('a', { payloadJson: text(bytes) }));
    expect(await outcome(trial, events)).toMatch(/^Error: .*rejected a message/);
    expect(await labels(place)).toEqual(['a@1']);
  });

  test('a batch of one key that outlasts its timeout gets further with every call', async () => {
    const place = await server.place();
    const slow = await proxyTo(server.url);
    const trial = open(place, { url: slow.url });
    const events = range(40).map(() => trial.event('a'));
    slow.delay(15);
    await eventually(() => trial.write(events, 1000));
    expect(trial.errors).not.toEqual([]);
    await trial.expect(events);
  });

  test('a missing exchange is an outage, until it is declared', async () => {
    const place = await server.place();
    const exchange = randomUUID();
    const trial = open(place, { exchange });
    const events = [trial.event('a')];
    expect(await outcome(trial, events)).toMatch(/^Outage: The exchange does not exist/);

    await server.manage(async (channel) => {
      await channel.assertExchange(exchange, 'fanout');
      await channel.bindQueue(place.options.exchange, exchange, '');
    });
    await trial.write(events);
    await trial.expect(events);
  });

  test('a memory alarm is an outage, and retries pile up no messages behind it', async () => {
    const watermark = (share) =>
      server.evaluate(`ok = vm_memory_monitor:set_vm_memory_high_watermark(${share})`);
    const place = await server.place();
    const trial = open(place);
    defer(() => watermark(0.4));
    await watermark(0);
    await eventually(() => server.evaluate('[_] = rabbit_alarm:get_alarms()'));

    const events = [trial.event('a'), trial.event('a')];
    for (let retry = 0; retry < 5; retry++)
      expect(await outcome(trial, events)).toMatch(/^Outage: .*blocked publishers: low on memory/);
    await watermark(0.4);
    await trial.deliverAll(events);
    await trial.expect(events);
    expect((await place.read()).length).toBeLessThanOrEqual(3);
  });

  test('a wrong password or vhost and a forbidden exchange are outages, and a forbidden topic delays its keys', async () => {
    const [place, other] = [await server.place(), await server.place()];
    const { exchange } = place.options;
    await server.evaluate(`M = rabbit_auth_backend_internal, U = <<"narrow">>, X = <<"${exchange}">>,
      ok = M:add_user(U, <<"p@ss/w:rd,long">>, U),
      ok = M:set_permissions(U, <<"/">>, <<"^$">>, X, <<"^$">>, U),
      ok = M:set_topic_permissions(U, <<"/">>, X, <<"^thing">>, <<"^$">>, U)`);
    const url = server.url.replace('guest:guest', `narrow:${encodeURIComponent('p@ss/w:rd,long')}`);

    const wrong = open(place, { url: url.replace('long', 'wrong') });
    expect(await outcome(wrong)).toMatch(/^Outage: .*ACCESS.REFUSED/);
    expect(await outcome(open(place, { url: `${url}/missing` }))).toMatch(
      /^Outage: .*virtual host/,
    );
    expect(await outcome(open(other, { url }))).toMatch(/^Outage: .*may not publish/);

    const trial = open(place, { url });
    expect(trial.fixture.sink.secrets).toContain('p@ss/w:rd,long');
    const forbidden = trial.event('b', { type: 'other' });
    expect(await outcome(trial, [forbidden])).toMatch(/^Error: .*may not publish.*topic/);
    expect(await outcome(trial)).toBe('confirmed');
  });

  test('TLS checks the certificate', async () => {
    const place = await server.place();
    const url = `amqps://127.0.0.1:${tlsPort}`;
    const client = { ca: readFileSync(join(certificates, 'cert.pem'), 'utf8') };
    expect(await outcome(open(place, { url, client }))).toBe('confirmed');
    expect(await outcome(open(place, { url }))).toMatch(/^Outage: .*self.signed certificate/);
  });
});

test('a binding that stays away for over a minute delays only its keys again', () => {
  const [routes, unrouted] = [new Routes(), new Unrouted()];
  const kindAt = (ms, error?) => routes.judge('placed', error, ms)?.name;
  expect([kindAt(0, unrouted), kindAt(1)]).toEqual(['Error', undefined]);
  expect([kindAt(1e6, unrouted), kindAt(1e6 + 61_000, unrouted)]).toEqual(['Outage', 'Error']);
  expect([kindAt(2e6), kindAt(3e6, unrouted)]).toEqual([undefined, 'Outage']);
});

test('a server that never greets is an outage, and its socket is let go', async () => {
  const silent = createServer();
  defer(() => silent.close());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  const closed = once(silent, 'connection').then(([socket]) => once(socket.resume(), 'close'));
  const url = `amqp://127.0.0.1:${(silent.address() as any).port}`;

  expect(await outcome(open({ options: { url, exchange: 'x' } }))).toMatch(/^Outage: /);
  await closed;
});

test.each([
  [{ url: 'http://localhost' }, /url: must be a URL such as amqp:/],
  [{ exchange: undefined }, /exchange: /],
  [{ routingKey: '日'.repeat(86) }, /routingKey: must be at most 255 bytes/],
  [{ client: { recovery: true } }, /client.recovery: cannot be set/],
  [{ queue: 'a' }, /unknown option "queue"/],
] as any)('bad options are an error: %#', (changes, message) => {
  expect(() => rabbitmqSink({ url: 'amqp://localhost', exchange: 'x', ...changes })).toThrow(
    message,
  );
});
