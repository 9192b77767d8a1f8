import { type Check, problemOf } from './check.js';

/** The captured tables that may be missing events. */
export const checkCaptures: Check = async ({ query, schema }) => {
  const rows = await query<{ problem: string }>(
    `select problem from ${schema}.capture_status order by name`,
  );
  return rows.filter(({ problem }) => problem).map(({ problem }) => problemOf(problem));
};
