import { z } from 'zod';
import { type OptionsOf, setting, type SettingRule } from '#core/config/setting.js';
import { clientOptionsBut } from '../client-options.js';
import { sourceOption } from '../cloud-event.js';
import { mayLoseEventsOption } from '../may-lose.js';

export const NATS_URL: SettingRule = {
  test: (urls) =>
    urls.split(',').every((url) => /^\s*(nats|tls):\/\/[^/?#]/.test(url) && URL.canParse(url)),
  wanted: 'a URL such as nats://user:password@host:4222 or tls://host, or several with commas',
};

const RESERVED = new Map([
  ['servers', 'Put the servers in url'],
  ['port', 'Put the port in url'],
  ['reconnect', 'Ferrybox reconnects by itself'],
  ['waitOnFirstConnect', 'Ferrybox reconnects by itself'],
]);

export const natsClient = clientOptionsBut((name) => RESERVED.get(name));

const fields = {
  url: setting(NATS_URL),
  /** A message's subject is this, a dot and the event's type. */
  prefix: z
    .string()
    .max(255)
    // Without a prefix of its own, a type could spell a subject of the server's API.
    .regex(
      /^(?!\$)[^\s.*>"\\\p{C}]+(\.[^\s.*>"\\\p{C}]+)*$/u,
      'must be a subject such as "shop.events", with no space, quote, wildcard, leading $ or trailing dot',
    ),
  source: sourceOption,
  /** Also publishes to a stream that can drop unread messages, or that the user may not look at. */
  mayLoseEvents: mayLoseEventsOption,
  /** Options of `connect()` in `@nats-io/transport-node`. */
  client: natsClient,
};

export const natsOptions = z.strictObject(fields);

export type NatsOptions = OptionsOf<typeof fields>;
