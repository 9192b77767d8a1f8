import { z } from 'zod';
import { checkClients, NATS_URL, natsClient, readAddress, resolveClientOptions } from '#clients';
import { type OptionsOf, parseOptions, resolveSetting, setting } from '#core/config';
import {
  Consumer,
  type ConsumerOptions,
  type InboxConsumer,
  type InboxDatabase,
} from '#inbox/consumers';
import { standaloneFields } from '#inbox/standalone';
import { readStream } from './read.js';

const name = z
  .string()
  .regex(/^[^\s.*>/\\\p{C}]{1,255}$/u, 'must be a name with no space, dot, wildcard or slash');

const fields = {
  url: setting(NATS_URL),
  /** The JetStream stream's name. */
  stream: name,
  /** The durable consumer, which is created if it is missing. Default: the inbox's `consumer`, with `_` for a dot. */
  durable: name.optional(),
  /** Options of `connect()` in `@nats-io/transport-node`. */
  client: natsClient,
};

export type NatsConsumerOptions<Db extends InboxDatabase = InboxDatabase> = ConsumerOptions<Db> &
  OptionsOf<typeof fields>;

/** Reads a JetStream stream into an inbox. */
export function natsConsumer<Db extends InboxDatabase>(
  options: NatsConsumerOptions<Db>,
): InboxConsumer {
  checkClients('nats', 'The NATS consumer');
  const settings = parseOptions(z.strictObject({ ...standaloneFields, ...fields }), options, []);
  const { stream, durable = settings.inbox.home.consumer.replaceAll('.', '_') } = settings;
  const client = resolveClientOptions(settings.client, ['client']);
  const address = readAddress(resolveSetting(settings.url, NATS_URL, ['url']), client.options, []);
  return new Consumer(settings, {
    name: 'NATS',
    secrets: [...address.secrets, ...client.secrets],
    read: (session) => readStream(session, address.options, stream, durable),
  });
}
