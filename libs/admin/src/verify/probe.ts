import { type Context, PATIENT } from '../context.js';

// Without statistics, the planner would fetch and sort all of a key's events to find the next one.
const BY_INDEX = [
  'jit',
  'enable_seqscan',
  'enable_bitmapscan',
  'enable_sort',
  'enable_hashjoin',
  'enable_mergejoin',
]
  .map((name) => `set local ${name} = off`)
  .join('; ');

/** Runs a statement that looks each row of a chunk up by index. */
export function probe<Row>({ db }: Context, sql: string, values: unknown[] = []): Promise<Row[]> {
  return db.transaction(async (query) => {
    await query(BY_INDEX);
    return query<Row>(sql, values);
  }, PATIENT);
}
