import { sourceUrl } from '#core/config';
import {
  findUnknownPaths,
  openStore,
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

export interface MigrateReport {
  /** The names of the migrations that were applied. */
  readonly applied: readonly string[];
  readonly destinations: readonly (Registration & {
    /** A relay has yet to give it the rest of its history. */
    readonly backfilling: boolean;
    /** A sentence for each path in its `where`, `omit` or `pick` that may be misspelt. */
    readonly warnings?: readonly string[];
  })[];
}

/** Creates or upgrades the schema, registers the destinations and applies changes to them. */
export async function migrate(options: FerryboxOptions = {}): Promise<MigrateReport> {
  const { config } = checkOptions(options);
  const outbox = openStore(config);
  try {
    const applied = await migrateSchema(outbox.db, config.schema);
    await installQueue(sourceUrl(config), outbox);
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
    return { applied, destinations };
  } finally {
    await outbox.close();
  }
}
