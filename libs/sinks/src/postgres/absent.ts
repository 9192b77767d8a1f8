import pg from 'pg';
import { lacksRequired, refuseMisspelling, versionsTable, wouldWipe } from '#clients';
import { plainArray, type Query, quoteTable, textArray } from '#clients/postgres';
import {
  AS_TEXT,
  type Cell,
  type Column,
  namesOf,
  objectOf,
  recordSql,
  type TextRow,
} from '#clients/postgres-values';
import type { EventValues } from '#core/json';

export interface Row {
  readonly values: EventValues;
  readonly cells: Map<Column, Cell>;
}

/**
 * Fills the cells of paths that events lack. An optional column gets its default. Any other gets
 * that only in a new row, and never loses a value: the event is refused instead.
 */
export async function fillAbsent(
  query: Query,
  table: string,
  columns: readonly Column[],
  all: readonly Row[],
): Promise<void> {
  const lacks = (row: Row, column: Column): boolean =>
    row.cells.get(column) === undefined && !column.generated;
  const absent = columns.filter((column) => all.some((row) => lacks(row, column)));
  if (absent.length === 0) return;
  const key = absent.find(({ primary }) => primary);
  if (key) throw lacksRequired(key);

  const rows = all.filter((row) => absent.some((column) => lacks(row, column)));
  const keys = columns.filter(({ primary }) => primary);
  const mapped = columns.map(({ source }) => source);
  const found = absent.every(({ optional, fallback }) => optional && fallback === null)
    ? []
    : await query<TextRow>(
        heldSql(table, keys, absent),
        [
          textArray(rows.map(({ values }) => values.event.key)),
          plainArray(rows.map(({ values }) => values.event.seq)),
          textArray(rows.map(({ cells }) => objectOf(keys, (column) => cells.get(column)))),
        ],
        AS_TEXT,
      );

  for (const [place, row] of rows.entries()) {
    const [exists, isRepeat, ...texts] = found[place] ?? [];
    for (const [at, column] of absent.entries()) {
      if (!lacks(row, column)) continue;
      if (!column.optional) refuseMisspelling(column, row.values, mapped);
      const [fallback = null, held = null] = texts.slice(2 * at);
      const stays = exists === 't' && !column.optional;
      if (stays && held !== null && held !== fallback && isRepeat !== 't') throw wouldWipe(column);
      const text = stays ? held : fallback;
      if (text === null && column.required) throw lacksRequired(column);
      row.cells.set(column, JSON.stringify(text));
    }
  }
}

/** For each event: whether its key has a row, whether it wrote that itself, and each column's default and value. */
function heldSql(table: string, keys: readonly Column[], absent: readonly Column[]): string {
  const versions = quoteTable(versionsTable(table));
  const pairs = absent.map(
    ({ fallback, type }, at) =>
      `${fallback === null ? 'null' : `(${fallback})::${type}`}, t.c${at}`,
  );
  const held = absent.map(({ name }, at) => `t.${pg.escapeIdentifier(name)} as c${at}`);
  const matches = namesOf(keys).map((name) => `t.${name} = r.${name}`);
  return `
    select t.found, v.row_seq = e.seq, ${pairs.join(', ')}
    from unnest($1::text[], $2::bigint[], $3::text[]) with ordinality e (key, seq, row_key, place)
      left join lateral (select * from ${versions} v where v.key = e.key offset 0) v on true
      cross join lateral (select coalesce(v.row_key, e.row_key::jsonb) as row_key) own
      left join lateral (
        select true as found, ${held.join(', ')}
        from ${recordSql('own.row_key', keys)}, ${quoteTable(table)} t
        where ${matches.join(' and ')}
          -- What another key has put in the row is not this one's to keep.
          and not exists (select from ${versions} o where o.row_key = own.row_key and o.row_seq > coalesce(v.row_seq, 0))
        for no key update of t) t on true
    order by e.place`;
}
