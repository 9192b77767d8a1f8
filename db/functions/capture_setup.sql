-- Puts on these parts of the table whichever trigger is lacking or out of date.
create function @schema@.install_capture(c @schema@.captures, p_parts regclass[]) returns void
language plpgsql as $$
declare
  trigger_name constant text := (parse_ident('@schema@'))[1] || '_capture';
  lacking regclass;
begin
  if @schema@.lacks_row_trigger(c) then
    execute format(
      'create or replace trigger %I after insert or update or delete on %s for each row execute function @schema@.capture(%L);
       alter table %2$s enable always trigger %1$I', trigger_name, c.relation, @schema@.capture_settings(c));
  end if;
  for lacking in select part from @schema@.capture_triggers(c.relation) where not on_truncate and part = any (p_parts) loop
    execute format(
      'create or replace trigger %I before truncate on %s execute function @schema@.capture_truncate();
       alter table only %2$s enable always trigger %1$I', trigger_name || '_truncate', lacking);
  end loop;
  perform @schema@.mark_columns(c);
end
$$;

create function @schema@.lacks_row_trigger(c @schema@.captures) returns boolean
language sql stable
return @schema@.installed_settings((c).relation) is distinct from @schema@.capture_settings(c)
  or exists (select from @schema@.capture_triggers((c).relation) where not on_rows);

create function @schema@.drop_capture_triggers(p_parts regclass[]) returns void
language plpgsql as $$
declare
  statement text;
begin
  for statement in
    select format('drop trigger %I on %s', tgname, tgrelid::regclass) from pg_trigger
    where tgfoid in ('@schema@.capture'::regproc, '@schema@.capture_truncate'::regproc) and tgparentid = 0 and tgrelid = any (p_parts)
  loop
    execute statement;
  end loop;
end
$$;

-- Saves a capture with the facts that later looks compare with.
create function @schema@.save_capture(c @schema@.captures) returns void
language sql as $$
  insert into @schema@.captures as saved (
    relation, type, key_prefix, key, key_schemas, excluded, included, former_key, numbers, numbered, system, highest,
    expressions, has_virtual, snapshot, rows_per_second, facts, since, names)
  values (
    c.relation, c.type, c.key_prefix, c.key, c.key_schemas, c.excluded, c.included, c.former_key, c.numbers, c.numbered, c.system, c.highest,
    c.expressions, c.has_virtual, c.snapshot, c.rows_per_second, c.facts, c.since, array_remove(c.names, c.facts ->> 'name') || (c.facts ->> 'name'))
  on conflict (relation) do update set
    (type, key_prefix, key, key_schemas, excluded, included, former_key, numbers, numbered, system, highest,
      expressions, has_virtual, snapshot, rows_per_second, facts, since, names, removed, last_error)
    = (c.type, c.key_prefix, c.key, c.key_schemas, c.excluded, c.included, c.former_key, c.numbers, c.numbered, c.system, c.highest,
      c.expressions, c.has_virtual, c.snapshot, c.rows_per_second, c.facts, c.since, excluded.names, false, null)
$$;

-- The capture that a new one goes on from: the table's own, even if it was removed, or that of a table whose place it
-- takes. A dump of the schema alone has only the triggers to tell.
create function @schema@.earlier_capture(p_relation regclass, p_key_prefix text, p_default_prefix text) returns @schema@.captures
language plpgsql stable as $$
declare
  c @schema@.captures;
begin
  select * into c from unnest(array(select had from @schema@.captures had where case
    when had.relation = p_relation then @schema@.has_table(had)
    when @schema@.has_table(had) then @schema@.capture_successor(had) = p_relation and coalesce(p_key_prefix = key_prefix, true)
    else @schema@.full_name(p_relation) = any (names) or key_prefix = coalesce(p_key_prefix, p_default_prefix) end
  order by removed, relation = p_relation desc limit 1));
  if not found and @schema@.installed_settings(p_relation) is not null then
    c := jsonb_populate_record(c, @schema@.installed_settings(p_relation));
    c.relation := p_relation;
    c.removed := true;
  end if;
  return c;
end
$$;

-- Called again, it keeps what is not given, leaves out more columns, and goes on with the snapshot or takes another.
create function @schema@.add_capture(
  p_relation regclass, p_type text, p_key_prefix text, p_key text[], p_excluded text[], p_snapshot boolean,
  p_included text[] default '{}', p_rows_per_second double precision default null
) returns void
language plpgsql set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  table_name constant text := (select relname from pg_class where oid = p_relation);
  since constant xid8 := @schema@.oldest_writer();
  before @schema@.captures;
  c @schema@.captures;
  had_table boolean;
  same_table boolean;
  goes_on boolean;
  unaccounted text[];
  causes text[];
begin
  lock table @schema@.captures in exclusive mode;
  if (select relkind in ('r', 'p') from pg_class where oid = p_relation) then
    execute format('lock table %s in share row exclusive mode', p_relation);
  end if;
  before := @schema@.earlier_capture(p_relation, p_key_prefix, table_name || '/');
  had_table := @schema@.has_table(before);
  same_table := had_table and before.relation = p_relation;
  if had_table then
    before := @schema@.follow_renames(before);
  end if;
  goes_on := coalesce(not before.removed and (had_table or coalesce(p_key_prefix = before.key_prefix, true)), false);

  c := before;
  c.relation := p_relation;
  c.excluded := coalesce(c.excluded, '{}');
  if had_table and not same_table then
    c.numbers := (@schema@.renumbered(before)).numbers;
  end if;
  unaccounted := array(select unnest(@schema@.unaccounted_columns(c, same_table)) except select unnest(p_included) order by 1);
  if cardinality(unaccounted) > (select count(distinct name) from unnest(p_excluded) name where not c.numbers ? name) then
    perform @schema@.refuse_capture(p_relation, @schema@.secret_obstacle(unaccounted));
  elsif p_excluded && p_included then
    perform @schema@.refuse_capture(p_relation, 'a column cannot be given to both --exclude and --include');
  end if;
  if not goes_on then
    c.type := 'legacy.' || table_name;
    c.key_prefix := table_name || '/';
    c.snapshot := 'none';
  end if;
  c.type := coalesce(p_type, c.type);
  c.key_prefix := coalesce(p_key_prefix, c.key_prefix);
  -- A key that is no longer unique gives way to the primary key.
  c.key := case when goes_on then (@schema@.capture_key(p_relation, before.key)).names end;
  if had_table and goes_on and (c.type, c.key_prefix, coalesce(p_key, c.key)) <> (before.type, before.key_prefix, c.key) then
    perform @schema@.refuse_capture(p_relation, 'it is captured already, with another type or key. Remove that capture first');
  end if;
  c.key := coalesce(p_key, c.key, (@schema@.capture_key(p_relation, null)).names);
  c.included := array(select unnest(c.included || p_included) except select unnest(p_excluded) order by 1);
  c.excluded := c.excluded || p_excluded;

  -- Numbered afresh, the columns are followed only to their markers and to the generated ones that read them.
  c.numbers := '{}';
  c.numbered := p_relation;
  c.highest := null;
  c.excluded := array(select unnest(c.excluded) except select unnest(p_included));
  c := @schema@.follow_renames(c);
  c.excluded := array(select unnest(c.excluded) except select unnest(p_included));

  if before.relation <> p_relation and (goes_on or not had_table) then
    perform @schema@.drop_capture_triggers(array(select @schema@.parts_of(before.relation) where had_table));
    delete from @schema@.captures where relation = before.relation;
  end if;
  perform @schema@.check_capture(c, not (goes_on and same_table),
    p_excluded || array(select unnest(p_included) except select unnest(before.excluded)));
  if goes_on and same_table then
    causes := @schema@.queue_changes(before, @schema@.capture_facts(before));
  end if;
  c.former_key := coalesce(case when c.key <> before.key or not same_table or 'its key has changed' = any (causes)
    then before.key else before.former_key end, '{}');

  c := @schema@.renumbered(c);
  perform @schema@.install_capture(c, array(select @schema@.parts_of(p_relation)));
  c.facts := @schema@.capture_facts(c);
  c.since := since;
  c.names := '{}';
  c.rows_per_second := coalesce(p_rows_per_second, case when goes_on then before.rows_per_second end);
  c.snapshot := case when p_snapshot then 'unfinished' else c.snapshot end;
  perform @schema@.save_capture(c);

  if p_snapshot and (before.snapshot = 'unfinished' and causes = '{}' and c.key = before.key
      and c.excluded <@ before.excluded and c.excluded @> before.excluded) is not true
    or goes_on and (not same_table or c.key <> before.key)
  then
    perform @schema@.queue_pass(p_relation, 'keys') where (select min(key) from @schema@.keys where key >= c.key_prefix) ^@ c.key_prefix;
    perform @schema@.queue_pass(p_relation, 'rows');
  end if;
end
$$;

-- Returns whether there was one. Its events stay, and so does what says which columns were left out.
create function @schema@.remove_capture(p_relation regclass) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  lock table @schema@.captures in exclusive mode;
  perform @schema@.drop_capture_triggers(array(select @schema@.parts_of(p_relation)))
  where not exists (select from pg_trigger where tgrelid = p_relation and tgfoid = '@schema@.capture'::regproc and tgparentid <> 0);
  delete from @schema@.capture_passes where relation = p_relation;
  delete from @schema@.capture_sightings where relation = p_relation;
  update @schema@.captures set removed = true where relation = p_relation and not removed;
  return found;
end
$$;

revoke execute on function @schema@.add_capture, @schema@.remove_capture from public;
