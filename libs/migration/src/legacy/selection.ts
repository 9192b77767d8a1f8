import { FerryboxError, quote } from '#core';

/** The values of a row's key columns, as text. */
export type Key = readonly string[];

export interface KeyedTable {
  readonly table: string;
  readonly key: readonly string[];
}

/** A table or a user's query, and the columns that order its rows. */
export type Relation =
  KeyedTable | { query: string; values: readonly (string | null)[]; key: readonly string[] };

export type Filter =
  | { readonly after?: Key; readonly upTo?: Key }
  | { readonly among: readonly Key[] }
  | { readonly keyless: true };

export type Selection = Filter & { readonly limit: number; readonly offset?: number };

export interface KeySyntax {
  /** The key's columns, as SQL. */
  readonly columns: readonly string[];
  /** Binds a value for the key column at this place. It is called in the order of the text. */
  parameter(value: string, place: number): string;
  /** Whether the server answers `(a, b) > (1, 2)` from an index. */
  readonly comparesRows: boolean;
}

/** What follows FROM in the statement that reads a selection. */
export function clausesOf(selection: Selection, syntax: KeySyntax): string {
  const { limit, offset = 0 } = selection;
  const order = syntax.columns.join(', ');
  return `where ${conditionOf(selection, syntax)} order by ${order} limit ${limit} offset ${offset}`;
}

export function conditionOf(filter: Filter, syntax: KeySyntax): string {
  const { columns } = syntax;
  if ('keyless' in filter) return columns.map((column) => `${column} is null`).join(' or ');
  if ('among' in filter)
    return `(${columns.join(', ')}) in (${filter.among.map((key) => rowOf(key, syntax)).join(', ')})`;

  const conditions = columns.map((column) => `${column} is not null`);
  if (filter.after) conditions.push(compare('>', filter.after, syntax));
  if (filter.upTo) conditions.push(compare('<=', filter.upTo, syntax));
  return conditions.join(' and ');
}

const rowOf = (key: Key, syntax: KeySyntax): string =>
  `(${key.map((value, place) => syntax.parameter(value, place)).join(', ')})`;

function compare(operator: '>' | '<=', key: Key, syntax: KeySyntax, place = 0): string {
  const { columns, comparesRows } = syntax;
  if (comparesRows) return `(${columns.join(', ')}) ${operator} ${rowOf(key, syntax)}`;
  const term = (sign: string): string =>
    `${columns[place] as string} ${sign} ${syntax.parameter(key[place] as string, place)}`;
  if (place === key.length - 1) return term(operator);
  return `(${term(operator.charAt(0))} or ${term('=')} and ${compare(operator, key, syntax, place + 1)})`;
}

/** Ends the user's text, so that a semicolon or a comment after it does no harm. */
export const subquery = (query: string): string => `(\n${query.replace(/;\s*$/, '')}\n)`;

export function columnNamed<C extends { name: string }>(columns: readonly C[], name: string): C {
  const column = columns.find((one) => one.name === name);
  if (column) return column;
  const names = columns.slice(0, 50).map((one) => quote(one.name));
  throw new FerryboxError(
    'invalid_config',
    `There is no column ${quote(name)}. The columns are ${names.join(', ')}.`,
  );
}
