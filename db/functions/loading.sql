-- Loading events that were exported from another outbox. They get the origin 'load', which no side
-- effect takes. One that was erased there keeps the origin 'erasure', which only stores take.

create function @schema@.takes_loaded(destination @schema@.destinations, type text, origin text) returns boolean
language sql immutable
return @schema@.takes(destination, type, 'load') and @schema@.takes_origin(destination, origin);

-- The highest key_version that a key may have had, even if that event was pruned.
create function @schema@.highest_version(p_key text) returns bigint
language plpgsql stable
set enable_seqscan = off set enable_sort = off set jit = off set plan_cache_mode = force_generic_plan as $$
begin
  return (
    select case when newest in (k.version, k.version + i.lift) then newest
      else greatest(newest, nullif(k.version, 0) + i.lift) end
    from @schema@.identity i, @schema@.keys k left join (
      select key_version as newest from @schema@.events where key = p_key order by key_version desc limit 1) e on true
    where k.key = p_key);
end
$$;

-- Why an event could not have been appended, if there is a reason.
create function @schema@.fault_in(e @schema@.loaded_event) returns text
language sql immutable
return case
  when num_nulls((e).id, (e).type, (e).schema_version, (e).payload, (e).metadata, (e).tombstone, (e).occurred_at, (e).recorded_at) > 0
    then 'a field is missing'
  when octet_length((e).type) not between 1 and 255 then 'type must be 1 to 255 bytes long'
  when octet_length((e).key) not between 1 and 1024 then 'key must be 1 to 1024 bytes long'
  when ((e).key is null) <> ((e).key_version is null) then 'key and keyVersion must both be given, or both be null'
  when (e).key_version not between 1 and 9007199254740991 then 'keyVersion must be from 1 to 9007199254740991'
  when (e).schema_version < 1 then 'schemaVersion must be 1 or more'
  when (e).key is null and (e).tombstone then 'a tombstone needs a key'
  when (e).key is not null and (e).deliver_at is not null then 'an event with deliverAt can have no key'
  when least((e).occurred_at, (e).recorded_at, (e).deliver_at) < '0001-01-01 00:00Z'
    or greatest((e).occurred_at, (e).recorded_at, (e).deliver_at) > '9999-12-31 23:59:59.999999Z'
    then 'a time is outside the years 1 to 9999'
  when jsonb_typeof((e).metadata) <> 'object' then 'metadata is not a JSON object'
  when (e).origin = 'erasure' and ((e).payload, (e).metadata, (e).tombstone) <> ('null', '{}', true)
    then 'an erased event must be a tombstone without payload and metadata'
  when (e).bytes <= 200 then null
  when (e).bytes > 4194304 and octet_length((e).payload::text) > 4194304 then 'payload is over the limit of 4194304 bytes'
  when (e).bytes > 65536 and @schema@.is_metadata_too_long((e).metadata) then 'metadata is over the limit of 65536 bytes'
  when (e).payload @? 'strict $.**{101}' or (e).metadata @? 'strict $.**{101}' then 'it is nested past the limit of 100 levels'
end;

-- Of these lines of an export, the events that are not here yet. It only reads. If one cannot be
-- loaded it raises FB007, with the place of its line as the detail.
create function @schema@.check_load(p_sources uuid[], p_lines jsonb[]) returns setof @schema@.loaded_event
language plpgsql stable set enable_seqscan = off set jit = off set plan_cache_mode = force_generic_plan as $$
declare
  line record;
  e @schema@.loaded_event;
  here @schema@.events;
  highest bigint;
  problem text;
