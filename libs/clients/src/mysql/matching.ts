// Finding rows by their identity.
import { runBulk } from './bulk.js';
import type { Column, Table } from './describe.js';
import type { Value } from './session.js';
import { quoteName, quoteTable } from './table.js';
import { speller } from './types/convert.js';
import { familyOf, isNumeric } from './types/type.js';

/** The values of a table's identity, as the converters spell them. */
export type Key = readonly Value[];

interface Match {
  readonly sql: string;
  readonly valuesOf: (key: Key) => Value[];
}

// With many more conditions, the optimizer gives up on the index.
export const CONDITIONS_AT_ONCE = 200;

/** One text for a key, to look it up by. */
export const nameOf = (key: Key): Value =>
  key.length === 1 ? (key[0] ?? null) : JSON.stringify(key);

export const selectSql = (expressions: readonly string[]): string =>
  `select ${expressions.map((sql, at) => `${sql} as c${at}`).join(', ')}`;

/** Selects a column of an identity as text, which its `speller()` takes. */
export function textSql({ name, type }: Column): string {
  return `cast(${quoteName(name)}${type.startsWith('bit') ? ' + 0' : ''} as char)`;
}

/** A parameter to compare the column with. */
export function parameterFor(column: Column): string {
  // In a list or a plain cast, MySQL misreads some times.
  if (familyOf(column) === 'time') return 'cast(concat(?) as time(6))';
  if (!isNumeric(column) || column.type.startsWith('double')) return '?';
  if (column.type.startsWith('float')) return 'cast(? as float)';
  // A number would be compared with text as a double, which has too few digits.
  const [, scale = '0'] = /,(\d+)\)/.exec(column.type) ?? [];
  return `cast(? as decimal(65, ${scale}))`;
}

/** The condition that these columns have exactly a key's values, whatever their collation. */
export function matchOf(columns: readonly Column[], alias = ''): Match {
  const conditions = columns.map((column) => {
    const name = `${alias && `${alias}.`}${quoteName(column.name)}`;
    const equals = `${name} = ${parameterFor(column)}`;
    return column.isText
      ? `${equals} and cast(convert(${name} using utf8mb4) as binary) = cast(? as binary)`
      : equals;
  });
  return {
    sql: `(${conditions.join(' and ')})`,
    valuesOf: (key) => key.flatMap((value, at) => (columns[at]?.isText ? [value, value] : [value])),
  };
}

/** Runs a statement that ends in "where" on the rows that have exactly these keys. */
export function runOnRows<Row>(
  { session, identity }: Table,
  head: string,
  keys: readonly Key[],
  { tail = '', alias = '' } = {},
): Promise<Row[]> {
  const { sql: each, valuesOf } = matchOf(identity, alias);
  const bulk = { head, each, joint: ' or ', tail, maxRows: CONDITIONS_AT_ONCE };
  return runBulk(session, bulk, keys.map(valuesOf));
}

/** These expressions for each row that has one of the keys, by its `nameOf()`. */
export async function selectRows(
  table: Table,
  expressions: readonly string[],
  keys: readonly Key[],
  lock: '' | 'for update' = '',
): Promise<Map<Value, Value[]>> {
  const { session, name, identity } = table;
  const all = [...expressions, ...identity.map(textSql)];
  const head = `${selectSql(all)} from ${quoteTable(name)} where`;
  const only = identity.length === 1 ? identity[0] : undefined;
  // A list is much faster than conditions, but would compare numbers as doubles.
  const list = only && parameterFor(only) === '?' && `${head} ${quoteName(only.name)} in (`;
  const rows: Record<string, Value>[] = list
    ? await runBulk(session, { head: list, each: '?', tail: `) ${lock}` }, keys)
    : await runOnRows(table, head, keys, { tail: lock });

  const spellers = identity.map(speller);
  return new Map(
    rows.map((row) => [
      nameOf(spellers.map((spell, at) => spell(row[`c${expressions.length + at}`] ?? null))),
      expressions.map((_, at) => row[`c${at}`] ?? null),
    ]),
  );
}
