import { outboxDatabase } from '../support/database.js';
import { readsFor } from '../support/cost.js';
import { scene } from './scene.js';

const CLAIMS = 200;
const STRAYS = 25_000;

test.each([
  ['the usual spelling', 'n'],
  ['another spelling', `'0' || n`],
])('stray rows do not each cost a pass over claims in %s', async (_, spelled) => {
  const db = await outboxDatabase();
  await db.rows('create table copies (id int primary key)');
  const columns = { id: 'payload.id' };
  const main = { sink: 'postgres', url: db.url, table: 'copies', mode: 'mirror', columns };
  const { relay } = await scene(db, main);
  // The claimed rows are on every page of the listing.
  await db.rows(`select outbox.append('test', 'k' || n, jsonb_build_object('id', n))
    from generate_series(1, ${STRAYS}, ${STRAYS / CLAIMS}) n`);
  await db.drained();
  await relay.stop();
  await db.rows(`update copies_versions set row_key = (
      select jsonb_build_object('id', ${spelled}) from cast(row_key -> 'id' as int) n);
    insert into copies select generate_series(1, ${STRAYS}) on conflict do nothing`);
  await db.rows('vacuum copies_versions');

  const reads = await readsFor(db, { main: { ...main, types: ['test'] } }, async (admin) =>
    expect(await admin.verify({ destination: 'main' })).toMatchObject({
      checked: CLAIMS,
      altered: 0,
      unexpected: STRAYS - CLAIMS,
    }),
  );
  const ofClaims = Object.entries<number>(reads).filter(([name]) => /^copies_versions/.test(name));
  // Three lookups of each claim and two passes, where a pass for each page would make eight.
  expect(ofClaims.reduce((sum, [, read]) => sum + read, 0)).toBeLessThanOrEqual(5 * CLAIMS);
});
