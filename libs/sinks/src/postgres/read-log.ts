import { type Database, keepOutOfStatistics, quoteTable } from '#clients/postgres';
import { quote } from '#core';
import type { Sink } from '#core/sink';
import { inLog } from '../differences.js';
import { LOG_COLUMNS } from './log.js';
import { listingBy, namesWhere, type Reading, typesOf } from './reading.js';
import { ROWS, toRows } from './rows.js';

/** The server compares, by the same rule that lets a repeat rewrite a row. */
export const logReading: Reading = {
  async compare({ query, table, types }, events) {
    if (types.size === 0) return events.flatMap((event) => inLog(event, undefined));
    // As it would be after it was put in its column. The table may be the user's own.
    const wanted = (name: string): string => {
      const type = types.get(name);
      if (type) return `e.${name}::${type}`;
      throw new Error(`${quote(table)} has no column ${quote(name)}. Add it.`);
    };
    const tests = LOG_COLUMNS.map(
      (name) => [name, `t.${name} is distinct from ${wanted(name)}`] as const,
    );
    const found = await query<{ seq: string; differing: string[] | null }>(
      `select e.seq, case when t.id is not null then ${namesWhere(tests)} end as differing
       from (select * from ${ROWS} offset 0) e
       left join lateral (select * from ${quoteTable(table)} where id = ${wanted('id')} offset 0) t on true
       where ${tests.map(([, test]) => test).join(' or ')}`,
      toRows(events),
    );
    return found.flatMap((row) => inLog(row, row.differing ?? undefined));
  },
  list: listingBy('id', 'id, seq::text, key'),
};

export function blankLog(db: Database, table: string): Sink['blank'] {
  return (key, lastVersion, context) =>
    db.transaction(async (query) => {
      if ((await typesOf(query, table)).size === 0) return 0;
      const blanked = await query(
        `update ${quoteTable(table)} set payload = 'null', metadata = '{}', tombstone = true, origin = 'erasure'
         where key = $1 and key_version <= $2::bigint and origin is distinct from 'erasure' returning 1`,
        [key, lastVersion],
      );
      const left = await query(
        `select from ${quoteTable(table)} where key = $1 and key_version <= $2::bigint
           and (origin is distinct from 'erasure' or payload::text <> 'null' or metadata::text <> '{}') limit 1`,
        [key, lastVersion],
      );
      if (left.length > 0) {
        throw new Error(
          `Copies of this key are still in ${quote(table)} after they were overwritten. Look for a row security policy, a trigger or a rule that stands in the way.`,
        );
      }
      await keepOutOfStatistics(query, quoteTable(table));
      return blanked.length;
    }, context);
}
