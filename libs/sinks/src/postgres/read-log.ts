import { type Database, keepOutOfStatistics, quoteTable } from '#clients/postgres';
import { quote } from '#core';
import type { Sink, StoredRow, StoreReader } from '#core/sink';
import { inLog, PAGE_ROWS, pageOf } from '../differences.js';
import { LOG_COLUMNS } from './log.js';
import { castTo, namesWhere, reading, typesOf } from './reading.js';
import { ROWS, toRows } from './rows.js';

/** The server compares, by the same rule that lets a repeat rewrite a row. */
export function logReader(db: Database, table: string): StoreReader {
  return {
    compare: (events, context) =>
      reading(db, context, async (query) => {
        const types = await typesOf(query, table);
        if (types.size === 0) return events.flatMap((event) => inLog(event, undefined));
        const wanted = (name: string): string => castTo(table, types, name, `e.${name}`);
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
      }),

    list: (after, context) =>
      reading(db, context, async (query) => {
        if ((await typesOf(query, table)).size === 0) return { rows: [], next: null };
        const rows = await query<Required<StoredRow>>(
          `select id, seq::text, key, key_version::text as "keyVersion" from ${quoteTable(table)}
           where ${after === null ? 'id is not null' : 'id > $1'} order by id limit ${PAGE_ROWS}`,
          after === null ? [] : [after],
        );
        return pageOf(rows, ({ id }) => id);
      }),
  };
}

export function blankLog(db: Database, table: string): Sink['blank'] {
  return (key, lastVersion, context) =>
    db.transaction(async (query) => {
      if ((await typesOf(query, table)).size === 0) return 0;
      const [blanked] = await query<{ count: number }>(
        `with blanked as (
           update ${quoteTable(table)} set payload = 'null', metadata = '{}', tombstone = true, origin = 'erasure'
           where key = $1 and key_version <= $2::bigint and origin is distinct from 'erasure' returning 1)
         select count(*)::float8 as count from blanked`,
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
      return blanked?.count ?? 0;
    }, context);
}
