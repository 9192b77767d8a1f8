import { codeOf, FerryboxError, type Logger } from '#core';
import { type Config, sourceUrl } from '#core/config';
import { type OutboxStore, registerDestinations } from '#store';
import { migrateSchema } from '#store/schema';
import { installQueue } from './jobs/queue.js';

/**
 * Makes the source ready for a relay. What it registers gets the events
 * since `startedAt`, as the application may be appending while the relay is still starting.
 */
export async function setUp(
  outbox: OutboxStore,
  config: Config,
  logger: Logger,
  startedAt: number,
): Promise<void> {
  const { schema } = config;
  if (config.migrate) await migrateSchema(outbox.db, schema);
  await outbox.check();
  await installQueue(sourceUrl(config), outbox);

  const registered = await registerDestinations(outbox, config.destinations, {
    changes: config.migrate ? 'added types' : 'none',
    startedAt,
  });
  for (const { destination, state, options } of registered) {
    if (state === 'added') logger.info({ destination }, 'destination registered');
    if (state === 'changed') logger.info({ destination, options }, 'destination changed');
    if (state === 'differs') {
      logger.warn(
        { destination, options },
        'stored options win over the configured ones until "ferrybox migrate" applies the change',
      );
    }
  }
}

// A wrong password (28), a database that does not exist (3D), a missing right (42501).
const NEEDS_A_PERSON = /^(28...|3D...|42501)$/;

/** Whether waiting could mend this error of `setUp`, as it could a database that is down. */
export function mayPass(error: unknown): boolean {
  if (error instanceof FerryboxError) return error.code === 'lock_timeout';
  return ![error, (error as Error).cause].some((one) => NEEDS_A_PERSON.test(codeOf(one)));
}
