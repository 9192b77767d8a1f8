-- The steps of run.sql, which drops these functions again before it ends.

-- Takes into a blueprint only what has changed since p_before. So a change by hand stays one, and
-- other objects in the schema stay out.
create function @schema@.ferrybox_note_changes(p_made jsonb, p_before jsonb) returns jsonb
language sql as $$
  select jsonb_strip_nulls(jsonb_object_agg(name, case when was is distinct from made then made else kept end))
  from jsonb_each(@schema@.shape()) a (name, made)
    full join jsonb_each(p_before) b (name, was) using (name)
    full join jsonb_each(p_made) c (name, kept) using (name)
$$;

-- The functions, views and triggers in the schema, by the labels that a blueprint has for them.
create function @schema@.ferrybox_objects() returns table (kind text, id oid, name text, label text)
language sql as $$
  select 'function', oid, proname::text, 'function ' || oid::regprocedure from pg_proc where pronamespace = '@schema@'::regnamespace
  union all
  select 'view', oid, relname::text, 'view ' || oid::regclass from pg_class where relnamespace = '@schema@'::regnamespace and relkind = 'v'
  union all
  select 'trigger', t.oid, tgname::text, format('trigger %I on %s', tgname, tgrelid::regclass)
  from pg_trigger t join pg_class c on c.oid = tgrelid where relnamespace = '@schema@'::regnamespace and not tgisinternal
$$;

-- Locks the outbox's tables. Relays take them in several orders, so whichever one is asked for last may be
-- held by a statement that waits for an earlier one. It then lets go, and asks for that table first.
create function @schema@.ferrybox_lock_tables(p_made jsonb) returns void
language plpgsql as $$
declare
  patience constant text := current_setting('lock_timeout');
  tables regclass[] := array(
    select oid::regclass from pg_class where relnamespace = '@schema@'::regnamespace and p_made ? ('table ' || oid::regclass));
  wanted regclass;
  give_up_at timestamptz;
begin
  -- This waits for the writers, and lets relays go on reading.
  lock table @schema@.keys;
  lock table @schema@.events in exclusive mode;

  give_up_at := clock_timestamp() + case patience when '0' then '10 s' else patience end::interval;
  perform set_config('lock_timeout', '30ms', true);
  loop
    begin
      foreach wanted in array tables loop
        execute format('lock table %s', wanted);
      end loop;
      exit;
    exception when lock_not_available then
      if clock_timestamp() > give_up_at then
        raise;
      end if;
      tables := wanted || array_remove(tables, wanted);
    end;
  end loop;
  perform set_config('lock_timeout', patience, true);
end
$$;

-- Leaves nothing of ours that depends on a column. Views and functions are emptied and not dropped,
-- as users' objects depend on them, and statements that are under way have their oids.
create function @schema@.ferrybox_loosen(p_ours oid[], p_made jsonb) returns void
language plpgsql as $$
declare
  statement text;
begin
  for statement in
    select format('create or replace view %s as select %s', attrelid::regclass, string_agg(format('null::%s%s as %I',
      format_type(atttypid, atttypmod), ' collate ' || nullif(attcollation, 0)::regcollation, attname), ', ' order by attnum))
    from pg_attribute join @schema@.ferrybox_objects() on id = attrelid
    where kind = 'view' and id = any (p_ours) and attnum > 0 group by attrelid
  loop
    execute statement;
  end loop;

  perform @schema@.ferrybox_lock_tables(p_made);
  for statement in
    select 'drop ' || label from @schema@.ferrybox_objects() where kind = 'trigger' and id = any (p_ours)
    union all
    select format('create or replace function @schema@.%I(%s) returns %s language plpgsql as ''begin end''',
      proname, pg_get_function_arguments(oid), pg_get_function_result(oid))
    from pg_proc p where oid = any (p_ours) and pronamespace = '@schema@'::regnamespace and exists (
      select from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid and refclassid = 'pg_class'::regclass)
  loop
    execute statement;
  end loop;
end
$$;

-- Drops a function, and those of p_stale that call it. Anything else that depends on it is an error.
create function @schema@.ferrybox_drop_function(p_function oid, p_stale oid[]) returns void
language plpgsql as $$
begin
  perform @schema@.ferrybox_drop_function(objid, p_stale) from pg_depend
  where (classid, refclassid, refobjid) = ('pg_proc'::regclass, 'pg_proc'::regclass, p_function)
    and objid = any (p_stale) and objid <> p_function;
  if exists (select from pg_proc where oid = p_function) then
    execute format('drop function %s', p_function::regprocedure);
  end if;
end
$$;

-- Replaces a function in place where PostgreSQL can, and returns its oid.
create function @schema@.ferrybox_define_function(p_name text, p_sql text, p_stale oid[]) returns oid
language plpgsql as $$
declare
  namesakes constant oid[] := array(select oid from pg_proc where proname = p_name::name and pronamespace = '@schema@'::regnamespace);
  old constant oid := (select min(id) from unnest(namesakes) id where id = any (p_stale));
  was constant text := pg_get_functiondef(old);
  made oid;
  dependent regclass;
