import { z } from 'zod';
import { type OptionsOf, parseOptions, resolveSetting, secretsIn } from '#core/config/setting.js';
import { Consumer, type InboxConsumer } from '#inbox/consumers/consumer.js';
import type { ConsumerOptions } from '#inbox/consumers/options.js';
import { standaloneFields } from '#inbox/consumers/standalone.js';
import type { InboxDatabase } from '#inbox/options.js';
import { resolveClientOptions } from '#sinks/client-options.js';
import { checkClients } from '#sinks/clients.js';
import { AMQP_URL, checkTls, connectionFields, queueName } from '#sinks/rabbitmq/options.js';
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
  checkTls(address, client.options, []);
  return new Consumer(settings, {
    name: 'RabbitMQ',
    secrets: [...secretsIn(address), ...client.secrets],
    read: (session) => readQueue(session, address, client.options, settings.queue),
  });
}
