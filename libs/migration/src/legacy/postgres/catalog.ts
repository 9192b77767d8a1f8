import pg from 'pg';
import { type Query, quoteTable } from '#clients/postgres';
import { type Declared, DECLARED } from '#clients/postgres-values';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { marksName } from '../marks.js';
import { bareName } from '../options.js';
import { columnNamed, type KeyedTable } from '../selection.js';

export interface Column {
  readonly name: string;
  readonly sql: string;
  readonly type: string;
  /** The expression that gives it a value in a new row. */
  readonly fresh: string | null;
  readonly declared: Declared;
}

/** A legacy table as it is now. `sql` and `marks` are quoted, with their schema. */
export interface Shape {
  readonly oid: string;
  readonly name: string;
  readonly sql: string;
  readonly marks: string;
  readonly hasMarks: boolean;
  readonly key: readonly Column[];
  column(name: string): Column;
}

const DESCRIBE = `
  select c.oid::text, n.nspname as schema, c.relname as name,
    exists (select from pg_class where relnamespace = n.oid and relname = $2) as "hasMarks",
    (select json_agg(json_build_object('name', attname, 'sql', quote_ident(attname), 'type', format_type(atttypid, atttypmod),
       'fresh', case when attidentity = '' then pg_get_expr(adbin, adrelid)
         else format('nextval(%L)', pg_get_serial_sequence($1, attname)) end,
       'declared', (select to_json(d) from (select ${DECLARED} from pg_type t where t.oid = a.atttypid) d)) order by attnum)
     from pg_attribute a left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
     where attrelid = c.oid and attnum > 0 and not attisdropped) as columns
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where c.oid = to_regclass($1) and relkind in ('r', 'p')`;

export async function describe(query: Query, { table, key }: KeyedTable): Promise<Shape> {
  const marks = marksName(bareName(table));
  const [found] = await query<
    Pick<Shape, 'oid' | 'name' | 'hasMarks'> & { schema: string; columns: Column[] }
  >(DESCRIBE, [quoteTable(table), marks]);
  if (!found) throw invalidConfig(`the monolith has no table ${quote(table)}. Check legacy.table`);

  const { schema, columns } = found;
  const inSchema = (name: string): string => [schema, name].map(pg.escapeIdentifier).join('.');
  const column = (name: string): Column => columnNamed(columns, name);
  return {
    ...found,
    sql: inSchema(found.name),
    marks: inSchema(marks),
    key: key.map(column),
    column,
  };
}
