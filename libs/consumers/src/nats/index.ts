import { z } from 'zod';
import { NATS_URL, natsClient, readAddress, resolveClientOptions } from '#clients';
import { type OptionsOf, resolveSetting, setting } from '#core/config';
import type { DataLayer } from '#core/writer';
import type { ConsumerOptions, InboxConsumer } from '#inbox/consumers';
import { createConsumer } from '../shared.js';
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

/** The options of `natsConsumer()`. */
export type NatsConsumerOptions<Db extends DataLayer = DataLayer> = ConsumerOptions<Db> &
  OptionsOf<typeof fields>;

/** Reads a JetStream stream into an inbox. */
export function natsConsumer<Db extends DataLayer>(
  options: NatsConsumerOptions<Db>,
): InboxConsumer {
  return createConsumer('NATS', z.object(fields), options, (settings) => {
    const { stream, durable = settings.inbox.home.consumer.replaceAll('.', '_') } = settings;
    const client = resolveClientOptions(settings.client, ['client']);
    const address = readAddress(
      resolveSetting(settings.url, NATS_URL, ['url']),
      client.options,
      [],
    );
    return {
      secrets: [...address.secrets, ...client.secrets],
      read: (session) => readStream(session, address.options, stream, durable),
    };
  });
}
