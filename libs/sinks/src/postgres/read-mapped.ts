import { textArray } from '#clients/postgres';
import { describeColumns, type Mapping, recordSql } from '#clients/postgres-values';
import type { StoredRow } from '#core/sink';
import { inMirror, nextAfter, PAGE_ROWS } from '../differences.js';
import { compareMapped } from './compare-mapped.js';
import { type Look, type Reading, versionsOf } from './reading.js';
import {
  type Claimed,
  claimsSql,
  idSql,
  listOf,
  type Shape,
  shapeOf,
  spellingsSql,
} from './row-claims.js';

type Row = Required<Omit<StoredRow, 'seq'>>;

export function mappedReading(mapping: Mapping): Reading {
  async function describe({ query, table }: Look): Promise<Shape> {
    const columns = await describeColumns(query, table, mapping);
    return shapeOf(query, table, columns, await versionsOf(query, table));
  }

  return {
    async compare(look, events, outboxId) {
      if (look.types.size > 0) return compareMapped(await describe(look), events, outboxId);
      const nothing = { differing: undefined, recorded: undefined };
      return events.flatMap((event) => inMirror(event, outboxId, nothing));
    },

    async list(look, after) {
      const { query } = look;
      const shape = await describe(look);
      const rows = await query<Row>(pageSql(shape, after !== null), after === null ? [] : [after]);
      const unclaimed = rows.filter(({ key }) => key === null).map(({ id }) => id);
      const rest =
        unclaimed.length > 0 ? await query<Claimed>(claimsSql(shape), [textArray(unclaimed)]) : [];
      const all = [...rows.filter(({ key }) => key !== null), ...rest];
      return {
        rows: all.map(({ id, key, keyVersion }) => ({
          ...(key === null && { id }),
          key,
          keyVersion,
        })),
        next: nextAfter(rows, ({ id }) => id),
      };
    },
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
