import { textArray } from '#clients/postgres';
import { describeColumns, type Mapping, recordSql } from '#clients/postgres-values';
import type { StoredRow } from '#core/sink';
import { type Claims, listClaimed } from '../claimed-rows.js';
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
  unusualClaimSql,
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

    list: async (look, after) => listClaimed(claimsOf(await describe(look)), after),
  };
}

function claimsOf(shape: Shape): Claims {
  const { query } = shape;
  const stored = (rows: readonly Row[]): StoredRow[] =>
    rows.map(({ id, key, keyVersion }) => ({ ...(key === null && { id }), key, keyVersion }));
  return {
    async page(after) {
      const rows = await query<Row>(pageSql(shape, after !== null), after === null ? [] : [after]);
      return { rows: stored(rows), next: nextAfter(rows, ({ id }) => id) };
    },
    hasUnusual: async () => (await query(unusualClaimSql(shape))).length > 0,
    trace: async (ids) => stored(await query<Claimed>(claimsSql(shape), [textArray(ids)])),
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
