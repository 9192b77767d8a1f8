import { migrate } from 'ferrybox/relay';
import { outboxDatabase } from './database.js';
import { runRelay } from './relay.js';
import { eventually } from './wait.js';

/** One outbox's view of a database. */
export const tenantIn = (db, schema = 'outbox') => ({
  db,
  schema,
  entry: { database: db.url, schema },
  append: (key, payload = {}, type = 'test') =>
    db.value(`select ${schema}.append($1, $2, $3)`, [type, key, JSON.stringify(payload)]),
  drained: () =>
    eventually(async () => {
      expect(await db.count(`${schema}.destinations`)).toBeGreaterThan(0);
      expect(await db.count(`${schema}.backfills`)).toBe(0);
      expect(
        await db.rows(`select last_error from ${schema}.deliveries where not processed`),
      ).toEqual([]);
    }),
});

/** `acme` and `globex`, in a database each. Both are copies of one template. */
export async function twoDatabases() {
  const [acme, globex] = [tenantIn(await outboxDatabase()), tenantIn(await outboxDatabase())];
  return { acme, globex, outboxes: { acme: acme.entry, globex: globex.entry } };
}

/** The same in two schemas of one database. */
export async function twoSchemas() {
  const db = await outboxDatabase();
  const [acme, globex] = [tenantIn(db), tenantIn(db, 'globex')];
  await migrate(globex.entry);
  return { db, acme, globex, outboxes: { acme: acme.entry, globex: globex.entry } };
}

export const runRelayOver = (outboxes, destinations, options = {}) =>
  runRelay({}, destinations, { outboxes, ...options });
