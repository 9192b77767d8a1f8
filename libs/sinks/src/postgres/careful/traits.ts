// What the catalog says about a table that decides how it must be written.
import pg from 'pg';
import { only, type Query, quoteTable } from '#clients/postgres';

export interface ColumnTraits {
  readonly name: string;
  readonly type: string;
  /** The server computes it. */
  readonly generated: boolean;
  /** It is GENERATED ALWAYS AS IDENTITY, which only an insert can override. */
  readonly identity: boolean;
  /** The operator by which the primary key compares it. */
  readonly equals: string;
}

export interface Traits {
  /** Its own, or that of the table that it is a partition of. */
  readonly rootOid: string;
  readonly columns: readonly ColumnTraits[];
  readonly hasRules: boolean;
  /** Other tables inherit from it, and not as partitions. */
  readonly hasHeirs: boolean;
  /** Those of them that are mirrors themselves, so that their rows are not this mirror's. */
  readonly mirroredHeirs: readonly string[];
  /** Deleting a row sets off a trigger of the user's, or a foreign key's action. */
  readonly watchesDeletes: boolean;
  /** Row security may hide rows from this role. */
  readonly hidesRows: boolean;
  /** The columns that each foreign key to it names. */
  readonly referenced: readonly (readonly string[])[];
  /** One of those foreign keys cascades, sets a null or a default, or restricts updates. */
  readonly setsOffActions: boolean;
}

export const oidSql = (table: string): string => `${pg.escapeLiteral(quoteTable(table))}::regclass`;

/** An array of a table's oid and those of its partitions. */
export const partsSql = (oid: string): string =>
  `(array(select relid::oid from pg_partition_tree(${oid})) || ${oid}::oid)`;

/** A table is a mirror if it has a table of versions beside it. */
export const isMirroredSql = (oid: string): string => `exists (
  select from pg_class m join pg_class v on v.relname = (m.relname || '_versions')::name
    join pg_attribute k on k.attrelid = v.oid and k.attname = 'row_key'
  where m.oid in (${oid}, pg_partition_root(${oid}))
    and (v.relnamespace = m.relnamespace or pg_table_is_visible(v.oid) and pg_table_is_visible(m.oid)))`;

/**
 * Whether a write to the table either does just what it says, or fails. Cascades and deferrable unique
 * constraints are triggers too. Those that only check a foreign key do no harm.
 */
export function isPlainSql(table: string): string {
  return `not exists (
    select from pg_class c where c.oid = any (${partsSql(oidSql(table))}) and (
      relhasrules or relrowsecurity or relhassubclass and relkind = 'r' or relhastriggers and exists (
        select from pg_trigger where tgrelid = c.oid and tgfoid::regproc::text !~ '^"RI_FKey_(check|noaction|restrict)_' offset 0)))`;
}

/** Whether the server lets all of these columns be set, and equal primary keys are spelled the same. */
function hasPlainColumnsSql(table: string, names: string): string {
  return `not exists (
    select from pg_attribute a left join pg_index i on i.indrelid = attrelid and i.indisprimary and attnum = any (i.indkey),
      array_position(i.indkey::smallint[], attnum) place
    where attrelid = ${oidSql(table)} and attname = any (${names}) and (attgenerated <> '' or case
      when place is null then attidentity = 'a'
      else not i.indimmediate or i.indisexclusion
        or exists (select from pg_collation where oid = attcollation and not collisdeterministic)
        or atttypid = 'bpchar'::regtype and atttypmod < 0
        -- Support function 4 is how an index's type says that equal values are identical.
        or not exists (
          select from pg_opclass o join pg_amproc p on (amprocfamily, amproclefttype, amprocnum) = (opcfamily, opcintype, 4)
          where o.oid = i.indclass[place]) end))`;
}

/** A mirror names the `columns` that may need care too. */
export async function isPlain(
  query: Query,
  table: string,
  columns?: readonly string[],
): Promise<boolean> {
  const sql = `select where ${isPlainSql(table)} and ${columns ? hasPlainColumnsSql(table, '$1') : 'true'}`;
  return (await query(sql, columns ? [columns] : [])).length > 0;
}

const TRAITS = `
  with recursive heirs (oid) as (
    select inhrelid from pg_inherits join pg_class p on p.oid = inhparent where inhparent = $1::regclass and p.relkind = 'r'
    union select inhrelid from pg_inherits, heirs where inhparent = heirs.oid
  ), policies as (
    select polpermissive, pg_get_expr(polqual, polrelid) = 'true' as shows_all from pg_policy
    where polrelid = $1::regclass and polcmd in ('r', '*') and polqual is not null
      and exists (select from unnest(polroles) role where case role when 0 then true else pg_has_role(role, 'usage') end)
  ), incoming as (
    select * from pg_constraint where contype = 'f' and conparentid = 0 and confrelid = any (${partsSql('$1::regclass')})
  )
  select coalesce(pg_partition_root(c.oid)::oid, c.oid) as "rootOid", c.relhasrules as "hasRules", exists (select from heirs) as "hasHeirs",
    to_json(array(select oid from heirs where ${isMirroredSql('heirs.oid')})) as "mirroredHeirs",
    exists (
      select from pg_trigger where tgrelid = any (${partsSql('c.oid')}) and tgconstraint = 0 and tgtype & 8 <> 0)
      or exists (select from incoming where confdeltype not in ('a', 'r')) as "watchesDeletes",
    row_security_active(c.oid) and (
      not exists (select from policies where polpermissive and shows_all)
      or exists (select from policies where not polpermissive and not shows_all)) as "hidesRows",
    to_json(array(
      select to_json(array(select attname from pg_attribute where attrelid = confrelid and attnum = any (confkey))) from incoming
    )) as referenced,
    exists (select from incoming where confdeltype not in ('a', 'r') or confupdtype <> 'a') as "setsOffActions",
    (select json_agg(json_build_object(
       'name', attname, 'type', format_type(atttypid, atttypmod), 'generated', attgenerated <> '', 'identity', attidentity = 'a',
       'equals', coalesce((
         select format('operator(%s.%s)', oprnamespace::regnamespace, oprname)
         from pg_index i join pg_opclass o on o.oid = i.indclass[array_position(i.indkey::smallint[], attnum)]
           join pg_am m on m.oid = opcmethod and amname = 'btree'
           join pg_amop on (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (opcfamily, opcintype, opcintype, 3)
           join pg_operator p on p.oid = amopopr
         where i.indrelid = c.oid and i.indisprimary), '=')) order by attnum)
     from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped) as columns
  from pg_class c where c.oid = $1::regclass`;

/** It also sets the transaction up: checks wait for its end, and values come back from their text as they were. */
export async function beginCarefulWrite(query: Query, table: string): Promise<Traits> {
  await query(
    // The planner overrates these statements, and compiling them takes far longer than running them.
    `set local jit = off; set constraints all deferred; set local extra_float_digits = 3; set local datestyle = 'ISO'`,
  );
  return only(await query<Traits>(TRAITS, [quoteTable(table)]));
}
