import { z } from 'zod';
import { NATS_URL, natsClient } from '#clients';
import { type OptionsOf, setting } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { mayLoseEventsOption } from '../may-lose.js';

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
