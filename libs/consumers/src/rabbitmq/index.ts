import { z } from 'zod';
import {
  AMQP_URL,
  checkAmqpTls,
  connectionFields,
  queueName,
  resolveClientOptions,
} from '#clients';
import { type OptionsOf, resolveSetting, secretsIn } from '#core/config';
import type { DataLayer } from '#core/writer';
import type { ConsumerOptions, InboxConsumer } from '#inbox/consumers';
import { createConsumer } from '../shared.js';
import { readQueue } from './read.js';

const fields = {
  ...connectionFields,
  /** It must exist, and have no other consumers than this one's replicas. */
  queue: queueName,
};

/** The options of `rabbitmqConsumer()`. */
export type RabbitmqConsumerOptions<Db extends DataLayer = DataLayer> = ConsumerOptions<Db> &
  OptionsOf<typeof fields>;

/** Reads a queue into an inbox. */
export function rabbitmqConsumer<Db extends DataLayer>(
  options: RabbitmqConsumerOptions<Db>,
): InboxConsumer {
  return createConsumer('RabbitMQ', z.object(fields), options, (settings) => {
    const address = resolveSetting(settings.url, AMQP_URL, ['url']);
    const client = resolveClientOptions(settings.client, ['client']);
    checkAmqpTls(address, client.options, []);
    return {
      secrets: [...secretsIn(address), ...client.secrets],
      read: (session) => readQueue(session, address, client.options, settings.queue),
    };
  });
}
