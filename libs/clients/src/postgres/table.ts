import pg from 'pg';
import type { Query } from './call.js';
import { keepOutOfStatistics } from './statistics.js';

export function quoteTable(table: string): string {
  return table.split('.').map(pg.escapeIdentifier).join('.');
}

/** Creates a table unless it is there. "if not exists" alone would race, and needs more rights. */
export async function createTable(
  query: Query,
  table: string,
  columns: string,
  index?: string,
): Promise<void> {
  await query(`select pg_advisory_xact_lock(hashtextextended('ferrybox sink tables', 0))::text`);
  const [schema, name] = table.includes('.') ? table.split('.') : [undefined, table];
  const found = await query(
    `select from pg_tables
     where tablename = $2 and (schemaname = $1 or $1 is null and schemaname = any (current_schemas(false)))`,
    [schema, name],
  );
  if (found.length > 0) return;
  if (
    schema &&
    (await query('select from pg_namespace where nspname = $1', [schema])).length === 0
  ) {
    await query(`create schema ${pg.escapeIdentifier(schema)}`);
  }
  await query(`create table ${quoteTable(table)} (${columns})`);
  await keepOutOfStatistics(query, quoteTable(table));
  await keepToOwner(query, quoteTable(table));
  if (index) await query(`create index on ${quoteTable(table)} ${index}`);
}

/** Default privileges may give every new table to a public role, as they do behind a data API. */
async function keepToOwner(query: Query, quotedTable: string): Promise<void> {
  const others = await query<{ role: string }>(
    `select distinct case when grantee = 0 then 'public' else grantee::regrole::text end as role
     from pg_class c, aclexplode(relacl) where c.oid = $1::regclass and grantee <> relowner`,
    [quotedTable],
  );
  if (others.length === 0) return;
  await query(`revoke all on ${quotedTable} from ${others.map(({ role }) => role).join(', ')}`);
}
