-- The passes that compare a table with its events, and append where they differ.

-- The key's columns for an id, or null if it is no id of this table.
create function @schema@.key_of(c @schema@.captures, id text) returns jsonb
language plpgsql as $$
declare
  columns jsonb;
begin
  execute (
    select format('select to_jsonb(k.*) from (select %s) k', string_agg(
      format('%L::%s as %I', @schema@.capture_id_part(c.key, id, place::integer), format_type(atttypid, atttypmod), name), ', '))
    from unnest(c.key) with ordinality k (name, place) join pg_attribute on (attrelid, attname) = (c.relation, name::name))
  into columns;
  return case when @schema@.capture_id(c.key, columns) = id then columns end;
exception when data_exception or integrity_constraint_violation then
  return null;
end
$$;

-- The same as captured_row(), for an id that may be from before the key changed.
create function @schema@.row_of_any_id(c @schema@.captures, id text) returns jsonb
language plpgsql as $$
begin
  return @schema@.captured_row(c, id);
exception when data_exception then
  if @schema@.key_of(c, id) is not null then
    raise;
  end if;
  return null;
end
$$;

-- Appends the row with this id, or its tombstone, unless the key's newest event says the same or was erased.
-- What differs is read again under the key's lock: a writer that has yet to get that appends after this.
-- Without p_pruned_rows, a row that has no event is left alone.
create function @schema@.snapshot_row(c @schema@.captures, id text, p_pruned_rows boolean) returns boolean
language plpgsql as $$
declare
  name constant text := c.key_prefix || id;
  now jsonb;
  newest @schema@.events;
  columns jsonb;
begin
  for locked in 0..1 loop
    if locked = 1 then
      perform from @schema@.keys where key = name for no key update;
    end if;
    now := @schema@.row_of_any_id(c, id);
    select * into newest from @schema@.newest_event(name);
    if now is null and newest.tombstone or newest.origin = 'erasure' or @schema@.is_snapshot_of(newest, now)
      or now is not null and newest.seq is null and not p_pruned_rows
    then
      return false;
    end if;
  end loop;
  if now is not null then
    perform @schema@.append_captured(c, id, now, false, 'snapshot');
    return true;
  end if;

  columns := @schema@.key_of(c, id);
  if columns is null then
    if newest.seq is null and c.former_key = '{}' then
      return false;
    end if;
    c.key := case when c.former_key <> '{}' and coalesce(newest.payload ?& c.former_key, true) then c.former_key else c.key end;
    columns := coalesce(newest.payload, (
      select jsonb_object_agg(k, @schema@.capture_id_part(c.key, id, place::integer)) from unnest(c.key) with ordinality u (k, place)));
  end if;
  perform @schema@.append_captured(c, id, columns, true, 'snapshot');
  insert into @schema@.capture_tombstones select k.id, k.version from @schema@.keys k where key = name
  on conflict (key_id) do update set version = excluded.version;
  return true;
end
$$;

-- A chunk of a pass over rows. It locks no row of the table.
create function @schema@.snapshot_rows(c @schema@.captures, pass @schema@.capture_passes, p_size integer, out ids text[], out appended integer)
language plpgsql as $$
declare
  -- An xmin has 32 bits. That of a frozen row can pass for a recent one, which costs only a comparison.
  is_wanted constant text := case when pg_snapshot_xmin(pg_current_snapshot())::text::numeric - pass.since::text::numeric < 1e9
    then format('age(t.xmin) between -10000000 and age(%L::xid8::xid)', pass.since) else 'true' end;
  snapshots jsonb[];
  wanted boolean[];
  chosen text[];
  unfit text;
begin
  execute format(
    'select array_agg(snapshot), array_agg(wanted) from (
       select case when %1$s then @schema@.row_snapshot(t.*, $1, $3) else jsonb_build_object(%s) end as snapshot, %1$s as wanted
       from %3$s t where %s order by %s limit $2) chunk',
    is_wanted, (select string_agg(format('%L, t.%1$I', name), ', ') from unnest(c.key) name), coalesce(pass.part, c.relation),
    case when pass.after is null then 'true' else @schema@.capture_condition(c, '>', pass.after) end,
    (select string_agg(format('t.%I', name), ', ') from unnest(c.key) name))
  into snapshots, wanted using c.excluded, p_size, @schema@.lossy_columns(c.relation);
  ids := array(select @schema@.capture_id(c.key, snapshot) from unnest(snapshots) snapshot);

  select coalesce(array_agg(r.id), '{}'), coalesce(array_agg(snapshot), '{}') into chosen, snapshots
  from unnest(ids, snapshots, wanted) r (id, snapshot, is_in)
  where is_in and case pass.kind
    when 'new' then not exists (select from @schema@.keys where key = c.key_prefix || r.id offset 0)
    else not exists (select from @schema@.newest_event(c.key_prefix || r.id) e where @schema@.is_snapshot_of(e, snapshot)) end;

  select id into unfit from unnest(chosen, snapshots) r (id, snapshot)
  where octet_length(@schema@.snapshot_payload(snapshot)::text) > 4194304 or octet_length(c.key_prefix || id) not between 1 and 1024 limit 1;
  if found then
    perform @schema@.refuse_capture(c.relation, format(
      'the row %s is over 4194304 bytes, or its key over 1024, so writes to it fail. Run "ferrybox capture add" with --exclude for its large column, or remove the capture',
      to_json(left(unfit, 80))));
  end if;

  -- A key that has no events has had no write since the triggers came, so what was read is current.
  select cardinality(chosen) - count(*) filter (where not @schema@.snapshot_row(c, chosen[place], true)) into appended
  from @schema@.append_first(c.type, 1, array(select c.key_prefix || id from unnest(chosen) id),
    array(select @schema@.snapshot_payload(snapshot) from unnest(snapshots) snapshot),
    array(
      select @schema@.snapshot_metadata(snapshot, jsonb_build_object('legacyId', id, 'operation', 'snapshot'))
      from unnest(chosen, snapshots) r (id, snapshot)),
    array_fill(clock_timestamp(), array[cardinality(chosen)]));
