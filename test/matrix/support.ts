import { addCapture } from 'ferrybox/migration';
import { adminOf } from '../support/admin.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const ONE_SPELLING = `set timezone = 'UTC'; set datestyle = 'ISO, MDY'; set intervalstyle = 'postgres';
  set extra_float_digits = 3; set bytea_output = 'hex'`;

const columnsOf = (db, table) =>
  db.column(
    `select attname::text from pg_attribute where attrelid = quote_ident($1)::regclass and attnum > 0 and not attisdropped order by attnum`,
    [table],
  );

/** A table's rows, each value as its type prints it, or null. No code of the product takes part. */
export async function contentOf(db, table) {
  const client = await db.pool.connect();
  try {
    await client.query(ONE_SPELLING);
    const { rows } = await client.query({
      text: `select * from ${client.escapeIdentifier(table)}`,
      types: { getTypeParser: () => String },
    });
    return rows.sort((one, other) => (JSON.stringify(one) < JSON.stringify(other) ? -1 : 1));
  } finally {
    client.release(true);
  }
}

/** A source and a store, in both of which `definitions` has run. */
export async function twins(definitions) {
  const [source, store] = await Promise.all([outboxDatabase(), emptyDatabase()]);
  await Promise.all([source.rows(definitions), store.rows(definitions)]);
  const destinations = {};

  return {
    source,
    store,
    /** One for each mirrored table, under that table's name. */
    destinations,

    /** Captures these tables, and starts a relay that mirrors all of their columns. */
    async mirror(tables, options = {}) {
      for (const table of tables) {
        await addCapture({ database: source.url, table });
        const names = await columnsOf(source, table);
        destinations[table] = {
          ...{ sink: 'postgres', url: store.url, table, mode: 'mirror', backoff: QUICK_BACKOFF },
          types: [`legacy.${table}`],
          columns: Object.fromEntries(names.map((name) => [name, `payload.${name}`])),
          ...options,
        };
      }
      return runRelay(source, destinations);
    },

    /** Waits until nothing is owed, and expects the same rows on both sides and a `verify` that agrees. */
    async expectEqual(tables = Object.keys(destinations), timeoutMs?) {
      await source.drained(undefined, timeoutMs);
      const admin = adminOf(source, destinations);
      for (const table of tables) {
        expect({ [table]: await contentOf(store, table) }).toEqual({
          [table]: await contentOf(source, table),
        });
        expect(await admin.verify({ destination: table })).toMatchObject({
          destination: table,
          findings: [],
        });
      }
    },

    /** Waits until a table's destination has recorded an error that matches. */
    stuckOn: (table, pattern) =>
      eventually(async () =>
        expect((await source.deliveries(table)).map((one) => one.last_error)).toContainEqual(
          expect.stringMatching(pattern),
        ),
      ),
  };
}
