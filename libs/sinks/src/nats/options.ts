import { z } from 'zod';
import { NATS_URL, natsClient } from '#clients';
import { type OptionsOf, setting } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { allowDataLossOption } from '../may-lose.js';
import { routingOption } from '../routing/option.js';
import { LITERAL_SUBJECT, SUBJECT } from './subject.js';

const fields = {
  url: setting(NATS_URL),
  /** A message's subject is this, a dot and `subject`. */
  prefix: z
    .string()
    .max(255)
    // Without a prefix of its own, a type could spell a subject of the server's API.
    .refine(
      (prefix) => LITERAL_SUBJECT.test(prefix) && !prefix.startsWith('$'),
      'must be a subject such as "shop.events", with no space, quote, wildcard, leading $ or trailing dot',
    ),
  /** What follows the prefix: a template such as `{payload.region}.{type}`, or a function of the event. Default: its type. */
  subject: routingOption(SUBJECT).optional(),
  source: sourceOption,
  /** Also publishes to a stream that can drop unread messages, or that the user may not look at. */
  allowDataLoss: allowDataLossOption,
  /** Options of `connect()` in `@nats-io/transport-node`. */
  client: natsClient,
};

export const natsOptions = z.strictObject(fields);

/** The options of `natsSink()`. */
export type NatsOptions = OptionsOf<typeof fields>;
