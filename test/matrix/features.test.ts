import { addCapture } from 'ferrybox/migration';
import pg from 'pg';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { writerOf } from '../support/store-role.js';
import { FEATURES } from './features.js';

const TABLES = `select relname::text from pg_class
  where relnamespace = 'public'::regnamespace and relkind in ('r', 'p') and not relispartition order by oid`;
const COLUMNS = `select attname::text from pg_attribute where attrelid = $1::regclass and attnum > 0 order by attnum`;

const server = new pg.Client(process.env.FERRYBOX_TEST_SERVER);
await server.connect();
const { rows } = await server.query('show server_version').finally(() => server.end());
const available = Object.entries(FEATURES).filter(
  ([, { since = 0 }]) => since <= parseInt(rows[0].server_version),
);

/** With the table or partition that holds each row. No code of the product takes part. */
const contentOf = (db, table) =>
  db.column(`select concat(relname, whole) from ${table} whole join pg_class c on c.oid = whole.tableoid
    where c.oid = '${table}'::regclass or relispartition order by 1`);

// Each table has two mirrors. One follows every step, and one gets all steps but the first as a backlog.
test.each(available)(
  'a mirror ends equal, with %s',
  async (_, { tables, store: differently = tables, steps }) => {
    const [source, store] = await Promise.all([outboxDatabase(), emptyDatabase()]);
    await source.rows(tables);
    for (const schema of ['prompt', 'late'])
      await store.rows(
        `create schema ${schema}; set local search_path = ${schema}; ${differently}`,
      );

    const url = await writerOf(store, 'all tables in schema prompt, late', 'prompt, late');
    const names = await source.column(TABLES);
    const destinations = {};
    for (const table of names) {
      await addCapture({ database: source.url, table });
      const columns = (await source.column(COLUMNS, [table])).map((name) => [
        name,
        `payload.${name}`,
      ]);
      for (const mirror of [`prompt.${table}`, `late.${table}`]) {
        destinations[mirror] = {
          ...{
            sink: 'postgres',
            url,
            table: mirror,
            mode: 'mirror',
            columns: Object.fromEntries(columns),
          },
          ...{ types: [`legacy.${table}`], backoff: QUICK_BACKOFF, batchSize: 10 },
        };
      }
    }
    async function expectEqual(schema) {
      for (const table of names) await source.drained(`${schema}.${table}`);
      for (const table of names)
        expect(await contentOf(store, `${schema}.${table}`)).toEqual(
          await contentOf(source, table),
        );
    }
    const pauseLate = (at) =>
      source.rows(`update outbox.destinations set paused_at = ${at} where name like 'late.%'`);

    await register(source, destinations);
    await runRelay(source, destinations);
    for (const step of steps) {
      await source.rows(step);
      await expectEqual('prompt');
      if (step !== steps[0]) continue;
      await expectEqual('late');
      await pauseLate('now()');
    }
    await pauseLate('null');
    await expectEqual('late');
  },
);
