import pg from 'pg';
import { lacksRequired, refuseMisspelling, wouldWipe } from '#clients';
import { plainArray, textArray } from '#clients/postgres';
import {
  AS_TEXT,
  type Cell,
  cellsOf,
  type Column,
  objectOf,
  recordSql,
  type TextRow,
} from '#clients/postgres-values';
import { EventValues } from '#core/json';
import { Refusal, type StoredEvent } from '#core/sink';
import { matchesSql, type Shape } from './row-claims.js';

interface Row {
  readonly values: EventValues;
  readonly cells: Map<Column, Cell>;
}

/**
 * The same events, each with its row as the payload, for `valuesSql`. It refuses a value that its
 * column would not keep. Call it before any claim or row of the batch is changed.
 */
export async function convert<Event extends StoredEvent>(
  shape: Shape,
  events: readonly Event[],
): Promise<Event[]> {
  const { query, columns } = shape;
  const rows = events.map((event): Row => ({ values: new EventValues(event), cells: new Map() }));
  const live = rows.filter(({ values }) => !values.event.tombstone);
  const deleted = rows.filter(({ values }) => values.event.tombstone);

  async function fill(column: Column, some: readonly Row[], isLive: boolean): Promise<void> {
    const values = some.map((row) => row.values);
    for (const [place, cell] of (await cellsOf(query, column, values, isLive)).entries()) {
      // A tombstone whose key the table cannot hold names no row.
      if (cell instanceof Refusal && isLive) throw cell;
      some[place]?.cells.set(column, cell);
    }
  }

  for (const column of columns) {
    await fill(column, live, true);
    if (column.primary) await fill(column, deleted, false);
  }
  await fillAbsent(shape, live);
  return rows.map(({ values, cells }) => ({
    ...(values.event as Event),
    payloadJson: objectOf(
      // A generated column that the event lacks has no value to be compared with.
      columns.filter(
        (column) => !column.generated || column.primary || cells.get(column) !== undefined,
      ),
      (column) => cells.get(column),
    ),
    metadataJson: '{}',
  }));
}

/**
 * Fills the cells of paths that events lack. An optional column gets its default. Any other gets
 * that only in a new row, and never loses a value: the event is refused instead.
 */
async function fillAbsent(shape: Shape, all: readonly Row[]): Promise<void> {
  const { query, columns, keys } = shape;
  const lacks = (row: Row, column: Column): boolean =>
    row.cells.get(column) === undefined && !column.generated;
  const absent = columns.filter((column) => all.some((row) => lacks(row, column)));
  if (absent.length === 0) return;
  const key = absent.find(({ primary }) => primary);
  if (key) throw lacksRequired(key);

  const rows = all.filter((row) => absent.some((column) => lacks(row, column)));
  const mapped = columns.map(({ source }) => source);
  const found = absent.every(({ optional, fallback }) => optional && fallback === null)
    ? []
    : await query<TextRow>(
        heldSql(shape, absent),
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
function heldSql({ table, versions, keys }: Shape, absent: readonly Column[]): string {
  const pairs = absent.map(
    ({ fallback, type }, at) =>
      `${fallback === null ? 'null' : `(${fallback})::${type}`}, t.c${at}`,
  );
  const held = absent.map(({ name }, at) => `t.${pg.escapeIdentifier(name)} as c${at}`);
  return `
    select t.found, v.row_seq = e.seq, ${pairs.join(', ')}
    from unnest($1::text[], $2::bigint[], $3::text[]) with ordinality e (key, seq, row_key, place)
      left join lateral (select * from ${versions} v where v.key = e.key offset 0) v on true
      cross join lateral (select coalesce(v.row_key, e.row_key::jsonb) as row_key) own
      left join lateral (
        select true as found, ${held.join(', ')}
        from ${recordSql('own.row_key', keys)}, ${table} t
        where ${matchesSql(keys)}
          -- What another key has put in the row is not this one's to keep.
          and not exists (select from ${versions} o where o.row_key = own.row_key and o.row_seq > coalesce(v.row_seq, 0))
        for no key update of t) t on true
    order by e.place`;
}
