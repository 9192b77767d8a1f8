import { sql } from 'kysely';
import type { PauseReport } from '../reports.js';
import { audited, type Operator } from './chunks.js';
import { show } from './literal.js';

export function setPaused(
  operator: Operator,
  name: string,
  paused: boolean,
  dryRun: boolean,
): Promise<PauseReport> {
  const update = sql`update @schema@.destinations set paused_at = ${paused ? sql`now()` : sql`null`}\nwhere name = ${name}`;
  const differs = sql`(paused_at is null) = ${paused}`;
  return audited(operator)(async (trx) => {
    const { owed } = await trx.one(
      sql<{ owed: number }>`select owed::float8 from @schema@.owed_to(${name})`,
    );
    const changed = await trx.finds(
      dryRun
        ? sql`select from @schema@.destinations where name = ${name} and ${differs}`
        : sql`${update} and ${differs} returning 1`,
    );
    return { dryRun, changed, owed, sql: show(sql`${update};`, trx) };
  });
}
