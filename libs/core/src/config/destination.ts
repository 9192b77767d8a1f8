import { z } from 'zod';
import { FerryboxError } from '../errors.js';
import type { Handler, Projection } from '../events/handler.js';
import { hasMethod } from '../is-a.js';
import { isPlainObject } from '../json/to-json.js';
import { LIMITS, STORABLE_TEXT } from '../limits.js';
import { quote } from '../path.js';
import type { Keeps, Sink } from '../sink/sink.js';
import { ruleFields } from './rule.js';
import { cron } from './schedule.js';
import { invalidConfig, type OptionsOf, parseOptions } from './setting.js';

export const milliseconds = z.int().min(1).max(86_400_000);

const FROM = 'must be "beginning", "now" or a past time such as "2026-01-31T00:00:00Z"';

const fields = {
  sink: z.union(
    [
      z.string(),
      z.custom<Sink>((sink) => hasMethod(sink, 'write') && (sink as Sink).batchSize >= 1),
    ],
    'must name a sink, such as "postgres", or be an object with batchSize and write()',
  ),
  /** The event types that it takes; `*` stands for any text. Default: all. */
  types: z
    .array(
      z
        .string()
        .max(LIMITS.typeBytes)
        .regex(STORABLE_TEXT, 'must be a type or a pattern, such as "order.*"'),
    )
    .min(1, 'must list at least one type. Leave it out to take all')
    .readonly()
    .optional(),
  /** The history that it gets when it is registered. Default `"beginning"`. */
  from: z
    .union(
      [
        z.enum(['beginning', 'now']),
        z.iso.datetime({ offset: true, error: FROM }),
        z.iso.date(FROM),
        z.date(),
      ],
      FROM,
    )
    .transform((from) => (from === 'beginning' || from === 'now' ? from : new Date(from)))
    .refine((from) => typeof from === 'string' || from.getTime() <= Date.now(), FROM)
    .transform((from) => (typeof from === 'string' ? from : from.toISOString()))
    .optional(),
  ...ruleFields,
  /** A reset does not send again what this destination has confirmed. */
  sideEffect: z.boolean().default(false),
  /** Whether it takes events with the origin `import`. Default: unless it is a side effect. */
  imports: z.boolean().optional(),
  /** Lets it be given a history from which events have been pruned. */
  allowPruned: z.boolean().default(false),
  /** Others write to its store too, so a verification does not judge rows that it cannot place. */
  shared: z.boolean().default(false),
  /** When the relays compare its store with the outbox. Default: never. */
  verify: z.strictObject({ cron, repair: z.boolean().default(false) }).optional(),
  /** Whether a failed delivery holds the later ones of its key. */
  onFailure: z.enum(['hold', 'continue']).default('hold'),
  /** Fails a delivery after this many errors. Default: never. */
  maxAttempts: z.int().min(1).optional(),
  backoff: z
    .strictObject({ initialMs: milliseconds.default(200), maxMs: milliseconds.default(4000) })
    .prefault({}),
  batchSize: z.int().min(1).max(10_000).optional(),
  concurrency: z.int().min(1).max(1000).optional(),
  timeoutMs: milliseconds.optional(),
  /** This many events in this time, from all relays together, evenly spread. */
  rateLimit: z
    .strictObject({ events: z.int().min(1), perMs: milliseconds.default(1000) })
    .optional(),
  handlers: z
    .array(
      z.custom<Handler | Projection>(
        (handler) => hasMethod(handler, 'handle'),
        'must be made by defineHandler() or defineProjection()',
      ),
    )
    .readonly()
    .optional(),
};

const common = z.object(fields);

export const DESTINATION_NAME = /^[A-Za-z0-9][\w.-]{0,62}$/;
export const DESTINATION_NAME_RULE =
  'must be 1 to 63 letters, digits, dots, hyphens and underscores, starting with a letter or digit';

export const COMMON_OPTIONS = Object.keys(common.shape);

/** The options by which the built-in sinks say where they write. */
export const PLACE_OPTIONS = [
  'url',
  'database',
  'table',
  'collection',
  'prefix',
  'topic',
  'queueUrl',
  'topicArn',
  'index',
  'build',
];

export type CommonDestinationOptions = Omit<OptionsOf<typeof fields>, 'sink' | 'handlers'>;

export interface Destination extends z.output<typeof common> {
  readonly name: string;
  readonly imports: boolean;
  /** Known once the sink has checked its options. */
  readonly keeps?: Keeps;
  /** The paths that a mirror's columns must have. Known at the same time. */
  readonly mapped?: readonly string[];
  /** Likewise. Set if its events go to their tenants' endpoints. */
  readonly tenant?: string;
  /** The same as `name`, until the source says that it was renamed. */
  readonly firstName: string;
  /** What is left for the sink to check. */
  readonly sinkOptions: Record<string, unknown>;
}

export function parseDestination(name: string, input: Record<string, unknown>): Destination {
  if (!DESTINATION_NAME.test(name)) {
    throw invalidConfig(`the destination name ${quote(name)} ${DESTINATION_NAME_RULE}`);
  }
  const options = parseOptions(common, withDefaults(input), ['destinations', name]);
  const handled = options.handlers?.map((handler) => handler.contract.type);
  const destination: Destination = {
    ...options,
    name,
    firstName: name,
    types: options.types ?? (handled?.length ? handled : undefined),
    imports: options.imports ?? !options.sideEffect,
    sinkOptions: Object.fromEntries(
      Object.entries(input).filter(([option]) => !COMMON_OPTIONS.includes(option)),
    ),
  };

  if (destination.sideEffect && !destination.types) {
    throw invalidDestination(
      name,
      'is a side effect, so it must say what it takes: list its types',
    );
  }
  if (destination.sideEffect && !destination.from) {
    throw invalidDestination(
      name,
      'is a side effect, so it must say where to start: set from to "now" or "beginning"',
    );
  }
  return destination;
}

/** Customers' endpoints are side effects with no history, and can be down for days. */
function withDefaults(input: Record<string, unknown>): Record<string, unknown> {
  if (input.sink !== 'endpoints') return input;
  const { sideEffect = true, from = 'now', backoff = {} } = input;
  const slowly = isPlainObject(backoff) && { initialMs: 5000, maxMs: 43_200_000, ...backoff };
  return { ...input, sideEffect, from, backoff: slowly || backoff };
}

export function invalidDestination(name: string, problem: string): FerryboxError {
  return new FerryboxError('invalid_config', `Destination "${name}" ${problem}.`);
}
