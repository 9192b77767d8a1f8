import { z } from 'zod';
import { connectionFields, queueName, shortString } from '#clients';
import type { OptionsOf } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { mayLoseEventsOption } from '../may-lose.js';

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
