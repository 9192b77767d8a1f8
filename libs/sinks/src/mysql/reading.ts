import {
  type Column,
  exactSql,
  isUnsetSql,
  judgeOf,
  type Key,
  nameOf,
  parameterFor,
  quoteName,
  quoteTable,
  readerFor,
  selectRows,
  selectSql,
  speller,
  type Table,
  textReader,
  textSql,
  unlessRefused,
  type Value,
} from '#clients/mysql';
import type { StoredEvent } from '#core/sink';
import { type Differing, nextAfter, PAGE_ROWS } from '../differences.js';

/** The primary key that each event names. It has a null where an event names none that the table could hold. */
export function keysOf({ identity }: Table, events: readonly StoredEvent[]): Key[] {
  const readers = identity.map(readerFor);
  return events.map((event) => readers.map((read) => unlessRefused(() => read(event)) ?? null));
}

/** For each event that has a row, the columns that do not hold its values. */
export async function findDiffering(
  table: Table,
  events: readonly StoredEvent[],
  keys = keysOf(table, events),
): Promise<Differing[]> {
  const { columns } = table;
  const optional = columns.filter((one) => one.isOptional && one.fallback !== 'computed');
  const expressions = [...columns.map(exactSql), ...optional.map(isUnsetSql)];
  const rows = await selectRows(table, expressions, keys);

  const judges = columns.map((column, at) => {
    const [textOf, holds] = [textReader(column), judgeOf(column, column.isJson)];
    const unsetAt = optional.includes(column) ? columns.length + optional.indexOf(column) : null;
    return (event: StoredEvent, row: readonly Value[]): boolean => {
      const text = textOf(event);
      if (text !== undefined) return holds(text, row[at] ?? null);
      return unsetAt === null || column.isGenerated || row[unsetAt] === '1';
    };
  });
  return keys.map((key, place) => {
    const [event, row] = [events[place] as StoredEvent, rows.get(nameOf(key))];
    return row && columns.filter((_, at) => !judges[at]?.(event, row)).map(({ name }) => name);
  });
}

/** How to select a column for a cursor, and how to give that back. Each keeps the index's order. */
function cursorFor(column: Column): [select: string, parameter: string] {
  const name = quoteName(column.name);
  if (/^(var)?binary|^\w*blob/.test(column.type)) return [`hex(${name})`, 'unhex(?)'];
  if (/^(enum|set)\(/.test(column.type))
    return [`cast(${name} + 0 as char)`, 'cast(? as unsigned)'];
  return [textSql(column), parameterFor(column)];
}

/** These columns of some rows, in the order of the table's identity. */
export async function readPage(
  { session, name, identity }: Table,
  columns: readonly Column[],
  after: string | null,
): Promise<{ rows: Value[][]; next: string | null }> {
  const names = identity.map((column) => quoteName(column.name));
  const cursors = identity.map(cursorFor);
  // Spelled out, as the servers use no index for (a, b) > (?, ?).
  const beyond = cursors.reduceRight((rest, [, parameter], at) => {
    const [column = ''] = names.slice(at);
    return `${column} > ${parameter} or ${column} = ${parameter} and (${rest})`;
  }, 'false');
  const found = await session.run<Record<string, Value>[]>(
    `${selectSql([...columns.map(textSql), ...cursors.map(([select]) => select)])} from ${quoteTable(name)} t
     ${after === null ? '' : `where ${beyond}`} order by ${names.map((one) => `t.${one}`).join(', ')} limit ${PAGE_ROWS}`,
    (JSON.parse(after ?? '[]') as Value[]).flatMap((value) => [value, value]),
  );
  const next = nextAfter(found, (last) =>
    JSON.stringify(identity.map((_, at) => last[`c${columns.length + at}`])),
  );
  const spellers = columns.map(speller);
  const rows = found.map((row) => spellers.map((spell, at) => spell(row[`c${at}`] ?? null)));
  return { rows, next };
}

/** The table's columns that these sources fill, in this order. */
export function columnsFor({ columns }: Table, ...sources: string[]): Column[] {
  return sources.flatMap((source) => columns.filter((column) => column.source === source));
}
