create function @schema@.refuse_event(problem text, remedy text) returns void
language plpgsql as $$
begin
  raise exception using errcode = 'FB001', message = format('Invalid event: %s. %s.', problem, remedy);
end
$$;

-- A version 7 UUID: the time prefix keeps inserts at the end of the index on id.
create function @schema@.new_event_id() returns uuid
language sql volatile
return (
  lpad(to_hex((date_part('epoch', clock_timestamp()) * 1000)::bigint), 12, '0')
  || '7' || substr(gen_random_uuid()::text, 16)
)::uuid;

-- From the events too, for a key whose row is behind.
create function @schema@.last_version(p_key text, out id bigint, out version bigint)
language plpgsql set enable_seqscan = off set enable_sort = off set jit = off as $$
begin
  select k.id, greatest(k.version, (
    select e.key_version from @schema@.events e where e.key = p_key order by e.key_version desc limit 1
  ) - (select lift from @schema@.identity))
  into id, version from @schema@.keys k where k.key = p_key;
end
$$;

-- Each update of a row makes the next one in its transaction slower. So a key's row now and then
-- stays at a version for the rest of the transaction, and a trigger brings it up to date at commit.
-- Not under logical replication, where PostgreSQL 16 and later refuse to defer a trigger.
create function @schema@.fall_behind(p_key text, p_version bigint) returns void
language plpgsql set enable_seqscan = off as $$
begin
  update @schema@.keys set behind = not @schema@.is_applying(), version = p_version
  where key = p_key and (not behind or version > p_version);
end
$$;

create function @schema@.catch_key_up() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
begin
  update @schema@.keys set behind = false, version = (@schema@.last_version(new.key)).version where key = new.key;
  return null;
end
$$;

create constraint trigger catch_up after update of behind on @schema@.keys deferrable initially deferred
for each row when (new.behind and not @schema@.is_applying()) execute function @schema@.catch_key_up();
alter table @schema@.keys enable always trigger catch_up;

-- Time and metadata are not compared: a caller that tries again stamps them afresh.
create function @schema@.check_repeat(
  p_id uuid, p_type text, p_schema_version integer, p_key text, p_payload jsonb, p_tombstone boolean
) returns void
language plpgsql set enable_seqscan = off as $$
begin
  perform from @schema@.events
  where id = p_id
    and (type, schema_version, key, payload, tombstone)
      is not distinct from (p_type, p_schema_version, p_key, p_payload, p_tombstone);
  if not found then
    raise exception using errcode = 'FB003', message = format(
      'Event id %s is taken by an event with other content. Give each event an id of its own.', p_id);
  end if;
end
$$;

-- append() for an event that cannot be cancelled.
create function @schema@.add_event(
  type text,
  key text,
  payload jsonb,
  schema_version integer default 1,
  id uuid default null,
  expected_version bigint default null,
  metadata jsonb default null,
  occurred_at timestamptz default null,
  tombstone boolean default false,
  origin text default null,
  deliver_at timestamptz default null
) returns uuid
-- Left to itself, PostgreSQL reads hundreds of destinations rather than their index, which is always
-- in memory, and plans the search of more than that anew for every event.
language plpgsql security definer set search_path = pg_catalog, pg_temp
set random_page_cost = 0.4 set plan_cache_mode = force_generic_plan as $$
#variable_conflict use_variable
declare
  payload_bytes integer := coalesce(octet_length(payload::text), 0);
  metadata_bytes integer := coalesce(octet_length(metadata::text), 0);
  new_key_id bigint;
  new_version bigint;
  new_seq bigint;
  added_in text;
