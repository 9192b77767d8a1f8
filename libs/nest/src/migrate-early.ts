import { Database } from '#clients/postgres';
import { parseConfig, sourceUrl } from '#core/config';
import type { FerryboxOptions } from '#relay';
import { migrateSchema } from '#store/schema';

/** With `migrate: true`, makes the schema while Nest creates providers, so that any hook can append. */
export async function migrateEarly(options: FerryboxOptions): Promise<void> {
  // The destinations are checked when the relay starts, with their handlers in place.
  const config = parseConfig({ ...options, destinations: {} });
  if (!config.migrate) return;
  const db = new Database(sourceUrl(config), 1);
  // The relay tries again, and knows which errors to wait out and which to stop for.
  await migrateSchema(db, config.schema).catch(() => undefined);
  await db.close();
}
