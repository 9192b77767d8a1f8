import { execFileSync } from 'node:child_process';
import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import { Outage } from 'ferrybox';
import { kafkaConsumer } from 'ferrybox/consumers/kafka';
import { kafkaSink } from 'ferrybox/sinks/kafka';
import { programs, REAL_BROKERS, startKafka } from '../sinks/servers/kafka.js';
import { describeWith } from '../support/programs.js';
import { eventually } from '../support/wait.js';
import { consumes, setUp, type Subject } from './consumer-suite.js';

// The mock takes most of a session for each rebalance.
const client = { 'session.timeout.ms': 3000, 'heartbeat.interval.ms': 300 };

describeWith({ ...programs, 'the mock cluster': !REAL_BROKERS }, 'the Kafka consumer', () => {
  let server;
  beforeAll(async () => void (server = await startKafka()));
  afterAll(() => server?.remove());

  async function asGroup(group, topic, work) {
    const { KafkaConsumer } = createRequire(import.meta.url)('@confluentinc/kafka-javascript');
    const reader = new KafkaConsumer({ 'bootstrap.servers': server.url, 'group.id': group });
    const ask = (method, ...args) => promisify(reader[method].bind(reader))(...args);
    await ask('connect', { topic });
    const partitions = [0, 1, 2].map((partition) => ({ topic, partition }));
    return work(ask, partitions).finally(() => ask('disconnect'));
  }

  async function committed(group, topic) {
    const offsets = await asGroup(group, topic, (ask, all) => ask('committed', all, 10_000));
    return offsets.reduce((sum, { offset = 0 }) => sum + Math.max(offset, 0), 0);
  }

  const subject: Subject = {
    name: 'kafka',
    consumer: kafkaConsumer,
    sink: kafkaSink,
    server: () => server,
    async open(group) {
      const place = await server.place();
      const { brokers, topic } = place.options;
      return {
        place,
        options: { brokers, topic, client },
        sendJunk: async (input) =>
          execFileSync(programs.kcat, ['-P', '-b', brokers, '-t', topic], { input }),
        unacknowledged: async () =>
          (await place.messages()).length - (await committed(group, topic)),
      };
    },
  };
  consumes(subject);

  test("a group whose offset is gone says so, and reads from the topic's start", async () => {
    const { app, options, start, send, sent } = await setUp(subject);
    await send(2);
    const gone = (position) => ({ ...position, offset: 1000 });
    await asGroup(app.consumer, options.topic, (ask, all) => ask('commitCb', all.map(gone)));
    start();
    await app.expect(sent);
    await eventually(() => expect(JSON.stringify(app.logs)).toMatch(/deleted unread/));
  });

  test('an outage that outlasts max.poll.interval.ms is logged, and loses nothing', async () => {
    const { app, start, send, sent } = await setUp(subject);
    app.before = () => {
      app.before = () => {};
      throw new Outage('Down', { retryAfterMs: 4000 });
    };
    await send(3);
    start({ client: { ...client, 'max.poll.interval.ms': 3000 } });
    await eventually(() => expect(JSON.stringify(app.logs)).toMatch(/poll interval/));
    await send(3);
    await app.expect(sent);
  });
});
