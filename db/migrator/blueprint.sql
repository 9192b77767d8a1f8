-- These describe the schema as it is. The migrator installs them before anything else, and they stay.
-- The table blueprint holds what shape() said of Ferrybox's objects when they were made, and
-- "ferrybox doctor" compares the two. So a change to shape()'s wording shows as drift in older databases.

-- Each object by its name, with the table that it belongs to and the statements that put it back.
create or replace function @schema@.shape() returns jsonb
language sql stable
set search_path = pg_catalog, pg_temp set quote_all_identifiers = off set standard_conforming_strings = on
set datestyle = iso set intervalstyle = postgres set timezone = utc set jit = off set enable_seqscan = on as $$
  with relations as (
    select oid, oid::regclass::text as name, relkind, relpersistence, relrowsecurity
    from pg_class where relnamespace = '@schema@'::regnamespace
  ), functions as (
    select oid, oid::regprocedure::text as name from pg_proc where pronamespace = '@schema@'::regnamespace and prokind = 'f'
  ), objects (kind, name, parent, definition, sql) as (
    select 'table', name, null,
      case relpersistence when 'p' then 'logged' else 'unlogged' end || case when relrowsecurity then ', with row security' else '' end,
      null::text[]
    from relations where relkind = 'r'
    union all
    select 'column', format('%s.%I', r.name, attname), r.name, concat_ws(' ',
      format_type(atttypid, atttypmod), 'collate ' || nullif(nullif(attcollation, 0)::regcollation::text, '"default"'),
      case when attnotnull then 'not null' end, case when attidentity <> '' then 'identity' end,
      case attgenerated when '' then 'default ' else 'generated as ' end || pg_get_expr(adbin, adrelid)), null
    from relations r join pg_attribute on attrelid = r.oid left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
    where relkind in ('r', 'c') and attnum > 0 and not attisdropped
    union all
    select 'sequence', name, null, definition, array[format('alter sequence %s %s', name, definition)]
    from relations join pg_sequence on seqrelid = oid,
      format('increment %s cache %s %s', seqincrement, seqcache, case when seqcycle then 'cycle' else 'no cycle' end) definition
    union all
    select 'constraint', format('%I on %s', conname, r.name), r.name, definition,
      array[format('alter table %s drop constraint if exists %I, add constraint %2$I %s', r.name, conname, definition)]
    from relations r join pg_constraint c on conrelid = r.oid, pg_get_constraintdef(c.oid) definition
    where contype not in ('n', 't')
    union all
    select case when indisunique then 'unique index' else 'index' end, name, indrelid::regclass::text, definition,
      array['drop index concurrently if exists ' || name, regexp_replace(definition, 'INDEX', 'INDEX CONCURRENTLY')]
    from relations r join pg_index on indexrelid = oid, pg_get_indexdef(oid) definition
    where not exists (select from pg_constraint where conindid = r.oid and conrelid = indrelid)
    union all
    select 'trigger', format('%I on %s', tgname, r.name), r.name, definition || coalesce(': ' || state, ''), array_remove(array[
      format('drop trigger if exists %I on %s', tgname, r.name), definition,
      case tgenabled when 'A' then format('alter table %s enable always trigger %I', r.name, tgname) end], null)
    from relations r join pg_trigger t on tgrelid = r.oid, pg_get_triggerdef(t.oid) definition,
      jsonb_extract_path_text('{"D": "disabled", "R": "enabled only on a replica", "A": "enabled always"}', tgenabled::text) state
    where not tgisinternal
    union all
    select 'rule', format('%I on %s', rulename, r.name), r.name, pg_get_ruledef(w.oid), null
    from relations r join pg_rewrite w on ev_class = r.oid where rulename <> '_RETURN'
    union all
    select 'view', name, null, definition, array[format('create or replace view %s as %s', name, rtrim(definition, ';'))]
    from relations, pg_get_viewdef(oid) definition where relkind = 'v'
    union all
    select 'function', name, null, definition, array[rtrim(definition, E'\n')] from functions, pg_get_functiondef(oid) definition
    union all
    select 'revocation', name, name, '', array[format('revoke execute on function %s from public', name)]
    from functions where not has_function_privilege('public', oid, 'execute')
  )
  select jsonb_object_agg(kind || ' ' || name, jsonb_build_object(
    'kind', kind, 'name', name, 'parent', parent, 'definition', definition, 'sql', sql,
    'server', current_setting('server_version_num')::integer / 10000))
  from objects
$$;

-- What has been granted in the schema, to others than the owner. The grantee 0 is PUBLIC.
-- A label, such as "update (paused_at) on destinations", outlasts a change of a function's parameters.
create or replace function @schema@.held_privileges()
returns table (grantee oid, label text, privilege text, target text, grantable boolean)
language sql stable set search_path = pg_catalog, pg_temp set quote_all_identifiers = off set jit = off as $$
  select a.grantee, privilege || ' on ' || name, privilege, target, is_grantable
  from (
    select 'schema', '', 'schema @schema@', nspowner, nspacl from pg_namespace where oid = '@schema@'::regnamespace
    union all
    select proname::text, '', 'function ' || oid::regprocedure, proowner, proacl
    from pg_proc where pronamespace = '@schema@'::regnamespace
    union all
    select relname::text, columns, 'table ' || oid::regclass, relowner, acl
    from pg_class c, lateral (
      select '', relacl
      union all select format(' (%I)', attname), attacl from pg_attribute where attrelid = c.oid and not attisdropped
    ) lists (columns, acl)
    where relnamespace = '@schema@'::regnamespace
  ) objects (name, columns, target, owner, acl), aclexplode(acl) a, concat(lower(privilege_type), columns) privilege
  where a.grantee <> owner
$$;
