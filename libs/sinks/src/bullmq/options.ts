import { z } from 'zod';
import { duration, type OptionsOf } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { refuseOwnClientOptions, serverFields } from '../redis/options.js';

const count = z.int().min(0);
const kept = z.union(
  [
    z.boolean(),
    count,
    z.strictObject({ age: count, count: count.optional(), limit: count.optional() }),
    z.strictObject({ count }),
  ],
  'must be true, false, a number of jobs to keep, or { age, count }',
);
const backoff = z.union(
  [
    count,
    z.strictObject({
      type: z.string().min(1),
      delay: count.optional(),
      jitter: z.number().min(0).max(1).optional(),
    }),
  ],
  'must be milliseconds, or such as { "type": "exponential", "delay": 1000 }',
);

// BullMQ's other options would drop jobs, reverse their order or replace their ids.
const jobOptions = z.strictObject({
  attempts: count.optional(),
  backoff: backoff.optional(),
  delay: count.optional(),
  priority: count.max(2 ** 21 - 1).optional(),
  removeOnComplete: kept.optional(),
  removeOnFail: kept.optional(),
  keepLogs: count.optional(),
  stackTraceLimit: count.optional(),
});

const fields = {
  ...serverFields,
  queue: z.string('must name the queue').regex(/^[^:]+$/, 'must be a name without ":"'),
  /** BullMQ's prefix for its Redis keys, which the workers must have too. Default `bull`. */
  prefix: z.string().min(1).default('bull'),
  /** BullMQ's options for each job. Those that a `Queue` of your own has as defaults do not apply. */
  jobOptions: jobOptions.default({}),
  /** For how much delivering time a repeat of an event adds no second job. Default `1h`. */
  remember: duration.default('1h'),
  source: sourceOption,
};

export const bullmqOptions = z
  .strictObject(fields)
  .superRefine(refuseOwnClientOptions('Put it in prefix'));

export type BullmqSettings = z.output<typeof bullmqOptions>;

/** The options of `bullmqSink()`. */
export type BullmqOptions = OptionsOf<typeof fields>;
