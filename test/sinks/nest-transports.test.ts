import { randomUUID } from 'node:crypto';
import { Controller, Logger, UseGuards } from '@nestjs/common';
import {
  Ctx,
  EventPattern,
  MessagePattern,
  RmqRecord,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { Outage, Refusal } from 'ferrybox';
import { kafkaSink } from 'ferrybox/sinks/kafka';
import { rabbitmqSink } from 'ferrybox/sinks/rabbitmq';
import { lastValueFrom } from 'rxjs';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { Other, receiving } from '../inbox/nest-support.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase } from '../support/database.js';
import { clientOf, confirm, outcome, receiver, trialOf } from '../support/client-proxy.js';
import { describeWith } from '../support/programs.js';
import { label } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { eventually, gate, range } from '../support/wait.js';
import { copyOf } from './servers/client-proxy.js';
import * as kafka from './servers/kafka.js';
import * as mqtt from './servers/mqtt.js';
import * as rabbitmq from './servers/rabbitmq.js';
import * as redis from './servers/redis.js';

Logger.overrideLogger(false);

/** One server for the tests of a `describe`. */
function shared(start) {
  const server: any = {};
  beforeAll(async () => void Object.assign(server, await start()), 120_000);
  afterAll(() => server.remove?.());
  return server;
}

function trialOfSink(sink) {
  defer(() => sink.close());
  return new Trial({ keeps: 'messages' } as any, { sink } as any);
}

function confirmsByReply(transportOf, options = {}) {
  test('only the reply of a handler that succeeded confirms an event', async () => {
    const transport = transportOf();
    const trial = trialOf(clientOf(transport), options);
    expect(await outcome(trial, [trial.event('nobody')], 300)).not.toBe('confirmed');

    await receiver(transport, MessagePattern('thing.changed'), (event) => {
      if (event.subject === 'bad') throw new RpcException('Broken');
      return confirm(event);
    });
    await trial.deliverAll([trial.event('good')]);
    expect(await outcome(trial, [trial.event('bad')])).toMatch(/^Error: .*Broken/);
  });

  test('@Receives replies once the inbox has committed', async () => {
    const transport = transportOf();
    const app = await receiving(await emptyDatabase());
    await app.start(transport);
    const trial = trialOf(clientOf(transport), options);
    await trial.deliverAll([trial.event('a'), trial.event('a')]);
    expect(await app.effects()).toEqual(['a@1', 'a@2']);
    app.before = () => Promise.reject(new Refusal('Never'));
    expect(await outcome(trial)).toMatch(/^Refusal: .*Never/);
  });
}

describeWith(redis.programs, "Nest's Redis transport", () => {
  const server = shared(redis.startRedis);
  confirmsByReply(() => ({
    transport: Transport.REDIS,
    options: { host: '127.0.0.1', port: Number(new URL(server.url).port) },
  }));
});

describeWith(mqtt.programs, "Nest's MQTT transport", () => {
  const server = shared(mqtt.startMqtt);
  confirmsByReply(() => ({ transport: Transport.MQTT, options: { url: server.url } }));
});

describeWith(rabbitmq.programs, "Nest's RabbitMQ transport", () => {
  const server = shared(rabbitmq.startRabbitmq);
  const rmq = (options) => ({
    transport: Transport.RMQ,
    options: { urls: [server.url], ...options },
  });
  const copies = async (place) =>
    (await place.messages()).map(({ content }) => copyOf(JSON.parse(content).data));

  confirmsByReply(() => rmq({ queue: randomUUID() }), { mode: 'request' });

  test('what is confirmed is there, in key order, after the broker was killed', async () => {
    const place = await server.place();
    const socketOptions = { reconnectTimeInSeconds: 0.2 };
    const trial = trialOf(clientOf(rmq({ queue: place.options.exchange, socketOptions })));
    trial.fixture.read = () => copies(place);
    const events = range(60).map((n) => trial.event(`日本/${n % 7}`));

    await trial.write(events.slice(0, 50));
    await server.stop();
    try {
      await eventually(async () => expect(await outcome(trial, [events[50]])).toMatch(/^Outage/));
    } finally {
      await server.start();
    }
    await trial.deliverAll(events.slice(50));
    await trial.expect(events);
  }, 180_000);

  test('a message that no queue takes is not confirmed', async () => {
    const place = await server.place(undefined, { types: ['other'] });
    const trial = trialOf(clientOf(rmq({ exchange: place.options.exchange, wildcards: true })));
    expect(await outcome(trial)).toMatch(/^Error: No queue is bound for.*"thing.changed"/);
    await place.bind('thing.*');
    expect(await outcome(trial)).toBe('confirmed');
    expect(await copies(place)).toHaveLength(1);
  });

  test('nor is one for a queue that drops its oldest messages', async () => {
    const place = await server.place(undefined, { 'x-max-length': 1 });
    const client = clientOf(rmq({ queue: place.options.exchange, noAssert: true }));
    expect(await outcome(trialOf(client))).toMatch(/^Outage: .*drops its oldest messages/);
    expect(await outcome(trialOf(client, { allowDataLoss: true }))).toBe('confirmed');
  });

  test('nor is one for a queue that was deleted, or one that the broker never got', async () => {
    const [queue, proxy] = [randomUUID(), await proxyTo(server.url)];
    const trial = trialOf(clientOf(rmq({ queue, urls: [proxy.url] })));
    expect(await outcome(trial)).toBe('confirmed');
    await server.manage((channel) => channel.deleteQueue(queue));
    expect(await outcome(trial)).toMatch(/^Outage: No queue is bound/);
    proxy.silence();
    expect(await outcome(trial, [trial.event('a')], 300)).toMatch(/^Error: The call timed out/);
    proxy.refuse();
  });

  test("a record's headers and the client's are sent, and it stays persistent", async () => {
    const place = await server.place();
    const client = clientOf(rmq({ queue: place.options.exchange, headers: { a: 'client' } }));
    const message = (event) => new RmqRecord(event, { persistent: false, headers: { b: 'own' } });
    const trial = trialOf(client, { message });
    const event = trial.event('a');
    await trial.write([event]);
    const [{ properties, content }] = await place.messages();
    expect(properties).toMatchObject({
      deliveryMode: 2,
      messageId: event.id,
      headers: { a: 'client', b: 'own' },
    });
    expect(JSON.parse(content)).toMatchObject({ pattern: 'thing.changed', data: { id: event.id } });
  });

  describe('with @Receives', () => {
    async function setUp(settings?) {
      const queue = randomUUID();
      const transport = rmq({ queue, socketOptions: { reconnectTimeInSeconds: 0.2 }, ...settings });
      const inQueue = () => server.manage((channel) => channel.checkQueue(queue));
      const app = await receiving(await emptyDatabase());
      return { app, queue, transport, inQueue, trial: trialOf(clientOf(transport)) };
    }
    const isHolding = (app) =>
      eventually(() => expect(app.logged()).toMatch(/keeps them and tries again/));

    test('messages that are held while the database is down outlive the service, and keep their order', async () => {
      const queueOptions = { arguments: { 'x-queue-type': 'quorum' } };
      const { app, transport, trial, inQueue } = await setUp({ queueOptions });
      const events = range(21).map((n) => trial.event(`k${n % 3}`));
      const first = await app.start(transport);
      await trial.write(events.slice(0, 1));
      await app.expect(['k1@1']);

      app.proxy.refuse();
      await trial.write(events.slice(1));
      await isHolding(app);
      await first.close();
      await eventually(async () => expect((await inQueue()).messageCount).toBe(20));

      const second = await app.start(transport);
      app.proxy.restore();
      await app.expect(events.map(label));
      await second.close();
      expect(await inQueue()).toMatchObject({ messageCount: 0 });
    });

    test('a second replica waits its turn, and a slow guard lets no event pass another', async () => {
      const { app, transport, trial, inQueue } = await setUp();
      const slow = gate();
      let asked = 0;
      // The first message gets its answer last, unless the others wait for it.
      const guard = { canActivate: () => (asked++ === 0 ? slow.opened.then(() => true) : true) };
      const first = await app.start(transport, { decorators: [UseGuards(guard)] });
      await eventually(async () => expect((await inQueue()).consumerCount).toBe(1));
      await app.start(transport);
      await eventually(() => expect(app.logged()).toMatch(/Another process is reading/));

      const events = range(10).map(() => trial.event('a'));
      await trial.write(events.slice(0, 5));
      await eventually(() => expect(asked).toBeGreaterThan(0));
      expect(await inQueue()).toMatchObject({ consumerCount: 1, messageCount: 0 });
      slow.open();
      await app.expect(events.slice(0, 5).map(label));
      await first.close();
      await trial.write(events.slice(5));
      await app.expect(events.map(label));
    });

    test('a failing event, and a type that has no method yet, are parked with their keys', async () => {
      const { app, transport, trial } = await setUp();
      app.before = (one) => one === 'a@1' && Promise.reject(new Error('No stock'));
      const old = await app.start(transport);
      const events = [
        trial.event('b', { type: Other.type }),
        ...[...'abac'].map((key) => trial.event(key)),
      ];
      await trial.write(events);
      await app.expect(['c@1']);
      await eventually(async () => expect(await app.parked()).toHaveLength(4));

      await old.close();
      app.before = () => {};
      await app.start(transport, { other: true });
      await app.expect(['a@1', 'a@2', 'b@1', 'b@2', 'c@1']);
    });

    test('a message that a guard turns away is held until it is let in', async () => {
      const { app, transport, trial } = await setUp();
      let open = false;
      await app.start(transport, { decorators: [UseGuards({ canActivate: () => open })] });
      await trial.write([trial.event('a')]);
      await eventually(() => expect(app.logged()).toMatch(/rejected a message.*Forbidden/));
      expect(app.calls).toEqual([]);
      open = true;
      await app.expect(['a@1']);
    });

    test('other handlers need not acknowledge, and reading goes on after the broker closes the channel', async () => {
      const { app, transport, trial, inQueue } = await setUp({ prefetchCount: 1 });
      const channels = [];
      @Controller()
      class Plain {
        @EventPattern('plain')
        take(@Ctx() context) {
          channels.push(context.getChannelRef());
        }
      }
      const service = await app.start(transport, { controllers: [Plain] });
      await lastValueFrom(clientOf(transport).emit('plain', 1));
      await trial.write([trial.event('a')]);
      await app.expect(['a@1']);

      // The broker answers an unknown tag as it does a consumer_timeout.
      const closed = new Promise((resolve) => channels[0].once('close', resolve));
      channels[0].ack({ fields: { deliveryTag: 999 } });
      await closed;
      await trial.write([trial.event('a')]);
      await app.expect(['a@1', 'a@2']);
      await service.close();
      expect([channels.length, (await inQueue()).messageCount]).toEqual([1, 0]);
    });

    test.each(['an outage', 'a guard'])(
      'a message that %s holds past the acknowledgement timeout uses up one delivery only',
      async (cause) => {
        const set = (name, ms) => server.evaluate(`application:set_env(rabbit, ${name}, ${ms})`);
        defer(() => set('consumer_timeout', 1_800_000));
        await set('channel_tick_interval', 200);
        await set('consumer_timeout', 300);
        const queueOptions = { arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': 1 } };
        const { app, transport, trial, inQueue } = await setUp({ queueOptions });
        let tries = 0;
        const guard = { canActivate: () => cause !== 'a guard' || ++tries < 0 };
        app.before = () => Promise.reject(new Outage(`Down ${++tries}`));
        const first = await app.start(transport, { decorators: [UseGuards(guard)] });
        await trial.write([trial.event('a'), trial.event('a')]);
        // The back-off makes these last for longer than two timeouts and reconnections.
        await eventually(() => expect(tries).toBeGreaterThan(6));
        await first.close();
        await eventually(async () => expect((await inQueue()).messageCount).toBe(2));

        await set('consumer_timeout', 1_800_000);
        app.before = () => {};
        await app.start(transport);
        await app.expect(['a@1', 'a@2']);
      },
    );

    test("it takes the rabbitmq sink's messages too", async () => {
      const exchange = randomUUID();
      const { app, transport } = await setUp({ exchange, wildcards: true });
      await app.start(transport, { pattern: 'things' });
      const trial = trialOfSink(rabbitmqSink({ url: server.url, exchange, routingKey: 'things' }));
      await trial.write([trial.event('a'), trial.event('a')]);
      await app.expect(['a@1', 'a@2']);
    });

    test('a queue that a restart would empty stops the start', async () => {
      const app = await receiving(await emptyDatabase());
      await expect(
        app.start(rmq({ queue: 'q', queueOptions: { durable: false } })),
      ).rejects.toThrow('needs a queue that keeps its messages');
    });
  });
});

describeWith(kafka.programs, "Nest's Kafka transport", () => {
  const server = shared(kafka.startKafka);
  const cluster = (options = {}) => ({
    transport: Transport.KAFKA,
    options: { client: { brokers: server.url.split(',') }, ...options },
  });
  // The mock makes a new member wait for nearly a session's timeout.
  const group = () => ({
    groupId: randomUUID(),
    sessionTimeout: 3000,
    heartbeatInterval: 500,
    maxWaitTimeInMs: 100,
  });
  const producer = (options = {}) => clientOf(cluster({ producerOnlyMode: true, ...options }));

  test("a message has its event's key, so that the key keeps its order", async () => {
    const place = await server.place();
    const trial = trialOf(producer(), { pattern: place.options.topic });
    trial.fixture.read = async () =>
      (await place.messages()).map(({ key, value }) => ({ ...copyOf(JSON.parse(value)), key }));
    const events = range(30).map((n) => trial.event(`["a",${n % 4}]`, { type: `thing.${n % 3}` }));
    await trial.deliverAll(events);
    await trial.expect(events);
  });

  test('@Receives reads what came before it, holds while its database is down, and gets every digit', async () => {
    const place = await server.place(undefined, 1);
    const { topic } = place.options;
    const app = await receiving(await emptyDatabase());
    const consumer = group();
    const start = () => app.start(cluster({ consumer }), { pattern: topic, other: true });
    const [plain, nest] = [
      trialOfSink(kafkaSink(place.options)),
      trialOf(producer(), { pattern: topic }),
    ];

    const key = '["a", 1]';
    await plain.write([
      plain.event(key, { type: Other.type, tombstone: true, payloadJson: '["gone"]' }),
      plain.event('rounded', { type: Other.type, payloadJson: '[0.12345678901234567891]' }),
    ]);
    await nest.write([nest.event('b')]);
    const first = await start();
    await app.expect([`${key}@1`, 'b@1']);
    expect(app.others).toMatchObject([{ key, tombstone: true, payload: ['gone'] }]);
    expect(await app.parked()).toMatchObject([{ key: 'rounded', retry_at: null }]);

    app.proxy.refuse();
    await nest.write([nest.event('b'), nest.event('b')]);
    await eventually(() => expect(app.logged()).toMatch(/keeps them and tries again/));
    await first.close();
    app.proxy.restore();
    await start();
    await app.expect([`${key}@1`, 'b@1', 'b@2', 'b@3']);
  }, 120_000);

  test('a request is confirmed by the reply of @Receives', async () => {
    const { topic } = (await server.place(undefined, 1)).options;
    const app = await receiving(await emptyDatabase());
    const client: any = clientOf(cluster({ consumer: group() }));
    client.subscribeToResponseOf(topic);
    await Promise.all([
      app.start(cluster({ consumer: group() }), { pattern: topic }),
      client.connect(),
    ]);
    const trial = trialOf(client, { mode: 'request', pattern: topic, closeWhenSilent: false });
    await trial.deliverAll([trial.event('a')]);
    expect(await app.effects()).toEqual(['a@1']);
    app.before = () => Promise.reject(new Refusal('Never'));
    expect(await outcome(trial)).toMatch(/^Refusal: .*Never/);
  });

  if (kafka.REAL_BROKERS) return;

  test("the broker's answer is waited for, even by a client with acks 0", async () => {
    const place = await server.place(undefined, 1);
    const trial = trialOf(producer({ send: { acks: 0 } }), { pattern: place.options.topic });
    await server.control('fail 0 19 100');
    expect(await outcome(trial)).toMatch(/^Outage: .*min\.insync\.replicas/);
    await server.control('mend 0');
    await server.control('fail 0 10 1');
    expect(await outcome(trial)).toMatch(/^Refusal: .*max\.message\.bytes/);
    expect(await outcome(trial)).toBe('confirmed');
  });

  test('a topic that a function names is no outage if it is missing or unsafe', async () => {
    const topic = randomUUID();
    const trial = trialOf(producer(), { pattern: () => topic });
    expect(await outcome(trial)).toMatch(/^Error: .*Create the topic/);
    await server.control(`create ${topic} 1 1`);
    expect(await outcome(trial)).toMatch(/^Error: .*fewer than two in-sync replicas/);
  });

  test('a topic that is missing, or is on one broker of several, is an outage', async () => {
    const pattern = randomUUID();
    const client = producer();
    const trial = trialOf(client, { pattern });
    expect(await outcome(trial)).toMatch(/^Outage: .*Create the topic/);
    await server.control(`create ${pattern} 1 1`);
    expect(await outcome(trial)).toMatch(/^Outage: .*fewer than two in-sync replicas/);
    expect(await outcome(trialOf(client, { pattern, allowDataLoss: true }))).toBe('confirmed');
  });
});
