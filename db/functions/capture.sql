-- The same with the names that its columns have now. A name that was left out stays out.
create function @schema@.follow_renames(c @schema@.captures) returns @schema@.captures
language plpgsql stable as $$
declare
  key constant text[] := c.key;
  was text;
  named text;
begin
  foreach was in array c.key || c.excluded loop
    -- This reads the catalog's cache, which is quick enough for every row, and is never behind.
    named := (pg_identify_object_as_address('pg_class'::regclass, c.relation, (c.numbers ->> was)::integer)).object_names[3];
    continue when named = was;
    if named like '%.pg.dropped.%' or c.numbered <> c.relation and exists (
      select from pg_attribute where attrelid = c.relation and attname = was)
    then
      named := (select attname from pg_attribute where attrelid = c.relation and attname = was);
    end if;

    if was <> all (key) then
      c.excluded := array_remove(c.excluded || named, null);
    elsif named is not null then
      c.key[array_position(key, was)] := named;
    else
      raise exception using errcode = 'FB001', message = format(
        'The capture of %s has lost its key column %s. Remove the capture, and add it again with the same --exclude.',
        c.relation, to_json(was));
    end if;
  end loop;
  return c;
end
$$;

-- A row's key as one text: the value of its only column, or the values with / between them.
create function @schema@.capture_id(key text[], snapshot jsonb) returns text
language plpgsql immutable strict as $$
begin
  if cardinality(key) = 1 then
    return snapshot ->> key[1];
  end if;
  return (
    select string_agg(replace(replace(snapshot ->> name, '%', '%25'), '/', '%2F'), '/' order by place)
    from unnest(key) with ordinality k (name, place));
end
$$;

-- SQL that compares the key of a row named t with an id, by = or >, as its index does.
create function @schema@.capture_condition(c @schema@.captures, sign text, id text) returns text
language sql stable as $$
  with parts as (
    select place, format('t.%I', name) as name, format(' operator(%I.', schema) as op, quote_literal(case
      when cardinality(c.key) = 1 then id else replace(replace(split_part(id, '/', place::integer), '%2F', '/'), '%25', '%')
    end) as value
    from unnest(c.key, c.key_schemas) with ordinality k (name, schema, place))
  select case
    when count(distinct op) = 1
      then format('(%s)%s%s) (%s)', string_agg(name, ', ' order by place), min(op), sign, string_agg(value, ', ' order by place))
    when sign = '=' then string_agg(name || op || '=) ' || value, ' and ')
    else string_agg(
      case when place < cardinality(c.key) then name || op || '>=) ' || value || ' and ' else '' end
      || '(' || name || op || '>) ' || value, ' or ' order by place) || repeat(')', cardinality(c.key))
  end from parts
$$;

-- The row with this id as it is now, or null.
create function @schema@.captured_row(c @schema@.captures, id text) returns jsonb
language plpgsql strict as $$
declare
  snapshot jsonb;
begin
  execute format('select @schema@.row_snapshot(t.*, $1, $2) from %s t where %s', c.relation, @schema@.capture_condition(c, '=', id))
  into snapshot using c.excluded, @schema@.lossy_columns(c.relation);
  return case when @schema@.capture_id(c.key, snapshot) = id then snapshot end;
end
$$;

-- A tombstone keeps only the key's columns.
create function @schema@.append_captured(c @schema@.captures, id text, snapshot jsonb, gone boolean, operation text)
returns uuid
language plpgsql as $$
begin
  if gone then
    snapshot := (select jsonb_object_agg(name, snapshot -> name) from unnest(c.key) name);
  elsif pg_column_size(snapshot) > 100000 and octet_length(@schema@.snapshot_payload(snapshot)::text) > 4194304 then
    perform @schema@.refuse_event(
      format('the row %s of %s is over the limit of 4194304 bytes', to_json(left(id, 80)), c.relation),
      'Leave its large column out with "ferrybox capture add --exclude"');
  end if;
  return @schema@.append(c.type, c.key_prefix || id, @schema@.snapshot_payload(snapshot), tombstone => gone,
    metadata => @schema@.snapshot_metadata(snapshot, jsonb_build_object('legacyId', id, 'operation', operation)),
    origin => case operation when 'snapshot' then 'import' end);
