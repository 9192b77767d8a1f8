import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { checkRedisTls, clientOptionsBut, REDIS_URL, resolveClientOptions } from '#clients';
import { redisConnector } from '#clients/redis';
import { type OptionsOf, resolveSetting, secretsIn, setting } from '#core/config';
import type { DataLayer } from '#core/writer';
import type { ConsumerOptions, InboxConsumer } from '#inbox/consumers';
import { createConsumer } from '../shared.js';
import { readStream } from './read.js';

const RESERVED = new Map([
  ['url', 'Use the option url'],
  ['keyPrefix', 'Put it in stream'],
]);

const fields = {
  url: setting(REDIS_URL),
  stream: z.string().min(1),
  /** The consumer group, which is created if it is missing. Default: the inbox's `consumer`. */
  group: z.string().min(1).optional(),
  /** Options of `createClient()` in `redis`. */
  client: clientOptionsBut((name) => RESERVED.get(name)),
};

/** The options of `redisConsumer()`. */
export type RedisConsumerOptions<Db extends DataLayer = DataLayer> = ConsumerOptions<Db> &
  OptionsOf<typeof fields>;

/** Reads a Redis stream into an inbox. */
export function redisConsumer<Db extends DataLayer>(
  options: RedisConsumerOptions<Db>,
): InboxConsumer {
  return createConsumer('Redis', z.object(fields), options, (settings) => {
    const { stream, group = settings.inbox.home.consumer } = settings;
    const reader = { stream, group, holder: randomUUID() };
    const address = resolveSetting(settings.url, REDIS_URL, ['url']);
    const client = resolveClientOptions(settings.client, ['client']);
    checkRedisTls(address, client.options, ['client']);
    const connector = redisConnector(address, client.options);
    return {
      secrets: [...secretsIn(address), ...client.secrets],
      async read(session) {
        const connection = await connector.connect(() => undefined);
        try {
          await readStream(session, (command) => connection.send(command), reader);
        } finally {
          connection.destroy();
        }
      },
    };
  });
}
