import { codeOf } from '#core';
import type { Query } from './call.js';

const LOCK_TIMEOUT = '55P03';

interface Column {
  /** Quoted, as `table` is. */
  readonly name: string;
  readonly table: string;
  readonly type: string;
  /** ANALYZE has copied values of it. */
  readonly sampled: boolean;
  /** No view, index or policy is built on it. */
  readonly plain: boolean;
}

/** The columns with events' content that are not yet out of the statistics, if this role owns the table. */
const EXPOSED = `
  with parts as (select to_regclass($1) as part union select relid from pg_partition_tree(to_regclass($1)))
  select quote_ident(a.attname) as name, to_regclass($1)::text as table, min(format_type(atttypid, atttypmod)) as type,
    bool_or(sampled) as sampled, bool_and(plain) as plain
  from parts join pg_class c on c.oid = part join pg_namespace n on n.oid = relnamespace
    join pg_attribute a on attrelid = part and attname in ('payload', 'metadata'),
    lateral (select
      exists (
        select from pg_stats s
        where (schemaname, tablename, s.attname) = (nspname, relname, a.attname)
          and num_nonnulls(most_common_vals, histogram_bounds) > 0) as sampled,
      not exists (
        select from pg_depend
        where (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, part, attnum)
          and not exists (select from pg_constraint where oid = objid and contype = 'n')) as plain) facts
  group by a.attname
  having bool_and(pg_has_role(relowner, 'usage')) and bool_or(sampled or attstattarget is distinct from 0)`;

/**
 * ANALYZE copies values into pg_stats, where an erasure does not reach them. This stops it for a
 * table's payloads and metadata, and removes the copies that it has made. `table` is quoted.
 */
export async function keepOutOfStatistics(query: Query, table: string): Promise<void> {
  for (const column of await query<Column>(EXPOSED, [table])) {
    const alter = `alter table ${column.table} alter ${column.name}`;
    // First, as this lock waits for a vacuum or an ANALYZE without holding anyone else up.
    await query(`${alter} set statistics 0`);
    if (!column.sampled) continue;
    if (column.plain && (await forget(query, `${alter} type ${column.type}`))) continue;
    // The next best: at most three values, from rows that are there now.
    await query(
      `${alter} set statistics 1; analyze ${column.table} (${column.name}); ${alter} set statistics 0`,
    );
  }
}

/**
 * A mirror with columns notes each row's primary key, which comes from the payload. Its plans need the
 * statistics of those, so they stay, and are collected again if they hold one that is gone.
 */
export async function dropGoneRowKeys(query: Query, versions: string): Promise<void> {
  const gone = await query(
    `select from pg_class c join pg_namespace n on n.oid = relnamespace
       join pg_stats s on (schemaname, tablename, attname) = (nspname, relname, 'row_key'),
       unnest(most_common_vals::text::jsonb[] || histogram_bounds::text::jsonb[]) sampled
     where c.oid = to_regclass($1) and not exists (select from ${versions} where row_key = sampled offset 0) limit 1`,
    [versions],
  );
  if (gone.length > 0) await query(`analyze ${versions} (row_key)`);
}

/** The user's own table needs its statistics, so they are collected again. `table` is quoted. */
export async function resample(query: Query, table: string): Promise<void> {
  const [found] = await query<{ owned: boolean }>(
    `select pg_has_role(relowner, 'usage') or pg_has_role(datdba, 'usage') as owned
     from pg_class c join pg_namespace n on n.oid = relnamespace join pg_database on datname = current_database()
     where c.oid in (select to_regclass($1) union select relid from pg_partition_tree(to_regclass($1)))
       and exists (select from pg_stats where (schemaname, tablename) = (nspname, relname))
     order by 1 desc limit 1`,
    [table],
  );
  if (found?.owned) await query(`analyze ${table}`);
}

/** Giving a column the type that it has rewrites nothing, and is the one way for an owner to drop its statistics. */
async function forget(query: Query, retype: string): Promise<boolean> {
  try {
    await query(
      `savepoint retype; set local lock_timeout = 200; ${retype}; set local lock_timeout to default`,
    );
    return true;
  } catch (error) {
    if (codeOf(error) !== LOCK_TIMEOUT) throw error;
    await query('rollback to retype');
    return false;
  }
}