end
$$;

create function @schema@.newest_event(p_key text) returns setof @schema@.events
language sql stable as $$
  select * from @schema@.events where key = p_key order by key_version desc limit 1
$$;

-- Whether a write comes from a publisher that sends its outbox too, and so has captured it already.
create function @schema@.is_captured_upstream() returns boolean
language plpgsql stable as $$
begin
  return @schema@.is_applying() and exists (select from pg_subscription_rel where srrelid = '@schema@.events'::regclass);
end
$$;

-- Under these settings a value has one text, whatever the writer's session has.
create function @schema@.capture() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set timezone = 'UTC'
set intervalstyle = 'iso_8601' set datestyle = 'ISO' set extra_float_digits = 1 set bytea_output = 'hex' as $$
declare
  c @schema@.captures := jsonb_populate_record(null::@schema@.captures, tg_argv[0]::jsonb);
  lossy constant jsonb := @schema@.lossy_columns(tg_relid);
  was jsonb;
  now jsonb;
  old_id text;
  new_id text;
  appended uuid;
begin
  c.relation := coalesce(pg_partition_root(tg_relid), tg_relid);
  if current_setting('ferrybox.bridge', true) = c.relation::oid::text
    or current_setting('session_replication_role') = 'replica' and @schema@.is_captured_upstream()
  then
    return null;
  end if;
  c := @schema@.follow_renames(c);
  was := @schema@.row_snapshot(old, c.excluded, lossy);
  now := @schema@.row_snapshot(new, c.excluded, lossy);
  if @schema@.same_snapshot(was, now) then
    return null;
  end if;
  old_id := @schema@.capture_id(c.key, was);
  new_id := @schema@.capture_id(c.key, now);

  -- If another trigger changes a row again, that is captured first. What follows must not undo it.
  if pg_trigger_depth() > 1 then
    perform set_config('ferrybox.nested_' || tg_relid, 'on', true);
  end if;
  if current_setting('ferrybox.nested_' || tg_relid, true) = 'on' then
    if @schema@.captured_row(c, old_id) is not null then
      old_id := null;
    end if;
    now := @schema@.captured_row(c, new_id);
  end if;

  if old_id <> new_id or old_id is not null and new_id is null then
    appended := @schema@.append_captured(c, old_id, was, true, lower(tg_op));
  end if;
  if now is not null then
    appended := @schema@.append_captured(c, new_id, now, false, lower(tg_op));
  end if;
  return null;
end
$$;

-- A partition has this trigger too, and finds its rows done if its parent is being emptied.
create function @schema@.capture_truncate() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set timezone = 'UTC'
set intervalstyle = 'iso_8601' set datestyle = 'ISO' set extra_float_digits = 1 set bytea_output = 'hex' as $$
declare
  c @schema@.captures := jsonb_populate_record(null::@schema@.captures, tg_argv[0]::jsonb);
  was jsonb;
  id text;
begin
  if @schema@.is_captured_upstream() then
    return null;
  end if;
  -- Not for a partition that has been detached.
  if not exists (select from pg_trigger where tgrelid = tg_relid and tgfoid = '@schema@.capture'::regproc) then
    return null;
  end if;
  c.relation := coalesce(pg_partition_root(tg_relid), tg_relid);
  c := @schema@.follow_renames(c);
  for was in execute format('select to_jsonb(k.*) from (select %s from %s) k',
    (select string_agg(quote_ident(name), ', ') from unnest(c.key) name), tg_relid::regclass)
  loop
    id := @schema@.capture_id(c.key, was);
    if not exists (select from @schema@.newest_event(c.key_prefix || id) where tombstone) then
      perform @schema@.append_captured(c, id, was, true, 'truncate');
    end if;
  end loop;
  return null;
end
$$;