begin
  if type is null or octet_length(type) not between 1 and 255 then
    perform @schema@.refuse_event('type must be 1 to 255 bytes long', 'Pass a name such as ''order.placed''');
  elsif octet_length(key) not between 1 and 1024 then
    perform @schema@.refuse_event('key must be 1 to 1024 bytes long', 'Pass a name such as ''order/42'', or NULL for no key');
  elsif payload is null and tombstone is not true then
    perform @schema@.refuse_event('payload is NULL', 'Pass a JSON value such as ''{}''');
  elsif payload_bytes > 4194304 then
    perform @schema@.refuse_event('payload is over the limit of 4194304 bytes', 'Store large content elsewhere and put its address in the event');
  -- A value this deep takes more than 200 bytes of brackets, so small events skip the search.
  elsif payload_bytes > 200 and payload @? 'strict $.**{101}' then
    perform @schema@.refuse_event('payload is nested past the limit of 100 levels', 'Flatten it');
  elsif schema_version is null or schema_version < 1 then
    perform @schema@.refuse_event('schema_version must be 1 or more', 'Leave it out for version 1');
  elsif occurred_at not between '0001-01-01 00:00Z' and '9999-12-31 23:59:59.999999Z' then
    perform @schema@.refuse_event('occurred_at is outside the years 1 to 9999', 'Leave it out for the present time');
  end if;
  -- Each condition is compiled again in every transaction that reaches it, so most appends pass these by.
  if tombstone or num_nonnulls(metadata, expected_version, origin, deliver_at) > 0 then
    if metadata_bytes > 65536 and @schema@.is_metadata_too_long(metadata) then
      perform @schema@.refuse_event('metadata is over the limit of 65536 bytes', 'Move the content to the payload');
    elsif metadata_bytes > 200 and metadata @? 'strict $.**{101}' then
      perform @schema@.refuse_event('metadata is nested past the limit of 100 levels', 'Flatten it');
    elsif jsonb_typeof(metadata) <> 'object' then
      perform @schema@.refuse_event('metadata is not a JSON object', 'Pass an object, or leave it out');
    elsif key is null and (tombstone or expected_version is not null) then
      perform @schema@.refuse_event('tombstone and expected_version need a key', 'Pass the key, or leave them out');
    elsif expected_version < 0 then
      perform @schema@.refuse_event('expected_version is negative', 'Pass 0 for a key that has no events');
    elsif octet_length(origin) not between 1 and 255 then
      perform @schema@.refuse_event('origin must be 1 to 255 bytes long', 'Pass a word such as ''import'', or leave it out');
    elsif origin = 'erasure' then
      perform @schema@.refuse_event('the origin "erasure" marks erased events', 'Choose another word');
    elsif deliver_at is not null and key is not null then
      perform @schema@.refuse_event('deliver_at would hold up the later events of its key', 'Pass NULL for the key');
    elsif deliver_at not between '0001-01-01 00:00Z' and '9999-12-31 23:59:59.999999Z' then
      perform @schema@.refuse_event('deliver_at is outside the years 1 to 9999', 'Leave it out to deliver at once');
    end if;
  end if;

  -- The key's lock comes before the seq is drawn.
  if key is not null then
    insert into @schema@.keys as k (key, version) values (key, 1)
    on conflict on constraint keys_pkey do update set version = k.version + 1 where not k.behind
    returning k.id, k.version into new_key_id, new_version;
    if not found then
      select k.id, k.version + 1 into new_key_id, new_version from @schema@.last_version(key) k;
    elsif new_version % 64 = 0 then
      -- A key that is behind is read by index. In a serializable transaction that locks whole pages,
      -- and so fails the writers of other keys, which is worse than slow updates.
      if current_setting('transaction_isolation') <> 'serializable' or new_version % 4096 = 0 then
        perform @schema@.fall_behind(key, new_version);
      end if;
    end if;
  end if;

  -- An id that is made here cannot be a repeat, and an insert costs less if it need not allow for one.
  if id is null then
    insert into @schema@.events as e (
      id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at
    ) values (
      @schema@.new_event_id(), type, schema_version, key, new_version + (select i.lift from @schema@.identity i),
      coalesce(payload, 'null'), coalesce(metadata, '{}'), tombstone is true, origin, coalesce(occurred_at, clock_timestamp()), clock_timestamp()
    )
    returning e.seq, e.id into new_seq, id;
  else
    insert into @schema@.events as e (
      id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at
    ) values (
      id, type, schema_version, key, new_version + (select i.lift from @schema@.identity i),
      coalesce(payload, 'null'), coalesce(metadata, '{}'), tombstone is true, origin, coalesce(occurred_at, clock_timestamp()), clock_timestamp()
    )
    on conflict on constraint events_id_key do nothing
    -- For the writer's receipt. Nothing else gives the id of the savepoint that this runs in.
    returning e.seq, set_config('ferrybox.added_in', e.xmin::text, true) into new_seq, added_in;

    if new_seq is null then
      perform @schema@.check_repeat(id, type, schema_version, key, coalesce(payload, 'null'), tombstone is true);
      perform @schema@.fall_behind(key, new_version - 1);
      return id;
    end if;
  end if;

  if expected_version <> new_version - 1 then
    -- After a restore the newest key_version is not the number of events, and either will do.
    perform from (
      select e.key_version from @schema@.events e where e.key = key order by e.key_version desc offset 1 limit 1) last
    where last.key_version = expected_version and exists (select from @schema@.identity i where i.lift > 0);
    if not found then
      raise exception using errcode = 'FB002', message = format(
        'Key %s is at version %s, not the expected %s. Read its state again, then retry.',
        to_json(key), new_version - 1, expected_version);
    end if;
  end if;

  if deliver_at is not null then
    insert into @schema@.schedules values (new_seq, deliver_at);
  end if;

  insert into @schema@.deliveries (destination, event_seq, key_id, lane, bytes, retry_at, due_at, history)
  select d.name, new_seq, new_key_id, @schema@.lane_of(new_key_id, new_seq), payload_bytes + metadata_bytes,
    deliver_at, deliver_at, origin in ('import', 'load') is true
  from @schema@.destinations d
  -- A destination with endpoints is seen to here, as a join or a second statement would slow every outbox that has none.
  where d.found_by && (array[type, '*'] collate "C") and case
    when not @schema@.takes(d, type, origin) then false
    when d.tenant is null then true
    else @schema@.owe_endpoints(
      @schema@.endpoints_taking(d.name, d.tenant, type, payload, metadata), new_seq, new_key_id, payload_bytes + metadata_bytes, deliver_at) end;

  if not pg_try_advisory_xact_lock_shared(@schema@.bell()) then
    perform @schema@.ring_for(new_seq);
  end if;
  return id;
