import { z } from 'zod';
import { DEFAULT_SCHEMA, SCHEMA_NAME, SCHEMA_NAME_RULE } from '../schema-name.js';
import { type Destination, milliseconds, parseDestination } from './destination.js';
import type { LifecycleListener } from './lifecycle.js';
import { cron, duration } from './schedule.js';
import {
  invalidConfig,
  loggerOption,
  type OptionsOf,
  parseOptions,
  POSTGRES_URL,
  resolveSetting,
  setting,
  type SettingRule,
} from './setting.js';

export const ADMIN_TOKEN: SettingRule = {
  test: (token) => /^[!-~]{16,512}$/.test(token),
  wanted: '16 to 512 random letters, digits or signs, as from "openssl rand -hex 24"',
};

const fields = {
  /** The source database. Default `{ env: "DATABASE_URL" }`. */
  database: setting(POSTGRES_URL).default({ env: 'DATABASE_URL' }),
  schema: z.string().regex(SCHEMA_NAME, SCHEMA_NAME_RULE).default(DEFAULT_SCHEMA),
  destinations: z.record(z.string(), z.record(z.string(), z.unknown())).default({}),
  /** Where the relay serves its health checks, metrics and console. Default: nowhere. */
  http: z
    .strictObject({ port: z.int().min(0).max(65_535), host: z.string().optional() })
    .optional(),
  /** Turns the console and the admin routes on, for those who have one of these tokens. */
  admin: z
    .strictObject({
      token: setting(ADMIN_TOKEN).optional(),
      viewerToken: setting(ADMIN_TOKEN).optional(),
    })
    .refine((admin) => admin.token ?? admin.viewerToken, 'must have token or viewerToken')
    .optional(),
  /** What the relays prune, and when. Default: nothing. */
  retention: z
    .strictObject({
      /** Removes the events that were recorded longer ago than this. */
      pruneAfter: duration.optional(),
      /** Of the events older than this, keeps only the newest of each key and type. */
      compactAfter: duration.optional(),
      cron: cron.default('17 * * * *'),
    })
    .refine((rule) => rule.pruneAfter ?? rule.compactAfter, 'must have pruneAfter or compactAfter')
    .optional(),
  /** Is told when a delivery fails, a destination is stuck, and the like. Nothing waits for it. */
  onLifecycleEvent: z
    .custom<LifecycleListener>((value) => typeof value === 'function', 'must be a function')
    .optional(),
  /** How old the oldest delivery of a stuck destination must be before `onLifecycleEvent` is told. */
  stuckAfterMs: milliseconds.default(30_000),
  /** Whether a relay creates or upgrades the schema when it starts, and gives destinations the types that they have gained. */
  migrate: z.boolean().default(false),
  /** How long the lanes of a relay that died stay with it. */
  leaseMs: milliseconds.min(200).default(5000),
  /** How often a relay looks for work while writers cannot wake it. */
  pollMs: milliseconds.max(10_000).default(125),
  /** How long a stopping relay waits for the calls that are under way. */
  shutdownTimeoutMs: milliseconds.default(20_000),
  /** Connections for reading deliveries and setting flags. */
  poolSize: z.int().min(1).max(100).default(6),
  logLevel: z.enum(['debug', 'info', 'warn', 'error', 'silent']).default('info'),
  logger: loggerOption.optional(),
};

const schema = z.strictObject(fields);

/** Of one outbox. Every append is matched against each of them. */
export const MOST_DESTINATIONS = 1000;

export type CommonOptions = Omit<OptionsOf<typeof fields>, 'destinations'>;

export interface Config extends Omit<z.output<typeof schema>, 'destinations'> {
  readonly destinations: readonly Destination[];
}

/** Checks everything but each sink's own options. */
export function parseConfig(input: unknown): Config {
  const config = parseOptions(schema, input, []);
  // As given, because zod would drop one named __proto__ without a word.
  const { destinations = {} } = input as OptionsOf<typeof fields>;
  const { length } = Object.keys(destinations);
  if (length > MOST_DESTINATIONS) {
    throw invalidConfig(
      `there are ${length} destinations, and the limit is ${MOST_DESTINATIONS}. Let one destination take the types of several, or use a second outbox`,
    );
  }
  return {
    ...config,
    destinations: Object.entries(destinations).map(([name, options]) =>
      parseDestination(name, options),
    ),
  };
}

export function sourceUrl(config: Pick<Config, 'database'>): string {
  return resolveSetting(config.database, POSTGRES_URL, ['database']);
}
