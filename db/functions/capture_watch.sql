-- What a relay does to keep captures whole, and what status says where it cannot.
--
-- Read a capture into a variable through array(), which fetches its toasted values. Otherwise PostgreSQL 18 fetches
-- them when the variable is passed to an SQL function, and frees a field that the same expression has just read.

-- What keeps a relay from mending a capture, with the remedy. Null if nothing does.
create function @schema@.capture_impasse(c @schema@.captures) returns text
language plpgsql stable as $$
declare
  had_table constant boolean := @schema@.has_table(c);
  successor constant regclass := @schema@.capture_successor(c);
  obstacle text;
begin
  if had_table then
    c := @schema@.follow_renames(c);
  elsif successor is null then
    return 'has been dropped. Put a table of that name back, or run "ferrybox capture remove"';
  end if;

  if successor is not null then
    if had_table and exists (
      select from pg_attribute where attrelid = c.relation and attnum > 0 and not attisdropped
        and @schema@.column_number(successor, attname) is null)
    then
      return format('was called %s, which is now a table with other columns. Run "ferrybox capture add" on the one to capture', successor);
    end if;
    c.numbers := case when had_table then (@schema@.renumbered(c)).numbers else c.numbers end;
    c.relation := successor;
  end if;
  obstacle := @schema@.secret_obstacle(@schema@.unaccounted_columns(c, successor is null));
  if obstacle is null and (@schema@.capture_key(c.relation, c.key)).names is null and (@schema@.capture_key(c.relation, null)).names is not null then
    return 'has another primary key. Run "ferrybox capture add", which ends the old keys with tombstones and appends the rows under new ones';
  end if;
  return 'cannot be captured: ' || coalesce(obstacle, @schema@.capture_obstacle(c)) || '. Then run "ferrybox capture add"';
end
$$;

-- Why a table's events may be missing or out of date, with the remedy. Null while a pass is seeing to it.
create function @schema@.capture_problem(c @schema@.captures) returns text
language plpgsql stable set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  problem text := @schema@.capture_impasse(c);
  successor constant regclass := @schema@.capture_successor(c);
  cause text := 'another table has taken its name';
  pass @schema@.capture_passes;
begin
  if problem is null and successor is null then
    c := @schema@.follow_renames(c);
    select min(changes.cause) into cause from @schema@.capture_changes(c, @schema@.capture_facts(c)) changes;
    if cause is null and exists (select from @schema@.capture_triggers(c.relation) where not (on_rows and on_truncate)) then
      cause := 'a trigger is off or gone';
    end if;
    select * into pass from @schema@.capture_passes where relation = c.relation order by place limit 1;
  end if;

  if problem is null and (cause is not null or pass.id is not null) then
    problem := coalesce(
      'cannot be caught up: ' || @schema@.reading_obstacle(coalesce(successor, c.relation)),
      'misses events, because ' || cause || '. The relay cannot fix that: ' || rtrim(c.last_error, '.')
        || '. Run "ferrybox capture add" as a role that owns both the outbox and the table',
      'may be missing events, because ' || cause || '. A running relay catches up within a minute, and so does "ferrybox capture add"',
      'cannot be caught up: ' || rtrim(pass.last_error, '.'),
      case when abs(extract(epoch from clock_timestamp() - c.worked_at)) > 120
        then 'has an unfinished snapshot that nothing is working on. Start a relay, or run "ferrybox capture add"' end);
  end if;
  return format('The table %s ', c.names[cardinality(c.names)]) || problem || '.';
end
$$;

-- Each captured table, with the reason if its events cannot be trusted.
create view @schema@.capture_status as
select c.relation, coalesce(case when @schema@.has_table(c) then @schema@.full_name(c.relation) end, c.names[cardinality(c.names)]) as name,
  exists (select from @schema@.capture_passes p where p.relation = c.relation) as catching_up,
  @schema@.capture_problem(c) as problem
from @schema@.captures c where not c.removed
union all
select null, f.name || case when count(*) over (partition by f.name) > 1 then format(' (%s)', f.entity) else '' end,
  f.pass is not null or coalesce(f.behind_since < now() - interval '5 seconds', false), @schema@.feed_problem(f)
from @schema@.feeds f where not f.removed or @schema@.feed_problem(f) is not null;

-- Queues the passes for what has changed, and takes the table as it is now for the next comparison. With p_install it
-- also puts the triggers right. It locks their tables before it reads the facts, so that its own change hides no other.
create function @schema@.refresh_capture(c @schema@.captures, p_install boolean) returns text[]
language plpgsql as $$
declare
  since constant xid8 := @schema@.oldest_writer();
  everywhere constant boolean := @schema@.lacks_row_trigger(@schema@.renumbered(@schema@.follow_renames(c)));
  parts constant regclass[] := array(
    select part from @schema@.capture_triggers(c.relation) where p_install and (everywhere or not on_truncate));
  locked regclass;
  facts jsonb;
  causes text[];
