import { type Query, quoteTable } from '#clients/postgres';
import type { Plan } from './target.js';
import { isMirroredSql } from './traits.js';

/** A foreign key that cascades, sets a null or a default, or restricts updates. In its SQL, `p` is the parent and `c` the child. */
export interface Action {
  readonly name: string;
  readonly parentOid: string;
  readonly childOid: string;
  readonly childName: string;
  readonly parent: string;
  readonly child: string;
  readonly joins: string;
  readonly referenced: readonly string[];
  readonly onDelete: 'cascade' | 'set' | null;
  readonly onUpdate: boolean;
  /** ON UPDATE RESTRICT, which objects even if another parent takes the value over. */
  readonly restricts: boolean;
  readonly mirrored: boolean;
  /** The child's mirror writes a column of the foreign key, or its columns are not known. */
  readonly filled: boolean;
  /** The child's mirror has no part in this write, so its events cannot come along. */
  readonly apart: boolean;
  /** It is apart, and this role may not see all of its rows. */
  readonly hidden: boolean;
  /** The child's columns that are in the foreign key or its primary key. */
  readonly columns: readonly { name: string; quoted: string; type: string; primary: boolean }[];
}

/** A mirror's table, and the columns that its events fill. */
export interface Mirror {
  readonly table: string;
  readonly written: readonly string[];
}

const fromSql = (oid: string): string =>
  `(select case relkind when 'p' then '' else 'only ' end || oid::regclass::text from pg_class where oid = ${oid})`;

const ACTIONS = `
  with recursive acting as (
    select k.*, coalesce(pg_partition_root(confrelid)::oid, confrelid) as parent, coalesce(pg_partition_root(conrelid)::oid, conrelid) as child
    from pg_constraint k
    where contype = 'f' and conparentid = 0 and (confdeltype not in ('a', 'r') or confupdtype <> 'a')
      and exists (select from pg_trigger where tgconstraint = k.oid and tgenabled in ('O', 'A'))
  ), reached (oid) as (
    select unnest($1::oid[])
    union select child from acting, reached where parent = reached.oid and confdeltype = 'c'
  )
  select conname as name, parent as "parentOid", conrelid as "childOid", conrelid::regclass::text as "childName",
    ${fromSql('confrelid')} as parent, ${fromSql('conrelid')} as child, pairs.*,
    case confdeltype when 'c' then 'cascade' when 'n' then 'set' when 'd' then 'set' end as "onDelete",
    confupdtype not in ('a', 'r') as "onUpdate", confupdtype = 'r' as restricts, ${isMirroredSql('conrelid')} as mirrored,
    coalesce(known.fills, true) as filled, known.fills is null as apart,
    known.fills is null and (row_security_active(conrelid) or not has_table_privilege(conrelid, 'select')) as hidden,
    (select json_agg(json_build_object(
       'name', attname, 'quoted', quote_ident(attname), 'type', format_type(atttypid, atttypmod),
       'primary', i.indrelid is not null))
     from pg_attribute left join pg_index i on i.indrelid = attrelid and i.indisprimary and attnum = any (i.indkey)
     where attrelid = conrelid and (i.indrelid is not null or attnum = any (conkey))) as columns
  from acting, lateral (
    select json_agg(p.attname) as referenced, string_agg(format('p.%I operator(%s.%s) c.%I', p.attname, oprnamespace::regnamespace, oprname, c.attname)
      || case when p.attcollation not in (0, c.attcollation) then ' collate ' || p.attcollation::regcollation else '' end, ' and ') as joins
    from unnest(confkey, conkey, conpfeqop) k (referenced, refers, operator) join pg_operator o on o.oid = k.operator
      join pg_attribute p on (p.attrelid, p.attnum) = (confrelid, k.referenced)
      join pg_attribute c on (c.attrelid, c.attnum) = (conrelid, k.refers)) pairs, lateral (
    select bool_or(written ?| array(select attname::text from pg_attribute where attrelid = conrelid and attnum = any (conkey))) as fills
    from jsonb_to_recordset($2) m (quoted text, written jsonb) where to_regclass(quoted) = child) known
  where parent in (select oid from reached)`;

/** The actions that these plans can set off, directly or through other cascades. */
export async function describeActions(
  query: Query,
  plans: readonly Plan[],
  mirrors: readonly Mirror[],
): Promise<Action[]> {
  const changing = plans.filter(
    ({ target, deletes, updates }) =>
      target.traits.setsOffActions && deletes.length + updates.length > 0,
  );
  if (changing.length === 0) return [];
  return query<Action>(ACTIONS, [
    changing.map(({ target }) => target.traits.rootOid),
    JSON.stringify(mirrors.map(({ table, written }) => ({ quoted: quoteTable(table), written }))),
  ]);
}
