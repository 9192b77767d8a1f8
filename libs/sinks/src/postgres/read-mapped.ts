import { requiredPaths } from '#clients';
import { type Database, type Query, quoteTable, textArray } from '#clients/postgres';
import { describeColumns, recordSql, type Sources } from '#clients/postgres-values';
import type { StoredRow, StoreReader } from '#core/sink';
import { inMirror, PAGE_ROWS, pageOf } from '../differences.js';
import { compareMapped } from './compare-mapped.js';
import { reading, typesOf, versionsOf } from './reading.js';
import { type Claimed, claimsSql, idSql, listOf, type Shape, spellingsSql } from './row-claims.js';

type Row = Required<Omit<StoredRow, 'seq'>>;

export function mappedReader(db: Database, table: string, sources: Sources): StoreReader {
  const required = Object.entries(sources).filter(([, { optional }]) => !optional);

  async function describe(query: Query): Promise<Shape | undefined> {
    if ((await typesOf(query, table)).size === 0) return undefined;
    const columns = await describeColumns(query, table, sources);
    const keys = columns.filter(({ primary }) => primary);
    return { table: quoteTable(table), versions: await versionsOf(query, table), columns, keys };
  }

  return {
    paths: requiredPaths(Object.fromEntries(required.map(([name, { source }]) => [name, source]))),

    compare: (events, context) =>
      reading(db, context, async (query) => {
        const shape = await describe(query);
        if (shape) return compareMapped(query, shape, events, context.outboxId);
        const nothing = { differing: undefined, recorded: undefined };
        return events.flatMap((event) => inMirror(event, context.outboxId, nothing));
      }),

    list: (after, context) =>
      reading(db, context, async (query) => {
        const shape = await describe(query);
        if (!shape) return { rows: [], next: null };
        const rows = await query<Row>(
          pageSql(shape, after !== null),
          after === null ? [] : [after],
        );
        const { next } = pageOf(rows, ({ id }) => id);
        const unclaimed = rows.filter(({ key }) => key === null).map(({ id }) => id);
        const rest =
          unclaimed.length > 0
            ? await query<Claimed>(claimsSql(shape), [textArray(unclaimed)])
            : [];
        const all = [...rows.filter(({ key }) => key !== null), ...rest];
        return {
          rows: all.map(({ id, key, keyVersion }) => ({
            ...(key === null && { id }),
            key,
            keyVersion,
          })),
          next,
        };
      }),
  };
}

function pageSql({ table, versions, keys }: Shape, goesOn: boolean): string {
  const start = `where (${listOf('t', keys)}) > (${listOf('r', keys)})`;
  const claims = spellingsSql(keys).map(
    (id) => `(select * from ${versions} v where row_key = ${id} order by row_seq desc limit 1)`,
  );
  return `
    select ${idSql(keys)}::text as id, v.key, v.key_version as "keyVersion"
    from ${goesOn ? `${recordSql('$1::jsonb', keys)}, lateral` : ''} (
      select ${listOf('t', keys)} from ${table} t ${goesOn ? start : ''} order by ${listOf('t', keys)} limit ${PAGE_ROWS}) t
      left join lateral (select * from (${claims.join(' union all ')}) v limit 1) v on true
    order by ${listOf('t', keys)}`;
}
