// PostgreSQL compiles a statement whose estimate passes jit_above_cost, which takes 30 to 150 ms each time.
// It never analyses a table of one row, so a join with `identity` multiplies an estimate by over a thousand.
import { jest } from '@jest/globals';
import pg from 'pg';
import { monolith, scene } from '../migration/scene.js';
import { outboxDatabase } from '../support/database.js';
import { scene as storeScene } from '../verify/scene.js';

const JIT_ABOVE_COST = 100_000;

/** The highest estimate among the statements on `identity` that some work sends. */
async function highestCost(db, work) {
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  const sent: any[] = spy.mock.calls;
  await work().finally(() => spy.mockRestore());
  const statements = sent
    .map(([query, values]) => (typeof query === 'string' ? { text: query, values } : query))
    .filter(({ text }) => /\."?identity\b/.test(text));
  expect(statements).not.toEqual([]);
  const plans = await Promise.all(
    statements.map(({ text, values }) => db.value(`explain (format json) ${text}`, values)),
  );
  return Math.max(...plans.map(([{ Plan }]) => Plan['Total Cost']));
}

test('a handover holds its locks through no compilation', async () => {
  const { db, people } = await scene(await monolith(100));
  const cutOver = people.cutOver();
  await cutOver.installFence();
  const cost = await highestCost(db, () => cutOver.handOver({ flag: () => true }));
  expect(cost).toBeLessThan(JIT_ABOVE_COST);
});

test('a verification reads a long audit trail with no compilation', async () => {
  const db = await outboxDatabase();
  const { verify } = await storeScene(db, { sink: 'postgres', url: db.url, table: 'copies' });
  await db.rows(
    `insert into outbox.audit (action, count, detail, operation)
     select 'redrive', 1, '{}', gen_random_uuid() from generate_series(1, 10000);
     analyze outbox.audit`,
  );
  expect(await highestCost(db, verify)).toBeLessThan(JIT_ABOVE_COST);
});
