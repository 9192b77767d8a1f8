import { z } from 'zod';
import { type OptionsOf, setting, type SettingRule } from '#core/config/setting.js';
import type { Path } from '#core/path.js';
import { clientOptionsBut, refuseIdleTls } from '../client-options.js';
import { sourceOption } from '../cloud-event.js';
import { mayLoseEventsOption } from '../may-lose.js';

export const AMQP_URL: SettingRule = {
  test: (url) => /^amqps?:\/\/[^/?#]/.test(url) && URL.canParse(url),
  wanted: 'a URL such as amqp://user:password@host:5672/vhost, or amqps:// for TLS',
};

const shortString = z
  .string()
  .refine((text) => Buffer.byteLength(text) <= 255, 'must be at most 255 bytes');

const FOR_TLS = 'For TLS, start the url with amqps://';

export function checkTls(url: string, client: object, path: Path): void {
  if (url.startsWith('amqps:')) return;
  refuseIdleTls(Object.fromEntries(new URL(url).searchParams), [...path, 'url'], FOR_TLS);
  refuseIdleTls(client, [...path, 'client'], FOR_TLS);
}

const RESERVED = new Map([
  ['protocol', FOR_TLS],
  ['recovery', 'Ferrybox reconnects by itself'],
  ['signal', 'Ferrybox ends its connection by itself'],
]);

export const queueName = shortString.min(1);

export const connectionFields = {
  url: setting(AMQP_URL),
  /** The socket options of `connect()` in `amqplib`. */
  client: clientOptionsBut((name) => RESERVED.get(name)),
};

const fields = {
  ...connectionFields,
  /** It must exist. `""` is the default exchange, where the routing key names a queue. */
  exchange: shortString,
  /** One for all events. Default: each event's type. */
  routingKey: shortString.optional(),
  /** Queues that must exist and keep what they confirm. On the default exchange, the routing key's is checked anyway. */
  queues: z.array(queueName).default([]),
  /** Publishes to the default exchange without checking its queues. Default false. */
  mayLoseEvents: mayLoseEventsOption,
  source: sourceOption,
};

export const rabbitmqOptions = z.strictObject(fields);

export type RabbitmqOptions = OptionsOf<typeof fields>;
