import { sourceUrl } from '#core/config/config.js';
import { Database } from '#core/database/database.js';
import { runBackfills } from '#core/destinations/backfill.js';
import { registerDestinations, type Registration } from '#core/destinations/register.js';
import { migrateSchema } from '#core/schema/migrator.js';
import { installQueue } from './jobs/queue.js';
import { checkOptions, type FerryboxOptions } from './options.js';

// A long history, or a long transaction to wait for, must not hold up a deploy.
const BACKFILL_MS = 2000;

export interface MigrateReport {
  /** The names of the migrations that were applied. */
  readonly applied: readonly string[];
  readonly destinations: readonly (Registration & {
    /** A relay has yet to give it the rest of its history. */
    readonly backfilling: boolean;
  })[];
}

/** Creates or upgrades the schema, registers the destinations and applies changes to them. */
export async function migrate(options: FerryboxOptions = {}): Promise<MigrateReport> {
  const { config, logger } = checkOptions(options);
  const { schema } = config;
  const url = sourceUrl(config);
  const db = new Database(url, 1);
  try {
    const applied = await migrateSchema(db, schema);
    await installQueue(url, schema, logger);
    const registered = await registerDestinations(db, schema, config.destinations, {
      changes: 'all',
    });

    const signal = AbortSignal.timeout(BACKFILL_MS);
    const destinations = [];
    for (const registration of registered) {
      const complete = await runBackfills(db, schema, registration.destination, { signal });
      destinations.push({ ...registration, backfilling: !complete });
    }
    return { applied, destinations };
  } finally {
    await db.close();
  }
}
