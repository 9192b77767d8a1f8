import pg from 'pg';
import type { Query } from '#core/database/database.js';
import { quote } from '#core/path.js';
import { Outage } from '#core/sink.js';
import { quoteTable } from './table.js';

const { escapeIdentifier, escapeLiteral } = pg;

export type Sources = Readonly<Record<string, string>>;

export interface Column {
  readonly name: string;
  readonly type: string;
  readonly primary: boolean;
  readonly source: string;
}

export async function describeColumns(
  query: Query,
  table: string,
  sources: Sources,
): Promise<Column[]> {
  const found = await query<Omit<Column, 'source'>>(
    `select a.attname as name, format_type(a.atttypid, a.atttypmod) as type, a.attnum = any (i.indkey) as primary
     from pg_index i join pg_attribute a on a.attrelid = i.indrelid and a.attnum > 0 and not a.attisdropped
     where i.indrelid = to_regclass($1) and i.indisprimary`,
    [quoteTable(table)],
  );
  if (found.length === 0) {
    throw new Outage(
      `A mirror with columns writes to a table that you create. Create ${quote(table)} with a primary key.`,
    );
  }
  const unmapped = found.find(({ name, primary }) => primary && !Object.hasOwn(sources, name));
  if (unmapped) {
    throw new Outage(
      `The primary key of ${quote(table)} includes ${quote(unmapped.name)}. Add that to the destination's columns.`,
    );
  }
  return Object.entries(sources).map(([name, source]) => {
    const column = found.find((one) => one.name === name);
    if (column) return { ...column, source };
    throw new Outage(
      `${quote(table)} has no column ${quote(name)}. Add it, or take it out of the destination's columns.`,
    );
  });
}

/** A JSON object of these columns' values for the event `e`. */
export function valuesSql(columns: readonly Column[]): string {
  const fields = columns.map(({ name, source }) => {
    const [field = '', ...path] = source.split('.');
    const steps = path.length === 0 ? '' : ` #> array[${path.map(escapeLiteral).join(', ')}]`;
    return `jsonb_build_object(${escapeLiteral(name)}, e.${field}${steps})`;
  });
  return `(${fields.join(' || ')})`;
}

/** Such an object as a row `r`, converted to the columns' types. */
export function recordSql(json: string, columns: readonly Column[]): string {
  const definitions = columns.map(({ name, type }) => `${escapeIdentifier(name)} ${type}`);
  return `jsonb_to_record(${json}) as r (${definitions.join(', ')})`;
}

export function namesOf(columns: readonly Column[]): string[] {
  return columns.map(({ name }) => escapeIdentifier(name));
}
