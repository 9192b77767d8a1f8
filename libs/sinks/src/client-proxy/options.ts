import { z } from 'zod';
import type { OptionsOf } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { allowDataLossOption } from '../may-lose.js';
import type { CloudEvent } from './message.js';

type Pattern = string | Readonly<Record<string, unknown>>;

const fromEvent = <Result>(): z.ZodType<
  (event: CloudEvent) => Result,
  (event: CloudEvent) => Result
> => z.custom((value) => typeof value === 'function', 'must be a function of the event');

const fields = {
  /**
   * `emit` is confirmed by a broker, and is the default over RabbitMQ and Kafka. `request` is
   * confirmed by a reply that names the event, and is the default over anything else.
   */
  mode: z.enum(['emit', 'request']).optional(),
  /** Accepts an `emit` that nothing confirms, and any reply to a request. */
  allowDataLoss: allowDataLossOption,
  /** Default: the event's type. To emit over Kafka, it must be given. */
  pattern: z
    .union(
      [z.string().min(1), z.record(z.string(), z.unknown()), fromEvent<Pattern>()],
      'must be a string, an object, or a function of the event that returns one',
    )
    .optional(),
  /** Wraps the event, as for an `RmqRecord` with headers. */
  message: fromEvent<unknown>().optional(),
  source: sourceOption,
  /** Closes a client that was silent for a whole call, so that it connects again. */
  closeWhenSilent: z.boolean().default(true),
};

export const clientProxyOptions = z.strictObject(fields);

/** The options of `clientProxySink()`. */
export type ClientProxyOptions = OptionsOf<typeof fields>;
