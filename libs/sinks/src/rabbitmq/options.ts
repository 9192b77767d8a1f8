import { z } from 'zod';
import { connectionFields, queueName, shortString } from '#clients';
import type { OptionsOf } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { allowDataLossOption } from '../may-lose.js';
import { mistakeIn, routingOption } from '../routing/option.js';
import { ROUTING_KEY } from './routing-key.js';

const fields = {
  ...connectionFields,
  /** It must exist. `""` is the default exchange, where the routing key names a queue. */
  exchange: shortString,
  /** A key, a template such as `orders.{payload.region}`, or a function of the event. Default: its type. */
  routingKey: routingOption(ROUTING_KEY).optional(),
  /** Queues that must exist and keep what they confirm. On the default exchange, the routing key's is checked anyway. */
  queues: z.array(queueName).default([]),
  /** Publishes to the default exchange without checking its queues. Default false. */
  allowDataLoss: allowDataLossOption,
  source: sourceOption,
};

export const rabbitmqOptions = z.strictObject(fields).check(({ value, issues }) => {
  const { exchange, routingKey: input } = value;
  // On the default exchange, the key names a queue.
  const message = exchange === '' && input && mistakeIn(input, ROUTING_KEY, true);
  if (message) issues.push({ code: 'custom', input, path: ['routingKey'], message });
});

/** The options of `rabbitmqSink()`. */
export type RabbitmqOptions = OptionsOf<typeof fields>;
