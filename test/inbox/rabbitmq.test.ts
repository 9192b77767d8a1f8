import { Outage } from 'ferrybox';
import { rabbitmqConsumer } from 'ferrybox/consumers/rabbitmq';
import { rabbitmqSink } from 'ferrybox/sinks/rabbitmq';
import { programs, startRabbitmq } from '../sinks/servers/rabbitmq.js';
import { defer } from '../support/cleanup.js';
import { describeWith } from '../support/programs.js';
import { proxyTo } from '../support/servers.js';
import { eventually, gate } from '../support/wait.js';
import { consumes, reaches, setUp, spawnReplica, type Subject } from './consumer-suite.js';

describeWith(programs, 'the RabbitMQ consumer', () => {
  let server;
  beforeAll(async () => {
    server = await startRabbitmq();
  }, 120_000);
  afterAll(() => server?.remove());

  const subject: Subject = {
    name: 'rabbitmq',
    consumer: rabbitmqConsumer,
    sink: rabbitmqSink,
    server: () => server,
    async open(_consumer, settings: object = { 'x-queue-type': 'quorum' }) {
      const place = await server.place(undefined, settings);
      const queue = place.options.exchange;
      return {
        place,
        options: { url: server.url, queue },
        sendJunk: (text) =>
          server.manage(async (channel) => {
            channel.sendToQueue(queue, Buffer.from(text));
            await channel.close();
          }),
        unacknowledged: () =>
          eventually(async () => {
            const counts = await server.manage((channel) => channel.checkQueue(queue));
            expect(counts.consumerCount).toBe(0);
            return counts.messageCount;
          }),
      };
    },
  };
  consumes(subject);

  test('an outage that outlasts the acknowledgement timeout is logged, and uses up one delivery only', async () => {
    const timeout = (ms) => server.evaluate(`application:set_env(rabbit, consumer_timeout, ${ms})`);
    defer(() => timeout(1_800_000));
    const settings = { 'x-queue-type': 'quorum', 'x-delivery-limit': 1 };
    const { app, start, send, sent, unacknowledged } = await setUp(subject, settings);
    // A channel would look for late acknowledgements once a minute.
    await server.evaluate('application:set_env(rabbit, channel_tick_interval, 200)');
    await timeout(300);
    app.before = () => Promise.reject(new Outage('Down'));
    await send(3);
    start();
    await eventually(() => expect(JSON.stringify(app.logs)).toMatch(/acknowledgement.*timed out/));
    const tries = app.calls.length;
    await eventually(() => expect(app.calls.length).toBeGreaterThan(tries + 3));
    expect(await unacknowledged()).toBe(9);

    await timeout(1_800_000);
    app.before = () => {};
    await send(1);
    await app.expect(sent);
  });

  test('a handler that kills its process does not use up the delivery limit', async () => {
    const context = await setUp(subject, { 'x-queue-type': 'quorum', 'x-delivery-limit': 1 });
    const { app, db, start, send, sent } = context;
    await send(1, ['a']);
    const deadly = `if (label === 'a@1') process.exit(9)`;
    for (let crashes = 0; crashes < 2; crashes++)
      expect((await spawnReplica(subject, context, deadly).exited).code).toBe(9);
    expect((await app.parked())[0]).toMatchObject({ key: 'a', attempts: 1 });

    await send(2, ['a']);
    await db.rows('update ferrybox_inbox_parked set retry_at = now()');
    start();
    await app.expect(sent);
  });

  test('on a classic queue, a replica stands by until the server has given up on a silent one', async () => {
    const { app, start, send, sent } = await setUp(subject, {});
    const [proxy, resume] = [await proxyTo(server.url), gate()];
    app.before = (name) => name === 'a@1' && resume.opened;
    await send(3);
    start({ url: `${proxy.url}?heartbeat=1` });
    await eventually(() => expect(app.calls).toContain('a@1'));
    const second = start();
    await reaches(second, { state: 'standby' });
    proxy.silence();
    await send(3);
    await reaches(second, { state: 'consuming' });
    resume.open();
    await app.expect(sent);
  });

  test('it waits for a queue that is missing, and reports one that can lose messages', async () => {
    const { app, start } = await setUp(subject);
    const consumer = start({ queue: app.consumer });
    await reaches(consumer, { state: 'connecting', error: expect.stringMatching(/no queue/) });
    await server.manage((channel) => channel.assertQueue(app.consumer, { durable: false }));
    await reaches(consumer, { state: 'consuming' });
    expect(app.logs).toContainEqual(
      expect.objectContaining({ level: 'error', message: expect.stringMatching(/not durable/) }),
    );
  });
});
