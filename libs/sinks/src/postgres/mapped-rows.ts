import pg from 'pg';
import type { Query } from '#core/database/database.js';
import { quote } from '#core/path.js';
import { Outage } from '#core/sink.js';
import { type MirrorRows, versionsTable } from './mirror.js';
import { ROWS, toRows } from './rows.js';
import { quoteTable } from './table.js';

const { escapeIdentifier, escapeLiteral } = pg;

type Columns = Readonly<Record<string, string>>;

/**
 * A mirror into the columns of a table that exists. Each key's primary key values are remembered
 * beside its version, because a tombstone need not carry them and a later snapshot may change them.
 */
export function mappedRows(table: string, columns: Columns): MirrorRows {
  return {
    async create(query) {
      await primaryKey(query, table, columns);
    },
    async apply(query, events) {
      // Looked up for every batch, so a change to the table needs no restart.
      const keys = await primaryKey(query, table, columns);
      const rows = [toRows(events)];
      await query(removeSql(table, columns, keys), rows);
      await query(upsertSql(table, columns, keys), rows);
    },
  };
}

async function primaryKey(query: Query, table: string, columns: Columns): Promise<string[]> {
  const rows = await query<{ name: string }>(
    `select a.attname as name
     from pg_index i join pg_attribute a on a.attrelid = i.indrelid and a.attnum = any (i.indkey)
     where i.indrelid = to_regclass($1) and i.indisprimary`,
    [quoteTable(table)],
  );
  if (rows.length === 0) {
    throw new Outage(
      `A mirror with columns writes to a table that you create. Create ${quote(table)} with a primary key.`,
    );
  }
  const unmapped = rows.find(({ name }) => !Object.hasOwn(columns, name));
  if (unmapped) {
    throw new Outage(
      `The primary key of ${quote(table)} includes ${quote(unmapped.name)}. Add that to the destination's columns.`,
    );
  }
  return rows.map(({ name }) => name);
}

/** A JSON object of these columns' values for the event `e`. */
function valuesSql(columns: Columns, names: readonly string[]): string {
  const fields = names.map((name) => {
    const [source = '', ...path] = (columns[name] ?? '').split('.');
    const value =
      path.length === 0
        ? `e.${source}`
        : `e.${source} #> array[${path.map(escapeLiteral).join(', ')}]`;
    return `jsonb_build_object(${escapeLiteral(name)}, ${value})`;
  });
  return `(${fields.join(' || ')})`;
}

/** Removes the rows of keys that were deleted or whose primary key changes. */
function removeSql(table: string, columns: Columns, keys: readonly string[]): string {
  const [target, versions] = [quoteTable(table), quoteTable(versionsTable(table))];
  const sameRow = keys.map(escapeIdentifier).map((name) => `t.${name} = old.${name}`);
  return `
    with changed as (
      select e.key, e.tombstone, v.row_key as old_key, ${valuesSql(columns, keys)} as new_key
      from ${ROWS} join ${versions} v on v.key = e.key
    ), remembered as (
      update ${versions} v set row_key = c.new_key
      from changed c where v.key = c.key and not c.tombstone and c.old_key is distinct from c.new_key
    )
    delete from ${target} t
    using changed c, jsonb_populate_record(null::${target}, coalesce(c.old_key, c.new_key)) old
    where (c.tombstone or c.old_key <> c.new_key) and ${sameRow.join(' and ')}`;
}

function upsertSql(table: string, columns: Columns, keys: readonly string[]): string {
  const names = Object.keys(columns).map(escapeIdentifier);
  const others = Object.keys(columns)
    .filter((name) => !keys.includes(name))
    .map(escapeIdentifier);
  const update = others.map((name) => `${name} = excluded.${name}`).join(', ');
  return `
    insert into ${quoteTable(table)} (${names.join(', ')}) overriding system value
    select ${names.map((name) => `r.${name}`).join(', ')}
    from ${ROWS}, jsonb_populate_record(null::${quoteTable(table)}, ${valuesSql(columns, Object.keys(columns))}) r
    where not e.tombstone
    on conflict (${keys.map(escapeIdentifier).join(', ')}) do ${update ? `update set ${update}` : 'nothing'}`;
}