end
$$;

create function @schema@.append(
  type text,
  key text,
  payload jsonb,
  schema_version integer default 1,
  id uuid default null,
  expected_version bigint default null,
  metadata jsonb default null,
  occurred_at timestamptz default null,
  tombstone boolean default false,
  origin text default null,
  deliver_at timestamptz default null,
  cancel_key text default null
) returns uuid
language plpgsql as $$
begin
  if cancel_key is null then
    return @schema@.add_event(type, key, payload, schema_version, id, expected_version, metadata, occurred_at, tombstone, origin, deliver_at);
  end if;
  return @schema@.add_cancellable(
    type, key, payload, schema_version, id, expected_version, metadata, occurred_at, tombstone, origin, deliver_at, cancel_key);
end
$$;

-- Takes a JSON array of objects whose fields are the arguments of append(). Returns their ids.
create function @schema@.append_many(events jsonb) returns setof uuid
language plpgsql security definer set search_path = pg_catalog, pg_temp set jit = off as $$
declare
  event jsonb;
  fault text;
begin
  if jsonb_typeof(events) is distinct from 'array' or events @? 'strict $[*] ? (@.type() != "object")' then
    perform @schema@.refuse_event('events is not a JSON array of objects', 'Pass one object per event');
  end if;
  select case when wanted is null then format('%s is not a field', to_json(left(field.key, 80)))
    else format('%s must be a %s', field.key, wanted) end
  into fault
  from jsonb_array_elements(events) e, jsonb_each(e - 'payload' - 'metadata') field, jsonb_extract_path_text(
    '{"type": "string", "key": "string", "schema_version": "number", "id": "string", "origin": "string",
      "expected_version": "number", "occurred_at": "string", "tombstone": "boolean", "deliver_at": "string",
      "cancel_key": "string"}', field.key) wanted
  where wanted is null or jsonb_typeof(field.value) not in (wanted, 'null')
  limit 1;
  if found then
    perform @schema@.refuse_event(fault, 'Use the names and types of the arguments of append()');
  end if;

  -- Locks the keys in one order, so that two calls cannot deadlock. "where false" locks without writing.
  insert into @schema@.keys as k (key, version)
  select distinct (e ->> 'key') collate "C", 0
  from jsonb_array_elements(events) e
  where octet_length(e ->> 'key') between 1 and 1024
  order by 1
  on conflict (key) do update set version = k.version where false;

  for event in select jsonb_array_elements(events) loop
    return next @schema@.append(
      event ->> 'type',
      event ->> 'key',
      event -> 'payload',
      coalesce((event ->> 'schema_version')::integer, 1),
      (event ->> 'id')::uuid,
      (event ->> 'expected_version')::bigint,
      nullif(event -> 'metadata', 'null'),
      (event ->> 'occurred_at')::timestamptz,
      (event ->> 'tombstone')::boolean,
      event ->> 'origin',
      (event ->> 'deliver_at')::timestamptz,
      event ->> 'cancel_key'
    );
  end loop;
end
$$;