begin
  begin
    -- Without "or replace" if it is new, so that a user's function of that name is not overwritten.
    execute case when old is null then p_sql else regexp_replace(p_sql, '^create', 'create or replace') end;
  exception when invalid_function_definition then
    perform @schema@.ferrybox_drop_function(old, p_stale);
    execute p_sql;
  end;
  made := coalesce((
    select oid from pg_proc where proname = p_name::name and pronamespace = '@schema@'::regnamespace and oid <> all (namesakes)), old);

  if made <> old then
    perform @schema@.ferrybox_drop_function(old, p_stale);
  elsif pg_get_functiondef(made) <> was then
    for dependent in
      select indexrelid from pg_depend join pg_index on indexrelid = objid
      where (classid, refclassid, refobjid) = ('pg_class'::regclass, 'pg_proc'::regclass, made)
    loop
      execute format('reindex index %s', dependent);
    end loop;
  end if;
  if (select prosecdef from pg_proc where oid = made) then
    execute format('revoke execute on function %s from public', made::regprocedure);
  end if;
  return made;
end
$$;

-- The same for a view. PostgreSQL can only add columns at the end. For any other change the old view
-- is set aside to be dropped, and users' views are pointed at the new one.
create function @schema@.ferrybox_define_view(p_name text, p_sql text, p_stale oid[]) returns oid
language plpgsql as $$
declare
  name constant text := format('@schema@.%I', p_name);
  old constant oid := to_regclass(name);
  statements text[];
  statement text;
begin
  begin
    execute case when old = any (p_stale) then regexp_replace(p_sql, '^create', 'create or replace') else p_sql end;
  exception when invalid_table_definition then
    statements := array(
      select distinct format('create or replace view %s %s as %s',
        c.oid::regclass, 'with (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(c.oid))
      from pg_depend join pg_rewrite w on w.oid = objid join pg_class c on c.oid = ev_class
      where classid = 'pg_rewrite'::regclass and refobjid = old and c.oid <> old and relkind = 'v');
    execute format('alter view %s rename to ferrybox_old_%s', name, old);
    foreach statement in array p_sql || statements loop
      execute statement;
    end loop;
  end;
  return name::regclass;
end
$$;

-- p_held is what held_privileges() gave before the run, and p_open the functions that ran with their caller's rights then.
create function @schema@.ferrybox_grant_again(p_held jsonb, p_open text[]) returns void
language plpgsql as $$
declare
  unknown constant text := (select min(name) from @schema@.role_privileges() where target is null);
  granted constant jsonb := (select jsonb_agg(g) from (select role, grantee::oid from @schema@.granted_roles(p_held)) g);
  statement text;
begin
  if unknown is not null then
    raise exception 'grants.sql names %, which does not exist.', unknown;
  end if;

  -- An object that had to be made anew has lost what was granted on it.
  for statement in
    select format('grant %s on %s to %s %s', h.privilege, coalesce('table ' || c.oid::regclass, o.label),
      coalesce(nullif(h.grantee, 0)::regrole::text, 'public'), case when h.grantable then 'with grant option' end)
    from jsonb_to_recordset(p_held) h (grantee oid, label text, privilege text, grantable boolean)
      join @schema@.ferrybox_objects() o
        on h.label = h.privilege || ' on ' || o.name and o.kind = case h.privilege when 'execute' then 'function' else 'view' end
      left join pg_class c on c.oid = o.id and o.kind = 'view'
    where (h.grantee <> 0 or o.kind = 'view') and o.label in (select jsonb_object_keys(objects) from @schema@.blueprint)
      and (h.grantee, h.label) not in (select grantee, label from @schema@.held_privileges())
      and (h.privilege !~ '\(' or exists (select from pg_attribute where attrelid = c.oid and h.privilege like format('%% (%I)', attname)))
  loop
    execute statement;
  end loop;

  for statement in
    with given as (select * from jsonb_to_recordset(granted) g (role text, grantee oid))
    select format('revoke %s on %s from %s cascade', privilege, target, grantee::regrole) from @schema@.held_privileges()
    where grantee <> 0 and (
      (grantee, label) in (
        select grantee, jsonb_array_elements_text(privileges -> role) from given, @schema@.blueprint
        except select grantee, label from given join @schema@.role_privileges() using (role))
      -- Whoever was let call these was not given the owner's rights with them.
      or target in (
        select 'function ' || oid::regprocedure from pg_proc
        where pronamespace = '@schema@'::regnamespace and prosecdef and proname = any (p_open)))
  loop
    execute statement;
  end loop;

  perform @schema@.grant_as(role, variadic array_agg(grantee::regrole))
  from jsonb_to_recordset(granted) g (role text, grantee oid) group by role;
  update @schema@.blueprint set privileges = (
    select jsonb_object_agg(role, labels) from (
      select role, jsonb_agg(label order by label) as labels from @schema@.role_privileges() where label is not null group by role) r);
end
$$;
