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
 * A primary key can pass from one key to another, whose events come in any order: the later event
 * has the row, and it is removed only when no key claims it.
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
      const released = await query<{ row_key: string }>(claimSql(table, columns, keys), rows);
      if (released.length > 0)
        await query(removeSql(table, keys), [released.map((row) => row.row_key)]);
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

/** Notes which row each key now claims, and returns the rows that keys let go of. */
function claimSql(table: string, columns: Columns, keys: readonly string[]): string {
  const versions = quoteTable(versionsTable(table));
  return `
    with changed as (
      select e.key, e.seq, e.tombstone, v.row_key as old_key, ${valuesSql(columns, keys)} as new_key
      from ${ROWS} join ${versions} v on v.key = e.key
    ), claimed as (
      update ${versions} v set row_key = case when not c.tombstone then c.new_key end, row_seq = c.seq
      from changed c where v.key = c.key
    )
    select coalesce(old_key, new_key)::text as row_key from changed where tombstone or old_key <> new_key`;
}

function removeSql(table: string, keys: readonly string[]): string {
  const sameRow = keys.map(escapeIdentifier).map((name) => `t.${name} = r.${name}`);
  return `
    delete from ${quoteTable(table)} t
    using unnest($1::jsonb[]) released (row_key), jsonb_populate_record(null::${quoteTable(table)}, released.row_key) r
    where ${sameRow.join(' and ')}
      and not exists (select from ${quoteTable(versionsTable(table))} v where v.row_key = released.row_key)`;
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
    where not e.tombstone and not exists (
      select from ${quoteTable(versionsTable(table))} v
      where v.row_key = ${valuesSql(columns, keys)} and v.row_seq > e.seq)
    on conflict (${keys.map(escapeIdentifier).join(', ')}) do ${update ? `update set ${update}` : 'nothing'}`;
}
