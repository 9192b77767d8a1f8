-- What a table must be like to be captured. These only read the catalog, and wait for no table's lock.

create function @schema@.refuse_capture(relation regclass, problem text) returns void
language plpgsql as $$
begin
  raise exception using errcode = 'invalid_parameter_value', message = format('%s cannot be captured: %s.', relation, problem);
end
$$;

-- The columns of a unique index that no row escapes: those that are asked for, or else the primary key's.
create function @schema@.capture_key(p_relation regclass, p_key text[], out names text[], out schemas text[])
language sql stable as $$
  select names, schemas from pg_index, lateral (
    select array_agg(attname::text order by array_position(p_key, attname::text), place) as names,
      array_agg(nspname::text order by array_position(p_key, attname::text), place) as schemas, bool_and(attnotnull) as filled
    from unnest(indkey[:indnkeyatts - 1], indclass::oid[]) with ordinality k (number, class, place)
      join pg_attribute on (attrelid, attnum) = (indrelid, number)
      join pg_opclass o on o.oid = class join pg_namespace n on n.oid = opcnamespace) columns
  where indrelid = p_relation and indisunique and indisvalid and indimmediate and indpred is null and indexprs is null and filled
    and coalesce(names = p_key, indisprimary)
  limit 1
$$;

-- A table and its partitions, parents first.
create function @schema@.parts_of(p_relation regclass) returns setof regclass
language sql stable rows 3 as $$
  with recursive tree (part) as (
    select p_relation
    union all
    select inhrelid::regclass from tree join pg_inherits on inhparent = part
    where not inhdetachpending and (select relispartition from pg_class where oid = inhrelid))
  select part from tree
$$;

-- Whether each of them has its two triggers as they were made, firing whatever session_replication_role is.
create function @schema@.capture_triggers(p_relation regclass) returns table (part regclass, on_rows boolean, on_truncate boolean, stamp text)
language sql stable as $$
  select part, t.* from @schema@.parts_of(p_relation) part, lateral (
    select count(*) filter (where tgenabled = 'A' and tgtype = 29 and tgqual is null and cardinality(tgattr::smallint[]) = 0) > 0,
      count(*) filter (where tgenabled = 'A' and tgtype = 34 and tgqual is null) > 0,
      coalesce(string_agg(oid || '/' || xmin, ' ' order by oid), '')
    from pg_trigger where tgrelid = part and tgfoid in ('@schema@.capture'::regproc, '@schema@.capture_truncate'::regproc)) t
$$;

create function @schema@.full_name(p_relation regclass) returns text
language sql stable
return (select format('%I.%I', nspname, relname) from pg_class t join pg_namespace n on n.oid = relnamespace where t.oid = p_relation);

-- Whether a capture's table is still there. A dump gives the oid of a dropped table to whichever has it next.
create function @schema@.has_table(c @schema@.captures) returns boolean
language plpgsql stable as $$
begin
  return exists (select from pg_class where oid = c.relation and relkind in ('r', 'p')) and (
    @schema@.full_name(c.relation) = any (c.names) or @schema@.is_as_numbered(c)
    or @schema@.installed_settings(c.relation) is not null or exists (select from @schema@.column_markers(c.relation)));
end
$$;

-- Another table that has taken one of its names, and is not captured itself.
create function @schema@.capture_successor(c @schema@.captures) returns regclass
language sql stable as $$
  select t.oid::regclass from unnest(c.names) with ordinality had (name, place)
    join pg_class t on relname = (parse_ident(name))[2]::name
    join pg_namespace n on n.oid = relnamespace and nspname = (parse_ident(name))[1]::name
  where relkind in ('r', 'p') and not relispartition and t.oid <> c.relation
    and not exists (select from @schema@.captures where relation = t.oid and not removed)
  order by place desc limit 1
$$;

-- Why its triggers would not see every row under a key of its own, if there is a reason.
create function @schema@.capture_obstacle(c @schema@.captures) returns text
language sql stable
return case
  when exists (select from pg_inherits join pg_class t on t.oid = inhrelid where inhparent = (c).relation and not relispartition)
    then 'other tables inherit from it, and their writes would be missed. Detach them with NO INHERIT'
  when (c).key is null or (@schema@.capture_key((c).relation, (c).key)).names is null
    then 'it needs a primary key that is not deferrable. Or name, with --key, the NOT NULL columns of a unique index'
  when (c).key && (c).excluded then 'a column of its key cannot be left out'
end;

-- Why the outbox's owner, whose rights the triggers and the passes run with, cannot read all of its rows.
create function @schema@.reading_obstacle(p_relation regclass) returns text
language sql stable as $$
  select case
    -- A cast of the owner's own would be run by the triggers.
    when r.rolsuper and not pg_has_role(t.relowner, r.oid, 'member')
      then format('the outbox belongs to a superuser, whose rights the table''s owner would gain. Migrate an outbox as %s', t.relowner::regrole)
    when exists (
      select from @schema@.parts_of(t.oid) part join pg_class p on p.oid = part
      where not has_table_privilege(r.oid, part, 'select') or not has_schema_privilege(r.oid, p.relnamespace, 'usage'))
      then format('the outbox''s owner cannot read it. Grant SELECT on it, and on any partitions, to %s', r.oid::regrole)
    when t.relrowsecurity and (t.relforcerowsecurity or not pg_has_role(r.oid, t.relowner, 'usage')) and not (r.rolsuper or r.rolbypassrls)
      then format('row security would hide rows from the outbox''s owner. Give %s BYPASSRLS', r.oid::regrole)
  end
  from pg_class t, pg_roles r
  where t.oid = p_relation and r.oid = (select proowner from pg_proc where oid = '@schema@.capture'::regproc)
$$;

create function @schema@.secret_obstacle(p_unaccounted text[]) returns text
language sql stable
return case when p_unaccounted <> '{}' then format(
  'the column %s was left out, and this copy of the table may have it under another name. Give that name to --exclude, or if the column is gone, its old name to --include',
  to_json(p_unaccounted[1])) end;

-- A table that is captured already may have become unlogged, or a partition.
create function @schema@.check_capture(c @schema@.captures, p_is_new boolean, p_named text[]) returns void
language plpgsql as $$
declare
  t pg_class;
  problem text;
begin
  select * into t from pg_class where oid = c.relation;
  problem := coalesce(
    case
      when t.relkind not in ('r', 'p') or p_is_new and t.relpersistence <> 'p' then 'it is not an ordinary, logged table'
      when t.relnamespace = '@schema@'::regnamespace then 'it is the outbox''s own'
      when p_is_new and t.relispartition then 'it is a partition. Capture the whole table'
      when octet_length(c.type) not between 1 and 255 then 'the type must be 1 to 255 bytes long'
    end,
    @schema@.capture_obstacle(c),
    @schema@.reading_obstacle(c.relation),
    (select format('it has no column %s', to_json(name)) from unnest(p_named) name
     where @schema@.column_number(c.relation, name) is null limit 1),
    (select format('its keys would mix with those of %s. Choose another --key-prefix', names[cardinality(names)]) from @schema@.captures
     where relation <> c.relation and not removed and (key_prefix ^@ c.key_prefix or c.key_prefix ^@ key_prefix) limit 1));
  if problem is not null then
    perform @schema@.refuse_capture(c.relation, problem);
  end if;
end
$$;
