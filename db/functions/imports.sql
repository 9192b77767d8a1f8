create function @schema@.read_checkpoint(p_id text) returns json
language sql stable security definer set search_path = pg_catalog, pg_temp
return (select json_build_object('position', position, 'rows', rows) from @schema@.checkpoints where id = p_id);

create function @schema@.save_checkpoint(p_id text, p_position text, p_rows bigint) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  insert into @schema@.checkpoints as c values (p_id, p_position, p_rows)
  on conflict (id) do update set position = p_position, rows = p_rows, saved_at = now() where c.rows < p_rows
$$;

-- Also those of imports that were given up, as when their file was changed.
create function @schema@.clear_checkpoint(p_id text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  delete from @schema@.checkpoints where id = p_id or saved_at < now() - interval '30 days'
$$;

-- Imports come before a key's other events, so a long history need not be read.
create function @schema@.earliest_events(p_key text) returns setof @schema@.events
language sql stable as $$
  select * from @schema@.events where key = p_key order by key_version limit 100
$$;

-- Appends, with the origin 'import', the events whose keys have had none but imports of other types.
-- It does for a whole batch in a few statements what append() does for each event.
-- Returns the places of the others, from 1, and whether and where each differs from its key's import.
create function @schema@.append_first(
  p_type text, p_schema_version integer, p_keys text[], p_payloads jsonb[], p_metadata jsonb[], p_occurred_at timestamptz[]
) returns table (place integer, differs boolean, field text)
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan as $$
#variable_conflict use_column
declare
  seqs constant regclass := pg_get_serial_sequence('@schema@.events', 'seq');
  fault text;
  -- These three go by place. A key's id is null where nothing is appended.
  sizes integer[];
  key_ids bigint[];
  versions bigint[];
begin
  select array_agg(bytes order by place), min(case when key is null then 'an import needs a key' else @schema@.fault_in(row(
    place, '00000000-0000-0000-0000-000000000000', p_type, p_schema_version, key, 1, payload, coalesce(metadata, '{}'),
    false, 'import', occurred_at, occurred_at, null, bytes)) end)
  into sizes, fault
  from (
    select *, octet_length(payload::text) + coalesce(octet_length(metadata::text), 0) as bytes
    from unnest(p_keys, p_payloads, p_metadata, p_occurred_at) with ordinality e (key, payload, metadata, occurred_at, place)
    offset 0) e;
  if fault is not null then
    perform @schema@.refuse_event(fault, 'Correct the row');
  end if;

  -- As in append_many(), the keys are locked in one order before any seq is drawn.
  -- The joins are full ones because those cannot be nested loops, whatever the planner guesses of an array.
  with given as (
    select key collate "C", place, row_number() over (partition by key collate "C" order by place) = 1 as first
    from unnest(p_keys) with ordinality e (key, place)
  ), made as (
    insert into @schema@.keys as k (key, version) select key, 1 from given where first order by key
    on conflict (key) do update set version = k.version where false
    returning id, key
  )
  select array_agg(case when first then id end order by place) into key_ids from given full join made using (key);

  if array_position(key_ids, null) is not null then
    -- A statement of its own, to see what the last holder of each lock wrote. A key whose version is
    -- above the number of its events has had some pruned.
    with given as (
      select key collate "C", place, id, row_number() over (partition by key collate "C" order by place) = 1 as first
      from unnest(p_keys, key_ids) with ordinality e (key, id, place)
    ), advanced as (
      update @schema@.keys k set version = version + 1
      where key = any (array(select key from given where first and id is null)) and (
        select count(*) = k.version and count(*) = count(*) filter (where origin = 'import' and type <> p_type)
        from @schema@.earliest_events(k.key))
      returning id, key, version
    )
    select array_agg(case when first then coalesce(given.id, advanced.id) end order by place), array_agg(version order by place)
    into key_ids, versions from given full join advanced using (key);
  end if;

  with fresh as materialized (
    select nextval(seqs) as seq, *
    from unnest(p_keys, p_payloads, p_metadata, p_occurred_at, sizes, key_ids, versions)
      e (key, payload, metadata, occurred_at, bytes, key_id, version)
    where key_id is not null
  ), inserted as (
    insert into @schema@.events (
      seq, id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at)
    overriding system value
    select seq, @schema@.new_event_id(), p_type, p_schema_version, key, coalesce(version, 1) + (select lift from @schema@.identity),
      payload, coalesce(metadata, '{}'), false, 'import', occurred_at, clock_timestamp()
    from fresh
  ), takers as materialized (
    select name from @schema@.destinations d where @schema@.takes(d, p_type, 'import')
  )
  insert into @schema@.deliveries (destination, event_seq, key_id, lane, bytes, history)
  select name, seq, key_id, @schema@.lane_of(key_id, seq), bytes, true from takers, fresh;
  perform @schema@.ring();

  return query
  select e.place::integer, coalesce(had.payload <> e.payload, false),
    case when had.payload <> e.payload and jsonb_typeof(e.payload) = 'object' then (
      select min(f.key) from jsonb_each(e.payload) f where f.value is distinct from had.payload -> f.key) end
  from unnest(p_keys, p_payloads, key_ids) with ordinality e (key, payload, key_id, place)
    left join lateral (
      select payload from @schema@.earliest_events(e.key)
      where origin = 'import' and type = p_type and schema_version = p_schema_version limit 1) had on true
  where e.key_id is null;
end
$$;
