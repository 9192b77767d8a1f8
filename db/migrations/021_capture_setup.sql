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

-- A table and its partitions.
create function @schema@.parts_of(p_relation regclass) returns setof regclass
language sql stable as $$
  select p_relation union select relid from pg_partition_tree(p_relation)
$$;

-- Whether each of them has both triggers, and they are on.
create function @schema@.capture_is_active(p_relation regclass) returns boolean
language sql stable as $$
  select bool_and(2 = (
    select count(distinct tgfoid) from pg_trigger where tgrelid = part and tgenabled in ('A', 'O')
      and tgfoid in ('@schema@.capture'::regproc, '@schema@.capture_truncate'::regproc)))
  from @schema@.parts_of(p_relation) part
$$;

create function @schema@.check_capture(c @schema@.captures, p_excluded text[]) returns void
language plpgsql as $$
declare
  -- The triggers run with this role's rights.
  runner constant oid := (select proowner from pg_proc where oid = '@schema@.capture'::regproc);
  t pg_class;
  problem text;
begin
  select * into t from pg_class where oid = c.relation;
  problem := case
    when t.relkind not in ('r', 'p') or t.relpersistence <> 'p' then 'it is not an ordinary, logged table'
    when t.relnamespace = '@schema@'::regnamespace then 'it is the outbox''s own'
    when t.relispartition then 'it is a partition. Capture the whole table'
    when t.relkind = 'r' and exists (select from pg_inherits where inhparent = t.oid)
      then 'other tables inherit from it, and their writes would be missed'
    when c.key is null then 'it needs a primary key that is not deferrable. Or name, with --key, the NOT NULL columns of a unique index'
    when c.key && c.excluded then 'a column of its key cannot be left out'
    when octet_length(c.type) not between 1 and 255 then 'the type must be 1 to 255 bytes long'
    -- A cast of the owner's own would be run by the triggers.
    when (select rolsuper from pg_roles where oid = runner) and not pg_has_role(t.relowner, runner, 'member')
      then format('the outbox belongs to a superuser, whose rights the table''s owner would gain. Migrate an outbox as %s', t.relowner::regrole)
    when exists (
      select from @schema@.parts_of(t.oid) part join pg_class p on p.oid = part
      where not has_table_privilege(runner, part, 'select') or not has_schema_privilege(runner, p.relnamespace, 'usage'))
      then format('the outbox''s owner cannot read it. Grant SELECT on it, and on any partitions, to %s', runner::regrole)
    when t.relrowsecurity and (t.relforcerowsecurity or not pg_has_role(runner, t.relowner, 'usage'))
      and not (select rolsuper or rolbypassrls from pg_roles where oid = runner)
      then format('row security would hide rows from the outbox''s owner. Give %s BYPASSRLS', runner::regrole)
    else coalesce(
      (select format('it has no column %s', to_json(name)) from unnest(p_excluded) name where not c.numbers ? name limit 1),
      (select format('its keys would mix with those of %s. Choose another --key-prefix', relation) from @schema@.captures
       where relation <> c.relation and (key_prefix ^@ c.key_prefix or c.key_prefix ^@ key_prefix) limit 1))
  end;
  if problem is not null then
    perform @schema@.refuse_capture(c.relation, problem);
  end if;
end
$$;

-- Called again, it keeps what is not given, leaves out more columns, and goes on with the snapshot or takes another.
create function @schema@.add_capture(
  p_relation regclass, p_type text, p_key_prefix text, p_key text[], p_excluded text[], p_snapshot boolean
) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  table_name constant text := (select relname from pg_class where oid = p_relation);
  trigger_name constant text := (parse_ident('@schema@'))[1] || '_capture';
  was_active constant boolean := @schema@.capture_is_active(p_relation);
  before @schema@.captures;
  c @schema@.captures;
  settings text;
  part regclass;
begin
  lock table @schema@.captures in share row exclusive mode;
  delete from @schema@.captures where not exists (select from pg_class where oid = relation);
  select * into before from @schema@.captures where relation = p_relation;
  if found then
    before := @schema@.follow_renames(before);
  end if;

  c.relation := p_relation;
  c.type := coalesce(p_type, before.type, 'legacy.' || table_name);
  c.key_prefix := coalesce(p_key_prefix, before.key_prefix, table_name || '/');
  select names, schemas into c.key, c.key_schemas from @schema@.capture_key(p_relation, coalesce(p_key, before.key));
  c.excluded := array(select distinct unnest(before.excluded || p_excluded) order by 1);
  select coalesce(jsonb_object_agg(attname, attnum), '{}') into c.numbers from pg_attribute
  where attrelid = p_relation and attnum > 0 and attname = any (c.key || c.excluded);
  c.numbered := p_relation;
  perform @schema@.check_capture(c, p_excluded);
  if (c.type, c.key_prefix, c.key) <> (before.type, before.key_prefix, before.key) then
    perform @schema@.refuse_capture(p_relation, 'it is captured already, with another type or key. Remove that capture first, and give --exclude again');
  end if;

  settings := jsonb_strip_nulls(to_jsonb(c) - 'relation');
  execute format(
    'create or replace trigger %I after insert or update or delete on %s for each row execute function @schema@.capture(%L);
     alter table %2$s enable always trigger %1$I', trigger_name, p_relation, settings);
  for part in select @schema@.parts_of(p_relation) loop
    execute format(
      'create or replace trigger %I before truncate on %s execute function @schema@.capture_truncate(%L);
       alter table %2$s enable always trigger %1$I', trigger_name || '_truncate', part, settings);
  end loop;

  if before.snapshot in ('rows', 'keys') and was_active and c.excluded <@ before.excluded or not p_snapshot then
    c.snapshot := case when was_active then coalesce(before.snapshot, 'none') else 'none' end;
    c.had_keys := coalesce(before.had_keys, false);
    c.after := before.after;
  else
    c.snapshot := 'rows';
    c.had_keys := coalesce((select min(key) from @schema@.keys where key >= c.key_prefix) ^@ c.key_prefix, false);
  end if;
  delete from @schema@.captures where relation = p_relation;
  insert into @schema@.captures select c.*;
end
$$;

-- Returns whether there was one. Its events stay.
create function @schema@.remove_capture(p_relation regclass) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  statement text;
begin
  for statement in
    select format('drop trigger %I on %s', tgname, tgrelid::regclass) from pg_trigger
    where tgfoid in ('@schema@.capture'::regproc, '@schema@.capture_truncate'::regproc) and tgparentid = 0
      and coalesce(pg_partition_root(tgrelid), tgrelid) = p_relation
  loop
    execute statement;
  end loop;
  delete from @schema@.captures where relation = p_relation;
  return found;
end
$$;

revoke execute on function @schema@.add_capture, @schema@.remove_capture from public;
