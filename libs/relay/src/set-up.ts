import { codeOf, FerryboxError, type Turnstile, untilAborted } from '#core';
import { leaveTemplate, openStore, registerDestinations } from '#store';
import { migrateSchema } from '#store/schema';
import { installQueue } from './jobs/queue.js';
import type { Source } from './source.js';

/**
 * Makes the source ready for a relay. What it registers gets the events
 * since `startedAt`, as the application may be appending while the relay is still starting.
 */
export async function setUp(
  source: Source,
  startedAt: number,
  migrations: Turnstile,
): Promise<void> {
  const { work, config, logger } = source;
  if (config.migrate) {
    if (config.outbox === undefined) await migrateSchema(work.db, config.schema);
    else await migrateApart(source, migrations);
  }
  await work.check();
  await installQueue(config, work);
  if (config.outbox !== undefined) await leaveTemplate(work);

  const registered = await registerDestinations(work, config.destinations, {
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

/** On the shared pool, migrations would take the connections of the outboxes that deliver. */
async function migrateApart({ work, config, stopping }: Source, turns: Turnstile): Promise<void> {
  try {
    await work.check();
    return;
  } catch (error) {
    if (codeOf(error) !== 'schema_mismatch') throw error;
  }
  const own = openStore(config);
  const migrated = turns.pass(() =>
    migrateSchema(own.db, config.schema).finally(() => own.close()),
  );
  await untilAborted(stopping, migrated).finally(() => own.close());
}

// A wrong password (28), a database that does not exist (3D), a missing right (42501).
const NEEDS_A_PERSON = /^(28...|3D...|42501)$/;

/** Whether waiting could mend this error of `setUp`, as it could a database that is down. */
export function mayPass(error: unknown): boolean {
  if (error instanceof FerryboxError) return error.code === 'lock_timeout';
  return ![error, (error as Error).cause].some((one) => NEEDS_A_PERSON.test(codeOf(one)));
}
