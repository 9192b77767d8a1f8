import pg from 'pg';
import { quote } from '#core';
import { Outage } from '#core/sink';
import { needsKeyColumn, needsTable } from '../../columns-option.js';
import type { Query } from '../call.js';
import { quoteTable } from '../table.js';
import { SETTINGS } from './server.js';
import {
  DECLARED,
  type Declared,
  isJson,
  isWritable,
  resolveTypes,
  type ValueType,
} from './types.js';

const { escapeIdentifier, escapeLiteral } = pg;

export interface Mapping {
  /** Where each column comes from, by its name. */
  readonly sources: Readonly<Record<string, string>>;
  readonly optional?: readonly string[] | undefined;
}

interface Attribute {
  readonly name: string;
  readonly type: string;
  readonly primary: boolean;
  readonly generated: boolean;
  /** It is NOT NULL, and no trigger could fill it. */
  readonly required: boolean;
  /** Its collation tells any two texts apart. */
  readonly deterministic: boolean;
  /** Its default, as SQL. */
  readonly fallback: string | null;
}

export interface Column extends Attribute {
  readonly source: string;
  readonly optional: boolean;
  readonly shape: ValueType;
}

const ATTRIBUTES = `
  select a.attname as name, format_type(a.atttypid, a.atttypmod) as type, a.attnum = any (i.indkey[:i.indnkeyatts - 1]) as primary,
    a.attgenerated <> '' as generated,
    a.attnotnull and not (select relhastriggers from pg_class where oid = a.attrelid) as required,
    (select collisdeterministic from pg_collation where oid = a.attcollation) is not false as deterministic,
    case when a.attidentity <> '' then format('nextval(%L)', pg_get_serial_sequence($1, a.attname))
      when a.atthasdef then (select pg_get_expr(adbin, adrelid) from pg_attrdef where (adrelid, adnum) = (a.attrelid, a.attnum))
      else pg_get_expr(t.typdefaultbin, 0) end as fallback,
    ${DECLARED}, (select concat(${SETTINGS})) as settings
  from pg_index i join pg_attribute a on a.attrelid = i.indrelid and a.attnum > 0 and not a.attisdropped,
    lateral (select * from pg_type where oid = a.atttypid offset 0) t
  where i.indrelid = to_regclass($1) and i.indisprimary`;

/** The mapped columns. It also fixes how this transaction reads and prints their values. */
export async function describeColumns(
  query: Query,
  table: string,
  { sources, optional = [] }: Mapping,
): Promise<Column[]> {
  const found = await query<Attribute & Declared>(ATTRIBUTES, [quoteTable(table)]);
  if (found.length === 0) throw needsTable(table);
  const unmapped = found.find(({ name, primary }) => primary && !Object.hasOwn(sources, name));
  if (unmapped) throw needsKeyColumn(table, unmapped.name);
  const mapped = Object.entries(sources).map(([name, source]) => {
    const column = found.find((one) => one.name === name);
    if (column) return { ...column, source, optional: optional.includes(name) };
    throw new Outage(
      `${quote(table)} has no column ${quote(name)}. Add it, or take it out of the destination's columns.`,
    );
  });

  const shapes = await resolveTypes(query, mapped);
  return mapped.map((column, place) => {
    const shape = shapes[place] as ValueType;
    if (column.generated || isWritable(shape)) return { ...column, shape };
    throw new Outage(
      `The column ${quote(column.name)} of ${quote(table)} is ${column.type}, which PostgreSQL lets nobody write. Make it text, or take it out of the destination's columns.`,
    );
  });
}

/** A JSON object of these columns' values for the event `e`, which `convert` has made. */
export function valuesSql(columns: readonly Column[]): string {
  if (columns.some(({ primary }) => !primary)) return 'e.payload';
  const fields = columns.map(({ name }) => escapeLiteral(name));
  return `jsonb_build_object(${fields.map((name) => `${name}, e.payload -> ${name}`).join(', ')})`;
}

/** As JSON, it could not be a JSON null, or keep its own spelling. */
export function isSentAsText({ shape, primary }: Column): boolean {
  return isJson(shape) && !primary;
}

/** Such an object as a row `r`, converted to the columns' types. */
export function recordSql(json: string, columns: readonly Column[]): string {
  const definitions = columns.map(
    (column) => `${escapeIdentifier(column.name)} ${isSentAsText(column) ? 'text' : column.type}`,
  );
  const record = `jsonb_to_record(${json}) as r (${definitions.join(', ')})`;
  if (!columns.some(isSentAsText)) return record;
  const values = columns.map(
    (column) =>
      `r.${escapeIdentifier(column.name)}${isSentAsText(column) ? `::${column.type}` : ''}`,
  );
  return `lateral (select ${values.join(', ')} from ${record}) r`;
}

export function namesOf(columns: readonly Column[]): string[] {
  return columns.map(({ name }) => escapeIdentifier(name));
}
