import { z } from 'zod';
import { clientOptions, REDIS_URL } from '#clients';
import { type OptionsOf, setting } from '#core/config';
import { sourceOption } from '../cloud-event.js';

/** Outside the prefix, where no event's key can name it. A hash tag in the prefix covers it too. */
export function versionsKey(prefix: string): string {
  return `ferrybox:versions:${prefix}`;
}

/** In the stream's slot of a cluster: a name without a hash tag is hashed whole. */
export function marksKey(stream: string): string {
  return `ferrybox:marks:${/^[^{]*\{[^}]+\}/.test(stream) ? stream : `{${stream}}`}`;
}

/** What SCAN takes to find the keys that start with a prefix. */
export function patternOf(prefix: string): string {
  return `${prefix.replace(/[\\*?[\]]/g, '\\$&')}*`;
}

/** Checks for the options of node-redis that the sink has to set itself. */
export function refuseOwnClientOptions(
  insteadOfKeyPrefix: string,
): (options: ServerOptions, context: z.RefinementCtx) => void {
  const own = [
    { path: ['url'], instead: "Use the destination's url" },
    { path: ['keyPrefix'], instead: insteadOfKeyPrefix },
    { path: ['commandOptions'], instead: "For a deadline, use the destination's timeoutMs" },
    { path: ['socket', 'reconnectStrategy'], instead: 'The sink reconnects by itself' },
  ];
  return ({ client }, context) => {
    for (const { path, instead } of own) {
      const value = path.reduce<unknown>(
        (parent, name) => (Object(parent) as Record<string, unknown>)[name],
        client,
      );
      if (value === undefined) continue;
      const message = `cannot be set. ${instead}`;
      context.addIssue({ code: 'custom', path: ['client', ...path], message });
    }
  };
}

export const serverFields = {
  url: setting(REDIS_URL),
  client: clientOptions,
  /** Writes to a Redis that evicts any key when it is full, and so can lose what it has confirmed. */
  allowEviction: z.boolean().default(false),
};

const streamFields = {
  ...serverFields,
  /** `stream` adds an entry per event, `mirror` keeps the newest payload per key. */
  mode: z.literal('stream').default('stream'),
  stream: z.string('must name the stream, unless mode is "mirror"').min(1),
  /** Gives each event type a stream of its own, `<stream>:<type>`. */
  perType: z.boolean().default(false),
  /** Drops the oldest entries past this many, read or not. */
  maxLength: z.int().min(1).optional(),
  source: sourceOption,
};

const stream = z.strictObject(streamFields);

const mirrorFields = {
  ...serverFields,
  mode: z.literal('mirror'),
  /** Goes before each event's key, as written. */
  prefix: z
    .string('must be the text that goes before each key, such as "shop:"')
    .refine(
      (prefix) => !versionsKey(prefix).startsWith(prefix),
      `must not be empty or the start of "${versionsKey('')}", where the versions are kept`,
    ),
};

const mirror = z.strictObject(mirrorFields);

export const redisOptions = z
  .discriminatedUnion('mode', [stream, mirror], 'must be "stream" or "mirror"')
  .superRefine(refuseOwnClientOptions('Put it in stream or prefix'));

export type ServerOptions = z.output<z.ZodObject<typeof serverFields>>;

export type StreamOptions = z.output<typeof stream>;

/** The options of `redisSink()`. */
export type RedisOptions = OptionsOf<typeof streamFields> | OptionsOf<typeof mirrorFields>;
