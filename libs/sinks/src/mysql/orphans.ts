// What the server would have checked, had the foreign keys been on.
import {
  type ForeignKey,
  isDenied,
  joinSql,
  quoteName,
  runOnRows,
  type Session,
} from '#clients/mysql';
import { quote } from '#core';
import { Misfit } from '#core/sink';
import type { Plan } from './store.js';

export function orphaned({ name, child, parent }: ForeignKey): Misfit {
  return new Misfit(
    `A row of ${child} would refer to one that ${parent} does not have, against the foreign key ${quote(name)}. This event waits until another event resolves that.`,
  );
}

export async function countOrphans(session: Session, key: ForeignKey): Promise<bigint> {
  const [{ count }] = await session.run<[{ count: string }]>(
    `select count(*) as count ${orphansSql(key)}`,
  );
  return BigInt(count);
}

/** Throws if one of the plan's rows lacks its parent. The others' parents stay until the commit. */
export async function checkParents({ table, rows }: Plan, key: ForeignKey): Promise<void> {
  const head = `select 1 ${orphansSql(key)} and (`;
  const keys = rows.map((row) => row.key);
  const options = { alias: 'c', tail: ') lock in share mode' };
  const orphans = await runOnRows(table, head, keys, options).catch((error: unknown) => {
    // The rows may yet go in one by one, with the server's own check.
    throw isDenied(error) ? new Misfit((error as Error).message, { cause: error }) : error;
  });
  if (orphans.length > 0) throw orphaned(key);
}

function orphansSql(key: ForeignKey): string {
  const conditions = key.pairs.map(
    ([own, theirs]) => `c.${quoteName(own)} is not null and p.${quoteName(theirs)} is null`,
  );
  return `from ${key.child} c left join ${key.parent} p on ${joinSql(key, 'c', 'p')} where ${conditions.join(' and ')}`;
}
