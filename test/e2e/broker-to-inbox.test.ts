import { createRequire } from 'node:module';
import { defineEvent } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { createClient } from 'redis';
import { z } from 'zod';
import * as kafka from '../sinks/servers/kafka.js';
import * as nats from '../sinks/servers/nats.js';
import * as rabbitmq from '../sinks/servers/rabbitmq.js';
import * as redis from '../sinks/servers/redis.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { describeWith } from '../support/programs.js';
import { runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const Thing = defineEvent({ type: 'thing', schema: z.object({ n: z.int() }) });
const KEY = 'thing/日本 100%';

async function fromKafka({ options: { brokers, topic } }) {
  const { Kafka } = createRequire(import.meta.url)('@confluentinc/kafka-javascript').KafkaJS;
  const consumer = new Kafka({ kafkaJS: { brokers: brokers.split(','), logLevel: 0 } }).consumer({
    kafkaJS: { groupId: topic, fromBeginning: true },
  });
  const messages = [];
  await consumer.connect();
  defer(() => consumer.disconnect());
  await consumer.subscribe({ topic });
  await consumer.run({
    eachMessage: async ({ message }) =>
      messages.push({ body: message.value, headers: message.headers }),
  });
  await eventually(() => expect(messages).toHaveLength(4));
  return messages;
}

async function fromRedis({ options: { url, stream } }) {
  const client = await createClient({ url }).connect();
  defer(() => client.destroy());
  return (await client.xRange(stream, '-', '+')).map(({ message }) => ({ body: message.event }));
}

// Each gives the messages as that broker's own client does.
for (const [sink, programs, start, consume] of [
  ['kafka', kafka.programs, kafka.startKafka, fromKafka],
  ['redis', redis.programs, redis.startRedis, fromRedis],
  [
    'nats',
    nats.programs,
    nats.startNats,
    async (place) =>
      (await place.messages()).map(({ data, header }) => ({ body: data, headers: header })),
  ],
  [
    'rabbitmq',
    rabbitmq.programs,
    rabbitmq.startRabbitmq,
    async (place) => (await place.messages()).map(({ content }) => ({ body: content })),
  ],
] as any) {
  describeWith(programs, `through ${sink}`, () => {
    test('an event and a tombstone that were sent twice take effect once in an inbox', async () => {
      const [db, own, server] = [await outboxDatabase(), await emptyDatabase(), await start()];
      defer(() => server.remove());
      const place = await server.place();
      await runRelay(db, { main: { sink, ...place.options } });
      await db.rows(
        `select outbox.append('thing', $1, '{"n": 1}', metadata => '{"correlationId": "c"}'),
           outbox.append('thing', $1, '{"n": 2}', tombstone => true)`,
        [KEY],
      );
      await db.drained();
      await db.rows('update outbox.deliveries set processed = false');
      await db.drained();

      const [inbox, seen, receipts] = [new Inbox({ db: own.pool, consumer: 'test' }), [], []];
      const handler = inbox.handler(Thing, (event) => seen.push(event));
      for (const message of await consume(place))
        receipts.push(await inbox.receive(message, handler));
      expect(receipts).toEqual(['handled', 'handled', 'duplicate', 'duplicate']);
      expect(seen).toMatchObject([
        {
          key: KEY,
          keyVersion: 1,
          payload: { n: 1 },
          tombstone: false,
          metadata: { correlationId: 'c' },
        },
        { key: KEY, keyVersion: 2, payload: { n: 2 }, tombstone: true },
      ]);
    }, 120_000);
  });
}
