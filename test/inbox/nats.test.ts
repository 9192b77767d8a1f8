import { nanos } from '@nats-io/transport-node';
import { Outage } from 'ferrybox';
import { natsConsumer } from 'ferrybox/consumers/nats';
import { natsSink } from 'ferrybox/sinks/nats';
import { programs, startNats } from '../sinks/servers/nats.js';
import { describeWith } from '../support/programs.js';
import { eventually } from '../support/wait.js';
import { consumes, reaches, setUp, type Subject } from './consumer-suite.js';

describeWith(programs, 'the NATS consumer', () => {
  let server;
  beforeAll(async () => void (server = await startNats()));
  afterAll(() => server?.remove());

  const subject: Subject = {
    name: 'nats',
    consumer: natsConsumer,
    sink: natsSink,
    server: () => server,
    async open(durable, changes = {}) {
      const place = await server.place();
      const stream = place.options.prefix;
      const config = { ack_policy: 'explicit', max_ack_pending: 1, ack_wait: nanos(1500) };
      await place.manage((_, consumers) =>
        consumers.add(stream, { durable_name: durable, ...config, ...changes }),
      );
      const info = () => place.manage((_, consumers) => consumers.info(stream, durable));
      return {
        place,
        info,
        options: { url: server.url, stream },
        sendJunk: (text) => place.manage((_, __, client) => client.request(`${stream}.x`, text)),
        unacknowledged: () => info().then((state) => state.num_pending + state.num_ack_pending),
      };
    },
  };
  consumes(subject);

  test('a held message is not delivered again, however long past ack_wait', async () => {
    const { app, start, send, sent, info } = await setUp(subject, { ack_wait: nanos(3000) });
    app.before = () => Promise.reject(new Outage('Down', { retryAfterMs: 1700 }));
    await send(2, ['a']);
    start();
    start();
    await eventually(() => expect(app.calls.length).toBeGreaterThan(2));
    expect((await info()).delivered.consumer_seq).toBe(1);
    app.before = () => {};
    await app.expect(sent);
  });

  test('it turns down a durable consumer that could lose or reorder, and creates one that is missing', async () => {
    const unsafe = { max_ack_pending: 1000, max_deliver: 5 };
    const { app, start, send, sent } = await setUp(subject, unsafe);
    await send(2);
    const error = expect.stringMatching(/Set its max_ack_pending to 1 and max_deliver to -1/);
    await reaches(start(), { state: 'connecting', error });
    expect(app.calls).toEqual([]);
    start({ durable: 'new' });
    await app.expect(sent);
  });
});