end
$$;

-- A chunk of a pass over keys.
create function @schema@.snapshot_keys(c @schema@.captures, pass @schema@.capture_passes, p_size integer, out ids text[], out appended integer)
language plpgsql as $$
declare
  with_pruned constant boolean := pass.kind = 'keys' and exists (select from @schema@.pruned where type = c.type and not compacted);
  k record;
begin
  ids := '{}';
  appended := 0;
  for k in
    select chunk.key, coalesce(e.type = c.type and not e.tombstone, with_pruned and not exists (
      select from @schema@.capture_tombstones t where (t.key_id, t.version) = (chunk.id, chunk.version) offset 0)) as may_have_row
    from (select * from @schema@.keys where key > c.key_prefix || coalesce(pass.after, '') order by key limit p_size) chunk
      left join lateral @schema@.newest_event(chunk.key) e on true
    where chunk.key ^@ c.key_prefix order by chunk.key
  loop
    ids := ids || substr(k.key, length(c.key_prefix) + 1);
    if k.may_have_row then
      appended := appended + @schema@.snapshot_row(c, ids[cardinality(ids)], false)::integer;
    end if;
  end loop;
end
$$;

-- Takes the next chunk of a capture's passes. With p_yields, it is done as soon as another worker is at them.
create function @schema@.snapshot_capture(
  p_relation regclass, p_size integer, p_worker uuid, p_yields boolean, out read integer, out appended integer, out done boolean)
language plpgsql security definer set search_path = pg_catalog, pg_temp set jit = off set timezone = 'UTC' set row_security = off
set intervalstyle = 'iso_8601' set datestyle = 'ISO' set extra_float_digits = 1 set bytea_output = 'hex' as $$
declare
  c @schema@.captures;
  pass @schema@.capture_passes;
  problem text;
  ids text[];
begin
  select 0, 0, true into read, appended, done;
  select * into c from unnest(array(select t from @schema@.captures t where relation = p_relation and not removed for no key update));
  if p_yields and (not found or c.worker <> p_worker and abs(extract(epoch from clock_timestamp() - c.worked_at)) < 20) then
    return;
  elsif not found or not @schema@.has_table(c) then
    perform @schema@.refuse_capture(p_relation, 'it or its capture was removed during the snapshot');
  end if;
  -- No column may be renamed between following it and reading it.
  execute format('select from only %s limit 0', p_relation);
  c := @schema@.follow_renames(c);
  problem := coalesce(@schema@.secret_obstacle(@schema@.unaccounted_columns(c, true)), @schema@.capture_obstacle(c));
  if problem is not null then
    perform @schema@.refuse_capture(p_relation, problem);
  end if;

  select * into pass from @schema@.capture_passes where relation = p_relation order by place limit 1;
  if pass.kind in ('keys', 'events') then
    select * into ids, appended from @schema@.snapshot_keys(c, pass, p_size);
  elsif found and (pass.part is null or pass.part in (select @schema@.parts_of(p_relation))) then
    select * into ids, appended from @schema@.snapshot_rows(c, pass, p_size);
    read := cardinality(ids);
  end if;

  if cardinality(ids) = p_size then
    update @schema@.capture_passes set after = ids[p_size], last_error = null where id = pass.id;
  else
    delete from @schema@.capture_passes where id = pass.id;
  end if;
  done := not exists (select from @schema@.capture_passes where relation = p_relation);
  update @schema@.captures set worker = case when not done then p_worker end, worked_at = clock_timestamp(),
    snapshot = case when done and snapshot = 'unfinished' then 'done' else snapshot end
  where relation = p_relation;
end
$$;

create function @schema@.note_pass_error(p_relation regclass, p_error text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update @schema@.capture_passes set last_error = p_error
  where id = (select id from @schema@.capture_passes where relation = p_relation order by place limit 1)
$$;