begin
  if (select id = any (p_sources) from @schema@.identity) is not false then
    raise exception using errcode = 'FB007', message =
      'Events in the file came from this outbox, or from one that it is a copy of, so loading could bring back what was erased or pruned. Load it into an outbox that "ferrybox migrate" has newly created.';
  end if;

  for line in
    select
      row(place, (j ->> 'id')::uuid, j ->> 'type', (j -> 'schemaVersion')::integer, j ->> 'key', (j ->> 'keyVersion')::bigint,
        j -> 'payload', j -> 'metadata', (j -> 'tombstone')::boolean, case j ->> 'origin' when 'erasure' then 'erasure' else 'load' end,
        (j ->> 'occurredAt')::timestamptz, (j ->> 'recordedAt')::timestamptz, (j ->> 'deliverAt')::timestamptz,
        octet_length((j -> 'payload')::text) + octet_length((j -> 'metadata')::text))::@schema@.loaded_event as event,
      j ->> 'cancelKey' as cancel_key,
      row_number() over (partition by (j ->> 'id')::uuid order by place) > 1 as repeated,
      lag((j ->> 'keyVersion')::bigint) over (partition by (j ->> 'key') collate "C" order by place) as previous
    from unnest(p_lines) with ordinality l (j, place)
    order by place
  loop
    e := line.event;
    problem := @schema@.fault_in(e) || '. Correct the line, or the hook that wrote it';
    select * into here from @schema@.events where id = e.id;

    if problem is not null then
      null;
    elsif octet_length(line.cancel_key) > 1024 then
      problem := 'cancelKey is over the limit of 1024 bytes. Correct the line, or the hook that wrote it';
    elsif line.repeated then
      problem := format('an earlier line has the id %s too. Give each event an id of its own', e.id);
    elsif e.key_version <= line.previous then
      problem := format('version %s of key %s follows its version %s. Keep the lines in the order of the export, and let no hook give two keys one name',
        e.key_version, to_json(e.key), line.previous);
    elsif not found then
      highest := @schema@.highest_version(e.key);
      if (e.key_version <= highest) is not true then
        return next e;
        continue;
      end if;
      problem := case when exists (select from @schema@.events where key = e.key and key_version = e.key_version)
        then format('another event is version %s of key %s here', e.key_version, to_json(e.key))
        else format('version %s of key %s would land behind its version %s', e.key_version, to_json(e.key), highest)
      end || '. Load into a fresh outbox, oldest slice first, or leave the key out of the export';
    elsif (here.type, here.schema_version, here.key, here.key_version, here.occurred_at)
      is not distinct from (e.type, e.schema_version, e.key, e.key_version, e.occurred_at)
      -- What was erased here stays erased.
      and (here.origin = 'erasure' or (here.payload::text, here.metadata::text, here.tombstone) = (e.payload::text, e.metadata::text, e.tombstone))
    then
      continue;
    elsif e.origin = 'erasure' and here.key = e.key then
      problem := format('key %s has been erased at the source, but not here. Run "ferrybox erase" on it first', to_json(e.key));
    else
      problem := format('the id %s is taken here by an event with other content. Export with the same hook as before, or load into a fresh outbox', e.id);
    end if;
    raise exception using errcode = 'FB007', message = problem || '.', detail = e.place;
  end loop;
end
$$;

-- Adds what check_load() finds new, and returns the type and origin of each. It waits only briefly
-- for a key, so that a writer is not the victim of a deadlock with it: call it again after 55P03.
create function @schema@.load(p_sources uuid[], p_lines jsonb[]) returns table (type text, origin text)
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set jit = off set lock_timeout = '100ms' as $$
#variable_conflict use_column
declare
  added bigint;
begin
  -- As in append_many(), the keys are locked in one order before any seq is drawn.
  insert into @schema@.keys as k (key, version)
  select distinct (j ->> 'key') collate "C", 0 from unnest(p_lines) j where octet_length(j ->> 'key') between 1 and 1024
  order by 1
  on conflict (key) do update set version = k.version where false;

  return query
  with fresh as materialized (
    select * from @schema@.check_load(p_sources, p_lines)
  ), inserted as (
    insert into @schema@.events (
      id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at)
    select id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at
    from fresh order by place
    returning seq, id
  ), advanced as (
    -- A version up to the lift counts as one from before the restore, so the next is above both.
    insert into @schema@.keys (key, version)
    select key, max(key_version) - case when max(key_version) > lift then lift else 0 end
    from fresh, @schema@.identity where key is not null group by key, lift
    on conflict (key) do update set version = excluded.version
  ), placed as materialized (
    -- Grouped, as a join would be a nested loop where the caller has turned the others off.
    select max(seq) as seq, max(type) as type, max(origin) as origin, max(key) as key, max(deliver_at) as deliver_at, max(bytes) as bytes,
      p_lines[max(place)] ->> 'cancelKey' as cancel_key, (p_lines[max(place)] ->> 'cancelledAt')::timestamptz as cancelled_at
    from (
      select id, null::bigint as seq, type, origin, key, deliver_at, bytes, place from fresh
      union all select id, seq, null, null, null, null, null, null from inserted) halves
    group by id
  ), scheduled as (
    insert into @schema@.schedules (event_seq, deliver_at, cancel_key, cancelled_at)
    select seq, coalesce(deliver_at, cancelled_at), cancel_key, cancelled_at from placed
    where coalesce(deliver_at, cancelled_at) is not null
  ), owed as (
    insert into @schema@.deliveries (destination, event_seq, key_id, lane, history, bytes, retry_at, due_at)
    select d.name, e.seq, k.id, @schema@.lane_of(k.id, e.seq), true, e.bytes, e.deliver_at, greatest(e.deliver_at, now())
    from placed e
      left join lateral (select id from @schema@.keys where key = e.key offset 0) k on true
      join @schema@.destinations d on @schema@.takes_loaded(d, e.type, e.origin)
    where e.cancelled_at is null order by e.seq
  )
  select type, origin from placed;

  get diagnostics added = row_count;
  if added > 0 then
    perform @schema@.record_audit('load', null, added, jsonb_build_object('sources', p_sources));
  end if;
end
$$;
