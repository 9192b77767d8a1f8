import { describeError, FerryboxError, Turnstile } from '#core';
import { type Config, listOutboxes, PerOutbox, secretsIn, sourceUrl } from '#core/config';
import {
  findUnknownPaths,
  openStore,
  readDestinations,
  registerDestinations,
  type Registration,
  runBackfills,
} from '#store';
import { migrateSchema } from '#store/schema';
import { installQueue } from './jobs/queue.js';
import { checkOptions, type FerryboxOptions } from './options.js';

// A long history, or a long transaction to wait for, must not hold up a deploy.
const BACKFILL_MS = 2000;
const PATH_SEARCH_MS = 2000;
// Each takes hundreds of locks, and the server has room for some thousands.
const AT_ONCE = 2;
const PATIENCE_MS = 5000;

/** The result of `migrate()`. */
export interface MigrateReport {
  /** The names of the migrations that were applied. */
  readonly applied: readonly string[];
  readonly destinations: readonly (Registration & {
    /** A relay has yet to give it the rest of its history. */
    readonly backfilling: boolean;
    /** A sentence for each path in its `where`, `omit` or `pick` that may be misspelt. */
    readonly warnings?: readonly string[];
    /** Which of `outboxes` has it. */
    readonly outbox?: string;
  })[];
  /** The registered destinations that this configuration lacks. They still get a delivery for each event that they take. */
  readonly unconfigured: readonly { readonly destination: string; readonly outbox?: string }[];
}

/** The result of migrating one of `outboxes`. It has a report or an error. */
export interface OutboxMigration {
  readonly outbox: string;
  /** How many have ended, with this one. */
  readonly done: number;
  readonly total: number;
  readonly report?: MigrateReport;
  readonly error?: string;
}

/** The second argument of `migrate()`. */
export interface MigrateOptions {
  /** Is called as each of `outboxes` ends. */
  readonly onOutbox?: (migration: OutboxMigration) => void;
}

/**
 * Creates or upgrades the schema, registers the destinations and applies changes to them. With `outboxes`
 * it goes over all of them, and rejects only at the end if some have failed.
 */
export async function migrate(
  options: FerryboxOptions = {},
  { onOutbox }: MigrateOptions = {},
): Promise<MigrateReport> {
  const configs = new PerOutbox(options, (own) => checkOptions(own).config);
  const { names } = configs;
  if (!names) return migrateOne(configs.get());

  const turns = new Turnstile(AT_ONCE, PATIENCE_MS);
  let done = 0;
  const all = await Promise.all(
    names.map(async (outbox) => {
      const outcome = await turns.pass(() => tryToMigrate(() => configs.get(outbox)));
      const migration = { outbox, done: ++done, total: names.length, ...outcome };
      onOutbox?.(migration);
      return migration;
    }),
  );

  const failed = all.filter(({ report }) => !report);
  if (failed[0]) {
    throw new FerryboxError(
      'outbox_failed',
      `${failed.length} of ${all.length} outboxes could not be migrated: ${listOutboxes(failed.map(({ outbox }) => outbox))}. Fix the cause, and run "ferrybox migrate" again. The error of "${failed[0].outbox}": ${failed[0].error ?? ''}`,
    );
  }
  return {
    applied: [...new Set(all.flatMap(({ report }) => report?.applied ?? []))].sort(),
    destinations: all.flatMap(
      ({ outbox, report }) => report?.destinations.map((one) => ({ ...one, outbox })) ?? [],
    ),
    unconfigured: all.flatMap(
      ({ outbox, report }) => report?.unconfigured.map((one) => ({ ...one, outbox })) ?? [],
    ),
  };
}

async function tryToMigrate(
  configOf: () => Config,
): Promise<Pick<OutboxMigration, 'report' | 'error'>> {
  let secrets: string[] = [];
  try {
    const config = configOf();
    secrets = secretsIn(sourceUrl(config));
    return { report: await migrateOne(config) };
  } catch (error) {
    return { error: describeError(error, secrets) };
  }
}

async function migrateOne(config: Config): Promise<MigrateReport> {
  const outbox = openStore(config);
  try {
    const applied = await migrateSchema(outbox.db, config.schema);
    await installQueue(config, outbox);
    const registered = await registerDestinations(outbox, config.destinations, {
      changes: 'all',
    });

    const signal = AbortSignal.timeout(BACKFILL_MS);
    const destinations: MigrateReport['destinations'][number][] = [];
    for (const registration of registered) {
      const complete = await runBackfills(outbox, registration.destination, { signal });
      destinations.push({ ...registration, backfilling: !complete });
    }

    const giveUpAt = performance.now() + PATH_SEARCH_MS;
    for (const [at, destination] of config.destinations.entries()) {
      const warnings = await findUnknownPaths(outbox, destination, {
        timeoutMs: giveUpAt - performance.now(),
        matches: true,
      });
      if (warnings?.length) Object.assign(destinations[at] ?? {}, { warnings });
    }

    const configured = new Set(registered.map(({ destination }) => destination));
    const unconfigured = (await readDestinations(outbox))
      .filter(({ name, leaving }) => !leaving && !configured.has(name))
      .map(({ name }) => ({ destination: name }));
    return { applied, destinations, unconfigured };
  } finally {
    await outbox.close();
  }
}
