import { defineEvent, defineProjection } from 'ferrybox';
import { z } from 'zod';
import { PACKAGE_URL, ZOD_URL } from './processes.js';
import { QUICK_BACKOFF } from './relay.js';

export const Test = defineEvent({ type: 'test', schema: z.any() });
export const Noted = defineEvent({ type: 'noted', schema: z.any() });

// A repeat would raise the count, and `versions` shows the order.
const TABLE = {
  tables: ['tally'],
  create: 'create table tally (key text primary key, count integer, versions integer[])',
};
const COUNT = `insert into tally values ($1, 1, array[$2::int])
  on conflict (key) do update set count = tally.count + 1, versions = tally.versions || excluded.versions`;

/** A projection that counts each key's events. `then` runs after the count. */
export const tally = (options = {}, then: any = () => {}) => ({
  sink: 'projection',
  ...TABLE,
  backoff: QUICK_BACKOFF,
  handlers: [
    defineProjection(Test, async (event, context) => {
      await context.query(COUNT, [event.key, event.keyVersion]);
      await then(event, context);
    }),
  ],
  ...options,
});

/** The same as a configuration file, with a follow-up for each event. */
export const tallyModule = (db, options = {}, others = {}) => `
  import { defineEvent, defineProjection } from '${PACKAGE_URL}';
  import { z } from '${ZOD_URL}';
  const [Test, Noted] = ['test', 'noted'].map((type) => defineEvent({ type, schema: z.any() }));
  const count = defineProjection(Test, async ({ key, keyVersion }, { query, append }) => {
    await query(${JSON.stringify(COUNT)}, [key, keyVersion]);
    await append(Noted.create(Math.random()));
  });
  export default { database: '${db.url}', leaseMs: 1000, destinations: {
    main: { sink: 'projection', handlers: [count], ...${JSON.stringify({ ...TABLE, ...options })} },
    ...${JSON.stringify(others)} } };`;

/** Checks that each event of the source was counted once, in order. */
export async function expectTally(db, store = db) {
  expect(await store.rows('select * from tally order by key collate "C"')).toEqual(
    await db.rows(`select key, count(*)::int, array_agg(key_version::int order by seq) as versions
      from outbox.events where type = 'test' group by key order by key`),
  );
}
