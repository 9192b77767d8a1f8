import { z } from 'zod';
import {
  AMQP_URL,
  checkAmqpTls,
  checkClients,
  connectionFields,
  queueName,
  resolveClientOptions,
} from '#clients';
import { type OptionsOf, parseOptions, resolveSetting, secretsIn } from '#core/config';
import {
  Consumer,
  type ConsumerOptions,
  type InboxConsumer,
  type InboxDatabase,
} from '#inbox/consumers';
import { standaloneFields } from '#inbox/standalone';
import { readQueue } from './read.js';

const fields = {
  ...connectionFields,
  /** It must exist, and have no other consumers than this one's replicas. */
  queue: queueName,
};

export type RabbitmqConsumerOptions<Db extends InboxDatabase = InboxDatabase> =
  ConsumerOptions<Db> & OptionsOf<typeof fields>;

/** Reads a queue into an inbox. */
export function rabbitmqConsumer<Db extends InboxDatabase>(
  options: RabbitmqConsumerOptions<Db>,
): InboxConsumer {
  checkClients('rabbitmq', 'The RabbitMQ consumer');
  const settings = parseOptions(z.strictObject({ ...standaloneFields, ...fields }), options, []);
  const address = resolveSetting(settings.url, AMQP_URL, ['url']);
  const client = resolveClientOptions(settings.client, ['client']);
  checkAmqpTls(address, client.options, []);
  return new Consumer(settings, {
    name: 'RabbitMQ',
    secrets: [...secretsIn(address), ...client.secrets],
    read: (session) => readQueue(session, address, client.options, settings.queue),
  });
}