begin
  foreach locked in array parts loop
    execute format('lock table only %s in share row exclusive mode', locked);
  end loop;
  c := @schema@.follow_renames(c);
  facts := @schema@.capture_facts(c);
  causes := @schema@.queue_changes(c, facts);
  c.former_key := case when 'its key has changed' = any (causes) then c.key else c.former_key end;

  begin
    perform @schema@.drop_capture_triggers(array(
      select had::oid::regclass from jsonb_object_keys(c.facts -> 'trigger') had
      where not facts -> 'trigger' ? had and @schema@.installed_settings(had::oid) is null));
  exception when lock_not_available or insufficient_privilege then
    -- On a detached partition the trigger appends nothing.
    null;
  end;

  c := @schema@.renumbered(c);
  if p_install then
    perform @schema@.install_capture(c, parts);
    facts := facts || jsonb_build_object('markers', @schema@.capture_facts(c) -> 'markers', 'trigger', (facts -> 'trigger') || (
      select coalesce(jsonb_object_agg(part::oid, stamp), '{}') from @schema@.capture_triggers(c.relation) where part = any (parts)));
  end if;
  c.facts := facts;
  c.since := since;
  perform @schema@.save_capture(c);
  return causes;
end
$$;

-- A relay's regular look. Returns the captures that need tend_capture().
create function @schema@.look_at_captures() returns setof oid
language plpgsql security definer set search_path = pg_catalog, pg_temp set jit = off set lock_timeout = '300ms' as $$
declare
  now xid8;
  c @schema@.captures;
begin
  foreach c in array array(select t from @schema@.captures t where not removed) loop
    now := coalesce(now, @schema@.oldest_writer());
    if @schema@.capture_impasse(c) is not null or @schema@.capture_successor(c) is not null
      or exists (select from @schema@.capture_passes where relation = c.relation)
      or exists (select from @schema@.capture_sightings where relation = c.relation)
    then
      return next c.relation;
    elsif c.facts is distinct from @schema@.capture_facts(c) or not @schema@.is_as_numbered(c) or @schema@.lacks_row_trigger(c)
      or exists (select from @schema@.capture_triggers(c.relation) where not on_truncate)
    then
      return next c.relation;
    else
      update @schema@.captures set since = now
      where relation = (select relation from @schema@.captures where relation = c.relation for no key update skip locked);
    end if;
  end loop;
end
$$;

-- Mends a capture as far as the outbox's owner may. Writers queue behind its wait for a lock, so that is short.
create function @schema@.tend_capture(p_relation regclass)
returns table (oid oid, name text, causes json, behind boolean, rows_per_second double precision, problem text)
language plpgsql security definer set search_path = pg_catalog, pg_temp set jit = off set lock_timeout = '300ms' as $$
#variable_conflict use_column
declare
  c @schema@.captures;
  successor regclass;
  found_causes text[] := '{}';
begin
  select * into c from unnest(array(select t from @schema@.captures t where relation = p_relation and not removed for no key update));
  if found and @schema@.capture_impasse(c) is null then
    begin
      successor := @schema@.capture_successor(c);
      if successor is not null then
        perform @schema@.add_capture(successor, null, null, null, '{}', false);
        p_relation := successor;
        found_causes := '{another table has taken its name}';
      else
        begin
          found_causes := @schema@.refresh_capture(c, true);
        exception when lock_not_available or insufficient_privilege then
          -- Triggers whose settings are out of date are only slower.
          if exists (select from @schema@.capture_triggers(c.relation) where not (on_rows and on_truncate)) then
            raise;
          end if;
          found_causes := @schema@.refresh_capture(c, false);
        end;
      end if;
    exception when others then
      update @schema@.captures set last_error = sqlerrm where relation = c.relation;
    end;
  end if;
  return query
  select s.relation::oid, s.name, to_json(found_causes),
    s.catching_up and @schema@.capture_impasse(t) is null and @schema@.reading_obstacle(s.relation) is null, t.rows_per_second, s.problem
  from @schema@.capture_status s join @schema@.captures t using (relation) where s.relation = p_relation;
end
$$;

-- Takes the tables that 0.1.0 captured as they are, so that only what changes from here on is caught up.
-- It leaves their triggers to a relay: writers that wait for the migration hold the locks that those need.
create function @schema@.adopt_captures() returns void
language plpgsql set lock_timeout = '100ms' set jit = off as $$
declare
  c @schema@.captures;
begin
  foreach c in array array(select t from @schema@.captures t where facts is null and not removed and @schema@.has_table(t)) loop
    c := @schema@.follow_renames(c);
    continue when @schema@.unaccounted_columns(c, true) <> '{}';
    c := @schema@.renumbered(c);
    begin
      perform @schema@.mark_columns(c);
    exception when lock_not_available or insufficient_privilege then
      null;
    end;
    -- A partition without a TRUNCATE trigger is new, and nothing tells since when a trigger has been off.
    c.facts := @schema@.capture_facts(c);
    select jsonb_set(c.facts, '{trigger}', jsonb_object_agg(part::oid, stamp) filter (where on_truncate or part = c.relation)),
      case when every(on_rows) then @schema@.oldest_writer() end
    into c.facts, c.since from @schema@.capture_triggers(c.relation);
    perform @schema@.save_capture(c);
    -- Its events have null for these.
    perform @schema@.queue_pass(c.relation, 'events') from pg_attribute
    where attrelid = c.relation and attgenerated = 'v' and attname <> all (c.excluded);
  end loop;
end
$$;

select @schema@.adopt_captures();
