import { z } from 'zod';
import { quote } from '../path.js';
import type { DatabaseUrl } from './database-url.js';
import { type Destination, milliseconds, parseDestination } from './destination.js';
import type { LifecycleListener } from './lifecycle.js';
import {
  type CheckedEntry,
  destinationsField,
  destinationsOf,
  listOutboxes,
  outboxEntry,
  parseEntry,
  refuseOverlap,
  sourceFields,
  unknownOutbox,
} from './outboxes.js';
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
  ...sourceFields,
  destinations: destinationsField,
  /** Several outboxes by name, in place of `database` and `schema`. All get the same destinations. */
  outboxes: z.record(z.string(), outboxEntry).optional(),
  /** Chooses one of `outboxes`, and leaves the others out. */
  outbox: z.string().optional(),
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

type Parsed = z.output<typeof schema>;

/** What holds for all of a deployment's outboxes. */
export interface Deployment extends Omit<Parsed, keyof CheckedEntry | 'outbox' | 'outboxes'> {
  /** Only the chosen one, if `outbox` is set. Undefined without the option. */
  readonly outboxes: ReadonlyMap<string, CheckedEntry> | undefined;
}

/** The options of one outbox. `outbox` is its name, if it is one of `outboxes`. */
export interface Config extends Omit<Parsed, 'destinations' | 'outboxes'> {
  readonly destinations: readonly Destination[];
  /** The destinations whose `tables` all have the outbox's name in them. */
  readonly ownTables?: readonly string[];
}

function parse(input: unknown): Omit<Parsed, 'outboxes'> & Pick<Deployment, 'outboxes'> {
  const parsed = parseOptions(schema, input, []);
  // As given, because zod would drop one named __proto__ without a word.
  const given = input as CommonOptions;
  const { outbox } = parsed;
  if (!given.outboxes) {
    if (outbox === undefined) return { ...parsed, outboxes: undefined };
    throw invalidConfig(
      `the outbox ${quote(outbox)} was asked for, but the option "outboxes" is not set. Leave out the outbox's name, or check which configuration is used`,
    );
  }
  if (given.database !== undefined || given.schema !== undefined) {
    throw invalidConfig(
      '"outboxes" cannot be combined with a top-level "database" or "schema". Move those into each outbox',
    );
  }
  const outboxes = new Map(
    Object.entries(given.outboxes).map(([name, entry]) => [name, parseEntry(name, entry)]),
  );
  refuseOverlap(outboxes);
  if (outbox === undefined) return { ...parsed, outboxes };
  const chosen = outboxes.get(outbox);
  if (!chosen) throw unknownOutbox(outbox, [...outboxes.keys()]);
  return { ...parsed, outboxes: new Map([[outbox, chosen]]) };
}

/** Checks everything but the destinations. */
export function parseDeployment(input: unknown): Deployment {
  return parse(input);
}

/** Checks everything but each sink's own options. Of several outboxes, one must have been chosen. */
export function parseConfig(input: unknown): Config {
  const { outboxes, ...config } = parse(input);
  // As given, for the same reason.
  const { destinations = {} } = input as OptionsOf<typeof fields>;
  const { length } = Object.keys(destinations);
  if (length > MOST_DESTINATIONS) {
    throw invalidConfig(
      `there are ${length} destinations, and the limit is ${MOST_DESTINATIONS}. Let one destination take the types of several, or use a second outbox`,
    );
  }
  if (!outboxes) {
    return {
      ...config,
      destinations: Object.entries(destinations).map(([name, options]) =>
        parseDestination(name, options),
      ),
    };
  }
  const [first] = outboxes;
  if (!first || outboxes.size > 1) {
    throw invalidConfig(
      `this works on one outbox, so name it with --outbox or the option "outbox". There are: ${listOutboxes([...outboxes.keys()])}`,
    );
  }
  const [outbox, entry] = first;
  return { ...config, ...entry, outbox, ...destinationsOf(outbox, entry, destinations) };
}

export function sourceUrl({ database, outbox }: Pick<Config, 'database' | 'outbox'>): DatabaseUrl {
  const path = outbox === undefined ? ['database'] : ['outboxes', outbox, 'database'];
  return resolveSetting(database, POSTGRES_URL, path);
}
