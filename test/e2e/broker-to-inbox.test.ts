import { defineEvent } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { pino } from 'pino';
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

// Each with what its consumer takes, given the sink's options.
for (const [sink, programs, start, optionsFor] of [
  ['kafka', kafka.programs, kafka.startKafka, ({ brokers, topic }) => ({ brokers, topic })],
  ['redis', redis.programs, redis.startRedis, ({ url, stream }) => ({ url, stream })],
  ['nats', nats.programs, nats.startNats, ({ url, prefix }) => ({ url, stream: prefix })],
  [
    'rabbitmq',
    rabbitmq.programs,
    rabbitmq.startRabbitmq,
    ({ url, exchange }) => ({ url, queue: exchange }),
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
      await db.append(KEY, { n: 3 }, 'thing');
      await db.drained();
      expect(await place.read()).toHaveLength(5);

      const [inbox, seen] = [new Inbox({ db: own.pool, consumer: 'test' }), []];
      const consumer = (await import(`ferrybox/consumers/${sink}`))[`${sink}Consumer`]({
        ...optionsFor(place.options),
        inbox,
        handlers: [inbox.handler(Thing, (event) => seen.push(event))],
        logger: pino({ level: 'silent' }),
      });
      defer(() => consumer.stop());
      consumer.start();
      await eventually(() => expect(seen.at(-1)?.keyVersion).toBe(3));
      expect(seen).toMatchObject([
        {
          key: KEY,
          keyVersion: 1,
          payload: { n: 1 },
          tombstone: false,
          metadata: { correlationId: 'c' },
        },
        { key: KEY, keyVersion: 2, payload: { n: 2 }, tombstone: true },
        { key: KEY, keyVersion: 3 },
      ]);
    }, 120_000);
  });
}
