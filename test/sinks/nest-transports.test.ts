import { randomUUID } from 'node:crypto';
import { Logger } from '@nestjs/common';
import { MessagePattern, RmqRecord, RpcException, Transport } from '@nestjs/microservices';
import { clientOf, confirm, outcome, receiver, trialOf } from '../support/client-proxy.js';
import { describeWith } from '../support/programs.js';
import { proxyTo } from '../support/servers.js';
import { eventually, range } from '../support/wait.js';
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
});

describeWith(kafka.programs, "Nest's Kafka transport", () => {
  const server = shared(kafka.startKafka);
  const cluster = (options = {}) => ({
    transport: Transport.KAFKA,
    options: { client: { brokers: server.url.split(',') }, ...options },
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

  test('a topic that is missing, or is on one broker of several, is an outage', async () => {
    const pattern = randomUUID();
    const client = producer();
    const trial = trialOf(client, { pattern });
    expect(await outcome(trial)).toMatch(/^Outage: .*Create the topic/);
    await server.control(`create ${pattern} 1 1`);
    expect(await outcome(trial)).toMatch(/^Outage: .*fewer than two in-sync replicas/);
    expect(await outcome(trialOf(client, { pattern, mayLoseEvents: true }))).toBe('confirmed');
  });
});
