SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET transaction_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA outbox;

CREATE TYPE outbox.loaded_event AS (
	place bigint,
	id uuid,
	type text,
	schema_version integer,
	key text COLLATE pg_catalog."C",
	key_version bigint,
	payload jsonb,
	metadata jsonb,
	tombstone boolean,
	origin text,
	occurred_at timestamp with time zone,
	recorded_at timestamp with time zone,
	deliver_at timestamp with time zone,
	bytes integer
);

CREATE FUNCTION outbox.add_cancellable(p_type text, p_key text, p_payload jsonb, p_schema_version integer, p_id uuid, p_expected_version bigint, p_metadata jsonb, p_occurred_at timestamp with time zone, p_tombstone boolean, p_origin text, p_deliver_at timestamp with time zone, p_cancel_key text) RETURNS uuid
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  is_repeat boolean := false;
begin
  if p_deliver_at is null then
    perform "outbox".refuse_event('cancel_key needs deliver_at', 'Pass the time until which the event can be cancelled');
  elsif octet_length(p_cancel_key) not between 1 and 1024 then
    perform "outbox".refuse_event('cancel_key must be 1 to 1024 bytes long', 'Pass a name such as ''reminder/42''');
  elsif p_id is not null then
    is_repeat := exists (select from "outbox".events where id = p_id);
  end if;
  p_id := "outbox".add_event(
    p_type, p_key, p_payload, p_schema_version, p_id, p_expected_version, p_metadata, p_occurred_at, p_tombstone, p_origin, p_deliver_at);
  if not is_repeat then
    update "outbox".schedules set cancel_key = p_cancel_key
    where event_seq = (select seq from "outbox".events where id = p_id) and cancel_key is null;
  end if;
  return p_id;
end
$$;

CREATE FUNCTION outbox.add_capture(p_relation regclass, p_type text, p_key_prefix text, p_key text[], p_excluded text[], p_snapshot boolean, p_included text[] DEFAULT '{}'::text[], p_rows_per_second double precision DEFAULT NULL::double precision) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
declare
  table_name constant text := (select relname from pg_class where oid = p_relation);
  since constant xid8 := "outbox".oldest_writer();
  before "outbox".captures;
  c "outbox".captures;
  had_table boolean;
  same_table boolean;
  goes_on boolean;
  unaccounted text[];
  causes text[];
begin
  lock table "outbox".captures in exclusive mode;
  if (select relkind in ('r', 'p') from pg_class where oid = p_relation) then
    execute format('lock table %s in share row exclusive mode', p_relation);
  end if;
  before := "outbox".earlier_capture(p_relation, p_key_prefix, table_name || '/');
  had_table := "outbox".has_table(before);
  same_table := had_table and before.relation = p_relation;
  if had_table then
    before := "outbox".follow_renames(before);
  end if;
  goes_on := coalesce(not before.removed and (had_table or coalesce(p_key_prefix = before.key_prefix, true)), false);

  c := before;
  c.relation := p_relation;
  c.excluded := coalesce(c.excluded, '{}');
  if had_table and not same_table then
    c.numbers := ("outbox".renumbered(before)).numbers;
  end if;
  unaccounted := array(select unnest("outbox".unaccounted_columns(c, same_table)) except select unnest(p_included) order by 1);
  if cardinality(unaccounted) > (select count(distinct name) from unnest(p_excluded) name where not c.numbers ? name) then
    perform "outbox".refuse_capture(p_relation, "outbox".secret_obstacle(unaccounted));
  elsif p_excluded && p_included then
    perform "outbox".refuse_capture(p_relation, 'a column cannot be given to both --exclude and --include');
  end if;
  if not goes_on then
    c.type := 'legacy.' || table_name;
    c.key_prefix := table_name || '/';
    c.snapshot := 'none';
  end if;
  c.type := coalesce(p_type, c.type);
  c.key_prefix := coalesce(p_key_prefix, c.key_prefix);
  -- A key that is no longer unique gives way to the primary key.
  c.key := case when goes_on then ("outbox".capture_key(p_relation, before.key)).names end;
  if had_table and goes_on and (c.type, c.key_prefix, coalesce(p_key, c.key)) <> (before.type, before.key_prefix, c.key) then
    perform "outbox".refuse_capture(p_relation, 'it is captured already, with another type or key. Remove that capture first');
  end if;
  c.key := coalesce(p_key, c.key, ("outbox".capture_key(p_relation, null)).names);
  c.included := array(select unnest(c.included || p_included) except select unnest(p_excluded) order by 1);
  c.excluded := c.excluded || p_excluded;

  -- Numbered afresh, the columns are followed only to their markers and to the generated ones that read them.
  c.numbers := '{}';
  c.numbered := p_relation;
  c.highest := null;
  c.excluded := array(select unnest(c.excluded) except select unnest(p_included));
  c := "outbox".follow_renames(c);
  c.excluded := array(select unnest(c.excluded) except select unnest(p_included));

  if before.relation <> p_relation and (goes_on or not had_table) then
    perform "outbox".drop_capture_triggers(array(select "outbox".parts_of(before.relation) where had_table));
    delete from "outbox".captures where relation = before.relation;
  end if;
  perform "outbox".check_capture(c, not (goes_on and same_table),
    p_excluded || array(select unnest(p_included) except select unnest(before.excluded)));
  if goes_on and same_table then
    causes := "outbox".queue_changes(before, "outbox".capture_facts(before));
  end if;
  c.former_key := coalesce(case when c.key <> before.key or not same_table or 'its key has changed' = any (causes)
    then before.key else before.former_key end, '{}');

  c := "outbox".renumbered(c);
  perform "outbox".install_capture(c, array(select "outbox".parts_of(p_relation)));
  c.facts := "outbox".capture_facts(c);
  c.since := since;
  c.names := '{}';
  c.rows_per_second := coalesce(p_rows_per_second, case when goes_on then before.rows_per_second end);
  c.snapshot := case when p_snapshot then 'unfinished' else c.snapshot end;
  perform "outbox".save_capture(c);

  if p_snapshot and (before.snapshot = 'unfinished' and causes = '{}' and c.key = before.key
      and c.excluded <@ before.excluded and c.excluded @> before.excluded) is not true
    or goes_on and (not same_table or c.key <> before.key)
  then
    perform "outbox".queue_pass(p_relation, 'keys') where (select min(key) from "outbox".keys where key >= c.key_prefix) ^@ c.key_prefix;
    perform "outbox".queue_pass(p_relation, 'rows');
  end if;
end
$$;

CREATE FUNCTION outbox.add_event(type text, key text, payload jsonb, schema_version integer DEFAULT 1, id uuid DEFAULT NULL::uuid, expected_version bigint DEFAULT NULL::bigint, metadata jsonb DEFAULT NULL::jsonb, occurred_at timestamp with time zone DEFAULT NULL::timestamp with time zone, tombstone boolean DEFAULT false, origin text DEFAULT NULL::text, deliver_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS uuid
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET random_page_cost TO '0.4'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $_$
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
    perform "outbox".refuse_event('type must be 1 to 255 bytes long', 'Pass a name such as ''order.placed''');
  elsif octet_length(key) not between 1 and 1024 then
    perform "outbox".refuse_event('key must be 1 to 1024 bytes long', 'Pass a name such as ''order/42'', or NULL for no key');
  elsif payload is null and tombstone is not true then
    perform "outbox".refuse_event('payload is NULL', 'Pass a JSON value such as ''{}''');
  elsif payload_bytes > 4194304 then
    perform "outbox".refuse_event('payload is over the limit of 4194304 bytes', 'Store large content elsewhere and put its address in the event');
  -- A value this deep takes more than 200 bytes of brackets, so small events skip the search.
  elsif payload_bytes > 200 and payload @? 'strict $.**{101}' then
    perform "outbox".refuse_event('payload is nested past the limit of 100 levels', 'Flatten it');
  elsif schema_version is null or schema_version < 1 then
    perform "outbox".refuse_event('schema_version must be 1 or more', 'Leave it out for version 1');
  elsif occurred_at not between '0001-01-01 00:00Z' and '9999-12-31 23:59:59.999999Z' then
    perform "outbox".refuse_event('occurred_at is outside the years 1 to 9999', 'Leave it out for the present time');
  end if;
  -- Each condition is compiled again in every transaction that reaches it, so most appends pass these by.
  if tombstone or num_nonnulls(metadata, expected_version, origin, deliver_at) > 0 then
    if metadata_bytes > 65536 and "outbox".is_metadata_too_long(metadata) then
      perform "outbox".refuse_event('metadata is over the limit of 65536 bytes', 'Move the content to the payload');
    elsif metadata_bytes > 200 and metadata @? 'strict $.**{101}' then
      perform "outbox".refuse_event('metadata is nested past the limit of 100 levels', 'Flatten it');
    elsif jsonb_typeof(metadata) <> 'object' then
      perform "outbox".refuse_event('metadata is not a JSON object', 'Pass an object, or leave it out');
    elsif key is null and (tombstone or expected_version is not null) then
      perform "outbox".refuse_event('tombstone and expected_version need a key', 'Pass the key, or leave them out');
    elsif expected_version < 0 then
      perform "outbox".refuse_event('expected_version is negative', 'Pass 0 for a key that has no events');
    elsif octet_length(origin) not between 1 and 255 then
      perform "outbox".refuse_event('origin must be 1 to 255 bytes long', 'Pass a word such as ''import'', or leave it out');
    elsif origin = 'erasure' then
      perform "outbox".refuse_event('the origin "erasure" marks erased events', 'Choose another word');
    elsif deliver_at is not null and key is not null then
      perform "outbox".refuse_event('deliver_at would hold up the later events of its key', 'Pass NULL for the key');
    elsif deliver_at not between '0001-01-01 00:00Z' and '9999-12-31 23:59:59.999999Z' then
      perform "outbox".refuse_event('deliver_at is outside the years 1 to 9999', 'Leave it out to deliver at once');
    end if;
  end if;

  -- The key's lock comes before the seq is drawn.
  if key is not null then
    insert into "outbox".keys as k (key, version) values (key, 1)
    on conflict on constraint keys_pkey do update set version = k.version + 1 where not k.behind
    returning k.id, k.version into new_key_id, new_version;
    if not found then
      select k.id, k.version + 1 into new_key_id, new_version from "outbox".last_version(key) k;
    elsif new_version % 64 = 0 then
      -- A key that is behind is read by index. In a serializable transaction that locks whole pages,
      -- and so fails the writers of other keys, which is worse than slow updates.
      if current_setting('transaction_isolation') <> 'serializable' or new_version % 4096 = 0 then
        perform "outbox".fall_behind(key, new_version);
      end if;
    end if;
  end if;

  -- An id that is made here cannot be a repeat, and an insert costs less if it need not allow for one.
  if id is null then
    insert into "outbox".events as e (
      id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at
    ) values (
      "outbox".new_event_id(), type, schema_version, key, new_version + (select i.lift from "outbox".identity i),
      coalesce(payload, 'null'), coalesce(metadata, '{}'), tombstone is true, origin, coalesce(occurred_at, clock_timestamp()), clock_timestamp()
    )
    returning e.seq, e.id into new_seq, id;
  else
    insert into "outbox".events as e (
      id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at
    ) values (
      id, type, schema_version, key, new_version + (select i.lift from "outbox".identity i),
      coalesce(payload, 'null'), coalesce(metadata, '{}'), tombstone is true, origin, coalesce(occurred_at, clock_timestamp()), clock_timestamp()
    )
    on conflict on constraint events_id_key do nothing
    -- For the writer's receipt. Nothing else gives the id of the savepoint that this runs in.
    returning e.seq, set_config('ferrybox.added_in', e.xmin::text, true) into new_seq, added_in;

    if new_seq is null then
      perform "outbox".check_repeat(id, type, schema_version, key, coalesce(payload, 'null'), tombstone is true);
      perform "outbox".fall_behind(key, new_version - 1);
      return id;
    end if;
  end if;

  if expected_version <> new_version - 1 then
    -- After a restore the newest key_version is not the number of events, and either will do.
    perform from (
      select e.key_version from "outbox".events e where e.key = key order by e.key_version desc offset 1 limit 1) last
    where last.key_version = expected_version and exists (select from "outbox".identity i where i.lift > 0);
    if not found then
      raise exception using errcode = 'FB002', message = format(
        'Key %s is at version %s, not the expected %s. Read its state again, then retry.',
        to_json(key), new_version - 1, expected_version);
    end if;
  end if;

  if deliver_at is not null then
    insert into "outbox".schedules values (new_seq, deliver_at);
  end if;

  insert into "outbox".deliveries (destination, event_seq, key_id, lane, bytes, retry_at, due_at, history)
  select d.name, new_seq, new_key_id, "outbox".lane_of(new_key_id, new_seq), payload_bytes + metadata_bytes,
    deliver_at, deliver_at, origin in ('import', 'load') is true
  from "outbox".destinations d
  -- A destination with endpoints is seen to here, as a join or a second statement would slow every outbox that has none.
  where d.found_by && (array[type, '*'] collate "C") and case
    when not "outbox".takes(d, type, origin) then false
    when d.tenant is null then true
    else "outbox".owe_endpoints(
      "outbox".endpoints_taking(d.name, d.tenant, type, payload, metadata), new_seq, new_key_id, payload_bytes + metadata_bytes, deliver_at) end;

  if not pg_try_advisory_xact_lock_shared("outbox".bell()) then
    perform "outbox".ring_for(new_seq);
  end if;
  return id;
end
$_$;

CREATE FUNCTION outbox.adopt_captures() RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '100ms'
    SET jit TO 'off'
    AS $$
declare
  c "outbox".captures;
begin
  foreach c in array array(select t from "outbox".captures t where facts is null and not removed and "outbox".has_table(t)) loop
    c := "outbox".follow_renames(c);
    continue when "outbox".unaccounted_columns(c, true) <> '{}';
    c := "outbox".renumbered(c);
    begin
      perform "outbox".mark_columns(c);
    exception when lock_not_available or insufficient_privilege then
      null;
    end;
    -- A partition without a TRUNCATE trigger is new, and nothing tells since when a trigger has been off.
    c.facts := "outbox".capture_facts(c);
    select jsonb_set(c.facts, '{trigger}', jsonb_object_agg(part::oid, stamp) filter (where on_truncate or part = c.relation)),
      case when every(on_rows) then "outbox".oldest_writer() end
    into c.facts, c.since from "outbox".capture_triggers(c.relation);
    perform "outbox".save_capture(c);
    -- Its events have null for these.
    perform "outbox".queue_pass(c.relation, 'events') from pg_attribute
    where attrelid = c.relation and attgenerated = 'v' and attname <> all (c.excluded);
  end loop;
end
$$;

CREATE FUNCTION outbox.allow_changes(entry bigint) RETURNS text
    LANGUAGE sql
    RETURN set_config('outbox.audit_entry'::text, COALESCE((entry)::text, ''::text), true);

CREATE FUNCTION outbox.answer_offers(p_destination text, p_seqs bigint[], p_receipts uuid[], p_answer jsonb) RETURNS SETOF uuid
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
begin
  perform "outbox".lock_offers(p_destination);
  update "outbox".offers o set held_until = null
  where o.destination = p_destination and o.event_seq = any (p_seqs) and o.receipt is null and o.former_receipt = any (p_receipts);
  return query
  with answered as (
    update "outbox".offers o set answer = p_answer, message = null
    where o.ctid = any (array(
      select f.ctid from unnest(p_seqs, p_receipts) r (seq, receipt), lateral (
        select ctid, * from "outbox".offers where destination = p_destination and event_seq = r.seq offset 0) f
      where f.receipt = r.receipt and (p_answer = '{}' or f.answer is distinct from '{}' and f.held_until > clock_timestamp())))
    returning o.receipt)
  select * from answered;
end
$$;

CREATE FUNCTION outbox.append(type text, key text, payload jsonb, schema_version integer DEFAULT 1, id uuid DEFAULT NULL::uuid, expected_version bigint DEFAULT NULL::bigint, metadata jsonb DEFAULT NULL::jsonb, occurred_at timestamp with time zone DEFAULT NULL::timestamp with time zone, tombstone boolean DEFAULT false, origin text DEFAULT NULL::text, deliver_at timestamp with time zone DEFAULT NULL::timestamp with time zone, cancel_key text DEFAULT NULL::text) RETURNS uuid
    LANGUAGE plpgsql
    AS $$
begin
  if cancel_key is null then
    return "outbox".add_event(type, key, payload, schema_version, id, expected_version, metadata, occurred_at, tombstone, origin, deliver_at);
  end if;
  return "outbox".add_cancellable(
    type, key, payload, schema_version, id, expected_version, metadata, occurred_at, tombstone, origin, deliver_at, cancel_key);
end
$$;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE outbox.captures (
    relation regclass NOT NULL,
    type text NOT NULL,
    key_prefix text NOT NULL COLLATE pg_catalog."C",
    key text[] NOT NULL,
    key_schemas text[] NOT NULL,
    excluded text[] NOT NULL,
    numbers jsonb NOT NULL,
    numbered oid NOT NULL,
    snapshot text NOT NULL,
    names text[] DEFAULT '{}'::text[] NOT NULL,
    included text[] DEFAULT '{}'::text[] NOT NULL,
    former_key text[] DEFAULT '{}'::text[] NOT NULL,
    highest integer,
    expressions oid[],
    has_virtual boolean,
    system text,
    removed boolean DEFAULT false NOT NULL,
    facts jsonb,
    since xid8,
    last_error text,
    rows_per_second double precision,
    worker uuid,
    worked_at timestamp with time zone DEFAULT now() NOT NULL,
    CONSTRAINT captures_snapshot_check CHECK ((snapshot = ANY (ARRAY['none'::text, 'unfinished'::text, 'done'::text])))
);

CREATE FUNCTION outbox.append_captured(c outbox.captures, id text, snapshot jsonb, gone boolean, operation text, bridged boolean DEFAULT false) RETURNS uuid
    LANGUAGE plpgsql
    AS $$
begin
  if gone then
    snapshot := (select jsonb_object_agg(name, snapshot -> name) from unnest(c.key) name);
  elsif pg_column_size(snapshot) > 100000 and octet_length("outbox".snapshot_payload(snapshot)::text) > 4194304 then
    perform "outbox".refuse_event(
      format('the row %s of %s is over the limit of 4194304 bytes', to_json(left(id, 80)), c.relation),
      'Leave its large column out with "ferrybox capture add --exclude"');
  end if;
  return "outbox".add_event(c.type, c.key_prefix || id, "outbox".snapshot_payload(snapshot), tombstone => gone,
    metadata => "outbox".snapshot_metadata(snapshot, jsonb_strip_nulls(
      jsonb_build_object('legacyId', id, 'operation', operation, 'bridged', nullif(bridged, false)))),
    origin => case when bridged or operation = 'snapshot' then 'import' end);
end
$$;

CREATE FUNCTION outbox.append_first(p_type text, p_schema_version integer, p_keys text[], p_payloads jsonb[], p_metadata jsonb[], p_occurred_at timestamp with time zone[]) RETURNS TABLE(place integer, differs boolean, field text)
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
#variable_conflict use_column
declare
  seqs constant regclass := pg_get_serial_sequence('"outbox".events', 'seq');
  fault text;
  -- These three go by place. A key's id is null where nothing is appended.
  sizes integer[];
  key_ids bigint[];
  versions bigint[];
begin
  select array_agg(bytes order by place), min(case when key is null then 'an import needs a key' else "outbox".fault_in(row(
    place, '00000000-0000-0000-0000-000000000000', p_type, p_schema_version, key, 1, payload, coalesce(metadata, '{}'),
    false, 'import', occurred_at, occurred_at, null, bytes)) end)
  into sizes, fault
  from (
    select *, octet_length(payload::text) + coalesce(octet_length(metadata::text), 0) as bytes
    from unnest(p_keys, p_payloads, p_metadata, p_occurred_at) with ordinality e (key, payload, metadata, occurred_at, place)
    offset 0) e;
  if fault is not null then
    perform "outbox".refuse_event(fault, 'Correct the row');
  end if;

  -- As in append_many(), the keys are locked in one order before any seq is drawn.
  -- The joins are full ones because those cannot be nested loops, whatever the planner guesses of an array.
  with given as (
    select key collate "C", place, row_number() over (partition by key collate "C" order by place) = 1 as first
    from unnest(p_keys) with ordinality e (key, place)
  ), made as (
    insert into "outbox".keys as k (key, version) select key, 1 from given where first order by key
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
      update "outbox".keys k set version = version + 1
      where key = any (array(select key from given where first and id is null)) and (
        select count(*) = k.version and count(*) = count(*) filter (where origin = 'import' and type <> p_type)
        from "outbox".earliest_events(k.key))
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
    insert into "outbox".events (
      seq, id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at)
    overriding system value
    select seq, "outbox".new_event_id(), p_type, p_schema_version, key, coalesce(version, 1) + (select lift from "outbox".identity),
      payload, coalesce(metadata, '{}'), false, 'import', occurred_at, clock_timestamp()
    from fresh
  ), takers as materialized (
    select name from "outbox".destinations d where "outbox".takes(d, p_type, 'import')
  )
  insert into "outbox".deliveries (destination, event_seq, key_id, lane, bytes, history)
  select name, seq, key_id, "outbox".lane_of(key_id, seq), bytes, true from takers, fresh;
  perform "outbox".ring();

  return query
  select e.place::integer, coalesce(had.payload <> e.payload, false),
    case when had.payload <> e.payload and jsonb_typeof(e.payload) = 'object' then (
      select min(f.key) from jsonb_each(e.payload) f where f.value is distinct from had.payload -> f.key) end
  from unnest(p_keys, p_payloads, key_ids) with ordinality e (key, payload, key_id, place)
    left join lateral (
      select payload from "outbox".earliest_events(e.key)
      where origin = 'import' and type = p_type and schema_version = p_schema_version limit 1) had on true
  where e.key_id is null;
end
$$;

CREATE FUNCTION outbox.append_many(events jsonb) RETURNS SETOF uuid
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $_$
declare
  event jsonb;
  fault text;
begin
  if jsonb_typeof(events) is distinct from 'array' or events @? 'strict $[*] ? (@.type() != "object")' then
    perform "outbox".refuse_event('events is not a JSON array of objects', 'Pass one object per event');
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
    perform "outbox".refuse_event(fault, 'Use the names and types of the arguments of append()');
  end if;

  -- Locks the keys in one order, so that two calls cannot deadlock. "where false" locks without writing.
  insert into "outbox".keys as k (key, version)
  select distinct (e ->> 'key') collate "C", 0
  from jsonb_array_elements(events) e
  where octet_length(e ->> 'key') between 1 and 1024
  order by 1
  on conflict (key) do update set version = k.version where false;

  for event in select jsonb_array_elements(events) loop
    return next "outbox".append(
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
$_$;

CREATE FUNCTION outbox.audited_operation() RETURNS uuid
    LANGUAGE sql
    RETURN COALESCE((NULLIF(current_setting('outbox.operation'::text, true), ''::text))::uuid, gen_random_uuid());

CREATE FUNCTION outbox.awaits_history(p_destination text, p_key text, p_version bigint, p_after_seq bigint) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
declare
  backfill "outbox".backfills;
  earlier record;
  looked integer;
begin
  for backfill in select * from "outbox".backfills where destination = p_destination loop
    looked := 0;
    for earlier in
      select seq, type from "outbox".events where key = p_key and key_version < p_version order by key_version desc
    loop
      exit when earlier.seq <= greatest(backfill.done_seq, p_after_seq);
      looked := looked + 1;
      if looked = 250 then
        return true;
      end if;
      continue when earlier.seq > backfill.last_seq;
      if earlier.type like any ("outbox".like_patterns(backfill.types))
        and not earlier.type like any ("outbox".like_patterns(backfill.except_types)) then
        return true;
      end if;
    end loop;
  end loop;
  return false;
end
$$;

CREATE FUNCTION outbox.become_separate() RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  perform "outbox".lock_history();
  perform "outbox".begin_term('separation', null);
  update "outbox".identity set parent = id, id = gen_random_uuid() where only_row;
  delete from "outbox".backfills where destination in (select name from "outbox".destinations where side_effect);
  update "outbox".deliveries set processed = true
  where not processed and "outbox".owner_of(destination) in (select name from "outbox".destinations where side_effect);
  -- The customers are the original's too.
  update "outbox".endpoints set disabled_at = now(), disabled_reason = 'copied' where disabled_at is null;
  update "outbox".deliveries set inherited = true
  where not processed and destination in (select name from "outbox".destinations where keeps is null);
end
$$;

CREATE FUNCTION outbox.begin_live() RETURNS json
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  recent constant bigint[] := array(select seq from "outbox".events order by seq desc limit 10000);
  newest constant bigint := coalesce(recent[1], 0);
  edge constant bigint := coalesce(recent[10000], 0);
  oldest constant xid := pg_snapshot_xmin(pg_current_snapshot())::xid;
begin
  return json_build_object(
    'seq', newest, 'id', (select id from "outbox".events where seq = newest),
    'gaps', array(
      select json_build_array(before + 1, seq - 1)
      from (select seq, lag(seq, 1, edge) over (order by seq) as before from unnest(recent) seq) pairs where seq > before + 1),
    -- A transaction that is younger than hundreds of those after the edge did not append before it.
    'blind', edge > 0 and age(oldest) > 0 and (
      select count(distinct age(e.xmin)) < 500 or min(age(e.xmin)) < age(oldest)
      from "outbox".events e where e.seq between edge and recent[5000]));
end
$$;

CREATE FUNCTION outbox.begin_retiring(p_destination text, p_successor text) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  perform "outbox".lock_history();
  if p_successor is not null then
    -- The refill would pass over the deliveries that had moved.
    if exists (select from "outbox".stores where destination = p_destination and reset_seq is not null) then
      raise exception using errcode = 'FB006', message = format('"%s" is being rebuilt or refilled. Let a relay finish that first.', p_destination);
    end if;
    insert into "outbox".destinations (
      name, types, start_from, side_effect, imports, keeps, created_at, paused_at, stopped_at, dropped_types, former_names,
      chooses, dropped_choices, reconsiders, revision, tenant)
    select p_successor, types, start_from, side_effect, imports, keeps, created_at, paused_at, stopped_at, dropped_types,
      former_names || name, chooses, dropped_choices, reconsiders, revision, tenant
    from "outbox".destinations where name = p_destination and not leaving;
    if not found then
      return;
    end if;
    insert into "outbox".lanes (destination, lane)
    select p_successor, lane from "outbox".lanes where destination = p_destination;
    update "outbox".backfills set destination = p_successor where destination = p_destination;
    insert into "outbox".rules select p_successor, id, definition, '{}', retired from "outbox".rules where destination = p_destination;
  end if;
  delete from "outbox".backfills where destination = p_destination;
  update "outbox".destinations set leaving = true, successor = p_successor, types = '{}'
  where name = p_destination and not leaving;
  update "outbox".endpoints set destination = p_successor where destination = p_destination and p_successor is not null;
end
$$;

CREATE FUNCTION outbox.begin_scheduled(p_term bigint, p_seqs bigint[]) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
begin
  if not "outbox".is_term(p_term) then
    return '{}';
  end if;
  -- If a crash took this back, a later cancel would be told that it had won.
  perform set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off';
  update "outbox".schedules set begun = true where event_seq = any (array(
    select event_seq from "outbox".schedules where event_seq = any (p_seqs) and not begun and cancelled_at is null
    for no key update skip locked));
  perform "outbox".cancel_deliveries(array(
    select event_seq from "outbox".schedules where event_seq = any (p_seqs) and cancelled_at is not null));
  return array(select event_seq from "outbox".schedules where event_seq = any (p_seqs) and begun);
end
$$;

CREATE FUNCTION outbox.begin_term(p_cause text, p_above bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
  first_since_start constant bigint := (select r.since from "outbox".running r join "outbox".current_term() t on t.id = r.term);
  last "outbox".terms;
  new_id bigint;
begin
  if "outbox".has_moved() then
    perform "outbox".catch_sequences_up();
  end if;
  select * into last from "outbox".terms order by id desc limit 1;
  new_id := greatest(last.id + 1, p_above + 1, extract(epoch from clock_timestamp()) * 1000);
  if p_above is not null then
    last.epoch := new_id;
    last.after_seq := (select max(seq) from "outbox".events);
  end if;
  -- A copy must not repeat its original's re-drives, nor a repair remove what the source has just lost.
  update "outbox".operations set state = 'cancelled', ended_at = now(),
    outcome = '{"error": {"detail": "The operation was cancelled because the source failed over, or was restored or copied. See ferrybox status before you repeat it."}}'
  where state = 'running' and (p_cause = 'separation' or p_above is not null and kind = 'verify' and request::text like '%"repair":true%');
  insert into "outbox".terms
  select new_id, coalesce(last.epoch, 0), coalesce(last.after_seq, 0), p_cause, "outbox".place(), system, timeline
  from "outbox".server();
  update "outbox".terms set written_by = xmin where id = new_id;
  delete from "outbox".running where true;
  insert into "outbox".running values (new_id, coalesce(first_since_start, new_id), pg_postmaster_start_time());
end
$$;

CREATE FUNCTION outbox.bell() RETURNS bigint
    LANGUAGE sql IMMUTABLE
    RETURN hashtextextended('ferrybox bell "outbox"'::text, (0)::bigint);

CREATE FUNCTION outbox.bell_channel() RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN ('ferrybox_'::text || to_hex(outbox.bell()));

CREATE FUNCTION outbox.book_call(p_destination text, p_milliseconds double precision, p_period_ms double precision, OUT booked boolean, OUT wait_ms double precision) RETURNS record
    LANGUAGE plpgsql
    SET lock_timeout TO '4s'
    AS $$
declare
  ahead_ms constant float8 := 250;
begin
  perform set_config('synchronous_commit', 'off', true);
  insert into "outbox".rate_limits values (p_destination, clock_timestamp()) on conflict do nothing;
  -- No call books more than a period, unless it was under a stricter limit than today's.
  update "outbox".rate_limits set next_at = clock_timestamp()
  where destination = p_destination
    and next_at > clock_timestamp() + (p_period_ms + 2 * ahead_ms) * interval '1 millisecond';
  select greatest(0, date_part('epoch', next_at - clock_timestamp()) * 1000) into wait_ms
  from "outbox".rate_limits where destination = p_destination for update;

  booked := wait_ms <= ahead_ms;
  if booked then
    update "outbox".rate_limits
    set next_at = greatest(next_at, clock_timestamp()) + p_milliseconds * interval '1 millisecond'
    where destination = p_destination;
  else
    wait_ms := wait_ms - ahead_ms * random();
  end if;
end
$$;

CREATE FUNCTION outbox.busy_endpoints(p_destination text) RETURNS SETOF text
    LANGUAGE sql STABLE
    AS $$
  with recursive owed (name) as (
    select (p_destination || '/') collate "C"
    union all
    select next.* from owed, lateral (
      select d.destination from "outbox".deliveries d
      where d.destination > owed.name and d.destination < p_destination || '/~' and not d.processed
      order by d.destination, d.key_id limit 1) next
  ), holding (name) as (
    select (p_destination || '/') collate "C"
    union all
    select next.* from holding, lateral (
      select d.destination from "outbox".deliveries d
      where d.destination > holding.name and d.destination < p_destination || '/~' and d.holding and (d.processed or d.failed_at is not null)
      order by d.destination, d.processed limit 1) next
  )
  select name from (table owed union table holding) found where name <> p_destination || '/'
$$;

CREATE FUNCTION outbox.cancel(cancel_key text) RETURNS integer
    LANGUAGE plpgsql STRICT SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  -- In one order, so that two calls cannot deadlock.
  seqs constant bigint[] := array(
    select s.event_seq from "outbox".schedules s
    where s.cancel_key = cancel.cancel_key and not s.begun and s.cancelled_at is null
    order by s.event_seq + 0 for no key update);
begin
  update "outbox".schedules set cancelled_at = clock_timestamp() where event_seq = any (seqs);
  perform "outbox".cancel_deliveries(seqs);
  return cardinality(seqs);
end
$$;

CREATE FUNCTION outbox.cancel_deliveries(p_seqs bigint[]) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
begin
  update "outbox".deliveries d set
    processed = true, skipped_at = null, failed_at = null, retry_at = null, last_error = null, outage = false,
    cancelled_at = (select s.cancelled_at from "outbox".schedules s where s.event_seq = d.event_seq)
  where d.ctid = any (array(
    select ctid from "outbox".deliveries where event_seq = any (p_seqs) and cancelled_at is null for no key update skip locked));
end
$$;

CREATE FUNCTION outbox.capture() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET "TimeZone" TO 'UTC'
    SET "IntervalStyle" TO 'iso_8601'
    SET "DateStyle" TO 'ISO'
    SET extra_float_digits TO '1'
    SET bytea_output TO 'hex'
    AS $$
declare
  c "outbox".captures := jsonb_populate_record(null::"outbox".captures, tg_argv[0]::jsonb);
  lossy constant jsonb := "outbox".lossy_columns(tg_relid);
  virtual boolean := false;
  bridged boolean := false;
  was jsonb;
  now jsonb;
  old_id text;
  new_id text;
  appended uuid;
begin
  c.relation := coalesce(pg_partition_root(tg_relid), tg_relid);
  if c.relation <> tg_relid then
    if c.relation <> c.numbered then
      c.relation := "outbox".captured_ancestor(tg_relid);
    end if;
    if current_setting('ferrybox.noted_' || '"outbox"'::regnamespace::oid || '_' || tg_relid, true) is distinct from 'on' then
      perform "outbox".note_partition(c.relation, tg_relid);
    end if;
  end if;
  if current_setting('session_replication_role') = 'replica' and "outbox".is_captured_upstream() then
    return null;
  elsif current_setting('ferrybox.bridge', true) = c.relation::oid::text then
    -- The bridge names the row that it writes. Any other has been changed by a cascade or a trigger.
    bridged := "outbox".row_snapshot(case tg_op when 'DELETE' then old else new end, '{}', lossy)
      @> coalesce(nullif(current_setting('ferrybox.bridge_row', true), ''), '{}')::jsonb;
  end if;

  c := "outbox".follow_renames(c, tg_relid);
  if c.highest is null then
    c.excluded := c.excluded || "outbox".suspect_columns(c);
  end if;
  was := "outbox".row_snapshot(old, c.excluded, lossy);
  now := "outbox".row_snapshot(new, c.excluded, lossy);
  old_id := "outbox".capture_id(c.key, was);
  new_id := "outbox".capture_id(c.key, now);
  if now is not null and new_id is null or was is not null and old_id is null and now is null then
    perform "outbox".refuse_keyless_write(c, coalesce(now, was));
  end if;
  if c.highest is null or c.has_virtual then
    virtual := "outbox".lacks_virtual_values(tg_relid, now);
  end if;
  if "outbox".same_snapshot(was, now) then
    if not virtual or coalesce(c.included, '{}') = '{}' then
      return null;
    end if;
    -- A virtual column that was let in can change with an excluded one.
    if exists (select from "outbox".newest_event(c.key_prefix || new_id) e where "outbox".is_snapshot_of(e, "outbox".captured_row(c, new_id))) then
      return null;
    end if;
  end if;

  -- If another trigger changes a row again, that is captured first. What follows must not undo it.
  if pg_trigger_depth() > 1 then
    perform set_config('ferrybox.nested_' || tg_relid, 'on', true);
  end if;
  if current_setting('ferrybox.nested_' || tg_relid, true) = 'on' then
    if "outbox".captured_row(c, old_id) is not null then
      old_id := null;
    end if;
    now := "outbox".captured_row(c, new_id);
  elsif virtual then
    now := "outbox".captured_row(c, new_id);
  end if;

  if (c.highest is null or c.expressions is not null and c.relation <> tg_relid)
    and c.excluded <> '{}' and current_setting('transaction_isolation') not like 'read %'
  then
    perform "outbox".refuse_unseen_columns(tg_relid, now);
  end if;
  if old_id <> new_id or old_id is not null and new_id is null then
    appended := "outbox".append_captured(c, old_id, was, true, lower(tg_op), bridged);
  end if;
  if now is not null then
    appended := "outbox".append_captured(c, new_id, now, false, lower(tg_op), bridged);
  end if;
  return null;
end
$$;

CREATE FUNCTION outbox.capture_changes(c outbox.captures, p_facts jsonb) RETURNS TABLE(kind text, part regclass, recent boolean, cause text)
    LANGUAGE plpgsql STABLE
    SET jit TO 'off'
    AS $$
declare
  copied constant boolean := not "outbox".is_as_numbered(c);
  rewritten constant boolean := exists (
    select from jsonb_each(p_facts -> 'file') f where f.value <> c.facts -> 'file' -> f.key);
  changed text[];
  altered text[];
  p record;
begin
  if c.facts is null then
    return;
  end if;
  changed := array(
    select name from "outbox".changed_facts('column', c.facts, p_facts)
    where case when was is not null then name <> all (c.excluded)
      else copied or rewritten or p_facts -> 'filled' ? jsonb_build_array(name, '')::text end
    union select name from "outbox".changed_facts('label', c.facts, p_facts) where now is null and name <> all (c.excluded)
    union select name from "outbox".changed_facts('identity', c.facts, p_facts) where was <> now and not copied
    order by 1);
  altered := array(select name from "outbox".changed_facts('stamp', c.facts, p_facts) where was <> now and not copied order by 1);

  if changed && c.key or rewritten and altered && c.key then
    return query values ('keys', null::regclass, false, 'its key has changed'), ('rows', null, false, 'its key has changed');
  elsif changed <> '{}' then
    return query values ('rows', null::regclass, false, format('its column %s has changed', to_json(changed[1])));
  elsif altered <> '{}' then
    return query select 'events', null::regclass, false, null where altered && (c.key || ''::text);
    return query select 'rows', null::regclass, true, case when rewritten then 'ALTER TABLE has rewritten it' end where altered <> '{""}';
  end if;

  if copied then
    return query select 'events', null::regclass, false, null union all select 'new', null, false, null where c.snapshot = 'done';
  end if;
  for p in
    select t.*, c.facts -> 'trigger' ->> t.part::oid::text as was, relkind, relfilenode, relpersistence
    from "outbox".capture_triggers(c.relation) t join pg_class on oid = t.part
  loop
    if p.was is null and not (copied and (p.on_truncate or p.part = c.relation)) then
      return query select 'keys', null::regclass, false, 'a partition is new'
      where p.relfilenode <> p.part::oid and exists (select from "outbox".capture_sightings s where s.part = p.part);
      return query select 'rows', p.part, false, 'a partition is new' where p.relkind = 'r';
    elsif not (p.on_rows and p.on_truncate) or not copied and p.was <> p_facts -> 'trigger' ->> p.part::oid::text then
      return query select k, null::regclass, not copied and k = 'rows',
        case when p.on_rows and p.on_truncate then 'a trigger has been off' else 'a trigger is off or gone' end
      from unnest('{keys, rows}'::text[]) k;
    end if;
    -- A crash empties an unlogged table, and SET LOGGED gives it another file.
    if not copied and c.facts -> 'term' <> p_facts -> 'term' and (p.relpersistence = 'u' or rewritten) then
      return query values ('keys', null::regclass, false, case p.relpersistence when 'u' then 'it is unlogged, and the server has restarted' end);
    end if;
  end loop;

  return query select 'keys', null::regclass, false, 'a partition has been detached or dropped'
  where not copied and exists (select from jsonb_object_keys(c.facts -> 'trigger') had where not p_facts -> 'trigger' ? had)
    or exists (select from "outbox".capture_sightings s where s.relation = c.relation and not p_facts -> 'trigger' ? s.part::oid::text);
end
$$;

CREATE FUNCTION outbox.capture_condition(c outbox.captures, sign text, id text) RETURNS text
    LANGUAGE sql STABLE
    AS $$
  with parts as (
    select place, format('t.%I', name) as name, format(' operator(%I.', schema) as op,
      quote_literal("outbox".capture_id_part(c.key, id, place::integer)) as value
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

CREATE FUNCTION outbox.capture_facts(c outbox.captures) RETURNS jsonb
    LANGUAGE sql STABLE
    SET jit TO 'off'
    AS $$
  with recursive columns as (
    select attname::text as name, attnum, atttypid, attcollation, xmin::text as stamp from pg_attribute
    where attrelid = c.relation and attnum > 0 and not attisdropped and attname <> all (c.excluded)
  ), computed as (
    -- A partition has its own value for the rows from before a column, and can have its own expression.
    select a.* from "outbox".parts_of(c.relation) part, lateral (
      select attname::text as name, part::oid::text as part, attgenerated, atthasmissing, xmin::text as stamp,
        (select oid::text from pg_attrdef where (adrelid, adnum) = (attrelid, attnum)) as expression
      from pg_attribute where attrelid = part and attnum > 0 and not attisdropped and attname <> all (c.excluded)
        and (attgenerated <> '' or atthasmissing) offset 0) a
  ), types (name, path, type, stamp) as (
    select name, '' collate "C", atttypid, stamp from columns
    union all
    select name, path || step, next.type, next.stamp
    from types, lateral (select * from pg_type where oid = type offset 0) t, lateral (
      select '', typbasetype, null where typtype = 'd'
      union all select '[]', typelem, null where typsubscript = 'array_subscript_handler'::regproc
      union all select '()', rngsubtype, null from pg_range where typtype in ('r', 'm') and t.oid in (rngtypid, rngmultitypid)
      union all select '.' || attname, atttypid, xmin::text from pg_attribute where attrelid = typrelid and attnum > 0 and not attisdropped
    ) next (step, type, stamp)
  ), labels as (
    select name, path || ' ' || enumlabel as label, e.oid, e.xmin from types join pg_enum e on enumtypid = type
  ), facts (kind, name, about, value) as (
    select 'column', name, '', coalesce(string_agg(path || ' ' || replace(typname, 'varchar', 'text'), ', ' order by path), '')
    from types left join lateral (
      select typname from pg_type where oid = type and typtype = 'b' and typsubscript <> 'array_subscript_handler'::regproc) t on true
    group by name
    union all select 'label', name, label, '' from labels
    union all select 'identity', name, label, oid::text from labels
    union all select 'stamp', name, label, xmin::text from labels
    union all select 'identity', name, '', concat_ws(' ', attnum, case when name = any (c.key) then attcollation end) from columns
    union all select 'identity', name, part, expression from computed where attgenerated = 'v'
    union all select 'stamp', name, part, stamp from computed where attgenerated = 's'
    union all select 'stamp', name, '', string_agg(stamp, ' ' order by path, stamp) from types group by name
    union all select 'filled', name, '', '' from computed where atthasmissing or attgenerated = 'v'
    -- For a column that came and went between two looks.
    union all select 'stamp', '', '', count(*)::text from pg_attribute where attrelid = c.relation and attisdropped
  )
  select coalesce((
    select jsonb_object_agg(kind, entries) from (
      select kind, jsonb_object_agg(jsonb_build_array(name, about)::text, value) as entries from facts group by kind) kinds), '{}')
    || jsonb_build_object(
      'trigger', jsonb_object_agg(part::oid, stamp), 'file', jsonb_object_agg(part::oid, (select relfilenode from pg_class where oid = part)),
      'name', "outbox".full_name(c.relation), 'term', (select max(id) from "outbox".terms),
      'markers', array(select name from "outbox".column_markers(c.relation) order by name))
  from "outbox".capture_triggers(c.relation)
$$;

CREATE FUNCTION outbox.capture_id(key text[], snapshot jsonb) RETURNS text
    LANGUAGE plpgsql IMMUTABLE STRICT
    AS $$
begin
  if cardinality(key) = 1 then
    return snapshot ->> key[1];
  end if;
  return (
    select string_agg(replace(replace(snapshot ->> name, '%', '%25'), '/', '%2F'), '/' order by place)
    from unnest(key) with ordinality k (name, place) having every(snapshot ->> name is not null));
end
$$;

CREATE FUNCTION outbox.capture_id_part(key text[], id text, place integer) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN (cardinality(key) = 1) THEN id ELSE replace(replace(split_part(id, '/'::text, place), '%2F'::text, '/'::text), '%25'::text, '%'::text) END;

CREATE FUNCTION outbox.capture_impasse(c outbox.captures) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
declare
  had_table constant boolean := "outbox".has_table(c);
  successor constant regclass := "outbox".capture_successor(c);
  obstacle text;
begin
  if had_table then
    c := "outbox".follow_renames(c);
  elsif successor is null then
    return 'has been dropped. Put a table of that name back, or run "ferrybox capture remove"';
  end if;

  if successor is not null then
    if had_table and exists (
      select from pg_attribute where attrelid = c.relation and attnum > 0 and not attisdropped
        and "outbox".column_number(successor, attname) is null)
    then
      return format('was called %s, which is now a table with other columns. Run "ferrybox capture add" on the one to capture', successor);
    end if;
    c.numbers := case when had_table then ("outbox".renumbered(c)).numbers else c.numbers end;
    c.relation := successor;
  end if;
  obstacle := "outbox".secret_obstacle("outbox".unaccounted_columns(c, successor is null));
  if obstacle is null and ("outbox".capture_key(c.relation, c.key)).names is null and ("outbox".capture_key(c.relation, null)).names is not null then
    return 'has another primary key. Run "ferrybox capture add", which ends the old keys with tombstones and appends the rows under new ones';
  end if;
  return 'cannot be captured: ' || coalesce(obstacle, "outbox".capture_obstacle(c)) || '. Then run "ferrybox capture add"';
end
$$;

CREATE FUNCTION outbox.capture_key(p_relation regclass, p_key text[], OUT names text[], OUT schemas text[]) RETURNS record
    LANGUAGE sql STABLE
    AS $$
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

CREATE FUNCTION outbox.capture_obstacle(c outbox.captures) RETURNS text
    LANGUAGE sql STABLE
    RETURN CASE WHEN (EXISTS (SELECT FROM (pg_inherits JOIN pg_class t ON ((t.oid = pg_inherits.inhrelid))) WHERE ((pg_inherits.inhparent = ((capture_obstacle.c).relation)::oid) AND (NOT t.relispartition)))) THEN 'other tables inherit from it, and their writes would be missed. Detach them with NO INHERIT'::text WHEN (((c).key IS NULL) OR ((outbox.capture_key((c).relation, (c).key)).names IS NULL)) THEN 'it needs a primary key that is not deferrable. Or name, with --key, the NOT NULL columns of a unique index'::text WHEN ((c).key && (c).excluded) THEN 'a column of its key cannot be left out'::text ELSE NULL::text END;

CREATE FUNCTION outbox.capture_problem(c outbox.captures) RETURNS text
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
declare
  problem text := "outbox".capture_impasse(c);
  successor constant regclass := "outbox".capture_successor(c);
  cause text := 'another table has taken its name';
  pass "outbox".capture_passes;
begin
  if problem is null and successor is null then
    c := "outbox".follow_renames(c);
    select min(changes.cause) into cause from "outbox".capture_changes(c, "outbox".capture_facts(c)) changes;
    if cause is null and exists (select from "outbox".capture_triggers(c.relation) where not (on_rows and on_truncate)) then
      cause := 'a trigger is off or gone';
    end if;
    select * into pass from "outbox".capture_passes where relation = c.relation order by place limit 1;
  end if;

  if problem is null and (cause is not null or pass.id is not null) then
    problem := coalesce(
      'cannot be caught up: ' || "outbox".reading_obstacle(coalesce(successor, c.relation)),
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

CREATE FUNCTION outbox.capture_settings(c outbox.captures) RETURNS jsonb
    LANGUAGE sql STABLE
    RETURN jsonb_strip_nulls(jsonb_build_object('type', (c).type, 'key_prefix', (c).key_prefix, 'key', (c).key, 'key_schemas', (c).key_schemas, 'excluded', (c).excluded, 'included', (c).included, 'numbers', (c).numbers, 'numbered', (c).numbered, 'system', (c).system, 'highest', (c).highest, 'expressions', (c).expressions, 'has_virtual', NULLIF((c).has_virtual, false)));

CREATE FUNCTION outbox.capture_successor(c outbox.captures) RETURNS regclass
    LANGUAGE sql STABLE
    AS $$
  select t.oid::regclass from unnest(c.names) with ordinality had (name, place)
    join pg_class t on relname = (parse_ident(name))[2]::name
    join pg_namespace n on n.oid = relnamespace and nspname = (parse_ident(name))[1]::name
  where relkind in ('r', 'p') and not relispartition and t.oid <> c.relation
    and not exists (select from "outbox".captures where relation = t.oid and not removed)
  order by place desc limit 1
$$;

CREATE FUNCTION outbox.capture_triggers(p_relation regclass) RETURNS TABLE(part regclass, on_rows boolean, on_truncate boolean, stamp text)
    LANGUAGE sql STABLE
    AS $$
  select part, t.* from "outbox".parts_of(p_relation) part, lateral (
    select count(*) filter (where tgenabled = 'A' and tgtype = 29 and tgqual is null and cardinality(tgattr::smallint[]) = 0) > 0,
      count(*) filter (where tgenabled = 'A' and tgtype = 34 and tgqual is null) > 0,
      coalesce(string_agg(oid || '/' || xmin, ' ' order by oid), '')
    from pg_trigger where tgrelid = part and tgfoid in ('"outbox".capture'::regproc, '"outbox".capture_truncate'::regproc)) t
$$;

CREATE FUNCTION outbox.capture_truncate() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET "TimeZone" TO 'UTC'
    SET row_security TO 'off'
    SET "IntervalStyle" TO 'iso_8601'
    SET "DateStyle" TO 'ISO'
    SET extra_float_digits TO '1'
    SET bytea_output TO 'hex'
    AS $$
declare
  settings constant jsonb := "outbox".installed_settings(tg_relid);
  c "outbox".captures := jsonb_populate_record(null::"outbox".captures, settings);
  was jsonb;
  id text;
begin
  -- A partition that has been detached has no row trigger. A snapshot from before the capture sees neither trigger.
  if settings is null and exists (select from pg_trigger where (tgrelid, tgname) = (tg_relid, tg_name)) or "outbox".is_captured_upstream()
    or not exists (select from "outbox".parts_of(tg_relid) part where pg_relation_size(part) > 0)
  then
    return null;
  end if;
  c.relation := "outbox".captured_ancestor(tg_relid);
  if current_setting('transaction_isolation') not like 'read %' then
    if not "outbox".is_applying() then
      raise exception using errcode = 'FB001', message = format(
        '%s is captured, and in %s a TRUNCATE could remove rows that get no tombstones. Run it in read committed, or use DELETE.',
        tg_relid::regclass, current_setting('transaction_isolation'));
    end if;
    -- To fail would stop the replication.
    perform "outbox".queue_pass(relation, 'keys') from "outbox".captures where relation = c.relation;
    if settings is null then
      return null;
    end if;
  end if;
  if row_security_active(tg_relid) then
    raise exception using errcode = 'FB001', message = format(
      '%s is captured, and row security hides rows that a TRUNCATE has to leave tombstones for. Give %I BYPASSRLS, or use DELETE.',
      tg_relid::regclass, current_user);
  end if;

  c := "outbox".follow_renames(c);
  for was in execute format('select to_jsonb(k.*) from (select %s from %s) k',
    (select string_agg(quote_ident(name), ', ') from unnest(c.key) name), tg_relid::regclass)
  loop
    id := "outbox".capture_id(c.key, was);
    if id is not null and not exists (select from "outbox".newest_event(c.key_prefix || id) where tombstone) then
      perform "outbox".append_captured(c, id, was, true, 'truncate');
    end if;
  end loop;
  return null;
end
$$;

CREATE FUNCTION outbox.captured_ancestor(p_part regclass) RETURNS regclass
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return coalesce((
    select relid from pg_partition_ancestors(p_part) join pg_trigger on tgrelid = relid
    where tgfoid = '"outbox".capture'::regproc and tgparentid = 0 limit 1), pg_partition_root(p_part), p_part);
end
$$;

CREATE FUNCTION outbox.captured_row(c outbox.captures, id text) RETURNS jsonb
    LANGUAGE plpgsql STRICT
    SET row_security TO 'off'
    AS $_$
declare
  snapshot jsonb;
begin
  execute format('select "outbox".row_snapshot(t.*, $1, $2) from %s t where %s', c.relation, "outbox".capture_condition(c, '=', id))
  into snapshot using c.excluded, "outbox".lossy_columns(c.relation);
  return case when "outbox".capture_id(c.key, snapshot) = id then snapshot end;
end
$_$;

CREATE FUNCTION outbox.catch_key_up() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    AS $$
begin
  update "outbox".keys set behind = false, version = ("outbox".last_version(new.key)).version where key = new.key;
  return null;
end
$$;

CREATE FUNCTION outbox.catch_sequences_up() RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
  c record;
  highest bigint;
begin
  for c in
    select name, field, pg_get_serial_sequence('"outbox".' || name, field) as sequence
    from (values ('events', 'seq'), ('keys', 'id'), ('audit', 'id'), ('backfills', 'id'), ('operations', 'position')) given (name, field)
  loop
    execute format('select max(%I) from "outbox".%I', c.field, c.name) into highest;
    continue when highest <= pg_sequence_last_value(c.sequence);
    if c.name = 'events' then
      highest := greatest(highest, (select max(last_seq) from "outbox".pruned));
    end if;
    if highest > coalesce(pg_sequence_last_value(c.sequence), 0) then
      perform setval(c.sequence, highest);
    end if;
  end loop;
end
$$;

CREATE FUNCTION outbox.cause_of(error text) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN regexp_replace(regexp_replace(regexp_replace(error, '[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|[^\s"''<(]+@[^\s"''>)]+'::text, '#'::text, 'g'::text), '(=\()[^)]*|(: ")[^"]*'::text, '\1\2#'::text, 'g'::text), '(?<![0-9])(?<!(answered|status|HTTP|code) )[0-9]+([.:][0-9]+)*'::text, '#'::text, 'g'::text);

CREATE TABLE outbox.endpoints (
    id uuid NOT NULL,
    destination text NOT NULL COLLATE pg_catalog."C",
    tenant text NOT NULL COLLATE pg_catalog."C",
    place smallint NOT NULL,
    types text[] NOT NULL,
    patterns text[] NOT NULL,
    description text NOT NULL,
    origin text NOT NULL,
    header_names text[] NOT NULL,
    url text NOT NULL,
    headers text NOT NULL,
    secret text NOT NULL,
    former_secrets jsonb DEFAULT '[]'::jsonb NOT NULL,
    concurrency integer,
    rate_limit jsonb,
    revision uuid DEFAULT gen_random_uuid() NOT NULL,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    disabled_at timestamp with time zone,
    disabled_reason text,
    untold boolean DEFAULT false NOT NULL,
    teller uuid,
    missed_since timestamp with time zone,
    failing_since timestamp with time zone,
    erred_at timestamp with time zone,
    last_error text,
    strikes integer DEFAULT 0 NOT NULL,
    rests integer DEFAULT 0 NOT NULL,
    retry_at timestamp with time zone,
    CONSTRAINT endpoints_disabled_reason_check CHECK ((disabled_reason = ANY (ARRAY['requested'::text, 'gone'::text, 'failing'::text, 'copied'::text])))
)
WITH (fillfactor='80');

CREATE FUNCTION outbox.change_endpoint(e outbox.endpoints, p_name text, p_action text, p_request jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
declare
  -- With a new URL or new headers, the errors so far say nothing about it.
  afresh boolean := p_request -> 'set' ?| '{url, headers}' and e.disabled_at is null;
begin
  case p_action
    when 'update' then e := jsonb_populate_record(e, p_request -> 'set');
    when 'rotate' then
      e.former_secrets := "outbox".overlapping_secrets(e, p_request);
      e.secret := p_request ->> 'secret';
    when 'disable' then
      e.disabled_at := coalesce(e.disabled_at, now());
      e.disabled_reason := coalesce(e.disabled_reason, 'requested');
    when 'enable' then
      afresh := e.disabled_at is not null;
      e.missed_since := coalesce(e.disabled_at, e.missed_since);
      perform "outbox".enable_endpoint(e, p_name, (p_request ->> 'catchUp')::boolean);
      e.untold := false;
      e.disabled_at := null;
      e.disabled_reason := null;
  end case;

  if afresh then
    update "outbox".endpoints set failing_since = null, last_error = null, strikes = 0, rests = 0, retry_at = null where id = e.id;
    perform "outbox".hurry_deliveries(p_name);
  end if;
  update "outbox".endpoints set
    types = e.types, patterns = "outbox".like_patterns(e.types), description = e.description, origin = e.origin, header_names = e.header_names,
    url = e.url, headers = e.headers, secret = e.secret, former_secrets = e.former_secrets,
    concurrency = e.concurrency, rate_limit = e.rate_limit, disabled_at = e.disabled_at, disabled_reason = e.disabled_reason,
    untold = e.untold, missed_since = e.missed_since, revision = gen_random_uuid()
  where id = e.id returning * into e;
  perform "outbox".ring();
  return "outbox".endpoint_report(e);
end
$$;

CREATE FUNCTION outbox.changed_facts(p_kind text, p_before jsonb, p_now jsonb) RETURNS TABLE(name text, was text, now text)
    LANGUAGE sql IMMUTABLE
    AS $$
  select key::jsonb ->> 0, b.value, n.value
  from jsonb_each_text(p_before -> p_kind) b full join jsonb_each_text(p_now -> p_kind) n using (key)
  where b.value is distinct from n.value
$$;

CREATE FUNCTION outbox.check_batch(p_destination text, p_seqs bigint[], p_ids uuid[], p_generations integer[], OUT build uuid, OUT batches bigint, OUT catching_up boolean, OUT stale boolean, OUT delivered_before bigint[], OUT inherited bigint[]) RETURNS record
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
begin
  select s.build, s.batches, s.catching_up, s.destination is null or s.reset_seq is not null or r.reset, r.delivered, r.inherited
  into build, batches, catching_up, stale, delivered_before, inherited
  from (
    select bool_or((d.generation, e.id) is distinct from (b.generation, b.id)) as reset,
      coalesce(array_agg(b.seq) filter (where d.delivered_at is not null), '{}') as delivered,
      coalesce(array_agg(b.seq) filter (where d.inherited), '{}') as inherited
    from unnest(p_seqs, p_ids, p_generations) b (seq, id, generation)
      left join lateral (select * from "outbox".deliveries where event_seq = b.seq and destination = p_destination offset 0) d on true
      left join lateral (select id from "outbox".events where seq = b.seq offset 0) e on true
  ) r left join "outbox".stores s on s.destination = p_destination;
end
$$;

CREATE FUNCTION outbox.check_capture(c outbox.captures, p_is_new boolean, p_named text[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
  t pg_class;
  problem text;
begin
  select * into t from pg_class where oid = c.relation;
  problem := coalesce(
    case
      when t.relkind not in ('r', 'p') or p_is_new and t.relpersistence <> 'p' then 'it is not an ordinary, logged table'
      when t.relnamespace = '"outbox"'::regnamespace then 'it is the outbox''s own'
      when p_is_new and t.relispartition then 'it is a partition. Capture the whole table'
      when octet_length(c.type) not between 1 and 255 then 'the type must be 1 to 255 bytes long'
    end,
    "outbox".capture_obstacle(c),
    "outbox".reading_obstacle(c.relation),
    (select format('it has no column %s', to_json(name)) from unnest(p_named) name
     where "outbox".column_number(c.relation, name) is null limit 1),
    (select format('its keys would mix with those of %s. Choose another --key-prefix', names[cardinality(names)]) from "outbox".captures
     where relation <> c.relation and not removed and (key_prefix ^@ c.key_prefix or c.key_prefix ^@ key_prefix) limit 1));
  if problem is not null then
    perform "outbox".refuse_capture(c.relation, problem);
  end if;
end
$$;

CREATE FUNCTION outbox.check_load(p_sources uuid[], p_lines jsonb[]) RETURNS SETOF outbox.loaded_event
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare
  line record;
  e "outbox".loaded_event;
  here "outbox".events;
  highest bigint;
  problem text;
begin
  if (select id = any (p_sources) from "outbox".identity) is not false then
    raise exception using errcode = 'FB007', message =
      'Events in the file came from this outbox, or from one that it is a copy of, so loading could bring back what was erased or pruned. Load it into an outbox that "ferrybox migrate" has newly created.';
  end if;

  for line in
    select
      row(place, (j ->> 'id')::uuid, j ->> 'type', (j -> 'schemaVersion')::integer, j ->> 'key', (j ->> 'keyVersion')::bigint,
        j -> 'payload', j -> 'metadata', (j -> 'tombstone')::boolean, case j ->> 'origin' when 'erasure' then 'erasure' else 'load' end,
        (j ->> 'occurredAt')::timestamptz, (j ->> 'recordedAt')::timestamptz, (j ->> 'deliverAt')::timestamptz,
        octet_length((j -> 'payload')::text) + octet_length((j -> 'metadata')::text))::"outbox".loaded_event as event,
      j ->> 'cancelKey' as cancel_key,
      row_number() over (partition by (j ->> 'id')::uuid order by place) > 1 as repeated,
      lag((j ->> 'keyVersion')::bigint) over (partition by (j ->> 'key') collate "C" order by place) as previous
    from unnest(p_lines) with ordinality l (j, place)
    order by place
  loop
    e := line.event;
    problem := "outbox".fault_in(e) || '. Correct the line, or the hook that wrote it';
    select * into here from "outbox".events where id = e.id;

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
      highest := "outbox".highest_version(e.key);
      if (e.key_version <= highest) is not true then
        return next e;
        continue;
      end if;
      problem := case when exists (select from "outbox".events where key = e.key and key_version = e.key_version)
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

CREATE FUNCTION outbox.check_repeat(p_id uuid, p_type text, p_schema_version integer, p_key text, p_payload jsonb, p_tombstone boolean) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    AS $$
begin
  perform from "outbox".events
  where id = p_id
    and (type, schema_version, key, payload, tombstone)
      is not distinct from (p_type, p_schema_version, p_key, p_payload, p_tombstone);
  if not found then
    raise exception using errcode = 'FB003', message = format(
      'Event id %s is taken by an event with other content. Give each event an id of its own.', p_id);
  end if;
end
$$;

CREATE FUNCTION outbox.choose(p_destination text, p_where jsonb, p_shape jsonb, p_from timestamp with time zone, p_allow_pruned boolean) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  perform "outbox".lock_history(), "outbox".revise(p_destination);
  update "outbox".destinations
  set chooses = p_where, dropped_choices = array_remove(dropped_choices, coalesce(p_where, '{}')) || coalesce(chooses, '{}'),
    reconsiders = least(reconsiders, p_from)
  where name = p_destination;
  perform "outbox".note_rule(p_destination, "outbox".rule_of(p_shape, p_where));
  if not exists (
    select from "outbox".rules
    where destination = p_destination and not retired and definition - 'where' - 'handlers' <> p_shape - 'handlers')
  then
    perform "outbox".retire_rules(p_destination, null, p_allow_pruned);
  end if;
end
$$;

CREATE FUNCTION outbox.clear_checkpoint(p_id text) RETURNS void
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  delete from "outbox".checkpoints where id = p_id or saved_at < now() - interval '30 days'
$$;

CREATE FUNCTION outbox.column_markers(p_relation regclass) RETURNS TABLE(marker name, place integer, name text)
    LANGUAGE sql STABLE
    AS $$
  select stxname, substring(stxname from '^key_([0-9]+)_')::integer, "outbox".column_name(p_relation, refobjsubid)
  from pg_statistic_ext s join pg_depend on (classid, objid) = ('pg_statistic_ext'::regclass, s.oid)
  where stxrelid = p_relation and stxnamespace = '"outbox"'::regnamespace and stxname ~ '^(key_[0-9]+|left_out)_' and refobjsubid > 0
$$;

CREATE FUNCTION outbox.column_name(p_relation regclass, p_number integer) RETURNS text
    LANGUAGE sql STABLE
    RETURN (pg_identify_object_as_address(('pg_class'::regclass)::oid, (p_relation)::oid, p_number)).object_names[3];

CREATE FUNCTION outbox.column_number(p_relation regclass, p_name text) RETURNS integer
    LANGUAGE sql STABLE
    RETURN (SELECT pg_attribute.attnum FROM pg_attribute WHERE ((pg_attribute.attrelid = (column_number.p_relation)::oid) AND (pg_attribute.attname = (column_number.p_name)::name) AND (pg_attribute.attnum > 0)));

CREATE FUNCTION outbox.converts_to_utf8(p_text text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  perform convert_to(p_text, 'UTF8');
  return true;
exception when character_not_in_repertoire or untranslatable_character then
  return false;
end
$$;

CREATE FUNCTION outbox.count_batches(p_destination text, p_term bigint, p_store uuid, p_batches bigint[], p_allow_pruned boolean) RETURNS boolean
    LANGUAGE plpgsql
    SET lock_timeout TO '500ms'
    AS $$
declare
  numbers int8multirange;
  repeats boolean;
begin
  if not "outbox".is_term(p_term) then
    return false;
  end if;
  select range_agg(int8range(n, n + 1)), count(distinct n) < count(*) into numbers, repeats from unnest(p_batches) n;
  -- The commit that sets a flag flushes this one too.
  perform set_config('synchronous_commit', 'off', true);
  -- Calls that failed leave gaps. Old ones are closed, so that the set stays small.
  update "outbox".stores
  set batches = greatest(batches, upper(numbers) - 1), counted = counted + numbers + int8multirange(int8range(null, lower(numbers) - 10000))
  where destination = p_destination and store = p_store and not repeats and not counted && numbers;
  if found then
    return true;
  end if;
  perform "outbox".request_refill(p_destination, lower(numbers) - 1, p_allow_pruned)
  from "outbox".stores where destination = p_destination and store = p_store;
  return false;
end
$$;

CREATE FUNCTION outbox.count_waiting(p_destination text, p_most bigint, OUT owed bigint, OUT held bigint, OUT scheduled bigint) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
begin
  select count(*) into held from (
    select from "outbox".unusual_deliveries(p_destination) d
    where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held between true and true
    order by d.held, d.due_at limit p_most) counted;
  select held + count(*) into owed from (
    (select from "outbox".unusual_deliveries(p_destination) d
     where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held between false and false
       -- History can be plainly scheduled as well.
       and ("outbox".retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = 1 and d.retry_at = d.due_at) is not true
     order by d.held, d.due_at)
    union all
    (select from "outbox".plainly_scheduled(p_destination) d where d.retry_at <= now() order by d.retry_at)
    union all
    (select from "outbox".plainly_ready(p_destination) d order by d.lane, d.history)
    limit p_most - held) counted;
  select count(*) into scheduled from (
    select from "outbox".plainly_scheduled(p_destination) d where d.retry_at > now() order by d.retry_at limit p_most) counted;
end
$$;

CREATE FUNCTION outbox.create_endpoint(p_destination text, p_tenant text, p_new jsonb, p_most integer) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
declare
  e "outbox".endpoints := jsonb_populate_record(null::"outbox".endpoints, p_new);
  free smallint;
begin
  -- The limit may have been lowered since the higher places were taken.
  if (select count(*) from "outbox".endpoints where destination = p_destination and tenant = p_tenant) < p_most then
    for free in
      select generate_series(1, p_most) except select place from "outbox".endpoints where destination = p_destination and tenant = p_tenant
      order by 1
    loop
      insert into "outbox".endpoints (
        id, destination, tenant, place, types, patterns, description, origin, header_names, url, headers, secret, concurrency, rate_limit)
      values (
        e.id, p_destination, p_tenant, free, e.types, "outbox".like_patterns(e.types), e.description, e.origin, e.header_names,
        e.url, e.headers, e.secret, e.concurrency, e.rate_limit)
      on conflict (destination, tenant, place) do nothing;
      if found then
        return jsonb_build_object('result', (select "outbox".endpoint_report(n) from "outbox".endpoints n where n.id = e.id));
      end if;
    end loop;
  end if;
  return '{"problem": "full"}';
end
$$;

CREATE TABLE outbox.terms (
    id bigint NOT NULL,
    epoch bigint NOT NULL,
    after_seq bigint NOT NULL,
    cause text NOT NULL,
    place text NOT NULL,
    system text,
    timeline text,
    written_by xid
);

CREATE FUNCTION outbox.current_term() RETURNS SETOF outbox.terms
    LANGUAGE plpgsql STABLE ROWS 1
    AS $$
begin
  if pg_is_in_recovery() then
    raise exception using errcode = 'read_only_sql_transaction',
      message = 'The source is a standby. Connect to the primary, by a name that follows a failover.';
  end if;
  return query
  select t.* from "outbox".running r join "outbox".terms t on t.id = r.term
  where r.server_started_at = pg_postmaster_start_time() and t.place = "outbox".place() limit 1;
end
$$;

CREATE FUNCTION outbox.dead_watchers(p_crashes integer, p_watchers uuid[]) RETURNS uuid[]
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return array(
    select unnest(p_watchers) where p_crashes > 0
    except select id from "outbox".leases where expires_at > clock_timestamp());
end
$$;

CREATE TABLE outbox.deliveries (
    destination text NOT NULL COLLATE pg_catalog."C",
    event_seq bigint NOT NULL,
    processed boolean DEFAULT false NOT NULL,
    attempts integer DEFAULT 0 NOT NULL,
    last_error text,
    failed_at timestamp with time zone,
    skipped_at timestamp with time zone,
    delivered_at timestamp with time zone,
    retry_at timestamp with time zone,
    due_at timestamp with time zone,
    key_id bigint,
    bytes integer NOT NULL,
    generation integer DEFAULT 0 NOT NULL,
    demanded_generation integer DEFAULT 0 NOT NULL,
    confirmed_generation integer DEFAULT '-1'::integer NOT NULL,
    confirmations integer DEFAULT 0 NOT NULL,
    lane smallint NOT NULL,
    crashes smallint DEFAULT 0 NOT NULL,
    held boolean DEFAULT false NOT NULL,
    holding boolean DEFAULT false NOT NULL,
    outage boolean DEFAULT false NOT NULL,
    history boolean DEFAULT false NOT NULL,
    erased boolean DEFAULT false NOT NULL,
    batch bigint,
    inherited boolean DEFAULT false NOT NULL,
    erred_at timestamp with time zone,
    earlier_error text,
    reset_at timestamp with time zone,
    cancelled_at timestamp with time zone,
    watchers uuid[],
    rule integer,
    left_out text,
    missed_at timestamp with time zone
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='50000', vacuum_index_cleanup='on', vacuum_truncate='false', autovacuum_analyze_threshold='1000');
ALTER TABLE ONLY outbox.deliveries ALTER COLUMN last_error SET STATISTICS 0;
ALTER TABLE ONLY outbox.deliveries ALTER COLUMN earlier_error SET STATISTICS 0;

COMMENT ON COLUMN outbox.deliveries.processed IS 'Set it to false to send the event again, or to true to skip it.';

CREATE FUNCTION outbox.deliveries_to(p_name text) RETURNS SETOF outbox.deliveries
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".deliveries where destination = p_name and "outbox".is_endpoint(destination)
$$;

CREATE TABLE outbox.offers (
    destination text NOT NULL COLLATE pg_catalog."C",
    event_seq bigint NOT NULL,
    generation integer NOT NULL,
    attempt integer NOT NULL,
    key_id bigint,
    message text,
    receipt uuid,
    former_receipt uuid,
    held_until timestamp with time zone,
    answer jsonb
)
WITH (fillfactor='50', autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000', vacuum_index_cleanup='on', vacuum_truncate=off);
ALTER TABLE ONLY outbox.offers ALTER COLUMN message SET STATISTICS 0;
ALTER TABLE ONLY outbox.offers ALTER COLUMN answer SET STATISTICS 0;

CREATE FUNCTION outbox.delivery_of(offer outbox.offers) RETURNS SETOF outbox.deliveries
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".deliveries d
  where d.event_seq = offer.event_seq and d.destination = offer.destination
    and d.demanded_generation <= offer.generation and d.processed is not true and d.failed_at is null
  offset 0
$$;

CREATE FUNCTION outbox.derived_columns(c outbox.captures, p_part regclass) RETURNS text[]
    LANGUAGE plpgsql STABLE
    AS $$
declare
  names text[] := '{}';
  part oid;
begin
  foreach part in array case when p_part is null then array(select "outbox".parts_of(c.relation)) else array[p_part] end loop
    names := names || array(
      select distinct attname::text collate "default" from pg_attribute
        join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
        join pg_depend on (classid, objid, refobjid) = ('pg_attrdef'::regclass, d.oid, attrelid)
      where attrelid = part and attgenerated <> '' and attname <> all (c.excluded || c.key || c.included || names)
        and refobjsubid > 0 and "outbox".column_name(part, refobjsubid) = any (c.excluded));
  end loop;
  return names;
end
$$;

CREATE FUNCTION outbox.divergence_of(p_destination text) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return (
    select case s.diverged
      when 'lost' then 'The store holds events that the source does not have, probably because a failover or a restore lost them. Delivery continues. Repeat any erasure that you made shortly before the loss, acknowledge the loss with "ferrybox restored", and then '
      when 'rival' then 'Another copy of the source has written to the store. Stop the relays of that copy, acknowledge the problem with "ferrybox restored", and then '
    end || format(case d.keeps
      when 'mirror' then 'run "ferrybox verify %s --repair".'
      when 'log' then 'list those events with "ferrybox verify %s".'
      else case when s.is_stream then 'check what the readers of %s have done with those events.' else 'run "ferrybox rebuild %s".' end
    end, d.name)
    from "outbox".stores s join "outbox".destinations d on d.name = s.destination where s.destination = p_destination);
end
$$;

CREATE FUNCTION outbox.drop_capture_triggers(p_parts regclass[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
  statement text;
begin
  for statement in
    select format('drop trigger %I on %s', tgname, tgrelid::regclass) from pg_trigger
    where tgfoid in ('"outbox".capture'::regproc, '"outbox".capture_truncate'::regproc) and tgparentid = 0 and tgrelid = any (p_parts)
  loop
    execute statement;
  end loop;
end
$$;

CREATE FUNCTION outbox.due_destinations(p_sweep boolean) RETURNS TABLE(destination text, queues json, retry_ms double precision, to_free boolean, to_pass boolean)
    LANGUAGE sql STABLE
    AS $$
  with recursive ready (destination, lane, history, seq) as (
    select '' collate "C", (-1)::smallint, true, null::bigint where p_sweep
    union all
    select next.* from ready, lateral (
      select "outbox".past_endpoints(d.destination), d.lane, d.history, d.event_seq from "outbox".deliveries d
      where (d.destination, d.lane, d.history) > (ready.destination, ready.lane, ready.history)
        and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
      order by d.destination, d.lane, d.history, d.event_seq limit 1) next
  ), retrying (destination, rank, retry_at) as (
    select '' collate "C", -1, null::timestamptz
    union all
    select next.* from retrying, lateral (
      select "outbox".past_endpoints(d.destination), "outbox".retry_rank(d.outage, d.attempts, d.last_error, d.key_id), d.retry_at from "outbox".deliveries d
      where (d.destination, "outbox".retry_rank(d.outage, d.attempts, d.last_error, d.key_id)) > (retrying.destination, retrying.rank)
        and not d.processed and not d.held and d.failed_at is null and d.retry_at is not null
      order by d.destination, 2, 3 limit 1) next
  ), holding (destination, processed) as (
    select '' collate "C", true
    union all
    select next.* from holding, lateral (
      select "outbox".past_endpoints(d.destination), d.processed from "outbox".deliveries d
      where (d.destination, d.processed) > (holding.destination, holding.processed)
        and d.holding and (d.processed or d.failed_at is not null)
      order by d.destination, 2 limit 1) next
  )
  select "outbox".owner_of(destination), json_agg(array[queue, seq]) filter (where seq is not null),
    date_part('epoch', min(retry_at) - now()) * 1000, bool_or(processed) is true, bool_or(not processed) is true
  from (
    select destination, "outbox".queue_of(lane, history) as queue, seq, null::timestamptz as retry_at, null::boolean as processed from ready
    union all select destination, null, null, retry_at, null from retrying
    union all select destination, null, null, null, processed from holding
  ) found where destination <> '' group by destination
$$;

CREATE FUNCTION outbox.due_operations() RETURNS TABLE(id uuid, sink text, holder uuid)
    LANGUAGE sql STABLE
    AS $$
  select o.id, o.sink, (select r.id from "outbox".relays r where r.id = o.relay and "outbox".is_recent(r.seen_at))
  from "outbox".operations o
  where o.state = 'running' and not exists (
    select from "outbox".operations e where e.state = 'running' and e.series = o.series and e.position < o.position)
$$;

CREATE FUNCTION outbox.earlier_capture(p_relation regclass, p_key_prefix text, p_default_prefix text) RETURNS outbox.captures
    LANGUAGE plpgsql STABLE
    AS $$
declare
  c "outbox".captures;
begin
  select * into c from unnest(array(select had from "outbox".captures had where case
    when had.relation = p_relation then "outbox".has_table(had)
    when "outbox".has_table(had) then "outbox".capture_successor(had) = p_relation and coalesce(p_key_prefix = key_prefix, true)
    else "outbox".full_name(p_relation) = any (names) or key_prefix = coalesce(p_key_prefix, p_default_prefix) end
  order by removed, relation = p_relation desc limit 1));
  if not found and "outbox".installed_settings(p_relation) is not null then
    c := jsonb_populate_record(c, "outbox".installed_settings(p_relation));
    c.relation := p_relation;
    c.removed := true;
  end if;
  return c;
end
$$;

CREATE TABLE outbox.events (
    seq bigint NOT NULL,
    id uuid NOT NULL,
    type text NOT NULL,
    schema_version integer NOT NULL,
    key text COLLATE pg_catalog."C",
    key_version bigint,
    payload jsonb NOT NULL,
    metadata jsonb NOT NULL,
    tombstone boolean NOT NULL,
    origin text,
    occurred_at timestamp with time zone NOT NULL,
    recorded_at timestamp with time zone NOT NULL
)
WITH (autovacuum_analyze_threshold='1000');
ALTER TABLE ONLY outbox.events ALTER COLUMN payload SET STATISTICS 0;
ALTER TABLE ONLY outbox.events ALTER COLUMN metadata SET STATISTICS 0;

COMMENT ON TABLE outbox.events IS 'Immutable. Write with append().';

COMMENT ON COLUMN outbox.events.seq IS 'Orders the events of one key. It is no cursor: a lower seq can commit later.';

CREATE FUNCTION outbox.earliest_events(p_key text) RETURNS SETOF outbox.events
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".events where key = p_key order by key_version limit 100
$$;

CREATE FUNCTION outbox.enable_endpoint(e outbox.endpoints, p_name text, p_catch_up boolean) RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '400ms'
    AS $$
begin
  if e.disabled_at is not null then
    perform "outbox".mark_missed(array(
      select ctid from "outbox".deliveries where destination = p_name and not processed and (due_at > now()) is not true
      order by key_id, event_seq for no key update), e.disabled_at);
  end if;
  if p_catch_up then
    update "outbox".deliveries set
      processed = false, confirmations = confirmations + 1, generation = generation + 1,
      skipped_at = null, missed_at = null, attempts = 0, history = true, due_at = now()
    where destination = p_name and "outbox".is_endpoint(destination)
      and processed and skipped_at = missed_at and missed_at >= e.missed_since and not erased;
  end if;
end
$$;

CREATE FUNCTION outbox.end_lease(p_lease uuid) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  perform pg_advisory_xact_lock(uuid_hash_extended(p_lease, 0));
  delete from "outbox".leases where id = p_lease;
  update "outbox".lanes set lease = null where lease = p_lease;
  perform "outbox".ring();
end
$$;

CREATE FUNCTION outbox.lane_count() RETURNS integer
    LANGUAGE sql IMMUTABLE
    RETURN 16;

CREATE FUNCTION outbox.lane_of(key_id bigint, seq bigint) RETURNS smallint
    LANGUAGE sql IMMUTABLE
    RETURN ((hashint8(COALESCE(key_id, seq)) & (outbox.lane_count() - 1)))::smallint;

CREATE FUNCTION outbox.endpoint_lane(name text) RETURNS smallint
    LANGUAGE sql IMMUTABLE
    RETURN outbox.lane_of((hashtext(split_part(name, '/'::text, 2)))::bigint, NULL::bigint);

CREATE FUNCTION outbox.endpoint_of(name text) RETURNS uuid
    LANGUAGE sql IMMUTABLE
    RETURN (NULLIF(split_part(name, '/'::text, 2), ''::text))::uuid;

CREATE FUNCTION outbox.iso(moment timestamp with time zone) RETURNS text
    LANGUAGE sql STABLE
    RETURN to_char((moment AT TIME ZONE 'UTC'::text), 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"'::text);

CREATE FUNCTION outbox.endpoint_report(e outbox.endpoints) RETURNS jsonb
    LANGUAGE sql STABLE
    RETURN jsonb_build_object('id', (e).id, 'tenant', (e).tenant, 'url', (e).url, 'types', (e).types, 'description', (e).description, 'headerNames', (e).header_names, 'concurrency', (e).concurrency, 'rateLimit', (e).rate_limit, 'state', CASE WHEN ((e).disabled_at IS NOT NULL) THEN 'disabled'::text WHEN ((e).failing_since IS NOT NULL) THEN 'failing'::text ELSE 'active'::text END, 'disabledReason', (e).disabled_reason, 'disabledAt', outbox.iso((e).disabled_at), 'failingSince', outbox.iso((e).failing_since), 'lastError', (e).last_error, 'createdAt', outbox.iso((e).created_at));

CREATE FUNCTION outbox.endpoint_works(p_name text) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    AS $$
declare
  rested integer;
begin
  select rests into rested from "outbox".endpoints
  where id = "outbox".endpoint_of(p_name) and failing_since is not null and disabled_at is null for no key update skip locked;
  if found then
    update "outbox".endpoints set failing_since = null, last_error = null, strikes = 0, rests = 0, retry_at = null
    where id = "outbox".endpoint_of(p_name);
  end if;
  if rested > 0 then
    perform "outbox".hurry_deliveries(p_name);
  end if;
end
$$;

CREATE FUNCTION outbox.endpoints_taking(p_destination text, p_path text[], p_type text, p_payload jsonb, p_metadata jsonb) RETURNS text[]
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    AS $$
declare
  named constant jsonb := case p_path[1] when 'payload' then p_payload else p_metadata end #> p_path[2:];
begin
  return array(
    select p_destination || '/' || id from "outbox".endpoints
    where destination = p_destination and tenant = named #>> '{}' and jsonb_typeof(named) in ('string', 'number')
      and p_type like any (patterns));
end
$$;

CREATE FUNCTION outbox.epoch_of(p_destination text, p_seq bigint, p_key text, p_version bigint, p_backfilled_seq bigint, p_present bigint) RETURNS bigint
    LANGUAGE plpgsql STABLE
    AS $$
begin
  perform from "outbox".events e
  where e.key = p_key and e.key_version > p_version and (
    exists (select from "outbox".deliveries d where d.event_seq = e.seq and d.destination = p_destination offset 0)
    or e.seq > p_backfilled_seq and exists (
      select from "outbox".destinations where name = p_destination and e.type like any (patterns)))
  order by e.key_version limit 1;
  if not found then
    return p_present;
  end if;
  return (select epoch from "outbox".terms where after_seq < p_seq order by id desc limit 1);
end
$$;

CREATE FUNCTION outbox.erase(p_key text, p_in_stores boolean DEFAULT false) RETURNS integer
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '400ms'
    AS $$
declare
  seqs bigint[];
begin
  -- Waits for its writers.
  perform from "outbox".keys where key = p_key for update;
  if not found and not p_in_stores then
    return 0;
  end if;
  perform "outbox".lock_history();
  if exists (select from "outbox".destinations where successor is not null) then
    raise exception using errcode = 'FB006', message = 'A destination is being renamed. Finish the rename, and then erase again.';
  end if;
  seqs := array(select seq from "outbox".events where key = p_key);

  perform "outbox".allow_changes("outbox".record_audit('erase', null, cardinality(seqs), jsonb_build_object('key', p_key)));
  update "outbox".events set payload = 'null', metadata = '{}', tombstone = true, origin = 'erasure' where key = p_key;
  perform "outbox".allow_changes(null);

  update "outbox".deliveries d set
    erased = not t.is_store, processed = not t.is_store, bytes = 6, last_error = null, earlier_error = null
  from (select name, keeps is not null and not side_effect as is_store from "outbox".destinations) t
  where d.event_seq = any (seqs) and "outbox".owner_of(d.destination) = t.name;
  perform "outbox".forget_errors(seqs);
  -- One that a consumer holds keeps its key from the others.
  update "outbox".offers set message = null where event_seq = any (seqs);
  delete from "outbox".offers where event_seq = any (seqs) and (answer is null and held_until > clock_timestamp()) is not true;
  -- These filters, and a store's error, may quote the content.
  delete from "outbox".operations where id in (
    select id from "outbox".operations
    where ended_at is not null and (state = 'failed' or request::text ~ '"(payload|metadata|search|cause)":') for update skip locked);
  return cardinality(seqs);
end
$$;

CREATE FUNCTION outbox.estimate_waiting(p_destination text, p_pages integer, OUT owed bigint, OUT held bigint, OUT scheduled bigint) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
declare
  enough constant integer := 8;
  total constant bigint := pg_relation_size('"outbox".deliveries') / current_setting('block_size')::integer;
  pages constant integer := least(p_pages, total);
  stride constant numeric := total::numeric / pages;
begin
  select
    case when count(nullif(c.owed, 0)) >= enough then round(sum(c.owed) * stride, -3) end,
    case when count(nullif(c.held, 0)) >= enough then round(sum(c.held) * stride, -3) end,
    case when count(nullif(c.scheduled, 0)) >= enough then round(sum(c.scheduled) * stride, -3) end
  into owed, held, scheduled
  -- Not at the same place in each stride, which could keep step with a pattern in the writes.
  from generate_series(0, pages - 1) n, lateral (select floor((n + n * 0.618 % 1) * stride) offset 0) p (page), lateral (
    select count(*) filter (where not later) as owed, count(*) filter (where d.held) as held, count(*) filter (where later) as scheduled
    from (
      select r.held, (r.retry_at = r.due_at and r.due_at > now()) is true as later from "outbox".deliveries r
      where ctid >= format('(%s,0)', page)::tid and ctid < format('(%s,0)', page + 1)::tid
        -- In a form that no index serves.
        and case when not r.processed then r.destination = p_destination and r.failed_at is null and r.last_error is null end
    ) d) c;
end
$$;

CREATE FUNCTION outbox.event_snapshot(payload jsonb, metadata jsonb) RETURNS jsonb
    LANGUAGE sql STABLE
    RETURN CASE WHEN (metadata ? 'literals'::text) THEN (payload || jsonb_build_object('', (metadata -> 'literals'::text))) ELSE payload END;

CREATE FUNCTION outbox.exchange_offers(p_destination text, p_seqs bigint[], p_ids uuid[], p_generations integer[], p_attempts integer[], p_messages text[], p_awaited bigint[], p_tidy boolean) RETURNS TABLE(seq bigint, answer json)
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
begin
  -- An offer that a crash takes back is made again.
  perform set_config('synchronous_commit', 'off', true), "outbox".lock_offers(p_destination);
  if p_tidy then
    -- One that a consumer still holds keeps its key from the others.
    delete from "outbox".offers o
    where o.destination = p_destination and (o.answer is null and o.held_until > clock_timestamp()) is not true
      and not exists (select from "outbox".delivery_of(o));
  end if;

  insert into "outbox".offers as o (destination, event_seq, generation, attempt, key_id, message)
  select p_destination, n.seq, n.generation, n.attempt, d.key_id, n.message
  from unnest(p_seqs, p_ids, p_generations, p_attempts, p_messages) n (seq, id, generation, attempt, message), lateral (
    select key_id from "outbox".deliveries
    where event_seq = n.seq and destination = p_destination and generation = n.generation and processed is not true
    -- An erasure that is under way would not see the offer.
    for share skip locked) d
  -- After a failover, the seq may be another event's.
  where n.id = (select e.id from "outbox".events e where e.seq = n.seq)
  on conflict (destination, event_seq) do update set
    generation = excluded.generation, attempt = excluded.attempt, message = excluded.message, receipt = null, answer = null,
    former_receipt = coalesce(o.receipt, o.former_receipt), held_until = case when o.answer is null then o.held_until end
  -- An acknowledgement counts for later attempts, and through a reset that spares it. So does a hold.
  -- A message that nobody has taken gives way to that of a new rule.
  where not exists (select from "outbox".delivery_of(o)) or o.answer is distinct from '{}' and (
    o.attempt < excluded.attempt or o.receipt is null and o.message <> excluded.message
    or o.generation <> excluded.generation and (o.answer is not null or o.held_until <= clock_timestamp()));

  return query
  select a.seq, case when o.stands then coalesce(o.answer, '{"error": "No consumer acknowledged it within its holdMs"}')::json end
  from unnest(p_awaited) a (seq) left join lateral (
    select f.answer, f.receipt is not null and f.held_until <= clock_timestamp() as overdue,
      exists (select from "outbox".delivery_of(f)) as stands
    from "outbox".offers f where f.destination = p_destination and f.event_seq = a.seq offset 0) o on true
  where o.stands is not true or o.answer is not null or o.overdue;
end
$$;

CREATE FUNCTION outbox.fall_behind(p_key text, p_version bigint) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    AS $$
begin
  update "outbox".keys set behind = not "outbox".is_applying(), version = p_version
  where key = p_key and (not behind or version > p_version);
end
$$;

CREATE FUNCTION outbox.is_metadata_too_long(metadata jsonb) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN ((octet_length((metadata)::text) > 65536) AND ((jsonb_typeof((metadata -> 'literals'::text)) IS DISTINCT FROM 'object'::text) OR (octet_length((metadata)::text) > 16777216) OR (octet_length(((metadata #- '{literals}'::text[]))::text) > 65536)));

CREATE FUNCTION outbox.fault_in(e outbox.loaded_event) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN (num_nulls((e).id, (e).type, (e).schema_version, (e).payload, (e).metadata, (e).tombstone, (e).occurred_at, (e).recorded_at) > 0) THEN 'a field is missing'::text WHEN ((octet_length((e).type) < 1) OR (octet_length((e).type) > 255)) THEN 'type must be 1 to 255 bytes long'::text WHEN ((octet_length((e).key) < 1) OR (octet_length((e).key) > 1024)) THEN 'key must be 1 to 1024 bytes long'::text WHEN (((e).key IS NULL) <> ((e).key_version IS NULL)) THEN 'key and keyVersion must both be given, or both be null'::text WHEN (((e).key_version < 1) OR ((e).key_version > '9007199254740991'::bigint)) THEN 'keyVersion must be from 1 to 9007199254740991'::text WHEN ((e).schema_version < 1) THEN 'schemaVersion must be 1 or more'::text WHEN (((e).key IS NULL) AND (e).tombstone) THEN 'a tombstone needs a key'::text WHEN (((e).key IS NOT NULL) AND ((e).deliver_at IS NOT NULL)) THEN 'an event with deliverAt can have no key'::text WHEN ((LEAST((e).occurred_at, (e).recorded_at, (e).deliver_at) < '0001-01-01 00:00:00+00'::timestamp with time zone) OR (GREATEST((e).occurred_at, (e).recorded_at, (e).deliver_at) > '9999-12-31 23:59:59.999999+00'::timestamp with time zone)) THEN 'a time is outside the years 1 to 9999'::text WHEN (jsonb_typeof((e).metadata) <> 'object'::text) THEN 'metadata is not a JSON object'::text WHEN (((e).origin = 'erasure'::text) AND (((e).payload <> 'null'::jsonb) OR ((e).metadata <> '{}'::jsonb) OR ((e).tombstone <> true))) THEN 'an erased event must be a tombstone without payload and metadata'::text WHEN ((e).bytes <= 200) THEN NULL::text WHEN (((e).bytes > 4194304) AND (octet_length(((e).payload)::text) > 4194304)) THEN 'payload is over the limit of 4194304 bytes'::text WHEN (((e).bytes > 65536) AND outbox.is_metadata_too_long((e).metadata)) THEN 'metadata is over the limit of 65536 bytes'::text WHEN (((e).payload @? 'strict $.**{101}'::jsonpath) OR ((e).metadata @? 'strict $.**{101}'::jsonpath)) THEN 'it is nested past the limit of 100 levels'::text ELSE NULL::text END;

CREATE TABLE outbox.feeds (
    entity text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL,
    "position" text,
    pass text,
    removed boolean DEFAULT false NOT NULL,
    holder uuid,
    held_until timestamp with time zone DEFAULT now() NOT NULL,
    behind_since timestamp with time zone,
    error text
);

CREATE FUNCTION outbox.feed_problem(f outbox.feeds) RETURNS text
    LANGUAGE sql STABLE
    AS $$
  select nullif(concat_ws(' ',
    case
      when f.removed then null
      when f.position is null then format(
        '%s has a follower and no capture, so its changes are missed. Call addCapture() of the entity %s.', to_json(f.name), to_json(f.entity))
      when f.held_until < now() - interval '30 seconds' then format(
        'No relay has copied the changes of %s for %s seconds. Start one that has follower() of the entity %s as a destination.',
        to_json(f.name), date_part('epoch', now() - f.held_until)::bigint, to_json(f.entity))
      when f.error is not null then format('The changes of %s cannot be copied: %s.', to_json(f.name), rtrim(f.error, '.'))
      when f.behind_since < now() - interval '1 minute' then format(
        'The capture of %s is %s seconds behind. If that does not go down, the monolith writes faster than the relay copies.',
        to_json(f.name), date_part('epoch', now() - f.behind_since)::bigint)
    end,
    (select format(
        'The monolith may have written to %s after a handover (reports: %s), and the new service lacks those writes. See strayWrites() of the entity %s, and have the monolith check before it writes.',
        to_json(f.name), count(*), to_json(f.entity))
      from "outbox".stray_writes s where s.entity = f.entity having count(*) > 0)), '')
$$;

CREATE FUNCTION outbox.find_arrivals(p_after bigint, p_gaps bigint[], OUT newest bigint, OUT gaps bigint[], OUT queues json) RETURNS record
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  seen bigint[] := array(select seq from "outbox".events where seq > p_after order by seq limit 200);
begin
  newest := coalesce(seen[cardinality(seen)], p_after);
  gaps := p_gaps;
  if p_gaps <> '{}' then
    seen := seen || array(select seq from "outbox".events where seq = any (p_gaps));
  end if;
  if seen = '{}' then
    return;
  end if;
  gaps := array(
    select seq from unnest(p_gaps || array(select generate_series(greatest(p_after, newest - 200) + 1, newest))) seq
    where seq > newest - 200 and seq <> all (seen));
  select json_agg(json_build_array(destination, queue, seqs)) into queues from (
    select d.destination, "outbox".queue_of(d.lane, d.history) as queue, array_agg(d.event_seq) as seqs
    from unnest(seen) s (seq), lateral (select * from "outbox".deliveries where event_seq = s.seq offset 0) d
    where not d.processed and not d.held and d.failed_at is null and d.retry_at is null
    group by 1, 2) arrived;
end
$$;

CREATE FUNCTION outbox.find_crowding(p_lease uuid, p_destination text, p_queues integer[], p_starts bigint[], p_busy_keys bigint[], p_busy_seqs bigint[], p_moving boolean) RETURNS TABLE(blocker_seq bigint, first_seq bigint)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  owned constant smallint[] := "outbox".lanes_of(p_lease, p_destination);
begin
  return query
  with busy as materialized (
    select key_id, max(seq) as last_seq from unnest(p_busy_keys, p_busy_seqs) b (key_id, seq) group by key_id
  ), queued as materialized (
    select q.queue, d.key_id, d.event_seq
    from unnest(p_queues, p_starts) q (queue, start), "outbox".queue_from(p_destination, q.queue, q.start, 2000) d
    where q.queue / 2 = any (owned) and d.key_id in (select unnest(p_busy_keys))
  ), crowded as materialized (
    select q.queue from queued q group by q.queue
    having case when count(*) <= 1800 then false else not p_moving or exists (
      select from (
        select d.key_id from "outbox".deliveries d
        where d.destination = p_destination and d.lane = (q.queue / 2)::smallint
          and d.history between (q.queue % 2 = 1) and (q.queue % 2 = 1)
          and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
        order by d.history desc, d.event_seq desc limit 2000) newest
      where coalesce(newest.key_id, 0) not in (select unnest(p_busy_keys))) end
  )
  select b.last_seq, min(q.event_seq)
  from queued q join busy b using (key_id)
  where q.event_seq > b.last_seq and q.queue in (select queue from crowded)
  group by b.last_seq;
end
$$;

CREATE FUNCTION outbox.find_endpoint_work(p_destination text, p_lanes smallint[], p_teller uuid, OUT due json, OUT unwanted json, OUT untold json, OUT wake_ms double precision, OUT spent_ms double precision) RETURNS record
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  began constant timestamptz := clock_timestamp();
begin
  with busy as materialized (
    select name, e.id, e.id is null or e.disabled_at is not null as off, e.revision, e.failing_since, e.retry_at
    from "outbox".busy_endpoints(p_destination) name
      left join lateral (select * from "outbox".endpoints where id = "outbox".endpoint_of(name) offset 0) e on true
    where "outbox".endpoint_lane(name) = any (p_lanes)
  ), awake as materialized (
    select b.name as destination, "outbox".endpoint_lane(b.name) as lane, b.revision, b.failing_since is not null as failing,
      case when retries.outage_at > now() then null else (
        select json_agg(array[queue, first.event_seq])
        from generate_series(2 * "outbox".endpoint_lane(b.name), 2 * "outbox".endpoint_lane(b.name) + 1) queue,
          "outbox".queue_from(b.name, queue, 0, 1) first) end as queues,
      date_part('epoch', greatest(retries.first_at, retries.outage_at) - now()) * 1000 as retry_ms,
      holding.to_free, holding.to_pass, (retries.outage_at > now()) is not true as open, false as stopped
    from busy b, lateral (
      select min(first.retry_at) as first_at, min(first.retry_at) filter (where r.rank = 0) as outage_at
      from generate_series(0, 3) r (rank), lateral (
        select d.retry_at from "outbox".deliveries d
        where d.destination = b.name and "outbox".retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = r.rank
          and not d.processed and not d.held and d.failed_at is null and d.retry_at is not null
        order by d.retry_at limit 1) first
    ) retries, lateral (
      select bool_or(p.flag) is true as to_free, bool_or(not p.flag) is true as to_pass from unnest('{f,t}'::boolean[]) p (flag), lateral (
        select from "outbox".deliveries d
        where d.destination = b.name and d.processed between p.flag and p.flag and d.holding and (d.processed or d.failed_at is not null)
        order by d.processed limit 1) one
    ) holding
    where not b.off and (b.retry_at > now()) is not true
  )
  select
    (select json_agg(a) from awake a where queues is not null or retry_ms <= 0 or to_free or to_pass),
    (select json_agg(b.name) from busy b where b.off and (b.id is null or exists (
      select from "outbox".deliveries d where d.destination = b.name and not d.processed and (d.due_at > now()) is not true
      order by d.key_id offset 0) or exists (
      select from "outbox".deliveries d where d.destination = b.name and d.holding and d.processed order by d.processed offset 0))),
    (select json_agg(json_build_object('endpointId', e.id, 'tenant', e.tenant, 'reason', e.disabled_reason, 'error', e.last_error, 'at', e.disabled_at))
      from "outbox".endpoints e where p_teller is not null and e.untold and e.destination = p_destination and "outbox".may_tell(p_teller, e.teller)),
    least(
      (select min(retry_ms) from awake where retry_ms > 0),
      (select date_part('epoch', min(retry_at) - now()) * 1000 from busy where not off and retry_at > now()))
  into due, unwanted, untold, wake_ms;
  spent_ms := date_part('epoch', clock_timestamp() - began) * 1000;
end
$$;

CREATE FUNCTION outbox.find_work(p_after bigint, p_gaps bigint[], p_sweep boolean, p_stores boolean, OUT newest bigint, OUT gaps bigint[], OUT queues json, OUT term bigint, OUT roster text, OUT due json, OUT backfills json, OUT refills json, OUT operations json, OUT spent_ms double precision, OUT stores json, OUT rules json) RETURNS record
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  began constant timestamptz := clock_timestamp();
begin
  term := (select id from "outbox".current_term());
  newest := coalesce((select max(seq) from "outbox".events), 0);
  select * into newest, gaps, queues
  from "outbox".find_arrivals(greatest(least(p_after, newest), case when p_sweep then newest - 200 end), p_gaps);

  select json_agg(w) into due from (
    select d.*, "outbox".is_open(d.destination) as open, "outbox".is_stopped(d.destination) as stopped
    from "outbox".due_destinations(p_sweep) d) w;
  spent_ms := date_part('epoch', clock_timestamp() - began) * 1000;

  roster := "outbox".roster();
  backfills := (select json_agg(destination) from "outbox".backfills);
  refills := (select json_agg(destination) from "outbox".stores where reset_seq is not null);
  rules := (
    select json_object_agg(name, json_build_object('revision', revision, 'mixed', "outbox".is_mixed(name)))
    from "outbox".destinations where revision > 0);
  -- Apart, so that an ordinary look does not depend on the table of relays.
  if exists (select from "outbox".operations where state = 'running') then
    operations := (select coalesce(json_agg(o), '[]') from "outbox".due_operations() o);
  end if;
  if p_stores then
    select coalesce(json_agg(s), '[]') into stores from (
      select s.destination, s.store, s.batches, s.unreachable is not null as unreachable, s.gap_seqs is not null as gap,
        d.paused_at is not null or d.leaving or d.name in (select successor from "outbox".destinations where successor is not null) as stopped
      from "outbox".stores s join "outbox".destinations d on d.name = s.destination) s;
  end if;
end
$$;

CREATE FUNCTION outbox.finish_retiring(p_destination text) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
declare
  retiring "outbox".destinations;
  kept text;
begin
  perform "outbox".lock_history();
  select * into retiring from "outbox".destinations where name = p_destination and leaving;
  if not found then
    return;
  end if;
  if exists (select from "outbox".deliveries where destination = p_destination and not processed)
    or exists (select from "outbox".busy_endpoints(p_destination))
  then
    raise exception using errcode = 'FB006', message = format('"%s" is still owed events. Run the command again.', p_destination);
  end if;
  if retiring.successor is not null then
    foreach kept in array '{stores, pruned_deliveries, errors, activity, verifications, offers}'::text[] loop
      execute format('update "outbox".%I set destination = $2 where destination = $1', kept)
      using p_destination, retiring.successor;
    end loop;
    update "outbox".parked_confirmations set destination = retiring.successor || substr(destination, length(p_destination) + 1)
    where "outbox".owner_of(destination) = p_destination;
  end if;
  delete from "outbox".parked_confirmations where "outbox".owner_of(destination) = p_destination;
  delete from "outbox".rate_limits where "outbox".owner_of(destination) = p_destination;
  perform "outbox".record_audit(case when retiring.successor is null then 'remove' else 'rename' end, p_destination, 0);
  delete from "outbox".destinations where name = p_destination;
end
$_$;

CREATE FUNCTION outbox.first_rule(p_destination text, p_shape jsonb) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  perform "outbox".note_rule(name, "outbox".rule_of(p_shape, chooses)) from "outbox".destinations where name = p_destination;
end
$$;

CREATE FUNCTION outbox.flag_written() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
declare
  send_again boolean;
begin
  if old.cancelled_at is not null and not new.processed then
    perform "outbox".tally('spare', old.destination, old.event_seq);
    return null;
  elsif new.processed then
    if old.processed then
      return new;
    end if;
    new.skipped_at := now();
    perform "outbox".tally('skip', old.destination, old.event_seq);
  else
    select not new.erased and (not d.side_effect or "outbox".is_forced(d.name))
    into send_again
    from "outbox".destinations d
    where d.name = "outbox".owner_of(old.destination);

    if send_again then
      new.demanded_generation := old.generation + 1;
    elsif old.processed then
      perform "outbox".tally('spare', old.destination, old.event_seq);
      return null;
    end if;
    new.attempts := 0;
    new.earlier_error := coalesce(new.last_error, new.earlier_error);
    new.last_error := null;
    new.reset_at := clock_timestamp();
    new.skipped_at := null;
    new.history := old.history or old.processed;
    new.due_at := case when old.processed then now() else old.due_at end;
    perform "outbox".tally('reset', old.destination, old.event_seq);
  end if;

  new.generation := old.generation + 1;
  new.erred_at := greatest(old.erred_at, old.failed_at);
  new.failed_at := null;
  new.retry_at := null;
  if old.key_id is null and not new.processed then
    new.retry_at := (select deliver_at from "outbox".schedules where event_seq = old.event_seq and deliver_at > now());
    new.due_at := coalesce(new.retry_at, new.due_at);
  end if;
  new.outage := false;
  new.held := false;
  new.crashes := 0;
  return new;
end
$$;

CREATE FUNCTION outbox.follow_clock() RETURNS double precision
    LANGUAGE plpgsql
    SET jit TO 'off'
    AS $$
declare
  moment timestamptz;
  step interval;
begin
  perform from "outbox".clock for update;
  moment := clock_timestamp();
  -- In seconds, as a day is not always 24 hours.
  select date_part('epoch', seen_at - moment) * interval '1 s' into step from "outbox".clock where seen_at > moment;
  if not found then
    return 0;
  end if;

  update "outbox".deliveries
  set retry_at = retry_at - step, due_at = case when due_at > moment then due_at - step else due_at end
  where ctid = any (array(
    select ctid from "outbox".deliveries d
    where not processed and retry_at > moment and (last_error is not null or key_id is not null)
      -- A back-off that began in the seconds since the step is right as it is.
      and (
        select max(last_at) from "outbox".errors e where (e.destination, e.event_seq) = (d.destination, d.event_seq)
      ) between moment - interval '10 s' and clock_timestamp() is not true
    for no key update skip locked));
  update "outbox".rate_limits set next_at = next_at - step where next_at > moment;
  update "outbox".endpoints set retry_at = retry_at - step
  where id in (select id from "outbox".endpoints where retry_at > moment for no key update skip locked);
  delete from "outbox".activity where period > moment;
  update "outbox".clock set seen_at = moment;
  perform "outbox".ring();
  return date_part('epoch', step);
end
$$;

CREATE FUNCTION outbox.follow_renames(c outbox.captures, p_part regclass DEFAULT NULL::regclass) RETURNS outbox.captures
    LANGUAGE plpgsql STABLE
    AS $$
declare
  key text[] := c.key;
  by_number boolean := c.numbered = c.relation;
  renamed boolean := false;
  was text;
  named text;
  expression oid;
  m record;
begin
  if by_number then
    foreach was in array c.key || c.excluded loop
      named := "outbox".column_name(c.relation, (c.numbers ->> was)::integer);
      renamed := renamed or named is distinct from was and c.numbers ? was;
    end loop;
    -- SET EXPRESSION can make a generated column read an excluded one.
    foreach expression in array coalesce(c.expressions, '{}') loop
      c.highest := case when pg_describe_object('pg_attrdef'::regclass, expression, 0) is not null then c.highest end;
    end loop;
    if not renamed and c.highest is not null and "outbox".column_name(c.relation, c.highest + 1) is null then
      if c.expressions is not null and c.excluded <> '{}' and pg_partition_root(c.relation) is not null then
        c.excluded := c.excluded || "outbox".derived_columns(c, p_part);
      end if;
      return c;
    end if;
  end if;
  c.highest := null;

  if renamed or not by_number then
    by_number := "outbox".is_as_numbered(c);
    foreach was in array c.key || c.excluded loop
      named := "outbox".column_name(c.relation, (c.numbers ->> was)::integer);
      continue when named is null or named like '%.pg.dropped.%';
      if was <> all (c.key) then
        c.excluded := c.excluded || case when by_number and named <> all (c.excluded) then array[named] end;
      elsif by_number then
        key[array_position(c.key, was)] := named;
      end if;
    end loop;
  end if;
  for m in select * from "outbox".column_markers(c.relation) loop
    if m.place is null then
      c.excluded := c.excluded || case when m.name <> all (c.excluded || key) then array[m.name] end;
    elsif not by_number and m.place <= cardinality(key) then
      key[m.place] := m.name;
    end if;
  end loop;

  -- A new column may have been given the key's name and its place in the index.
  if key <> c.key then
    if ("outbox".capture_key(c.relation, key)).names is not null or ("outbox".capture_key(c.relation, c.key)).names is null then
      c.key := key;
    end if;
  end if;

  if c.excluded <> '{}' then
    c.excluded := c.excluded || "outbox".derived_columns(c, p_part);
  end if;
  return c;
end
$$;

CREATE FUNCTION outbox.forget_errors(p_seqs bigint[]) RETURNS void
    LANGUAGE sql
    SET enable_seqscan TO 'on'
    SET enable_hashjoin TO 'on'
    AS $$
  delete from "outbox".errors where ctid = any (array(
    select ctid from "outbox".errors where event_seq in (select unnest(p_seqs)) for update skip locked));
  delete from "outbox".endpoint_attempts where event_seq = any (p_seqs)
$$;

CREATE FUNCTION outbox.free_deliveries(p_lease uuid, p_destination text, p_continue boolean, OUT cleared integer, OUT lowest_seq bigint) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  window_size constant integer := 1000;
  owned constant smallint[] := "outbox".lock_lanes(p_lease, p_destination);
  blocker record;
  queue bigint[];
  locked tid[];
  seen integer := 0;
begin
  cleared := 0;
  for blocker in
    select ctid as address, key_id, event_seq from "outbox".deliveries
    where destination = p_destination and processed >= (not p_continue)
      and holding and (processed or failed_at is not null) and lane = any (owned)
    order by processed limit 1000
    for no key update skip locked
  loop
    queue := array(
      select event_seq from "outbox".deliveries
      where destination = p_destination and key_id between blocker.key_id and blocker.key_id
        and event_seq > blocker.event_seq and not processed and not (p_continue and failed_at is not null)
      order by key_id, event_seq limit window_size);
    locked := array(
      select d.ctid from unnest(queue) seq, lateral (
        select ctid from "outbox".deliveries
        where event_seq = seq and destination = p_destination
        for no key update skip locked) d);
    continue when cardinality(locked) < cardinality(queue);

    update "outbox".deliveries
    set held = false, holding = holding or event_seq is not distinct from queue[window_size]
    where ctid = any (locked) and (held or event_seq = queue[window_size]);
    update "outbox".deliveries set holding = false
    where event_seq = blocker.event_seq and destination = p_destination;

    cleared := cleared + 1;
    lowest_seq := least(lowest_seq, queue[1]);
    seen := seen + cardinality(queue);
    exit when seen >= 5 * window_size;
  end loop;
end
$$;

CREATE FUNCTION outbox.full_name(p_relation regclass) RETURNS text
    LANGUAGE sql STABLE
    RETURN (SELECT format('%I.%I'::text, n.nspname, t.relname) AS format FROM (pg_class t JOIN pg_namespace n ON ((n.oid = t.relnamespace))) WHERE (t.oid = (full_name.p_relation)::oid));

CREATE FUNCTION outbox.gap_of(p_destination text) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return (
    select format(
      'The stream has lost events that it had confirmed, and its readers may have missed them. To send them again, run "ferrybox redrive --destination %s --delivered-since %s --delivered-until %s%s". To accept the loss, run "ferrybox restored".',
      d.name, "outbox".iso(lower(s.gap_times)), "outbox".iso(upper(s.gap_times)), case when d.side_effect then ' --force' end)
    from "outbox".stores s join "outbox".destinations d on d.name = s.destination
    where s.destination = p_destination and s.gap_times is not null);
end
$$;

CREATE FUNCTION outbox.grant_as(p_role text, VARIADIC p_grantees regrole[]) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
declare
  jobs constant regnamespace := to_regnamespace((parse_ident('"outbox"'))[1] || '_jobs');
  -- A relay that installed the job queue itself keeps that to itself.
  owns_jobs constant boolean := (select pg_has_role(nspowner, 'usage') from pg_namespace where oid = jobs);
  given record;
  private regclass;
  grantee regrole;
begin
  for given in
    select privilege, target from "outbox".role_privileges()
    where role = p_role and target is not null and (owns_jobs or split_part(name, '.', 1) = (parse_ident('"outbox"'))[1])
  loop
    execute format('grant %s on %s to %s', given.privilege, given.target, array_to_string(p_grantees, ', '));
  end loop;

  if p_role = 'relay' and owns_jobs then
    -- graphile-worker turns row security on, which shuts out every role but the owner.
    for private, grantee in
      select oid, id from pg_class c, unnest(p_grantees) id where relnamespace = jobs and relrowsecurity
        and not exists (select from pg_policy where polrelid = c.oid and polroles = array[id::oid])
    loop
      execute format('drop policy if exists relay_%s on %s', grantee::oid, private);
      execute format('create policy relay_%s on %s to %s using (true)', grantee::oid, private, grantee);
    end loop;
  end if;
end
$$;

CREATE FUNCTION outbox.grant_admin(role regrole) RETURNS void
    LANGUAGE sql
    RETURN outbox.grant_as('admin'::text, VARIADIC ARRAY[role]);

CREATE FUNCTION outbox.grant_endpoints(role regrole) RETURNS void
    LANGUAGE sql
    RETURN outbox.grant_as('endpoints'::text, VARIADIC ARRAY[role]);

CREATE FUNCTION outbox.grant_job_queue() RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
declare
  schema_name constant text := (parse_ident('"outbox"'))[1];
  lacking record;
begin
  if (select pg_has_role(nspowner, 'usage') from pg_namespace where nspname = schema_name || '_jobs') is not true
    or not (select pg_has_role(relowner, 'usage') from pg_class where oid = '"outbox".blueprint'::regclass)
  then
    return;
  end if;
  for lacking in
    with granted as materialized (select * from "outbox".granted_roles((select jsonb_agg(h) from "outbox".held_privileges() h)))
    select distinct role, grantee from granted join "outbox".role_privileges() using (role)
    where split_part(name, '.', 1) <> schema_name and not "outbox".holds(grantee, kind, object, privilege)
  loop
    perform pg_advisory_xact_lock(hashtextextended('ferrybox ' || schema_name, 0));
    perform "outbox".grant_as(lacking.role, lacking.grantee);
  end loop;
end
$$;

CREATE FUNCTION outbox.grant_list() RETURNS TABLE(role text, privileges text, names text)
    LANGUAGE sql IMMUTABLE
    AS $$
  values
    ('writer', 'execute', 'append, append_many, add_event, add_cancellable, cancel'),

    ('migration', 'execute', '*, append_first, read_checkpoint, save_checkpoint, clear_checkpoint'),
    ('migration', 'select', 'events, keys, identity'),
    ('migration', 'select, insert, update', 'id_map, feeds'),
    ('migration', 'select, insert, delete', 'stray_writes'),

    ('endpoints', 'execute', 'manage_endpoints'),

    ('viewer', 'select', '*, migrations, blueprint'),
    ('viewer', 'execute', '*, shape, held_privileges, owed_to, is_copy'),

    ('operator', 'execute', 'is_audited, send'),
    ('operator', 'execute', 'open_term, leave_template'),
    ('operator', 'update (processed)', 'deliveries, event_deliveries'),
    ('operator', 'update (paused_at)', 'destinations'),
    ('operator', 'insert, update', 'verifications'),
    ('operator', 'execute', 'start_operation'),
    ('operator', 'update (state), update (relay), update (run), update (progress), update (outcome), update (ended_at)', 'operations'),

    ('admin', 'execute', 'prune, erase, restored, load'),
    ('admin', 'execute', 'begin_retiring, retire_deliveries, finish_retiring'),
    ('admin', 'execute', 'resample_statistics'),
    ('admin', 'execute', 'reseal_endpoint'),

    ('relay', 'insert, update (types), update (start_from), update (stopped_at)', 'destinations'),
    ('relay', 'update', 'clock'),
    ('relay', 'update (retry_at), update (untold), update (teller)', 'endpoints'),
    ('relay', 'execute', 'record_attempt, miss_deliveries'),
    ('relay', 'update (begun)', 'schedules'),
    ('relay', 'insert, update', 'deliveries, lanes, rate_limits, scheduled_runs'),
    ('relay', 'insert, update', 'stores'),
    ('relay', 'execute', 'take_store, note_divergence, request_refill'),
    ('relay', 'execute', 'first_rule, choose, use_rule'),
    ('relay', 'execute', 'look_at_captures, tend_capture, snapshot_capture, note_pass_error'),
    ('relay', 'insert, update, delete', 'leases, backfills'),
    ('relay', 'insert, update, delete', 'errors, relays, activity, parked_confirmations, offers')
$$;

CREATE FUNCTION outbox.grant_migration(role regrole) RETURNS void
    LANGUAGE sql
    RETURN outbox.grant_as('migration'::text, VARIADIC ARRAY[role]);

CREATE FUNCTION outbox.grant_operator(role regrole) RETURNS void
    LANGUAGE sql
    RETURN outbox.grant_as('operator'::text, VARIADIC ARRAY[role]);

CREATE FUNCTION outbox.grant_relay(role regrole) RETURNS void
    LANGUAGE sql
    RETURN outbox.grant_as('relay'::text, VARIADIC ARRAY[role]);

CREATE FUNCTION outbox.grant_roles() RETURNS TABLE(role text, includes text[])
    LANGUAGE sql IMMUTABLE
    AS $$
  values
    ('writer', '{writer}'::text[]),
    ('migration', '{migration, writer}'),
    ('endpoints', '{endpoints}'),
    ('viewer', '{viewer}'),
    ('operator', '{operator, viewer}'),
    ('admin', '{admin, operator, viewer}'),
    ('relay', '{relay, operator, viewer}')
$$;

CREATE FUNCTION outbox.grant_viewer(role regrole) RETURNS void
    LANGUAGE sql
    RETURN outbox.grant_as('viewer'::text, VARIADIC ARRAY[role]);

CREATE FUNCTION outbox.grant_writer(role regrole) RETURNS void
    LANGUAGE sql
    RETURN outbox.grant_as('writer'::text, VARIADIC ARRAY[role]);

CREATE FUNCTION outbox.granted_roles(p_held jsonb) RETURNS TABLE(role text, grantee regrole)
    LANGUAGE sql STABLE
    AS $$
  select given.role, held.grantee::regrole
  from "outbox".blueprint, jsonb_each(privileges) given (role, labels), (
    select grantee, jsonb_agg(label) as labels from jsonb_to_recordset(p_held) h (grantee oid, label text)
    where grantee <> 0 group by grantee) held
  where held.labels @> given.labels
$$;

CREATE FUNCTION outbox.has_due_retry(p_destination text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return exists (
    select from generate_series(0, 3) r (rank), lateral (
      select from "outbox".deliveries d
      where d.destination = p_destination and "outbox".retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = r.rank and d.retry_at <= now()
        and not d.processed and not d.held and d.failed_at is null
      order by d.retry_at limit 1) due);
end
$$;

CREATE FUNCTION outbox.has_moved() RETURNS boolean
    LANGUAGE plpgsql
    AS $$
begin
  return (
    select place <> "outbox".place() or case when xmin = written_by then false else system <> ("outbox".server()).system end
    from "outbox".terms order by id desc limit 1) is true;
end
$$;

CREATE FUNCTION outbox.has_table(c outbox.captures) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return exists (select from pg_class where oid = c.relation and relkind in ('r', 'p')) and (
    "outbox".full_name(c.relation) = any (c.names) or "outbox".is_as_numbered(c)
    or "outbox".installed_settings(c.relation) is not null or exists (select from "outbox".column_markers(c.relation)));
end
$$;

CREATE FUNCTION outbox.heartbeat(p_relay uuid, p_name text, p_destinations text[], p_delivered bigint[], p_oldest timestamp with time zone[], p_lease uuid, p_runs uuid[], p_milliseconds integer, p_shared boolean DEFAULT false, OUT renewed boolean, OUT roster text, OUT lost json, OUT rings boolean, OUT stepped_back boolean, OUT report_error text) RETURNS record
    LANGUAGE plpgsql
    SET jit TO 'off'
    AS $$
declare
  length constant interval := p_milliseconds * interval '1 millisecond';
begin
  -- A stalled disk must not cost a lease. If the server crashes, the lease only ends sooner.
  perform set_config('synchronous_commit', 'off', true),
    set_config('lock_timeout', case when p_shared then 2 else least(p_milliseconds / 8, 500) end::text, true);

  begin
    stepped_back := "outbox".report_relay(p_relay, p_name, p_destinations, p_delivered, p_oldest);
  exception
    -- The relay has to see this one, to leave its connections to a former primary.
    when read_only_sql_transaction then raise;
    when others then report_error := sqlerrm;
  end;

  if p_runs <> '{}' then
    begin
      update "outbox".scheduled_runs set renewed_at = clock_timestamp(), held_until = clock_timestamp() + length
      where schedule in (select schedule from "outbox".scheduled_runs where run = any (p_runs) for update skip locked);
      lost := to_json(array(select unnest(p_runs) except select run from "outbox".scheduled_runs));
    exception when others then
      -- The next beat tries again.
    end;
  end if;

  if p_lease is not null then
    begin
      update "outbox".leases set renewed_at = clock_timestamp(), expires_at = clock_timestamp() + length
      where id = (select id from "outbox".leases where id = p_lease and expires_at > clock_timestamp() for update skip locked);
      renewed := found;
      roster := "outbox".roster();
    exception when others then
      -- The relay goes on to renew_lease(), which waits longer.
      renewed := false;
    end;
  end if;
  rings := not pg_try_advisory_xact_lock_shared("outbox".bell());
end
$$;

CREATE FUNCTION outbox.held_privileges() RETURNS TABLE(grantee oid, label text, privilege text, target text, grantable boolean)
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET quote_all_identifiers TO 'off'
    SET jit TO 'off'
    AS $$
  select a.grantee, privilege || ' on ' || name, privilege, target, is_grantable
  from (
    select 'schema', '', 'schema "outbox"', nspowner, nspacl from pg_namespace where oid = '"outbox"'::regnamespace
    union all
    select proname::text, '', 'function ' || oid::regprocedure, proowner, proacl
    from pg_proc where pronamespace = '"outbox"'::regnamespace
    union all
    select relname::text, columns, 'table ' || oid::regclass, relowner, acl
    from pg_class c, lateral (
      select '', relacl
      union all select format(' (%I)', attname), attacl from pg_attribute where attrelid = c.oid and not attisdropped
    ) lists (columns, acl)
    where relnamespace = '"outbox"'::regnamespace
  ) objects (name, columns, target, owner, acl), aclexplode(acl) a, concat(lower(privilege_type), columns) privilege
  where a.grantee <> owner
$$;

CREATE FUNCTION outbox.highest_version(p_key text) RETURNS bigint
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
begin
  return (
    select case when newest in (k.version, k.version + i.lift) then newest
      else greatest(newest, nullif(k.version, 0) + i.lift) end
    from "outbox".identity i, "outbox".keys k left join (
      select key_version as newest from "outbox".events where key = p_key order by key_version desc limit 1) e on true
    where k.key = p_key);
end
$$;

CREATE FUNCTION outbox.hold_deliveries(p_lease uuid, p_destination text, p_blockers bigint[], p_firsts bigint[]) RETURNS integer
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  owned constant smallint[] := "outbox".lock_lanes(p_lease, p_destination);
  blocker "outbox".deliveries;
  total integer := 0;
  marked integer;
begin
  for i in 1 .. cardinality(p_blockers) loop
    select * into blocker from "outbox".deliveries
    where event_seq = p_blockers[i] and destination = p_destination;
    continue when not found or blocker.processed or blocker.lane <> all (owned);

    if not (blocker.held or blocker.holding) then
      update "outbox".deliveries set holding = true
      where ctid = (
        select ctid from "outbox".deliveries
        where event_seq = blocker.event_seq and destination = p_destination
        for no key update skip locked);
      continue when not found;
    end if;

    update "outbox".deliveries set held = true
    where not held and failed_at is null and ctid = any (array(
      select ctid from "outbox".deliveries
      where destination = p_destination and key_id between blocker.key_id and blocker.key_id
        and event_seq >= p_firsts[i] and not processed
      order by key_id, event_seq limit 5000 / cardinality(p_blockers) + 1
      for no key update skip locked));
    get diagnostics marked = row_count;
    total := total + marked;
  end loop;
  return total;
end
$$;

CREATE FUNCTION outbox.holds(p_grantee oid, p_kind text, p_object oid, p_privilege text) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN CASE p_kind WHEN 'schema'::text THEN has_schema_privilege(p_grantee, p_object, p_privilege) WHEN 'function'::text THEN has_function_privilege(p_grantee, p_object, p_privilege) WHEN 'sequence'::text THEN has_sequence_privilege(p_grantee, p_object, p_privilege) WHEN 'table'::text THEN COALESCE((SELECT has_column_privilege(holds.p_grantee, holds.p_object, pg_attribute.attnum, split_part(holds.p_privilege, ' '::text, 1)) AS has_column_privilege FROM pg_attribute WHERE ((pg_attribute.attrelid = holds.p_object) AND (quote_ident((pg_attribute.attname)::text) = "substring"(holds.p_privilege, '[(](.*)[)]'::text)))), has_table_privilege(p_grantee, p_object, split_part(p_privilege, ' '::text, 1))) ELSE NULL::boolean END;

CREATE FUNCTION outbox.hurry_deliveries(p_name text) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
begin
  update "outbox".deliveries set retry_at = now() where ctid = any (array(
    select ctid from "outbox".deliveries
    where destination = p_name and not processed and not held and failed_at is null and retry_at > now() and last_error is not null
    order by "outbox".retry_rank(outage, attempts, last_error, key_id), retry_at for no key update skip locked));
  perform "outbox".ring();
end
$$;

CREATE FUNCTION outbox.install_capture(c outbox.captures, p_parts regclass[]) RETURNS void
    LANGUAGE plpgsql
    AS $_$
declare
  trigger_name constant text := (parse_ident('"outbox"'))[1] || '_capture';
  lacking regclass;
begin
  if "outbox".lacks_row_trigger(c) then
    execute format(
      'create or replace trigger %I after insert or update or delete on %s for each row execute function "outbox".capture(%L);
       alter table %2$s enable always trigger %1$I', trigger_name, c.relation, "outbox".capture_settings(c));
  end if;
  for lacking in select part from "outbox".capture_triggers(c.relation) where not on_truncate and part = any (p_parts) loop
    execute format(
      'create or replace trigger %I before truncate on %s execute function "outbox".capture_truncate();
       alter table only %2$s enable always trigger %1$I', trigger_name || '_truncate', lacking);
  end loop;
  perform "outbox".mark_columns(c);
end
$_$;

CREATE FUNCTION outbox.installed_settings(p_relation regclass) RETURNS jsonb
    LANGUAGE sql STABLE
    AS $$
  select convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding())::jsonb
  from pg_trigger where tgrelid = p_relation and tgfoid = '"outbox".capture'::regproc and tgnargs = 1 limit 1
$$;

CREATE FUNCTION outbox.is_applying() RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  if current_setting('session_replication_role') <> 'replica' then
    return false;
  end if;
  return exists (select from pg_catalog.pg_stat_subscription where pid = pg_backend_pid());
end
$$;

CREATE FUNCTION outbox.is_as_numbered(c outbox.captures) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return c.numbered = c.relation and (c.system is null or coalesce(c.system = ("outbox".server()).system, true));
end
$$;

CREATE FUNCTION outbox.is_audited() RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  return exists (
    select from "outbox".audit
    where id = nullif(current_setting('outbox.audit_entry', true), '')::bigint and transaction_id = pg_current_xact_id());
end
$$;

CREATE FUNCTION outbox.is_cancellable(p_seq bigint) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return exists (select from "outbox".schedules where event_seq = p_seq and cancel_key is not null and not begun);
end
$$;

CREATE TABLE outbox.schedules (
    event_seq bigint NOT NULL,
    deliver_at timestamp with time zone NOT NULL,
    cancel_key text COLLATE pg_catalog."C",
    begun boolean DEFAULT false NOT NULL,
    cancelled_at timestamp with time zone,
    CONSTRAINT schedules_cancel_key_check CHECK (((octet_length(cancel_key) >= 1) AND (octet_length(cancel_key) <= 1024)))
);

CREATE FUNCTION outbox.is_cancelled(p_seq bigint) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (EXISTS (SELECT FROM outbox.schedules WHERE ((schedules.event_seq = is_cancelled.p_seq) AND (schedules.cancelled_at IS NOT NULL))));

CREATE FUNCTION outbox.is_captured_upstream() RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return "outbox".is_applying() and exists (select from pg_subscription_rel where srrelid = '"outbox".events'::regclass);
end
$$;

CREATE FUNCTION outbox.is_copy() RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  -- No relay has run where the only term is the installation's.
  if not "outbox".has_moved() or not exists (select from "outbox".terms where cause <> 'install') then
    return false;
  end if;
  return exists (select from "outbox".pruned_deliveries) or exists (select from "outbox".deliveries where delivered_at is not null);
end
$$;

CREATE FUNCTION outbox.is_endpoint(name text) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN (strpos(name, '/'::text) > 0);

CREATE FUNCTION outbox.is_forced(destination text) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN COALESCE((destination = ANY (string_to_array(replace(current_setting('outbox.force'::text, true), ' '::text, ''::text), ','::text))), false);

CREATE FUNCTION outbox.like_patterns(types text[]) RETURNS text[]
    LANGUAGE sql IMMUTABLE STRICT
    RETURN ARRAY(SELECT replace(regexp_replace(pattern.pattern, '([%_\\])'::text, '\\\1'::text, 'g'::text), '*'::text, '%'::text) AS replace FROM unnest(like_patterns.types) pattern(pattern));

CREATE TABLE outbox.destinations (
    name text NOT NULL COLLATE pg_catalog."C",
    types text[] NOT NULL,
    patterns text[] GENERATED ALWAYS AS (outbox.like_patterns(types)) STORED NOT NULL,
    start_from text NOT NULL,
    side_effect boolean NOT NULL,
    imports boolean NOT NULL,
    keeps text,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    paused_at timestamp with time zone,
    leaving boolean DEFAULT false NOT NULL,
    successor text COLLATE pg_catalog."C",
    former_names text[] DEFAULT '{}'::text[] NOT NULL,
    dropped_types text[] DEFAULT '{}'::text[] NOT NULL,
    stopped_at timestamp with time zone,
    found_by text[] GENERATED ALWAYS AS (
CASE
    WHEN (strpos((jsonb_object(types, types))::text, '*'::text) > 0) THEN '{*}'::text[]
    ELSE types
END) STORED NOT NULL COLLATE pg_catalog."C",
    chooses jsonb,
    dropped_choices jsonb[] DEFAULT '{}'::jsonb[] NOT NULL,
    reconsiders timestamp with time zone,
    revision integer DEFAULT 0 NOT NULL,
    tenant text[],
    CONSTRAINT destinations_keeps_check CHECK ((keeps = ANY (ARRAY['log'::text, 'mirror'::text])))
);

CREATE FUNCTION outbox.is_mirrored(p_seq bigint) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (EXISTS (SELECT FROM (outbox.deliveries d JOIN outbox.destinations t ON ((t.name = d.destination))) WHERE ((d.event_seq = is_mirrored.p_seq) AND (t.keeps = 'mirror'::text))));

CREATE FUNCTION outbox.is_mixed(p_destination text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return (select count(*) > 1 from "outbox".rules where destination = p_destination and not retired);
end
$$;

CREATE FUNCTION outbox.is_open(p_destination text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return not "outbox".is_stopped(p_destination)
    and not exists (select from "outbox".backfills where destination = p_destination and last_seq is null and resets is null)
    and not exists (
      select from "outbox".stores where destination = p_destination and reset_seq is not null and (is_stream or "outbox".is_projection(destination)))
    and (
      select retry_at from "outbox".deliveries
      where destination = p_destination and "outbox".retry_rank(outage, attempts, last_error, key_id) = 0 and retry_at > now()
        and not processed and not held and failed_at is null
      order by retry_at limit 1
    ) is null;
end
$$;

CREATE FUNCTION outbox.is_projection(p_destination text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return exists (select from "outbox".destinations where name = p_destination and keeps is null)
    and not exists (select from "outbox".stores where destination = p_destination and is_stream);
end
$$;

CREATE FUNCTION outbox.is_recent(p_seen_at timestamp with time zone) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN ((p_seen_at >= (now() - '00:00:15'::interval)) AND (p_seen_at <= (clock_timestamp() + '00:00:15'::interval)));

CREATE FUNCTION outbox.is_snapshot_of(e outbox.events, snapshot jsonb) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
declare
  said constant jsonb := "outbox".event_snapshot(e.payload, e.metadata);
begin
  if e.tombstone is not false or snapshot is null then
    return false;
  elsif "outbox".same_snapshot(said, snapshot) then
    return true;
  end if;
  return "outbox".same_snapshot(said, snapshot - array(select key from jsonb_each(snapshot) where value = 'null' and not said ? key));
end
$$;

CREATE FUNCTION outbox.is_stopped(p_destination text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return exists (
    select from "outbox".destinations
    where name = "outbox".owner_of(p_destination) and (paused_at is not null or leaving) or successor = "outbox".owner_of(p_destination));
end
$$;

CREATE TABLE outbox.rules (
    destination text NOT NULL COLLATE pg_catalog."C",
    id integer NOT NULL,
    definition jsonb NOT NULL,
    relays uuid[] DEFAULT '{}'::uuid[] NOT NULL,
    retired boolean DEFAULT false NOT NULL
);

CREATE FUNCTION outbox.is_surely_chosen(p_destination text, p_seq bigint) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (NOT (EXISTS (SELECT FROM outbox.rules r, LATERAL (SELECT (r.definition -> 'where'::text) AS choice) c WHERE ((r.destination = is_surely_chosen.p_destination) AND ((NOT r.retired) OR (NOT (EXISTS (SELECT FROM outbox.rules WHERE ((rules.destination = is_surely_chosen.p_destination) AND (NOT rules.retired)))))) AND ((r.definition ? 'filter'::text) OR ((c.choice IS NOT NULL) AND (((r.definition ? 'contracts'::text) AND (c.choice ? 'payload'::text)) OR (NOT (EXISTS (SELECT FROM outbox.events e WHERE ((e.seq = is_surely_chosen.p_seq) AND ((NOT (c.choice ? 'keyPrefix'::text)) OR starts_with(e.key, (c.choice ->> 'keyPrefix'::text))) AND ((NOT (c.choice ? 'payload'::text)) OR (e.payload @> (c.choice -> 'payload'::text))) AND ((NOT (c.choice ? 'metadata'::text)) OR (e.metadata @> (c.choice -> 'metadata'::text))))))))))))));

CREATE FUNCTION outbox.is_term(p_term bigint) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return exists (select from "outbox".current_term() where id = p_term);
end
$$;

CREATE FUNCTION outbox.json_by_column(r anyelement, excluded text[]) RETURNS jsonb
    LANGUAGE plpgsql
    AS $_$
declare
  snapshot jsonb := '{}';
  name text;
  value jsonb;
begin
  for name in
    select attname from pg_attribute join pg_type t on typrelid = attrelid
    where t.oid = pg_typeof(r) and attnum > 0 and not attisdropped and attname <> all (excluded)
  loop
    begin
      execute format('select to_jsonb(($1).%I)', name) into value using r;
    exception when data_exception or feature_not_supported or internal_error then
      execute format('select to_jsonb(concat(($1).%I))', name) into value using r;
    end;
    snapshot := snapshot || jsonb_build_object(name, value);
  end loop;
  return snapshot;
end
$_$;

CREATE FUNCTION outbox.judge_history(p_destination text, p_term bigint, p_epoch bigint, p_losses integer, p_seqs bigint[], p_ids uuid[], p_erased bigint, p_behind boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
  known constant "outbox".stores := (select s from "outbox".stores s where destination = p_destination);
  foreign_term constant boolean := not exists (select from "outbox".terms where id = p_term);
  kind text;
begin
  kind := case
    -- The server has run without a break since it last claimed the store, so it cannot have lost that term.
    when foreign_term and not p_behind and known.term >= (select since from "outbox".running) then 'rival'
    -- A second failover can lose the note of the first.
    when p_losses > known.losses then 'lost'
    when exists (
      select from unnest(p_seqs, p_ids) w (seq, id) left join lateral (select id from "outbox".events where seq = w.seq offset 0) e on true
      where coalesce(e.id <> w.id, w.seq > (select coalesce(max(last_seq), 0) from "outbox".pruned))) then 'lost'
    when exists (select from "outbox".events where seq = p_erased and origin is distinct from 'erasure') then 'lost'
  end;
  if kind is not null then
    perform "outbox".note_divergence(p_destination, kind, p_epoch);
  end if;
  update "outbox".stores set losses = p_losses where destination = p_destination and losses < p_losses;
  if (foreign_term or kind is not null) and p_epoch >= (select epoch from "outbox".current_term()) then
    perform "outbox".begin_term(coalesce(kind, 'lost'), p_epoch);
  end if;
end
$$;

CREATE FUNCTION outbox.key_of(c outbox.captures, id text) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
declare
  columns jsonb;
begin
  execute (
    select format('select to_jsonb(k.*) from (select %s) k', string_agg(
      format('%L::%s as %I', "outbox".capture_id_part(c.key, id, place::integer), format_type(atttypid, atttypmod), name), ', '))
    from unnest(c.key) with ordinality k (name, place) join pg_attribute on (attrelid, attname) = (c.relation, name::name))
  into columns;
  return case when "outbox".capture_id(c.key, columns) = id then columns end;
exception when data_exception or integrity_constraint_violation then
  return null;
end
$$;

CREATE FUNCTION outbox.lacks_row_trigger(c outbox.captures) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN ((outbox.installed_settings((c).relation) IS DISTINCT FROM outbox.capture_settings(c)) OR (EXISTS (SELECT FROM outbox.capture_triggers((lacks_row_trigger.c).relation) capture_triggers(part, on_rows, on_truncate, stamp) WHERE (NOT capture_triggers.on_rows))));

CREATE FUNCTION outbox.lacks_virtual_values(p_relation regclass, snapshot jsonb) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return current_setting('server_version_num')::integer >= 180000 and exists (
    select from jsonb_each(snapshot) where value = 'null' and not exists (
      select from pg_attribute where attrelid = p_relation and attname = key::name and attgenerated <> 'v' offset 0));
end
$$;

CREATE FUNCTION outbox.lanes_of(p_lease uuid, p_destination text) RETURNS smallint[]
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return array(
    select lane from "outbox".lanes
    where destination = "outbox".owner_of(p_destination) and lease = (select id from "outbox".leases where id = p_lease and expires_at > clock_timestamp()));
end
$$;

CREATE FUNCTION outbox.last_ready(p_destination text, p_queues integer[], p_unlike text[]) RETURNS bigint
    LANGUAGE sql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
  select max(newest.event_seq) from unnest(p_queues) q (queue), lateral (
    select recent.event_seq from (
      select d.event_seq from "outbox".deliveries d
      where d.destination = p_destination and d.lane = (q.queue / 2)::smallint
        and d.history between (q.queue % 2 = 1) and (q.queue % 2 = 1)
        and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
      order by d.history desc, d.event_seq desc limit 64) recent
    where (select type from "outbox".events where seq = recent.event_seq) <> all (p_unlike) limit 1) newest
$$;

CREATE FUNCTION outbox.last_version(p_key text, OUT id bigint, OUT version bigint) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
begin
  select k.id, greatest(k.version, (
    select e.key_version from "outbox".events e where e.key = p_key order by e.key_version desc limit 1
  ) - (select lift from "outbox".identity))
  into id, version from "outbox".keys k where k.key = p_key;
end
$$;

CREATE FUNCTION outbox.leave_bell(p_shared boolean DEFAULT false) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  perform "outbox".unlock_bell(p_shared), set_config('lock_timeout', '100ms', true), pg_notify("outbox".bell_channel(), 'moved');
end
$$;

CREATE FUNCTION outbox.leave_template() RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET lock_timeout TO '4s'
    AS $$
begin
  if not "outbox".has_moved() then
    return;
  end if;
  perform "outbox".lock_terms();
  update "outbox".identity set id = gen_random_uuid()
  where not exists (select from "outbox".terms where cause <> 'install')
    and not exists (select from "outbox".pruned_deliveries)
    and not exists (select from "outbox".deliveries where delivered_at is not null);
end
$$;

CREATE FUNCTION outbox.legible(p_text text) RETURNS text
    LANGUAGE sql STABLE
    RETURN CASE WHEN ((getdatabaseencoding() = 'UTF8'::name) OR outbox.converts_to_utf8(p_text)) THEN p_text ELSE regexp_replace((p_text COLLATE "C"), '[^[:ascii:]]'::text, '?'::text, 'g'::text) END;

CREATE FUNCTION outbox.lift_versions() RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '2s'
    AS $$
declare
  seqs constant regclass := pg_get_serial_sequence('"outbox".events', 'seq');
  new_lift bigint;
begin
  -- No writer is under way from here on, so no key's row is behind.
  lock table "outbox".keys, "outbox".events in exclusive mode;
  update "outbox".identity
  set lift = greatest(lift + 1000000, nextval(seqs), extract(epoch from clock_timestamp() - '2026-01-01 00:00Z') * 1000000)
  where only_row returning lift into new_lift;
  perform setval(seqs, new_lift);
end
$$;

CREATE FUNCTION outbox.list_audited(p_operation uuid, p_action text, p_destination text, p_seqs bigint[]) RETURNS void
    LANGUAGE sql
    AS $$
  insert into "outbox".audit_seqs (operation, action, destination, span, seqs)
  select p_operation, p_action, p_destination, range_merge(listed), listed
  from (select range_agg(int8range(seq, seq, '[]')) from unnest(p_seqs) seq) s (listed)
  where listed is not null and coalesce(current_setting('outbox.actor', true), '') not in ('retention', 'replay', 'new rule')
$$;

CREATE TABLE outbox.endpoint_attempts (
    endpoint uuid NOT NULL,
    at timestamp with time zone NOT NULL,
    event_id uuid NOT NULL,
    event_seq bigint,
    type text NOT NULL,
    status smallint,
    duration_ms integer NOT NULL,
    error text,
    answer text
);
ALTER TABLE ONLY outbox.endpoint_attempts ALTER COLUMN answer SET STATISTICS 0;

CREATE FUNCTION outbox.list_endpoint_attempts(p_endpoint uuid, p_request jsonb) RETURNS jsonb
    LANGUAGE sql STABLE
    RETURN (SELECT COALESCE(jsonb_agg(jsonb_build_object('at', outbox.iso(page.at), 'eventId', page.event_id, 'type', page.type, 'ok', (page.error IS NULL), 'status', page.status, 'durationMs', page.duration_ms, 'error', page.error, 'answer', page.answer) ORDER BY page.at DESC, page.event_id DESC), '[]'::jsonb) AS "coalesce" FROM (SELECT a.endpoint, a.at, a.event_id, a.event_seq, a.type, a.status, a.duration_ms, a.error, a.answer FROM outbox.endpoint_attempts a WHERE ((a.endpoint = list_endpoint_attempts.p_endpoint) AND (ROW(a.at, a.event_id) < ROW(COALESCE(((list_endpoint_attempts.p_request #>> '{before,0}'::text[]))::timestamp with time zone, 'infinity'::timestamp with time zone), COALESCE(((list_endpoint_attempts.p_request #>> '{before,1}'::text[]))::uuid, list_endpoint_attempts.p_endpoint))) AND (a.event_id = COALESCE(((list_endpoint_attempts.p_request ->> 'eventId'::text))::uuid, a.event_id)) AND ((a.error IS NULL) = COALESCE(((list_endpoint_attempts.p_request ->> 'ok'::text))::boolean, (a.error IS NULL)))) ORDER BY a.at DESC, a.event_id DESC LIMIT ((list_endpoint_attempts.p_request ->> 'limit'::text))::integer) page);

CREATE FUNCTION outbox.list_endpoint_deliveries(p_name text, p_request jsonb) RETURNS jsonb
    LANGUAGE plpgsql STABLE
    AS $$
declare
  below bigint := 9223372036854775807;
begin
  if p_request ? 'before' then
    select d.event_seq into below from "outbox".deliveries_to(p_name) d
    where d.event_seq = (select seq from "outbox".events where id = (p_request ->> 'before')::uuid);
  end if;
  return (
    select coalesce(jsonb_agg(jsonb_build_object(
      'eventId', e.id, 'type', e.type, 'occurredAt', "outbox".iso(e.occurred_at), 'state', page.state, 'attempts', page.attempts,
      'deliveredAt', "outbox".iso(page.delivered_at), 'retryAt', "outbox".iso(page.retry_at)) order by page.event_seq desc), '[]')
    from (
      select d.*, "outbox".shown_state(d) as state from "outbox".shown_deliveries(p_name) d
      where d.event_seq < below and "outbox".shown_state(d) = coalesce(p_request ->> 'state', "outbox".shown_state(d))
        and (d.confirmed_generation >= 0 or starts_with(d.last_error, 'At the endpoint: ') or "outbox".is_surely_chosen("outbox".owner_of(p_name), d.event_seq))
      order by d.destination desc, d.event_seq desc limit (p_request ->> 'limit')::integer
    ) page, lateral (select id, type, occurred_at from "outbox".events where seq = page.event_seq offset 0) e);
end
$$;

CREATE FUNCTION outbox.list_tallied() RETURNS uuid
    LANGUAGE plpgsql
    AS $$
declare
  operation constant uuid := coalesce(nullif(current_setting('outbox.tallied_as', true), '')::uuid, "outbox".audited_operation());
begin
  perform "outbox".list_audited(operation, part[1], part[2], array_agg(part[3]::bigint))
  from string_to_table(current_setting('outbox.tallied', true), ',') one, string_to_array(one, ' ') part
  where part[1] in ('reset', 'skip') group by part[1], part[2];
  perform set_config('outbox.tallied', '', true), set_config('outbox.tallied_as', operation::text, true);
  return operation;
end
$$;

CREATE FUNCTION outbox.load(p_sources uuid[], p_lines jsonb[]) RETURNS TABLE(type text, origin text)
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '100ms'
    AS $$
#variable_conflict use_column
declare
  added bigint;
begin
  -- As in append_many(), the keys are locked in one order before any seq is drawn.
  insert into "outbox".keys as k (key, version)
  select distinct (j ->> 'key') collate "C", 0 from unnest(p_lines) j where octet_length(j ->> 'key') between 1 and 1024
  order by 1
  on conflict (key) do update set version = k.version where false;

  return query
  with fresh as materialized (
    select * from "outbox".check_load(p_sources, p_lines)
  ), inserted as (
    insert into "outbox".events (
      id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at)
    select id, type, schema_version, key, key_version, payload, metadata, tombstone, origin, occurred_at, recorded_at
    from fresh order by place
    returning seq, id
  ), advanced as (
    -- A version up to the lift counts as one from before the restore, so the next is above both.
    insert into "outbox".keys (key, version)
    select key, max(key_version) - case when max(key_version) > lift then lift else 0 end
    from fresh, "outbox".identity where key is not null group by key, lift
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
    insert into "outbox".schedules (event_seq, deliver_at, cancel_key, cancelled_at)
    select seq, coalesce(deliver_at, cancelled_at), cancel_key, cancelled_at from placed
    where coalesce(deliver_at, cancelled_at) is not null
  ), owed as (
    insert into "outbox".deliveries (destination, event_seq, key_id, lane, history, bytes, retry_at, due_at)
    select d.name, e.seq, k.id, "outbox".lane_of(k.id, e.seq), true, e.bytes, e.deliver_at, greatest(e.deliver_at, now())
    from placed e
      left join lateral (select id from "outbox".keys where key = e.key offset 0) k on true
      join "outbox".destinations d on "outbox".takes_loaded(d, e.type, e.origin)
    where e.cancelled_at is null order by e.seq
  )
  select type, origin from placed;

  get diagnostics added = row_count;
  if added > 0 then
    perform "outbox".record_audit('load', null, added, jsonb_build_object('sources', p_sources));
  end if;
end
$$;

CREATE FUNCTION outbox.lock_history() RETURNS void
    LANGUAGE sql
    RETURN pg_advisory_xact_lock(hashtextextended('ferrybox history "outbox"'::text, (0)::bigint));

CREATE FUNCTION outbox.lock_lanes(p_lease uuid, p_destination text) RETURNS smallint[]
    LANGUAGE plpgsql
    AS $$
begin
  perform pg_advisory_xact_lock_shared(uuid_hash_extended(p_lease, 0)),
    pg_advisory_xact_lock(hashtextextended(p_destination, uuid_hash_extended(p_lease, 0)));
  return "outbox".lanes_of(p_lease, p_destination);
end
$$;

CREATE FUNCTION outbox.lock_offers(p_destination text) RETURNS void
    LANGUAGE sql
    RETURN pg_advisory_xact_lock(hashtextextended(('ferrybox offers "outbox" '::text || p_destination), (0)::bigint));

CREATE FUNCTION outbox.lock_terms() RETURNS void
    LANGUAGE sql
    RETURN pg_advisory_xact_lock(hashtextextended('ferrybox terms "outbox"'::text, (0)::bigint));

CREATE FUNCTION outbox.log_attempt(p_name text, p_attempt jsonb) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  seq constant bigint := p_attempt ->> 'seq';
  quotable boolean := seq is null;
begin
  if seq is not null then
    perform from "outbox".events e where e.seq = (p_attempt ->> 'seq')::bigint and e.id = (p_attempt ->> 'eventId')::uuid;
    if not found then
      return;
    end if;
    quotable := (select not erased from "outbox".deliveries where event_seq = seq and destination = p_name for share skip locked);
  end if;
  insert into "outbox".endpoint_attempts (endpoint, at, event_id, event_seq, type, status, duration_ms, error, answer)
  select e.id, clock_timestamp() - a."durationMs" * interval '1 ms', a."eventId", seq, a.type, a.status, a."durationMs", a.error,
    case when quotable then a.answer end
  from jsonb_to_record(p_attempt) a ("eventId" uuid, type text, status smallint, "durationMs" integer, error text, answer text),
    (select id from "outbox".endpoints where id = "outbox".endpoint_of(p_name) for key share skip locked) e
  on conflict do nothing;
end
$$;

CREATE FUNCTION outbox.log_test(p_name text, p_attempt jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  perform "outbox".log_attempt(p_name, p_attempt);
  delete from "outbox".endpoint_attempts where ctid = any (array(
    select ctid from "outbox".endpoint_attempts where event_seq is null and endpoint = "outbox".endpoint_of(p_name) order by at desc offset 20));
  if p_attempt ->> 'error' is null then
    perform "outbox".endpoint_works(p_name), "outbox".hurry_deliveries(p_name);
  end if;
end
$$;

CREATE FUNCTION outbox.look_at_captures() RETURNS SETOF oid
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    SET lock_timeout TO '300ms'
    AS $$
declare
  now xid8;
  c "outbox".captures;
begin
  foreach c in array array(select t from "outbox".captures t where not removed) loop
    now := coalesce(now, "outbox".oldest_writer());
    if "outbox".capture_impasse(c) is not null or "outbox".capture_successor(c) is not null
      or exists (select from "outbox".capture_passes where relation = c.relation)
      or exists (select from "outbox".capture_sightings where relation = c.relation)
    then
      return next c.relation;
    elsif c.facts is distinct from "outbox".capture_facts(c) or not "outbox".is_as_numbered(c) or "outbox".lacks_row_trigger(c)
      or exists (select from "outbox".capture_triggers(c.relation) where not on_truncate)
    then
      return next c.relation;
    else
      update "outbox".captures set since = now
      where relation = (select relation from "outbox".captures where relation = c.relation for no key update skip locked);
    end if;
  end loop;
end
$$;

CREATE FUNCTION outbox.loss_of(p_type oid) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
declare
  t pg_type;
begin
  select * into t from pg_type where oid = p_type;
  if t.typtype = 'd' then
    return "outbox".loss_of(t.typbasetype);
  elsif t.oid in ('json'::regtype, 'jsonb'::regtype, 'money'::regtype) then
    return t.typname;
  elsif t.oid in ('real'::regtype, 'double precision'::regtype) then
    return 'float';
  elsif t.typsubscript = 'array_subscript_handler'::regproc then
    return case when coalesce("outbox".loss_of(t.typelem), 'float') in ('float', 'money') then 'flat array' else 'array' end;
  elsif t.typtype = 'c' then
    return (
      select 'composite' from pg_attribute
      where attrelid = t.typrelid and attnum > 0 and not attisdropped and "outbox".loss_of(atttypid) is not null limit 1);
  -- Of the types that make their own JSON, hstore is known to lose nothing.
  elsif t.typtype = 'b' and t.typname <> 'hstore' and exists (select from pg_cast where (castsource, casttarget) = (t.oid, 'json'::regtype)) then
    return t.typname;
  end if;
  return null;
end
$$;

CREATE FUNCTION outbox.lossy_columns(p_relation regclass) RETURNS jsonb
    LANGUAGE plpgsql STABLE
    AS $$
begin
  -- This runs for every write, so the commonest types are not looked up.
  return (
    select nullif(jsonb_strip_nulls(jsonb_object_agg(attname, case
      when atttypid = 'jsonb'::regtype then 'jsonb'
      when atttypid in ('real'::regtype, 'double precision'::regtype) then 'float'
      when atttypid in ('text[]'::regtype, 'integer[]'::regtype) then 'flat array'
      else "outbox".loss_of(atttypid) end)), '{}')
    from pg_attribute
    where attrelid = p_relation and attnum > 0 and not attisdropped and atttypid <> all (
      '{int2,int4,int8,numeric,bool,text,varchar,bpchar,uuid,date,timestamp,timestamptz,bytea}'::regtype[]::oid[]));
end
$$;

CREATE FUNCTION outbox.manage_endpoints(p_action text, p_destination text, p_tenant text, p_request jsonb) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    AS $$
declare
  wanted constant uuid := p_request ->> 'id';
  delivered_as constant text := p_destination || '/' || wanted;
  e "outbox".endpoints;
  result jsonb;
begin
  if p_action = 'create' then
    -- So that a rename waits, and takes the new endpoint along.
    perform from "outbox".destinations where name = p_destination and tenant is not null and not leaving for share;
  else
    perform from "outbox".destinations where name = p_destination and tenant is not null and not leaving;
  end if;
  if not found then
    return '{"problem": "unregistered"}';
  elsif p_action = 'create' then
    return "outbox".create_endpoint(p_destination, p_tenant, p_request -> 'set', (p_request ->> 'most')::integer);
  elsif p_action = 'list' then
    return jsonb_build_object('result', array(
      select "outbox".endpoint_report(n) from "outbox".endpoints n where destination = p_destination and tenant = p_tenant order by created_at, id));
  end if;

  select * into e from "outbox".endpoints where id = wanted and destination = p_destination and tenant = p_tenant;
  if found and p_action in ('update', 'rotate', 'disable', 'enable', 'retry', 'remove') then
    select * into e from "outbox".endpoints where id = e.id for no key update;
  end if;
  if not found then
    return '{"problem": "unknown"}';
  elsif p_action = 'rotate' and jsonb_array_length("outbox".overlapping_secrets(e, p_request)) > (p_request ->> 'most')::integer then
    return '{"problem": "overlapping"}';
  end if;

  case p_action
    when 'get' then result := "outbox".endpoint_report(e);
    when 'open' then result := jsonb_build_object('endpoint', "outbox".sealed_endpoint(e), 'outboxId', (select id from "outbox".identity));
    when 'deliveries' then result := "outbox".list_endpoint_deliveries(delivered_as, p_request);
    when 'attempts' then result := "outbox".list_endpoint_attempts(e.id, p_request);
    when 'tested' then
      perform "outbox".log_test(delivered_as, p_request -> 'attempt');
      result := 'null';
    when 'remove' then
      delete from "outbox".endpoints where id = e.id;
      delete from "outbox".rate_limits where destination = delivered_as;
      perform "outbox".ring();
      result := 'null';
    when 'retry' then
      if e.disabled_at is not null then
        return '{"problem": "disabled"}';
      end if;
      result := "outbox".retry_for_endpoint(delivered_as, p_request);
      update "outbox".endpoints set retry_at = null where id = e.id and result <> '0';
    else result := "outbox".change_endpoint(e, delivered_as, p_action, p_request);
  end case;
  return jsonb_build_object('result', result);
end
$$;

CREATE FUNCTION outbox.mark_columns(c outbox.captures) RETURNS void
    LANGUAGE plpgsql
    AS $_$
declare
  m record;
begin
  for m in
    select marker, wanted.* from (
      select attname::text as name, coalesce(array_position(c.key, attname::text), 0) as place from pg_attribute
      where attrelid = c.relation and attnum > 0 and attname = any (c.key || c.excluded) and attgenerated <> 'v') wanted
    full join "outbox".column_markers(c.relation) had on (had.name, coalesce(had.place, 0)) = (wanted.name, wanted.place)
    where marker is null or wanted.name is null
  loop
    if m.marker is not null then
      execute format('drop statistics "outbox".%I', m.marker);
    else
      execute format('create statistics "outbox".%I on (%I is null) from %s; alter statistics "outbox".%1$I set statistics 0',
        coalesce('key_' || nullif(m.place, 0), 'left_out') || '_' || replace(gen_random_uuid()::text, '-', ''), m.name, c.relation);
    end if;
  end loop;
end
$_$;

CREATE FUNCTION outbox.mark_missed(p_rows tid[], p_disabled_at timestamp with time zone) RETURNS integer
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  moment constant timestamptz := greatest(now(), p_disabled_at);
  marked integer;
begin
  update "outbox".deliveries set
    skipped_at = case when processed then skipped_at else moment end, missed_at = case when processed then missed_at else moment end,
    processed = true, confirmations = confirmations + 1,
    failed_at = null, retry_at = null, last_error = null, outage = false, held = false, holding = false
  where ctid = any (p_rows);
  get diagnostics marked = row_count;
  return marked;
end
$$;

CREATE FUNCTION outbox.may_call_endpoint(p_lease uuid, p_name text, p_term bigint, p_seqs bigint[], p_revision uuid) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    AS $$
begin
  perform from "outbox".endpoints
  where id = "outbox".endpoint_of(p_name) and revision = p_revision and disabled_at is null and (retry_at > now()) is not true;
  return case when found then "outbox".may_send(p_lease, p_name, p_term, p_seqs) end;
end
$$;

CREATE FUNCTION outbox.may_send(p_lease uuid, p_destination text, p_term bigint, p_seqs bigint[]) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  owned constant smallint[] := "outbox".lanes_of(p_lease, p_destination);
  parked bigint[];
  generations integer[];
  rules integer[];
begin
  -- Nothing that it writes would be missed after a crash.
  perform set_config('synchronous_commit', 'off', true);
  if not "outbox".is_term(p_term) or "outbox".is_stopped(p_destination) then
    return '{}';
  end if;
  select array_agg(event_seq), array_agg(generation), array_agg(rule) into parked, generations, rules from (
    select event_seq, max(generation) as generation, max(rule) as rule from "outbox".parked_confirmations
    where destination = p_destination and event_seq = any (p_seqs) group by event_seq) newest;
  if parked is not null then
    parked := "outbox".record_confirmations(p_lease, p_destination, p_term, parked, null, generations, null, rules);
    p_seqs := array(select unnest(p_seqs) except select unnest(parked));
  end if;
  return array(
    select seq from unnest(p_seqs) seq, lateral (
      select * from "outbox".deliveries
      where event_seq = seq and destination = p_destination
      for no key update skip locked) d
    where not d.processed and d.confirmed_generation < d.demanded_generation and d.lane = any (owned));
end
$$;

CREATE TABLE outbox.relays (
    id uuid NOT NULL,
    name text NOT NULL,
    destinations text[] NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    seen_at timestamp with time zone DEFAULT now() NOT NULL
)
WITH (autovacuum_vacuum_threshold='1000', autovacuum_analyze_threshold='1000000');

CREATE FUNCTION outbox.may_tell(p_relay uuid, p_teller uuid) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (NOT (EXISTS (SELECT FROM outbox.relays WHERE ((relays.id = may_tell.p_teller) AND (relays.id <> may_tell.p_relay) AND outbox.is_recent(relays.seen_at)))));

CREATE FUNCTION outbox.miss_deliveries(p_names text[]) RETURNS integer
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  most constant integer := 1000;
  name text;
  since timestamptz;
  removed boolean;
  total integer := 0;
begin
  foreach name in array p_names loop
    removed := not exists (select from "outbox".endpoints where id = "outbox".endpoint_of(name));
    -- So that it cannot be enabled meanwhile.
    select disabled_at into since from "outbox".endpoints where id = "outbox".endpoint_of(name) for share skip locked;
    continue when since is null and not removed or not "outbox".is_endpoint(name);
    total := total + "outbox".mark_missed(array(
      select ctid from "outbox".deliveries
      where destination = name and not processed and (removed or (due_at > now()) is not true)
      order by key_id, event_seq limit most for no key update skip locked
    ) || array(
      select ctid from "outbox".deliveries
      where destination = name and holding and processed order by processed limit most for no key update skip locked), since);
    if removed then
      delete from "outbox".rate_limits where destination = name;
      delete from "outbox".parked_confirmations where destination = name;
    end if;
    exit when total >= most;
  end loop;
  return total;
end
$$;

CREATE FUNCTION outbox.names_of(destination outbox.destinations, seqs bigint[]) RETURNS SETOF text
    LANGUAGE sql STABLE
    AS $_$
  select unnest(coalesce(case when ($1).tenant is not null then (
    select array_agg(distinct d.destination) from "outbox".deliveries d
    where d.event_seq = any ($2) and "outbox".owner_of(d.destination) = ($1).name) end, array[($1).name]))
$_$;

CREATE FUNCTION outbox.narrow_gap(p_destination text, p_allow_pruned boolean) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
declare
  s "outbox".stores;
  next_seq bigint;
begin
  select * into s from "outbox".stores where destination = p_destination and gap_seqs is not null and reset_seq is null;
  if not found then
    return;
  end if;
  next_seq := least(upper(s.gap_seqs), 100000 + (select min(event_seq) from "outbox".deliveries where event_seq >= lower(s.gap_seqs)));
  next_seq := coalesce((
    select min(event_seq) from "outbox".deliveries d
    where event_seq >= lower(s.gap_seqs) and event_seq < next_seq and destination = p_destination
      and processed and "outbox".was_sent(d) and not erased and delivered_at <@ s.gap_times), next_seq);

  update "outbox".stores set
    gap_seqs = nullif(int8range(next_seq, upper(gap_seqs)), 'empty'),
    gap_times = case when next_seq < upper(gap_seqs) then gap_times end,
    -- Pruning takes deliveries out of a gap too, and does not fill it.
    unfilled = coalesce((
      select events from "outbox".pruned_deliveries
      where destination = p_destination and last_delivered_at >= lower(gap_times) and not p_allow_pruned
        and next_seq = upper(gap_seqs)), unfilled)
  where destination = p_destination and (gap_seqs, gap_times) = (s.gap_seqs, s.gap_times) and next_seq > lower(gap_seqs);
end
$$;

CREATE FUNCTION outbox.new_event_id() RETURNS uuid
    LANGUAGE sql
    RETURN (((lpad(to_hex(((date_part('epoch'::text, clock_timestamp()) * (1000)::double precision))::bigint), 12, '0'::text) || '7'::text) || substr((gen_random_uuid())::text, 16)))::uuid;

CREATE FUNCTION outbox.newest_event(p_key text) RETURNS SETOF outbox.events
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".events where key = p_key order by key_version desc limit 1
$$;

CREATE FUNCTION outbox.not_gone(p_gone jsonb, p_key_id bigint, p_measure text, p_before bigint) RETURNS int8multirange
    LANGUAGE sql STABLE
    RETURN (multirange(int8range((0)::bigint, p_before)) - COALESCE((((p_gone -> (p_key_id)::text) ->> p_measure))::int8multirange, '{}'::int8multirange));

CREATE FUNCTION outbox.note_divergence(p_destination text, p_kind text, p_epoch bigint) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  insert into "outbox".stores (destination) values (p_destination) on conflict do nothing;
  update "outbox".stores set losses = losses + 1 where destination = p_destination;
  update "outbox".stores set diverged = p_kind
  where destination = p_destination and diverged is distinct from p_kind and (
    p_kind = 'rival' or greatest(p_epoch, term) >= (select acknowledged_epoch from "outbox".identity));
  if found then
    perform "outbox".record_audit('diverge', p_destination, 1, jsonb_build_object('kind', p_kind));
  end if;
end
$$;

CREATE FUNCTION outbox.note_error(p_destination text, p_seq bigint, p_error text) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
begin
  update "outbox".deliveries set last_error = p_error, erred_at = clock_timestamp()
  where not processed and ctid = (
    select ctid from "outbox".deliveries
    where event_seq = p_seq and destination = p_destination
    for no key update skip locked);
end
$$;

CREATE FUNCTION outbox.note_gap(p_destination text, p_until_seq bigint) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
declare
  s constant "outbox".stores := (select k from "outbox".stores k where destination = p_destination);
  lost record;
begin
  select min(event_seq) as first_seq, max(event_seq) as last_seq, min(delivered_at) as since, max(delivered_at) as until
  into lost from "outbox".deliveries d
  where event_seq > s.reset_seq and event_seq <= p_until_seq and destination = p_destination
    and processed and "outbox".was_sent(d) and not erased and coalesce(batch, s.adopted_batch, 0) > s.kept_batch;
  -- Twice the longest time between two snapshots of a stock Redis.
  if lost.since is null or s.resends and lost.since > now() - interval '2 hours'
    and not (select side_effect from "outbox".destinations where name = p_destination)
  then
    return s.resends;
  end if;

  update "outbox".stores set resends = false,
    gap_seqs = int8range(least(lost.first_seq, lower(gap_seqs)), greatest(lost.last_seq + 1, upper(gap_seqs))),
    gap_times = tstzrange(
      least(date_trunc('milliseconds', lost.since), lower(gap_times)),
      greatest(date_trunc('milliseconds', lost.until) + interval '1 ms', upper(gap_times)))
  where destination = p_destination;
  return false;
end
$$;

CREATE FUNCTION outbox.note_partition(p_relation regclass, p_part regclass) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  perform set_config('ferrybox.noted_' || '"outbox"'::regnamespace::oid || '_' || p_part::oid, 'on', true);
  if not exists (select from pg_trigger where tgrelid = p_part and tgfoid = '"outbox".capture_truncate'::regproc) then
    insert into "outbox".capture_sightings (relation, part) values (p_relation, p_part);
  end if;
end
$$;

CREATE FUNCTION outbox.note_pass_error(p_relation regclass, p_error text) RETURNS void
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  update "outbox".capture_passes set last_error = p_error
  where id = (select id from "outbox".capture_passes where relation = p_relation order by place limit 1)
$$;

CREATE FUNCTION outbox.note_rule(p_destination text, p_definition jsonb) RETURNS integer
    LANGUAGE plpgsql
    AS $$
declare
  number constant integer := (
    select case when p_definition = '{}' then 0 else coalesce(min(id) filter (where definition = p_definition), max(id) + 1, 1) end
    from "outbox".rules where destination = p_destination);
begin
  insert into "outbox".rules (destination, id, definition, retired) values (p_destination, number, p_definition, true) on conflict do nothing;
  return number;
end
$$;

CREATE FUNCTION outbox.note_time() RETURNS boolean
    LANGUAGE plpgsql
    AS $$
begin
  update "outbox".clock set seen_at = clock_timestamp()
  where only_row in (select only_row from "outbox".clock where seen_at < clock_timestamp() for update skip locked);
  return exists (select from "outbox".clock where seen_at > clock_timestamp());
end
$$;

CREATE TABLE outbox.keys (
    id bigint NOT NULL,
    version bigint NOT NULL,
    behind boolean DEFAULT false NOT NULL,
    key text NOT NULL COLLATE pg_catalog."C"
)
WITH (fillfactor='80', autovacuum_analyze_threshold='1000');

CREATE FUNCTION outbox.oldest_first(p_seqs bigint[], p_gone jsonb) RETURNS bigint[]
    LANGUAGE sql STABLE
    RETURN ARRAY(WITH chosen AS MATERIALIZED (SELECT e.seq, e.key, e.key_version, outbox.is_mirrored(e.seq) AS mirrored FROM unnest(oldest_first.p_seqs) s(seq), LATERAL (SELECT events.seq, events.key, events.key_version FROM outbox.events WHERE (events.seq = s.seq) OFFSET 0) e) SELECT chosen.seq FROM chosen WHERE (NOT chosen.mirrored) UNION ALL SELECT taken.seq FROM (SELECT chosen.key, array_agg(chosen.seq) AS seqs, max(chosen.key_version) AS newest FROM chosen WHERE chosen.mirrored GROUP BY chosen.key) of_key, LATERAL (SELECT min(older.seq) AS seq FROM (SELECT keys.id FROM outbox.keys WHERE (keys.key = of_key.key) OFFSET 0) k, LATERAL unnest(outbox.not_gone(oldest_first.p_gone, k.id, 'versions'::text, of_key.newest)) span(span), LATERAL (SELECT e.seq FROM outbox.events e WHERE ((e.key = of_key.key) AND (e.key_version >= lower(span.span)) AND (e.key_version < upper(span.span)) AND (NOT (e.seq IN (SELECT chosen.seq FROM chosen))) AND outbox.is_mirrored(e.seq)) ORDER BY e.key_version LIMIT 1) older) staying, LATERAL unnest(of_key.seqs) taken(seq) WHERE (taken.seq <= COALESCE(staying.seq, taken.seq)));

CREATE FUNCTION outbox.oldest_writer() RETURNS xid8
    LANGUAGE plpgsql
    AS $$
declare
  now constant pg_snapshot := pg_current_snapshot();
begin
  perform pg_stat_clear_snapshot();
  return least(pg_snapshot_xmax(now), pg_current_xact_id_if_assigned(), (
    select min(open) from pg_snapshot_xip(now) open where open::xid in (
      select backend_xid from pg_stat_activity where datname = current_database()
      union all select transaction from pg_prepared_xacts where database = current_database())));
end
$$;

CREATE FUNCTION outbox.open_endpoint(p_name text) RETURNS json
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    AS $$
begin
  return (
    select "outbox".sealed_endpoint(e) from "outbox".endpoints e
    where e.id = "outbox".endpoint_of(p_name) and e.destination = "outbox".owner_of(p_name)
      and e.disabled_at is null and (e.retry_at > now()) is not true);
end
$$;

CREATE FUNCTION outbox.open_term() RETURNS TABLE(id bigint, epoch bigint, outbox_id uuid, parent_id uuid)
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET lock_timeout TO '4s'
    AS $$
#variable_conflict use_column
declare
  promoted boolean;
begin
  if not exists (select from "outbox".current_term()) then
    if "outbox".is_copy() then
      return;
    end if;
    perform "outbox".lock_terms();
  end if;
  if not exists (select from "outbox".current_term()) then
    -- pg_upgrade starts the timelines afresh, under another system id.
    select t.system = s.system and t.timeline <> s.timeline and not "outbox".has_moved() into promoted
    from (select * from "outbox".terms order by id desc limit 1) t, "outbox".server() s;
    perform "outbox".begin_term(case when promoted then 'failover' else 'start' end, case when promoted then 0 end);
    if promoted then
      perform "outbox".record_audit('failover', null, 1);
    end if;
  end if;
  return query select t.id, t.epoch, i.id, i.parent from "outbox".current_term() t, (select * from "outbox".identity limit 1) i;
end
$$;

CREATE FUNCTION outbox.open_transactions() RETURNS json
    LANGUAGE sql STABLE
    RETURN (SELECT json_build_object('oldest', ((pg_snapshot_xmin(s.s))::text)::bigint, 'next', (((pg_snapshot_xmax(s.s))::text)::bigint + age((pg_snapshot_xmax(s.s))::xid))) AS json_build_object FROM pg_current_snapshot() s(s));

CREATE FUNCTION outbox.overlapping_secrets(e outbox.endpoints, p_request jsonb) RETURNS jsonb
    LANGUAGE sql STABLE
    RETURN (SELECT COALESCE(jsonb_agg(jsonb_build_object('secret', (one.value -> 'secret'::text), 'until', until.until)), '[]'::jsonb) AS "coalesce" FROM jsonb_array_elements(((overlapping_secrets.e).former_secrets || jsonb_build_object('secret', (overlapping_secrets.e).secret))) one(value), LATERAL LEAST(((one.value ->> 'until'::text))::timestamp with time zone, (now() + (((overlapping_secrets.p_request ->> 'overlapMs'::text))::double precision * '00:00:00.001'::interval))) until(until) WHERE (until.until > now()));

CREATE FUNCTION outbox.owe_endpoints(p_names text[], p_seq bigint, p_key_id bigint, p_bytes integer, p_deliver_at timestamp with time zone) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
begin
  if p_names <> '{}' then
    insert into "outbox".deliveries (destination, event_seq, key_id, lane, bytes, retry_at, due_at)
    select name, p_seq, p_key_id, "outbox".endpoint_lane(name), p_bytes, p_deliver_at, p_deliver_at from unnest(p_names) name;
  end if;
  return false;
end
$$;

CREATE FUNCTION outbox.owed_events(p_destination text, p_term bigint, p_seqs bigint[]) RETURNS TABLE(seq bigint, id uuid, type text, "schemaVersion" integer, key text, "keyVersion" bigint, "payloadJson" text, "metadataJson" text, tombstone boolean, origin text, "occurredAt" text, "recordedAt" text, attempt integer, generation integer, epoch double precision)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
declare
  backfilled_seq constant bigint := (select min(done_seq) from "outbox".backfills where destination = p_destination);
begin
  return query
  select e.seq, e.id, e.type, e.schema_version, e.key, e.key_version, e.payload::text, e.metadata::text,
    e.tombstone, e.origin, "outbox".iso(e.occurred_at), "outbox".iso(e.recorded_at), d.attempts + 1, d.generation,
    case when term.epoch = 0 or e.seq > term.after_seq then term.epoch
      else "outbox".epoch_of(p_destination, e.seq, e.key, e.key_version, backfilled_seq, term.epoch) end::float8
  from "outbox".current_term() term, unnest(p_seqs) asked (seq),
    lateral (select * from "outbox".deliveries d where d.event_seq = asked.seq and d.destination = p_destination offset 0) d,
    lateral (select * from "outbox".events e where e.seq = asked.seq offset 0) e
  where term.id = p_term and not d.processed
  order by e.seq;
end
$$;

CREATE FUNCTION outbox.owed_keys(p_destinations text[], p_continues boolean[], p_limited boolean[], p_keys bigint[], p_rows integer) RETURNS TABLE(destination text, key_id bigint, seq bigint, bytes integer, transactions bigint[])
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
begin
  return query
  select w.name, owed.* from unnest(p_destinations, p_continues, p_limited) w (name, continues, limited), lateral (
    select d.key_id, max(d.event_seq) filter (where d.failed_at is null), max(d.bytes), array_agg(distinct e.xmin::text::bigint)
    from (
      (select * from "outbox".deliveries d
       where p_keys is null and d.destination = w.name and d.key_id is not null and not d.processed
       order by d.key_id, d.event_seq limit p_rows)
      union all
      select last.* from unnest(p_keys) asked (id), lateral (
        select * from "outbox".deliveries d
        where d.destination = w.name and d.key_id between asked.id and asked.id and not d.processed
        order by d.key_id desc, d.event_seq desc limit p_rows) last
    ) d, lateral (select e.xmin from "outbox".events e where e.seq = d.event_seq offset 0) e
    group by d.key_id
    having case when w.continues then bool_or(d.failed_at is null) else bool_and(d.failed_at is null) end
      and (not w.limited or p_keys is not null or bool_or(d.attempts > 0))) owed
  where "outbox".is_open(w.name);
end
$$;

CREATE FUNCTION outbox.owed_to(p_destination text, p_most bigint DEFAULT NULL::bigint, OUT owed bigint, OUT failed bigint, OUT held bigint, OUT retrying bigint, OUT scheduled bigint, OUT owed_since timestamp with time zone, OUT error text, OUT outage boolean, OUT estimated text[]) RETURNS record
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET enable_incremental_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare
  oldest_seq bigint;
  error_seq bigint;
  waiting record;
  counted record;
  guessed record;
  most bigint := (p_most + 4) / 5;
  pages integer := 96;
begin
  if exists (select from "outbox".destinations where name = p_destination and tenant is not null) then
    select * into owed, failed, held, retrying, scheduled, owed_since, error, outage, estimated
    from "outbox".owed_to_endpoints(p_destination, p_most);
    return;
  end if;
  perform from "outbox".deliveries d where d.destination = p_destination and not d.processed order by d.key_id limit 1;
  if not found then
    select 0, 0, 0, 0, 0, '{}' into owed, failed, held, retrying, scheduled, estimated;
    return;
  end if;

  select
    count(*), count(d.failed_at), count(*) filter (where d.held), count(*) filter (where d.failed_at is null and not d.held),
    min(d.due_at), min(d.event_seq) filter (where d.due_at is null),
    coalesce(min(d.event_seq) filter (where d.outage), min(d.event_seq) filter (where d.failed_at is not null), min(d.event_seq))
  into owed, failed, held, retrying, owed_since, oldest_seq, error_seq
  from (
    select u.event_seq, u.failed_at, u.held, u.due_at, u.outage from "outbox".unusual_deliveries(p_destination) u
    where num_nonnulls(u.failed_at, u.last_error) > 0 order by num_nonnulls(u.failed_at, u.last_error)) d;
  select d.last_error, d.outage into error, outage
  from "outbox".deliveries d where d.event_seq = error_seq and d.destination = p_destination;

  waiting := "outbox".waiting_since(p_destination);
  owed_since := least(owed_since, waiting.due_at, (select recorded_at from "outbox".events where seq = least(oldest_seq, waiting.seq)));

  -- A backlog can be too small a part of the table for a sample to find. Then both ways are tried further.
  loop
    counted := "outbox".count_waiting(p_destination, most);
    estimated := array_remove(array[
      case when counted.owed >= most then 'owed' end,
      case when counted.held >= most then 'held' end,
      case when counted.scheduled >= most then 'scheduled' end], null);
    exit when estimated = '{}';

    guessed := "outbox".estimate_waiting(p_destination, pages);
    -- Before p_most are counted, only a sample that shows ten times as many settles it.
    if (
      select bool_and((to_jsonb(guessed) ->> name)::bigint >= case when most < p_most then 10 * p_most else 0 end is true)
      from unnest(estimated) name
    ) then
      counted.held := greatest(counted.held, case when 'held' = any (estimated) then guessed.held end);
      counted.owed := greatest(counted.owed, case when 'owed' = any (estimated) then guessed.owed end);
      counted.scheduled := greatest(counted.scheduled, case when 'scheduled' = any (estimated) then guessed.scheduled end);
      exit;
    end if;
    most := 5 * most;
    pages := 3 * pages;
  end loop;
  owed := owed + counted.owed;
  held := held + counted.held;
  scheduled := counted.scheduled;
end
$$;

CREATE FUNCTION outbox.owed_to_endpoints(p_destination text, p_most bigint, OUT owed bigint, OUT failed bigint, OUT held bigint, OUT retrying bigint, OUT scheduled bigint, OUT owed_since timestamp with time zone, OUT error text, OUT outage boolean, OUT estimated text[]) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
declare
  low constant text := p_destination || '/';
  high constant text := p_destination || '/~';
  percent constant float8 := least(100, 100 * 2000.0 * current_setting('block_size')::integer / greatest(1, pg_relation_size('"outbox".deliveries')));
begin
  select count(*) filter (where not later), count(*) filter (where d.held), count(*) filter (where later) into owed, held, scheduled
  from (
    select r.held, (r.retry_at = r.due_at and r.due_at > now()) is true as later from "outbox".deliveries r
    where r.destination > low and r.destination < high and not r.processed order by r.destination, r.key_id limit 5 * p_most) d;
  estimated := '{}';
  if owed + scheduled >= 5 * p_most then
    estimated := '{owed, held, scheduled}';
    select
      greatest(owed, round(count(*) filter (where not later) * 100 / percent::numeric, -3)),
      greatest(owed_to_endpoints.held, round(count(*) filter (where d.held) * 100 / percent::numeric, -3)),
      greatest(scheduled, round(count(*) filter (where later) * 100 / percent::numeric, -3))
    into owed, held, scheduled
    from (
      select r.held, (r.retry_at = r.due_at and r.due_at > now()) is true as later from "outbox".deliveries r tablesample system (percent)
      where r.destination > low and r.destination < high and not r.processed) d;
  end if;

  select coalesce(sum(e.failed), 0), coalesce(sum(e.retrying), 0), min(e.error), bool_or(e.outage), min(oldest.since)
  into failed, retrying, error, outage, owed_since
  from "outbox".busy_endpoints(p_destination) name cross join lateral (
    select count(u.failed_at) as failed, count(*) filter (where u.failed_at is null and not u.held) as retrying,
      min(u.last_error) filter (where not starts_with(u.last_error, 'At the endpoint: ')) as error, bool_or(u.outage) as outage
    from (
      select * from "outbox".unusual_deliveries(name) u
      where num_nonnulls(u.failed_at, u.last_error) > 0 order by num_nonnulls(u.failed_at, u.last_error)) u
  ) e left join lateral (
    select min(coalesce(first.due_at, (select recorded_at from "outbox".events where seq = first.event_seq))) as since
    from "outbox".endpoints n, generate_series(0, 1) history,
      "outbox".queue_from(name, 2 * "outbox".endpoint_lane(name) + history, 0, 1) first
    where n.id = "outbox".endpoint_of(name) and num_nonnulls(n.disabled_at, n.failing_since, n.rate_limit, n.concurrency) = 0
  ) oldest on true;
end
$$;

CREATE FUNCTION outbox.owner_of(name text) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN split_part(name, '/'::text, 1);

CREATE FUNCTION outbox.parts_of(p_relation regclass) RETURNS SETOF regclass
    LANGUAGE sql STABLE ROWS 3
    AS $$
  with recursive tree (part) as (
    select p_relation
    union all
    select inhrelid::regclass from tree join pg_inherits on inhparent = part
    where not inhdetachpending and (select relispartition from pg_class where oid = inhrelid))
  select part from tree
$$;

CREATE FUNCTION outbox.passed_over(p_destination text, p_asked bigint[], p_written bigint[]) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    AS $$
begin
  if cardinality(p_written) = cardinality(p_asked) then
    return '{}';
  end if;
  return array(
    select rest.seq from (select unnest(p_asked) except select unnest(p_written)) rest (seq), lateral (
      select from "outbox".deliveries d
      where d.event_seq = rest.seq and d.destination = p_destination offset 0) still_there);
end
$$;

CREATE FUNCTION outbox.past_endpoints(name text) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN outbox.is_endpoint(name) THEN (outbox.owner_of(name) || '/~'::text) ELSE name END;

CREATE FUNCTION outbox.pause_written() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  perform "outbox".record_audit(case when new.paused_at is null then 'resume' else 'pause' end, new.name, 1);
  return null;
end
$$;

CREATE FUNCTION outbox.place() RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return (select oid from pg_database where datname = current_database()) || '/' || '"outbox".terms'::regclass::oid;
end
$$;

CREATE FUNCTION outbox.plainly_ready(p_destination text) RETURNS SETOF outbox.deliveries
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".deliveries
  where destination = p_destination
    and not processed and not held and failed_at is null and retry_at is null and due_at is null and last_error is null
    and history is not true
$$;

CREATE FUNCTION outbox.plainly_scheduled(p_destination text) RETURNS SETOF outbox.deliveries
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".deliveries
  where destination = p_destination and "outbox".retry_rank(outage, attempts, last_error, key_id) = 1
    and not processed and not held and failed_at is null and retry_at = due_at
$$;

CREATE FUNCTION outbox.prunable(p_seqs bigint[], p_compact boolean, p_gone jsonb DEFAULT NULL::jsonb) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    AS $$
declare
  -- What a backfill or a refill has yet to reach.
  wanted_after constant bigint := least(
    (select min(done_seq) from "outbox".backfills), (select min(reset_seq) from "outbox".stores));
  names constant text[] := array(select name from "outbox".destinations);
begin
  return array(
    select free.seq
    from (
      select e.key, array_agg(e.seq) as seqs, max(e.seq) as newest
      from unnest(p_seqs) s (seq), lateral (select seq, key, key_version, type from "outbox".events where seq = s.seq offset 0) e
      where e.seq <= coalesce(wanted_after, e.seq)
        -- A row that is still holding is the only sign that others wait to be freed.
        and not exists (select from "outbox".deliveries d where d.event_seq = e.seq and (not d.processed or d.holding) offset 0)
        and (not p_compact or exists (
          select from "outbox".events newer
          where newer.key = e.key and newer.key_version > e.key_version and newer.type = e.type
          order by newer.key_version offset 0))
      group by e.key
    ) of_key, lateral (
      select min(first.event_seq) as seq
      from (select id from "outbox".keys where key = of_key.key offset 0) k,
        unnest("outbox".not_gone(p_gone, k.id, 'seqs', of_key.newest)) span, unnest(names) n (name), lateral (
          select d.event_seq from "outbox".deliveries d
          where d.destination = n.name and d.key_id between k.id and k.id
            and d.event_seq >= lower(span) and d.event_seq < upper(span) and not d.processed
          order by d.key_id, d.event_seq limit 1) first
    ) owed, unnest(of_key.seqs) free (seq)
    -- What follows an owed event stays too, or a mirror that is refilled would end at the older one.
    where free.seq <= coalesce(owed.seq, free.seq));
end
$$;

CREATE FUNCTION outbox.prune(p_seqs bigint[], p_compact boolean DEFAULT false, p_gone jsonb DEFAULT NULL::jsonb) RETURNS integer
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    AS $$
declare
  seqs bigint[];
begin
  perform "outbox".lock_history();
  -- A destination that is being renamed has its deliveries under two names.
  if exists (select from "outbox".destinations where leaving) then
    return 0;
  end if;
  -- Apart, as the planner would also call it to learn how many rows unnest() gives.
  seqs := "outbox".prunable(p_seqs, p_compact, p_gone);
  seqs := array(
    select distinct s.seq from unnest(seqs) s (seq)
    where (select count(*) from "outbox".deliveries where event_seq = s.seq) = (
      select count(*) filter (where locked.processed and not locked.holding) from (
        select processed, holding from "outbox".deliveries where event_seq = s.seq for update skip locked) locked));
  if not p_compact and exists (select from "outbox".destinations where keeps = 'mirror') then
    seqs := "outbox".oldest_first(seqs, p_gone);
  end if;
  if seqs = '{}' then
    return 0;
  end if;

  perform "outbox".allow_changes(
    "outbox".record_audit(case when p_compact then 'compact' else 'prune' end, null, cardinality(seqs), p_seqs => seqs));
  with gone as (delete from "outbox".deliveries where event_seq = any (seqs) returning *)
  insert into "outbox".pruned_deliveries as p
  select destination, count(*), coalesce(max(delivered_at), now()),
    coalesce(greatest(max(batch), (select adopted_batch from "outbox".stores s where s.destination = gone.destination)), 0)
  from (select "outbox".owner_of(destination) as destination, delivered_at, batch, left_out from gone) gone
  -- A mirror was sent a tombstone for an event that was left out.
  where case when left_out is null then delivered_at is not null
    else exists (select from "outbox".destinations where name = destination and keeps = 'mirror') end
  group by destination
  on conflict (destination) do update set
    events = p.events + excluded.events, last_delivered_at = greatest(p.last_delivered_at, excluded.last_delivered_at),
    last_batch = greatest(p.last_batch, excluded.last_batch);

  with gone as (delete from "outbox".events where seq = any (seqs) returning seq, type, occurred_at)
  insert into "outbox".pruned as p
  select type, p_compact, count(*), min(seq), max(seq), max(occurred_at) from gone group by type
  on conflict (type, compacted) do update set
    events = p.events + excluded.events,
    first_seq = least(p.first_seq, excluded.first_seq), last_seq = greatest(p.last_seq, excluded.last_seq),
    last_occurred_at = greatest(p.last_occurred_at, excluded.last_occurred_at);

  delete from "outbox".schedules where event_seq = any (seqs);
  perform "outbox".forget_errors(seqs);
  delete from "outbox".offers where event_seq = any (seqs);
  perform "outbox".allow_changes(null);
  return cardinality(seqs);
end
$$;

CREATE FUNCTION outbox.pruned_for(p_destination text, p_kept bigint) RETURNS text
    LANGUAGE sql STABLE
    AS $$
  select format(
    'The projection "%s" needs its history again, and %s of those events have been pruned. Restore its database from a backup made after %s, or set allowPruned on the destination to go on without them.',
    destination, events, "outbox".iso(last_delivered_at))
  from "outbox".pruned_deliveries where destination = p_destination and last_batch > p_kept
$$;

CREATE FUNCTION outbox.put_off(p_lease uuid, p_destination text, p_seqs bigint[]) RETURNS integer
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  owned constant smallint[] := "outbox".lock_lanes(p_lease, p_destination);
  marked integer;
begin
  update "outbox".deliveries d set outage = false, retry_at = clock_timestamp() + (
    select least('4 s', greatest('200 ms', now() - e.recorded_at)) from "outbox".events e where e.seq = d.event_seq)
  where d.ctid = any (array(
    select locked.ctid from unnest(p_seqs) seq, lateral (
      select ctid, * from "outbox".deliveries
      where event_seq = seq and destination = p_destination
      offset 0 for no key update skip locked) locked
    where not locked.processed and locked.failed_at is null and locked.lane = any (owned)));
  get diagnostics marked = row_count;
  return marked;
end
$$;

CREATE FUNCTION outbox.queue_changes(c outbox.captures, p_facts jsonb) RETURNS text[]
    LANGUAGE plpgsql
    AS $$
declare
  -- Only sightings that were there to be read are deleted.
  sightings constant uuid[] := array(select id from "outbox".capture_sightings where relation = c.relation);
  causes text[] := '{}';
  change record;
begin
  if not "outbox".is_as_numbered(c) then
    update "outbox".capture_passes set since = null where relation = c.relation;
  end if;
  for change in select distinct * from "outbox".capture_changes(c, p_facts) order by kind, recent loop
    perform "outbox".queue_pass(c.relation, change.kind, change.part, case when change.recent then c.since end);
    causes := array_remove(array_remove(causes, change.cause) || change.cause, null);
  end loop;
  delete from "outbox".capture_sightings where id = any (sightings);
  return causes;
end
$$;

CREATE FUNCTION outbox.queue_from(p_destination text, p_queue integer, p_start bigint, p_rows integer) RETURNS SETOF outbox.deliveries
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".deliveries d
  where d.destination = p_destination and d.lane = (p_queue / 2)::smallint
    and d.history between (p_queue % 2 = 1) and (p_queue % 2 = 1) and d.event_seq >= p_start
    and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
  order by d.history, d.event_seq limit p_rows
$$;

CREATE FUNCTION outbox.queue_of(lane smallint, history boolean) RETURNS integer
    LANGUAGE sql IMMUTABLE
    RETURN ((lane * 2) + (history)::integer);

CREATE FUNCTION outbox.queue_pass(p_relation regclass, p_kind text, p_part regclass DEFAULT NULL::regclass, p_since xid8 DEFAULT NULL::xid8) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  update "outbox".captures set worked_at = clock_timestamp()
  where relation = p_relation and not exists (select from "outbox".capture_passes where relation = p_relation);
  if p_kind = 'rows' and p_part is null and p_since is null then
    delete from "outbox".capture_passes where relation = p_relation and kind in ('rows', 'new');
  end if;
  insert into "outbox".capture_passes (relation, place, kind, part, since)
  select p_relation, coalesce(max(place), 0) + 1, p_kind, p_part, p_since from "outbox".capture_passes where relation = p_relation
  having count(*) filter (
    where kind = p_kind and after is null and (part is null or part = p_part) and (since is null or since <= p_since)) = 0;
end
$$;

CREATE TABLE outbox.checkpoints (
    id text NOT NULL COLLATE pg_catalog."C",
    "position" text NOT NULL,
    rows bigint NOT NULL,
    saved_at timestamp with time zone DEFAULT now() NOT NULL
);

CREATE FUNCTION outbox.read_checkpoint(p_id text) RETURNS json
    LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    RETURN (SELECT json_build_object('position', checkpoints."position", 'rows', checkpoints.rows) AS json_build_object FROM outbox.checkpoints WHERE (checkpoints.id = read_checkpoint.p_id));

CREATE FUNCTION outbox.read_deliveries(p_lease uuid, p_destination text, p_term bigint, p_lanes smallint[], p_queues integer[], p_starts bigint[], p_continue boolean, p_rows integer, p_history_rows integer, p_retry_rows integer[], p_bytes integer, p_busy_keys bigint[], p_busy_seqs bigint[]) RETURNS TABLE(seq bigint, previous_seq bigint, key_id bigint, queue integer, generation integer, bytes integer, state json, id uuid, type text, schema_version integer, key text, key_version bigint, payload text, metadata text, tombstone boolean, origin text, occurred_at text, recorded_at text, epoch double precision)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  -- How far to look past deliveries whose key is with the sink already.
  look_ahead constant integer := cardinality(p_busy_keys) + cardinality(p_busy_seqs) + 2000;
  backfilled_seq bigint;
  is_side_effect boolean;
  is_mirror boolean;
  rule_revision integer;
  term "outbox".terms;
  live_queues integer;
  history_queues integer;
begin
  select array_agg(q.queue), array_agg(first.event_seq),
    count(*) filter (where not first.history), count(*) filter (where first.history),
    (select min(done_seq) from "outbox".backfills where destination = p_destination and resets is null)
  into p_queues, p_starts, live_queues, history_queues, backfilled_seq
  from unnest(p_queues, p_starts) q (queue, start), "outbox".queue_from(p_destination, q.queue, q.start, 1) first
  where q.queue / 2 = any (p_lanes);
  if p_queues is null and not "outbox".has_due_retry(p_destination) or not "outbox".is_open(p_destination) then
    return;
  end if;
  select * into term from "outbox".current_term() t where t.id = p_term;
  if not found then
    return;
  end if;

  select d.side_effect, d.keeps is not distinct from 'mirror', d.revision into is_side_effect, is_mirror, rule_revision
  from "outbox".destinations d where d.name = "outbox".owner_of(p_destination);
  p_lanes := array(select owned from unnest("outbox".lanes_of(p_lease, p_destination)) owned where owned = any (p_lanes));
  if live_queues > 0 and history_queues > 0 then
    p_history_rows := least(p_history_rows, (p_rows + 1) / 2);
    p_rows := greatest(1, p_rows - p_history_rows);
    p_bytes := (p_bytes + 1) / 2;
  end if;

  return query
  with ready as (
    select idle.* from unnest(p_queues, p_starts) q (queue, start), lateral (
      select * from "outbox".queue_from(p_destination, q.queue, q.start, p_rows + look_ahead) oldest
      where case when oldest.key_id is null then oldest.event_seq not in (select unnest(p_busy_seqs))
        else oldest.key_id not in (select unnest(p_busy_keys)) end
      limit 1 + case when q.queue % 2 = 0 then p_rows / live_queues else p_history_rows / history_queues end) idle
    where q.queue / 2 = any (p_lanes)
  ), retries as (
    select due.* from unnest(p_retry_rows) with ordinality r (most, place), lateral (
      select * from "outbox".deliveries d
      where d.destination = p_destination and "outbox".retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = r.place::integer - 1 and d.retry_at <= now()
        and not d.processed and not d.held and d.failed_at is null
        and d.lane = any (p_lanes)
        and d.event_seq not in (select unnest(p_busy_seqs))
        and coalesce(d.key_id, 0) not in (select unnest(p_busy_keys))
      order by d.retry_at limit r.most) due
    limit (p_rows + 1) / 2
  ), batch as (
    select d.*, row_number() over kind as place, sum(d.bytes) over kind - d.bytes as bytes_before
    from (select * from ready union all select * from retries) d
    window kind as (partition by d.history, d.attempts > 0 order by d.event_seq rows unbounded preceding)
  )
  select
    b.event_seq, previous.seq,
    b.key_id, "outbox".queue_of(b.lane, b.history), b.generation, b.bytes,
    case when is_side_effect or rule_revision > 0 or b.event_seq > backfilled_seq or b.attempts > 0 or b.crashes > 0
      or b.retry_at is not null or b.confirmed_generation >= b.demanded_generation
      or b.key_id is null and b.due_at is not null and "outbox".is_cancellable(b.event_seq)
    then json_build_object(
      'attempts', b.attempts, 'sideEffect', is_side_effect, 'revision', rule_revision, 'leftOut', b.left_out,
      'crashes', case when b.crashes > 0 then cardinality(array_remove("outbox".dead_watchers(b.crashes, b.watchers), p_lease)) else 0 end,
      'retry', b.retry_at is not null,
      'erred', b.retry_at is not null and b.last_error is not null and not b.outage,
      'cancellable', b.key_id is null and b.due_at is not null and "outbox".is_cancellable(b.event_seq),
      'confirmed', b.confirmed_generation >= b.demanded_generation,
      'awaitsHistory', case when b.event_seq > backfilled_seq
        then "outbox".awaits_history(p_destination, e.key, e.key_version, previous.seq) else false end)
    end,
    e.id, e.type, e.schema_version, e.key, e.key_version, e.payload::text, e.metadata::text,
    e.tombstone, e.origin,
    "outbox".iso(e.occurred_at),
    "outbox".iso(e.recorded_at),
    -- Events that were written just after a failover are from before its epoch too. A receiver must be able
    -- to tell those from the lost ones, so a first delivery is in the present epoch, except to a mirror.
    -- One that had failed, and was passed by later events of its key, must not outrank those.
    nullif(case
      when term.epoch = 0 or b.event_seq > term.after_seq or e.key is null then term.epoch
      when not is_mirror and not b.history and b.confirmations = 0
        and not (p_continue and b.generation > 0 and "outbox".was_passed(p_destination, e.key, e.key_version)) then term.epoch
      else "outbox".epoch_of(p_destination, e.seq, e.key, e.key_version, backfilled_seq, term.epoch)
    end, 0)::float8
  from (
    select * from batch b
    where b.bytes_before < case when b.attempts > 0 then (p_bytes + 1) / 2 else p_bytes end and b.place <= case when b.history then p_history_rows else p_rows end
    order by b.event_seq
  ) b left join lateral (
    select p.event_seq as seq from "outbox".deliveries p
    where p.destination = p_destination and p.key_id between b.key_id and b.key_id
      and p.event_seq < b.event_seq and not p.processed and not (p_continue and p.failed_at is not null)
    order by p.key_id desc, p.event_seq desc limit 1
  ) previous on true, lateral (select * from "outbox".events e where e.seq = b.event_seq offset 0) e
  order by b.event_seq;
end
$$;

CREATE FUNCTION outbox.read_live(p_seq bigint, p_id uuid, p_firsts bigint[], p_lasts bigint[], p_types text[]) RETURNS json
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  patterns constant text[] := "outbox".like_patterns(p_types);
  most constant integer := 500;
  e "outbox".events;
  content json;
  seen json[] := '{}';
  bytes bigint := 0;
  more boolean := false;
begin
  if p_id is distinct from (select id from "outbox".events where seq = p_seq) and p_id is not null then
    return null;
  end if;
  for e in
    select * from "outbox".events where seq = any (array(
      select found.seq from unnest(p_firsts || p_seq + 1, p_lasts || 9223372036854775807) span (first, last), lateral (
        select seq from "outbox".events where seq between span.first and span.last order by seq limit most + 1) found
      order by 1 limit most + 1))
    order by seq
  loop
    more := cardinality(seen) = most or bytes > 4000000;
    exit when more;
    content := null;
    if e.type like any (patterns) and (e.key is not null or not exists (select from "outbox".schedules where event_seq = e.seq)) then
      content := json_build_object(
        'seq', e.seq::text, 'id', e.id, 'type', "outbox".legible(e.type), 'schemaVersion', e.schema_version,
        'key', "outbox".legible(e.key), 'keyVersion', e.key_version::text,
        'payloadJson', "outbox".legible(e.payload::text), 'metadataJson', "outbox".legible(e.metadata::text),
        'tombstone', e.tombstone, 'origin', "outbox".legible(e.origin),
        'occurredAt', "outbox".iso(e.occurred_at), 'recordedAt', "outbox".iso(e.recorded_at));
      bytes := bytes + octet_length(content::text);
    end if;
    seen := seen || json_build_object('seq', e.seq, 'id', e.id, 'event', content);
  end loop;
  return json_build_object('seen', seen, 'more', more, 'open', "outbox".open_transactions());
end
$$;

CREATE FUNCTION outbox.reading_obstacle(p_relation regclass) RETURNS text
    LANGUAGE sql STABLE
    AS $$
  select case
    -- A cast of the owner's own would be run by the triggers.
    when r.rolsuper and not pg_has_role(t.relowner, r.oid, 'member')
      then format('the outbox belongs to a superuser, whose rights the table''s owner would gain. Migrate an outbox as %s', t.relowner::regrole)
    when exists (
      select from "outbox".parts_of(t.oid) part join pg_class p on p.oid = part
      where not has_table_privilege(r.oid, part, 'select') or not has_schema_privilege(r.oid, p.relnamespace, 'usage'))
      then format('the outbox''s owner cannot read it. Grant SELECT on it, and on any partitions, to %s', r.oid::regrole)
    when t.relrowsecurity and (t.relforcerowsecurity or not pg_has_role(r.oid, t.relowner, 'usage')) and not (r.rolsuper or r.rolbypassrls)
      then format('row security would hide rows from the outbox''s owner. Give %s BYPASSRLS', r.oid::regrole)
  end
  from pg_class t, pg_roles r
  where t.oid = p_relation and r.oid = (select proowner from pg_proc where oid = '"outbox".capture'::regproc)
$$;

CREATE FUNCTION outbox.record_attempt(p_name text, p_revision uuid, p_attempt jsonb, p_rules jsonb) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  e "outbox".endpoints;
  verdict constant text := p_attempt ->> 'verdict';
  patience constant interval := (p_rules ->> 'disableAfterMs')::float8 * interval '1 ms';
begin
  -- A crash of the server may lose the last lines of the log, but never a flag.
  perform set_config('synchronous_commit', 'off', true), "outbox".log_attempt(p_name, p_attempt);
  if verdict = 'confirm' then
    perform "outbox".endpoint_works(p_name);
    return null;
  end if;

  select * into e from "outbox".endpoints
  where id = "outbox".endpoint_of(p_name) and revision = p_revision and disabled_at is null for no key update skip locked;
  if not found then
    return null;
  end if;
  -- One that was not called for all that time has not been failing.
  e.failing_since := case when (p_attempt ->> 'first')::boolean and now() - e.erred_at >= patience then now() else least(e.failing_since, now()) end;
  e.strikes := least(e.strikes + (p_attempt ->> 'first')::boolean::integer, 1000);
  e.disabled_reason := case
    when verdict = 'gone' then 'gone'
    when now() - e.failing_since >= patience then 'failing' end;
  -- Calls that were under way together make one rest.
  if (verdict = 'outage' or e.strikes >= (p_rules ->> 'strikes')::integer) and (e.retry_at > now()) is not true then
    e.retry_at := now() + interval '1 ms' * (1 - random() / 4)
      * least((p_rules ->> 'maxMs')::float8, (p_rules ->> 'initialMs')::float8 * 2 ^ least(e.rests, 40));
    e.rests := e.rests + 1;
  end if;
  if verdict = 'outage' then
    e.retry_at := greatest(e.retry_at, now() + (p_attempt ->> 'askedMs')::float8 * interval '1 ms');
  end if;

  update "outbox".endpoints set
    failing_since = e.failing_since, erred_at = now(), last_error = p_attempt ->> 'error', strikes = e.strikes, rests = e.rests, retry_at = e.retry_at,
    disabled_reason = e.disabled_reason, disabled_at = case when e.disabled_reason is not null then now() end, untold = e.disabled_reason is not null
  where id = e.id;
  if e.disabled_reason is not null then
    perform set_config('synchronous_commit', 'on', true), "outbox".ring();
  end if;
  return e.disabled_reason;
end
$$;

CREATE FUNCTION outbox.record_audit(p_action text, p_destination text, p_count bigint, p_detail jsonb DEFAULT NULL::jsonb, p_seqs bigint[] DEFAULT NULL::bigint[], p_operation uuid DEFAULT NULL::uuid) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
declare
  whole constant uuid := coalesce(p_operation, "outbox".audited_operation());
  entry bigint;
begin
  insert into "outbox".audit as a (action, destination, count, detail, operation)
  values (
    p_action, p_destination, p_count,
    coalesce(nullif(current_setting('outbox.detail', true), ''), '{}')::jsonb || coalesce(p_detail, '{}'), whole)
  on conflict (operation, action, destination)
  do update set count = a.count + excluded.count, transaction_id = excluded.transaction_id
  returning id into entry;
  if p_seqs is not null then
    perform "outbox".list_audited(whole, p_action, p_destination, p_seqs);
  end if;
  -- Whatever an operator does may give the relays work.
  perform "outbox".ring();
  return entry;
end
$$;

CREATE FUNCTION outbox.record_call(p_lease uuid, p_destination text, p_seqs bigint[], p_returned boolean) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
begin
  -- The name has to outlive the relay, not the server, so it need not wait for the disk.
  perform set_config('synchronous_commit', 'off', true);
  update "outbox".deliveries set (crashes, watchers) = (
    select coalesce(cardinality(named), 0), named from (
      select case when not p_returned then array_remove("outbox".dead_watchers(crashes, watchers), p_lease) || p_lease end offset 0
    ) w (named))
  where ctid = any (array(
    select d.ctid from unnest(p_seqs) seq, lateral (
      select ctid from "outbox".deliveries
      where event_seq = seq and destination = p_destination
      for no key update skip locked) d));
end
$$;

CREATE FUNCTION outbox.record_confirmations(p_lease uuid, p_destination text, p_term bigint, p_seqs bigint[], p_ids uuid[], p_generations integer[], p_batches bigint[], p_rules integer[] DEFAULT NULL::integer[], p_left_out text[] DEFAULT NULL::text[]) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  owned constant smallint[] := "outbox".lock_lanes(p_lease, p_destination);
  confirmed_at constant timestamptz := clock_timestamp();
  written bigint[];
  locked_seqs bigint[];
  is_side_effect boolean;
  is_store boolean;
  retired integer[];
begin
  select side_effect, keeps is not null and not side_effect, case when revision > 1 then "outbox".retired_rules(name) end
  into is_side_effect, is_store, retired from "outbox".destinations where name = "outbox".owner_of(p_destination);
  if not "outbox".is_term(p_term) then
    select coalesce(array_agg(c.seq), '{}'), array_agg(0), null, array_agg(c.rule), null into p_seqs, p_generations, p_batches, p_rules, p_left_out
    from unnest(p_seqs, p_ids, p_generations, p_batches, p_rules, p_left_out) c (seq, id, generation, batch, rule, left_out)
    where c.generation is not null and c.batch is null and c.left_out is null and c.id = (select id from "outbox".events where seq = c.seq);
  end if;
  if retired <> '{}' then
    p_generations := array(
      select case when generation is not null and coalesce(rule, 0) = any (retired) and (is_store or left_out is not null) then -1 else generation end
      from unnest(p_generations, p_rules, p_left_out) with ordinality c (generation, rule, left_out, place) order by place);
  end if;

  with locked as materialized (
    select d.ctid as address, c.generation, c.batch, c.rule, c.left_out,
      d.lane = any (owned) and greatest(c.generation, d.confirmed_generation) >= d.demanded_generation as done
    from unnest(p_seqs, p_generations, p_batches, p_rules, p_left_out) c (seq, generation, batch, rule, left_out), lateral (
      select ctid, * from "outbox".deliveries
      where event_seq = c.seq and destination = p_destination
      for no key update skip locked) d
  ), updated as (
    update "outbox".deliveries d set
      processed = d.processed or l.done,
      confirmations = d.confirmations + 1,
      confirmed_generation = greatest(d.confirmed_generation, l.generation),
      delivered_at = case when l.generation is null or l.left_out is not null then d.delivered_at else confirmed_at end,
      rule = case when l.generation >= greatest(0, d.confirmed_generation) then l.rule else d.rule end,
      left_out = case when l.generation >= greatest(0, d.confirmed_generation) then l.left_out else d.left_out end,
      batch = greatest(d.batch, l.batch),
      attempts = d.attempts + (l.generation is not null and l.left_out is null)::integer,
      last_error = case when not l.done then d.last_error end,
      failed_at = case when not l.done then d.failed_at end,
      retry_at = case when not l.done then d.retry_at end,
      held = d.held and not l.done,
      outage = false,
      crashes = 0
    from locked l where d.ctid = l.address
    returning d.event_seq
  )
  select array(select event_seq from updated) into written;
  locked_seqs := "outbox".passed_over(p_destination, p_seqs, written);

  if is_side_effect then
    if locked_seqs <> '{}' then
      insert into "outbox".parked_confirmations
      select p_destination, c.seq, c.generation, c.rule from unnest(p_seqs, p_generations, p_rules, p_left_out) c (seq, generation, rule, left_out)
      where c.seq = any (locked_seqs) and c.generation is not null and c.left_out is null order by c.seq
      on conflict do nothing;
    end if;
    delete from "outbox".parked_confirmations where ctid = any (array(
      select p.ctid from "outbox".parked_confirmations p
      where p.destination = p_destination and p.event_seq = any (written)
        and p.generation <= p_generations[array_position(p_seqs, p.event_seq)]
      for update skip locked));
  end if;
  return locked_seqs;
end
$$;

CREATE FUNCTION outbox.record_errors(p_lease uuid, p_destination text, p_term bigint, p_errors jsonb) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  owned constant smallint[] := "outbox".lock_lanes(p_lease, p_destination);
  asked bigint[];
  written bigint[];
begin
  if not "outbox".is_term(p_term) then
    return null;
  end if;

  with errors as (
    select * from jsonb_to_recordset(p_errors)
      as e (seq bigint, generation integer, attempts integer, error text, outage boolean, retry_ms float8)
  ), locked as materialized (
    select d.ctid as address, e.*,
      d.generation = e.generation and not d.processed and d.lane = any (owned) as applies
    from errors e, lateral (
      select ctid, * from "outbox".deliveries
      where event_seq = e.seq and destination = p_destination
      for no key update skip locked) d
  ), updated as (
    update "outbox".deliveries d set
      attempts = l.attempts,
      last_error = l.error,
      erred_at = clock_timestamp(),
      retry_at = clock_timestamp() + l.retry_ms * interval '1 millisecond',
      failed_at = case when l.retry_ms is null then clock_timestamp() end,
      outage = l.outage,
      holding = d.key_id is not null,
      crashes = 0
    from locked l where d.ctid = l.address and l.applies
    returning d.event_seq, d.last_error, d.failed_at is not null as failed
  ), remembered as (
    insert into "outbox".errors as e (destination, event_seq, error, failed)
    select p_destination, event_seq, left(last_error, 500), failed from updated
    -- An endpoint has its log of attempts instead.
    where not "outbox".is_endpoint(p_destination)
    on conflict (destination, event_seq, error)
    do update set times = e.times + 1, last_at = excluded.last_at, failed = excluded.failed
  )
  select
    array(select seq from errors),
    array(select event_seq from updated union all select seq from locked where not applies)
  into asked, written;

  delete from "outbox".errors where ctid = any (array(
    select ctid from "outbox".errors
    where destination = p_destination and last_at <= (
      select last_at from "outbox".errors where destination = p_destination order by last_at desc offset 1000 limit 1)
    for update skip locked));
  return "outbox".passed_over(p_destination, asked, written);
end
$$;

CREATE FUNCTION outbox.refresh_capture(c outbox.captures, p_install boolean) RETURNS text[]
    LANGUAGE plpgsql
    AS $$
declare
  since constant xid8 := "outbox".oldest_writer();
  everywhere constant boolean := "outbox".lacks_row_trigger("outbox".renumbered("outbox".follow_renames(c)));
  parts constant regclass[] := array(
    select part from "outbox".capture_triggers(c.relation) where p_install and (everywhere or not on_truncate));
  locked regclass;
  facts jsonb;
  causes text[];
begin
  foreach locked in array parts loop
    execute format('lock table only %s in share row exclusive mode', locked);
  end loop;
  c := "outbox".follow_renames(c);
  facts := "outbox".capture_facts(c);
  causes := "outbox".queue_changes(c, facts);
  c.former_key := case when 'its key has changed' = any (causes) then c.key else c.former_key end;

  begin
    perform "outbox".drop_capture_triggers(array(
      select had::oid::regclass from jsonb_object_keys(c.facts -> 'trigger') had
      where not facts -> 'trigger' ? had and "outbox".installed_settings(had::oid) is null));
  exception when lock_not_available or insufficient_privilege then
    -- On a detached partition the trigger appends nothing.
    null;
  end;

  c := "outbox".renumbered(c);
  if p_install then
    perform "outbox".install_capture(c, parts);
    facts := facts || jsonb_build_object('markers', "outbox".capture_facts(c) -> 'markers', 'trigger', (facts -> 'trigger') || (
      select coalesce(jsonb_object_agg(part::oid, stamp), '{}') from "outbox".capture_triggers(c.relation) where part = any (parts)));
  end if;
  c.facts := facts;
  c.since := since;
  perform "outbox".save_capture(c);
  return causes;
end
$$;

CREATE FUNCTION outbox.refuse_capture(relation regclass, problem text) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  raise exception using errcode = 'invalid_parameter_value', message = format('%s cannot be captured: %s.', relation, problem);
end
$$;

CREATE FUNCTION outbox.refuse_change() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
begin
  raise exception using
    errcode = 'FB004',
    message = format('%s on %I.%I is refused: %s.', tg_op, tg_table_schema, tg_table_name, tg_argv[0]),
    hint = tg_argv[1];
end
$$;

CREATE FUNCTION outbox.refuse_event(problem text, remedy text) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  raise exception using errcode = 'FB001', message = format('Invalid event: %s. %s.', problem, remedy);
end
$$;

CREATE FUNCTION outbox.refuse_keyless_write(c outbox.captures, snapshot jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  raise exception using errcode = 'FB001', message = format(
    'The capture of %s has lost its key column %s. Give the table a primary key, and run "ferrybox capture add" again.',
    c.relation, (select to_json(name) from unnest(c.key) name where snapshot ->> name is null limit 1));
end
$$;

CREATE FUNCTION outbox.refuse_unseen_columns(p_relation regclass, snapshot jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  if exists (
    select from jsonb_each("outbox".snapshot_payload(snapshot)) where value <> 'null' and not exists (
      select from pg_attribute left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
      where attrelid = p_relation and attname = key::name
        and (attgenerated = '' or pg_describe_object('pg_attrdef'::regclass, d.oid, 0) is not null) offset 0))
  then
    raise serialization_failure using message = format(
      '%s is captured, and its columns have changed since this transaction began. Run the transaction again.', p_relation);
  end if;
end
$$;

CREATE FUNCTION outbox.relays_serving(p_destination text) RETURNS integer
    LANGUAGE sql STABLE
    RETURN (SELECT count(*) AS count FROM outbox.relays WHERE ((relays_serving.p_destination = ANY (relays.destinations)) AND outbox.is_recent(relays.seen_at)));

CREATE FUNCTION outbox.remove_capture(p_relation regclass) RETURNS boolean
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  lock table "outbox".captures in exclusive mode;
  perform "outbox".drop_capture_triggers(array(select "outbox".parts_of(p_relation)))
  where not exists (select from pg_trigger where tgrelid = p_relation and tgfoid = '"outbox".capture'::regproc and tgparentid <> 0);
  delete from "outbox".capture_passes where relation = p_relation;
  delete from "outbox".capture_sightings where relation = p_relation;
  update "outbox".captures set removed = true where relation = p_relation and not removed;
  return found;
end
$$;

CREATE FUNCTION outbox.renew_lease(p_lease uuid, p_destinations text[], p_milliseconds integer, p_give_up_of text[], p_give_up smallint[], OUT renewed boolean, OUT roster text, OUT shares json) RETURNS record
    LANGUAGE plpgsql
    SET lock_timeout TO '4s'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  expired uuid;
  moved boolean;
  length constant interval := p_milliseconds * interval '1 millisecond';
begin
  -- A stalled disk must not cost a lease. If the server crashes, the lease only ends sooner.
  perform set_config('synchronous_commit', 'off', true), pg_advisory_xact_lock(hashtextextended('ferrybox lanes "outbox"', 0));
  -- A lease that was renewed in the future is from before the clock stepped back. Its time starts again.
  update "outbox".leases set renewed_at = clock_timestamp(), expires_at = clock_timestamp() + (expires_at - renewed_at)
  where id in (select id from "outbox".leases where renewed_at > clock_timestamp() for update skip locked);

  for expired in select id from "outbox".leases where expires_at <= clock_timestamp() for update skip locked loop
    continue when not pg_try_advisory_xact_lock(uuid_hash_extended(expired, 0));
    update "outbox".lanes set lease = null, abandoned = true where lease = expired;
    delete from "outbox".leases where id = expired;
  end loop;

  if p_give_up <> '{}' then
    perform pg_advisory_xact_lock(uuid_hash_extended(p_lease, 0));
    update "outbox".lanes set lease = null
    where lease = p_lease and (destination, lane) in (select * from unnest(p_give_up_of, p_give_up));
  end if;

  moved := p_give_up <> '{}' or not exists (select from "outbox".leases where id = p_lease and destinations = p_destinations);
  update "outbox".leases
  set renewed_at = clock_timestamp(), expires_at = clock_timestamp() + length, destinations = p_destinations, moves = moves + moved::integer
  where id = p_lease;
  renewed := found;
  if not renewed then
    insert into "outbox".leases (id, destinations, renewed_at, expires_at) values (p_lease, p_destinations, clock_timestamp(), clock_timestamp() + length);
  end if;
  if moved then
    perform "outbox".ring();
  end if;
  roster := "outbox".roster();

  with fair as (
    select l.id, served.name, "outbox".lane_count() / count(*) over w + (row_number() over w <= "outbox".lane_count() % count(*) over w)::integer as share
    from "outbox".leases l, unnest(l.destinations) served (name)
    window w as (partition by served.name order by l.id rows between unbounded preceding and unbounded following)
  ), mine as materialized (
    select d.name, case when d.leaving then 0 else coalesce(f.share, 0) end as share,
      array(select lane from "outbox".lanes where destination = d.name and lease = p_lease) as owned
    from "outbox".destinations d left join (select * from fair where id = p_lease) f on f.name = d.name
  ), claims as materialized (
    select m.*, free.* from mine m, lateral (
      select array_agg(lane) as claimed, array_agg(address) as addresses, bool_or(abandoned) as after_crash from (
        select ctid as address, lane, abandoned from "outbox".lanes where destination = m.name and lease is null
        order by lane limit greatest(0, m.share - cardinality(m.owned)) for update skip locked) locked) free
  ), claimed as (
    update "outbox".lanes set lease = p_lease, abandoned = false where ctid = any (array(select unnest(addresses) from claims))
  )
  select coalesce(json_agg(json_build_object(
    'destination', name, 'share', share, 'lanes', array(select unnest(owned || claimed) order by 1), 'afterCrash', after_crash is true)), '[]')
  into shares from claims where share > 0 or owned <> '{}';
end
$$;

CREATE FUNCTION outbox.renumbered(c outbox.captures) RETURNS outbox.captures
    LANGUAGE plpgsql STABLE
    AS $$
begin
  c.excluded := array(select distinct unnest(c.excluded) order by 1);
  select coalesce(jsonb_object_agg(attname, attnum) filter (where attname = any (c.key || c.excluded)), '{}'),
    max(attnum), array_agg(d.oid order by attnum) filter (where attgenerated <> '' and d.oid is not null), bool_or(attgenerated = 'v')
  into c.numbers, c.highest, c.expressions, c.has_virtual
  from pg_attribute left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum) where attrelid = c.relation and attnum > 0;
  c.numbered := c.relation;
  c.system := ("outbox".server()).system;
  c.key_schemas := coalesce(("outbox".capture_key(c.relation, c.key)).schemas, c.key_schemas);
  return c;
end
$$;

CREATE FUNCTION outbox.report_flags() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
declare
  operation constant uuid := "outbox".list_tallied();
  counted record;
  spared bigint := 0;
begin
  for counted in
    select split_part(key, ' ', 1) as action, split_part(key, ' ', 2) as destination, value::bigint as count
    from jsonb_each(nullif(current_setting('outbox.tally', true), '')::jsonb)
  loop
    if counted.action = 'spare' then
      spared := spared + counted.count;
    elsif counted.action in ('reset', 'skip') then
      perform "outbox".record_audit(counted.action, counted.destination, counted.count,
        case when "outbox".is_forced(counted.destination) then '{"forced": true}'::jsonb end, p_operation => operation);
    end if;
  end loop;
  if spared > 0 then
    raise notice using
      message = format('Spared %s of the deliveries: side effects that were already sent or skipped, or erased or cancelled events.', spared),
      hint = 'To send side effects again, first run SET LOCAL outbox.force = ''<destination>'' in the same transaction.';
  end if;
  perform set_config('outbox.tally', '', true), set_config('outbox.tallied_as', '', true), set_config('outbox.in_view', '', true);
  return null;
end
$$;

CREATE FUNCTION outbox.report_relay(p_relay uuid, p_name text, p_destinations text[], p_delivered bigint[], p_oldest timestamp with time zone[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
begin
  insert into "outbox".relays (id, name, destinations) values (p_relay, p_name, p_destinations)
  on conflict (id) do update set seen_at = now();

  insert into "outbox".activity as a
  select d.name, date_bin('5 s', now(), 'epoch'), r.delivered, now(), r.oldest
  from unnest(p_destinations, p_delivered, p_oldest) r (name, delivered, oldest) join "outbox".destinations d on d.name = r.name
  where r.delivered > 0 order by d.name
  on conflict (destination, period) do update set
    delivered = a.delivered + excluded.delivered, last_delivered_at = excluded.last_delivered_at,
    oldest_at = least(a.oldest_at, excluded.oldest_at);

  delete from "outbox".activity where ctid = any (array(
    select ctid from "outbox".activity, unnest(p_destinations, p_delivered) r (name, count)
    where destination = r.name and r.count > 0 and period < now() - interval '15 min' for update of activity skip locked));
  delete from "outbox".relays where id in (
    select id from "outbox".relays where seen_at not between now() - interval '1 min' and clock_timestamp() + interval '15 s'
    for update skip locked);
  return "outbox".note_time();
end
$$;

CREATE FUNCTION outbox.request_rebuild(p_destination text, p_allow_pruned boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  if not "outbox".request_refill(p_destination, -1, p_allow_pruned) then
    raise exception using errcode = 'FB005', message = "outbox".pruned_for(p_destination, -1);
  end if;
  update "outbox".stores set store = null, former = '{}' where destination = p_destination;
end
$$;

CREATE FUNCTION outbox.request_refill(p_destination text, p_kept bigint, p_allow_pruned boolean) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET lock_timeout TO '4s'
    AS $$
declare
  projection constant boolean := "outbox".is_projection(p_destination);
  gone bigint;
begin
  perform "outbox".lock_history();
  if exists (select from "outbox".destinations where leaving and p_destination in (name, successor)) then
    raise exception using errcode = 'FB006', message = format('"%s" is being renamed or removed. Finish that first.', p_destination);
  end if;
  insert into "outbox".stores (destination) values (p_destination) on conflict do nothing;

  select p.events into gone from "outbox".pruned_deliveries p join "outbox".destinations d on d.name = p.destination
  where p.destination = p_destination and p.last_batch > p_kept and not p_allow_pruned
    -- Compaction takes nothing that a mirror needs.
    and (d.keeps is distinct from 'mirror' or exists (select from "outbox".pruned where not compacted and type like any (d.patterns)));
  if found and projection then
    update "outbox".stores set last_error = "outbox".pruned_for(p_destination, p_kept) where destination = p_destination;
    return false;
  end if;

  update "outbox".stores set
    refill = gen_random_uuid(), reset_seq = 0, last_seq = null, last_error = null, resends = resends or reset_seq is null,
    kept_batch = least(p_kept, case when reset_seq is not null then kept_batch end),
    build = case when projection and p_kept < 0 then gen_random_uuid() else build end,
    catching_up = p_kept >= 0 and (reset_seq is null or kept_batch >= 0), unfilled = coalesce(gone, unfilled)
  where destination = p_destination;
  perform "outbox".record_audit('refill', p_destination, 1, jsonb_build_object('whole', p_kept < 0, 'id', refill))
  from "outbox".stores where destination = p_destination;
  return true;
end
$$;

CREATE FUNCTION outbox.resample_statistics() RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
declare
  statement text;
begin
  for statement in
    select format('alter table %1$s alter %2$I set statistics 1; analyze %1$s (%2$I); alter table %1$s alter %2$I set statistics 0',
      attrelid::regclass, a.attname)
    from pg_class c join pg_attribute a on attrelid = c.oid
      join pg_stats s on (schemaname, tablename, s.attname) = ((parse_ident('"outbox"'))[1]::name, relname, a.attname)
    where relnamespace = '"outbox"'::regnamespace and attstattarget = 0 and num_nonnulls(most_common_vals, histogram_bounds) > 0
  loop
    execute statement;
  end loop;
end
$_$;

CREATE FUNCTION outbox.reseal_endpoint(p_sealed jsonb) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
begin
  update "outbox".endpoints set
    url = p_sealed ->> 'url', headers = p_sealed ->> 'headers', secret = p_sealed ->> 'secret', former_secrets = p_sealed -> 'formerSecrets'
  where id = (p_sealed ->> 'id')::uuid and revision = (p_sealed ->> 'revision')::uuid;
  return found;
end
$$;

CREATE FUNCTION outbox.resend_overtaken(p_destination text, p_seqs bigint[], p_rule integer) RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '4s'
    AS $$
declare
  is_retired constant boolean := exists (
    select from "outbox".destinations
    where name = p_destination and not side_effect and revision > 1 and p_rule = any ("outbox".retired_rules(name)));
begin
  update "outbox".deliveries set processed = false
  where destination = p_destination and event_seq = any (p_seqs)
    and (is_retired and skipped_at is null and cancelled_at is null or (select origin from "outbox".events where seq = event_seq) = 'erasure');
end
$$;

CREATE FUNCTION outbox.reset_for_refill(p_destination text, p_refill uuid) RETURNS text
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
declare
  s "outbox".stores;
  until_seq bigint;
  locked_seq bigint;
begin
  select * into s from "outbox".stores where destination = p_destination and refill = p_refill and reset_seq is not null;
  if not found then
    return 'done';
  elsif not pg_try_advisory_xact_lock(uuid_hash_extended(p_refill, 0)) then
    return 'locked';
  end if;

  perform set_config('outbox.actor', 'replay', true), set_config('outbox.operation', p_refill::text, true);
  -- Read after the refill was asked for, so it covers all that any relay had in flight.
  s.last_seq := coalesce(s.last_seq, (select max(event_seq) from "outbox".deliveries), 0);
  until_seq := least(s.last_seq, 2000 + (select min(event_seq) from "outbox".deliveries where event_seq > s.reset_seq));
  if s.is_stream then
    s.resends := "outbox".note_gap(p_destination, until_seq);
  end if;

  -- Owed ones too: their confirmations may be on their way, from batches that the store has lost.
  with wanted as materialized (
    select event_seq from "outbox".deliveries
    where event_seq > s.reset_seq and event_seq <= until_seq and destination = p_destination
      and skipped_at is null and cancelled_at is null and (not processed or s.resends and coalesce(batch, s.adopted_batch, 0) > s.kept_batch)
  ), locked as materialized (
    select d.* from wanted w, lateral (
      select ctid as address, event_seq, skipped_at from "outbox".deliveries
      where event_seq = w.event_seq and destination = p_destination
      for no key update skip locked) d
  ), stop as materialized (
    select min(event_seq) as seq from (select * from wanted except select event_seq from locked) rest
  ), reset as (
    -- Not past that row: the next step starts there, and would undo what relays have delivered meanwhile.
    update "outbox".deliveries set processed = false
    where ctid = any (array(select address from locked, stop where skipped_at is null and (event_seq < stop.seq) is not false))
  )
  select seq into locked_seq from stop;

  until_seq := coalesce(locked_seq - 1, until_seq);
  -- Last, so that batches are counted meanwhile.
  update "outbox".stores set reset_seq = nullif(until_seq, s.last_seq), last_seq = s.last_seq, last_error = null
  where destination = p_destination and refill = p_refill and reset_seq = s.reset_seq;
  return case when locked_seq is not null then 'locked' when until_seq = s.last_seq then 'done' else 'more' end;
end
$$;

CREATE FUNCTION outbox.reset_for_rule(p_backfill bigint) RETURNS boolean
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  b "outbox".backfills;
  retired integer[];
  until_seq bigint;
  seqs bigint[];
begin
  perform "outbox".lock_history();
  select * into b from "outbox".backfills
  where id = p_backfill and not exists (select from "outbox".destinations where successor = destination);
  if not found then
    return true;
  end if;
  retired := "outbox".retired_rules(b.destination);
  until_seq := least(b.last_seq, 2000 + (select min(event_seq) from "outbox".deliveries where event_seq > b.done_seq));
  seqs := array(
    select event_seq from "outbox".deliveries
    where event_seq > b.done_seq and event_seq <= until_seq and destination = b.destination
      and skipped_at is null and confirmed_generation >= demanded_generation and coalesce(rule, 0) = any (retired)
      and (b.resets = 'all' or left_out = 'where' and (select occurred_at from "outbox".events where seq = event_seq) >= b.occurred_from)
    for no key update nowait);

  perform set_config('outbox.actor', 'new rule', true), set_config('outbox.operation', md5(b.destination || b.id)::uuid::text, true);
  update "outbox".deliveries set processed = false where event_seq = any (seqs) and destination = b.destination;
  update "outbox".backfills set done_seq = until_seq where id = b.id;
  delete from "outbox".backfills where id = b.id and until_seq = last_seq;
  return true;
exception when lock_not_available then
  return false;
end
$$;

CREATE FUNCTION outbox.reset_newest(p_destination text, p_seqs bigint[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
declare
  wanted constant bigint[] := array(
    select newest.event_seq
    from (select distinct key from "outbox".events where seq = any (p_seqs)) sent,
      lateral (
        select d.event_seq, d.processed
        from "outbox".events e
        join "outbox".deliveries d on d.destination = p_destination and d.event_seq = e.seq
        where e.key = sent.key and "outbox".was_sent(d) and d.failed_at is null
        order by e.key_version desc limit 1
      ) newest
    where newest.processed);
  locked bigint[];
begin
  if cardinality(wanted) = 0 then
    return true;
  end if;
  locked := array(
    select event_seq from "outbox".deliveries
    where destination = p_destination and event_seq = any (wanted) for no key update skip locked);
  update "outbox".deliveries set processed = false
  where destination = p_destination and event_seq = any (locked) and processed;
  return cardinality(locked) = cardinality(wanted);
end
$$;

CREATE FUNCTION outbox.restored(separate boolean DEFAULT false, lift boolean DEFAULT false) RETURNS bigint
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET lock_timeout TO '4s'
    AS $$
declare
  moved boolean;
  reported bigint;
  lifted bigint;
begin
  perform "outbox".lock_terms();
  moved := "outbox".has_moved();
  reported := (select count(*) from "outbox".stores where diverged is not null or unfilled is not null or gap_times is not null);

  if separate then
    -- To say so twice must not skip the side effects of the new system.
    if moved or not exists (
      select from "outbox".terms t, "outbox".server() s
      where t.cause = 'separation' and (t.place, t.system, t.timeline) is not distinct from ("outbox".place(), s.system, s.timeline))
    then
      perform "outbox".become_separate();
    end if;
  else
    -- With nothing reported, it tells of a restore that may have left no sign in the source.
    if moved or reported = 0 or not exists (select from "outbox".current_term()) then
      perform "outbox".begin_term('restore', 0);
    end if;
    update "outbox".identity set acknowledged_epoch = (select epoch from "outbox".current_term()) where only_row;
  end if;

  update "outbox".stores set diverged = null, unfilled = null, gap_times = null, gap_seqs = null
  where diverged is not null or unfilled is not null or gap_times is not null;
  if lift then
    perform "outbox".lift_versions();
  end if;
  lifted := (select i.lift from "outbox".identity i);
  perform "outbox".record_audit('restore', null, 1, jsonb_build_object('lift', lifted::text, 'separate', separate, 'acknowledged', reported));
  return lifted;
end
$$;

CREATE FUNCTION outbox.retire_deliveries(p_destination text, p_first bigint, p_last bigint) RETURNS integer
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  retiring "outbox".destinations;
  total integer;
begin
  perform "outbox".lock_history();
  select * into retiring from "outbox".destinations where name = p_destination and leaving;
  if not found then
    return 0;
  end if;
  if retiring.successor is null then
    perform "outbox".allow_changes("outbox".record_audit('remove', p_destination, 0));
    delete from "outbox".deliveries where event_seq between p_first and p_last and "outbox".owner_of(destination) = p_destination;
  else
    update "outbox".deliveries set destination = retiring.successor || substr(destination, length(p_destination) + 1)
    where event_seq between p_first and p_last and "outbox".owner_of(destination) = p_destination;
  end if;
  get diagnostics total = row_count;
  perform "outbox".allow_changes(null), "outbox".record_audit(
    case when retiring.successor is null then 'remove' else 'rename' end, p_destination, total);
  return total;
end
$$;

CREATE FUNCTION outbox.retire_rules(p_destination text, p_except integer, p_allow_pruned boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
  d constant "outbox".destinations := (select t from "outbox".destinations t where name = p_destination);
  gone bigint;
begin
  perform "outbox".revise(p_destination);
  update "outbox".rules set retired = true, relays = '{}' where destination = p_destination and not retired and id is distinct from p_except;
  if not found and d.keeps is not null then
    return;
  elsif d.keeps is null or d.side_effect then
    if not exists (select from "outbox".rules where destination = p_destination and id = p_except and definition -> 'where' is distinct from d.chooses) then
      insert into "outbox".backfills (destination, types, except_types, occurred_from, live_seqs, resets)
      select p_destination, '{}', '{}', d.reconsiders, '{}', 'where' where d.reconsiders is not null;
      update "outbox".destinations set reconsiders = null where name = p_destination;
    end if;
    -- The relays offer anew what no consumer has taken yet.
    perform "outbox".lock_offers(p_destination);
    delete from "outbox".offers where destination = p_destination and receipt is null and (held_until > clock_timestamp()) is not true;
    return;
  end if;
  insert into "outbox".backfills (destination, types, except_types, occurred_from, live_seqs, resets)
  values (p_destination, '{}', '{}', '-infinity', '{}', 'all');

  -- Compaction takes nothing that a mirror needs.
  select sum(events) into gone from "outbox".pruned where type like any (d.patterns) and not (compacted and d.keeps = 'mirror');
  if gone is not null and not p_allow_pruned and exists (select from "outbox".pruned_deliveries where destination = p_destination) then
    insert into "outbox".stores (destination, unfilled) values (p_destination, gone) on conflict (destination) do update set unfilled = gone;
  end if;
end
$$;

CREATE FUNCTION outbox.retired_rules(p_destination text) RETURNS integer[]
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return array(select id from "outbox".rules where destination = p_destination and retired);
end
$$;

CREATE FUNCTION outbox.retry_for_endpoint(p_name text, p_request jsonb) RETURNS integer
    LANGUAGE plpgsql
    SET lock_timeout TO '400ms'
    AS $$
declare
  forced constant text := coalesce(current_setting('outbox.force', true), '');
  seqs bigint[];
  owed integer;
  again integer;
begin
  if p_request ? 'eventId' then
    seqs := array(
      select d.event_seq from "outbox".shown_deliveries(p_name) d
      where d.event_seq = (select seq from "outbox".events where id = (p_request ->> 'eventId')::uuid));
  else
    seqs := array(
      select d.event_seq from "outbox".shown_deliveries(p_name) d, lateral (select occurred_at from "outbox".events where seq = d.event_seq offset 0) e
      where e.occurred_at >= (p_request ->> 'since')::timestamptz and e.occurred_at < coalesce((p_request ->> 'until')::timestamptz, 'infinity')
        and case "outbox".shown_state(d) when 'delivered' then (p_request ->> 'delivered')::boolean when 'pending' then false else true end);
  end if;
  -- Without force, so that a call which is under way still counts.
  update "outbox".deliveries set processed = false where event_seq = any (seqs) and destination = p_name and not processed;
  get diagnostics owed = row_count;
  perform set_config('outbox.force', "outbox".owner_of(p_name), true);
  update "outbox".deliveries set processed = false where event_seq = any (seqs) and destination = p_name and processed;
  get diagnostics again = row_count;
  perform set_config('outbox.force', forced, true);
  return owed + again;
end
$$;

CREATE FUNCTION outbox.retry_rank(outage boolean, attempts integer, last_error text, key_id bigint) RETURNS integer
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN outage THEN 0 WHEN ((last_error IS NULL) AND (key_id IS NULL)) THEN 1 WHEN (attempts <= 3) THEN 2 ELSE 3 END;

CREATE FUNCTION outbox.revise(p_destination text) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  insert into "outbox".rules select name, 0, '{}' from "outbox".destinations where name = p_destination and revision = 0;
  update "outbox".destinations set revision = greatest(revision, 1) + 1 where name = p_destination;
  perform "outbox".ring();
end
$$;

CREATE FUNCTION outbox.ring() RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  if not pg_try_advisory_xact_lock_shared("outbox".bell()) then
    perform pg_notify("outbox".bell_channel(), '');
  end if;
end
$$;

CREATE FUNCTION outbox.ring_for(p_seq bigint) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
declare
  rung constant text := coalesce(current_setting('outbox.rung', true), '');
  messages text[] := '{""}';
begin
  if length(rung) < 4 and current_setting('transaction_isolation') <> 'serializable' then
    -- One for each queue, as an endpoint has a lane of its own.
    messages := array(
      select case when bool_and(retry_at is null) then concat_ws(' ', p_seq, "outbox".queue_of(lane, history), string_agg(destination, ' ')) else '' end
      from "outbox".deliveries where event_seq = p_seq group by lane, history);
    if messages = '{}' then
      return;
    end if;
  end if;
  perform set_config('outbox.rung', left(rung || '.', 4), true),
    pg_notify("outbox".bell_channel(), case when octet_length(message) < 2000 then message else '' end)
  from unnest(messages) message;
end
$$;

CREATE FUNCTION outbox.role_privileges() RETURNS TABLE(role text, label text, privilege text, kind text, object oid, name text, target text)
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET quote_all_identifiers TO 'off'
    SET jit TO 'off'
    AS $$
  with ours (name) as materialized (
    select jsonb_object_keys(objects) from "outbox".blueprint
  ), objects (kind, oid, name, target, in_star) as materialized (
    select 'table', oid, relname::text, oid::regclass::text,
      case relkind when 'r' then 'table ' else 'view ' end || oid::regclass in (table ours)
    from pg_class where relnamespace = '"outbox"'::regnamespace and relkind in ('r', 'v')
    union all
    select 'function', oid, proname::text, oid::regprocedure::text, not prosecdef
    from pg_proc where pronamespace = '"outbox"'::regnamespace
      and (pronargs = 0 and proname in ('shape', 'held_privileges')
        or 'function ' || oid::regprocedure in (table ours))
  ), jobs as (
    select oid, nspname::text from pg_namespace where nspname = (parse_ident('"outbox"'))[1] || '_jobs'
  ), of_jobs (role, privileges, kind, oid, name, target) as (
    select 'relay', '{usage}'::text[], 'schema', oid, nspname, oid::regnamespace::text from jobs
    union all
    select 'relay', '{execute}', 'function', p.oid, nspname || '.' || proname, p.oid::regprocedure::text
    from jobs join pg_proc p on pronamespace = jobs.oid
    union all
    select role, privileges, kind, c.oid, nspname || '.' || relname, c.oid::regclass::text
    from jobs join pg_class c on relnamespace = jobs.oid join (values
      ('relay', '{select, insert, update, delete}'::text[], 'table', '{r, v}'::"char"[]),
      ('relay', '{usage}', 'sequence', '{S}'),
      -- For the doctor.
      ('viewer', '{select}', 'sequence', '{S}')
    ) given (role, privileges, kind, relkinds) on relkind = any (relkinds)
  )
  select r.role, 'usage on schema', 'usage', 'schema', '"outbox"'::regnamespace::oid, (parse_ident('"outbox"'))[1], 'schema "outbox"'
  from "outbox".grant_roles() r
  union
  select r.role, case when listed <> '*' or privilege <> 'execute' then privilege || ' on ' || o.name end,
    privilege, o.kind, o.oid, (parse_ident('"outbox"'))[1] || '.' || coalesce(o.name, listed), o.kind || ' ' || o.target
  from "outbox".grant_roles() r join "outbox".grant_list() l on l.role = any (r.includes)
    cross join regexp_split_to_table(l.privileges, ',\s*') privilege
    cross join regexp_split_to_table(l.names, ',\s*') listed
    left join objects o on (o.kind = 'function') = (privilege = 'execute') and (o.name = listed or listed = '*' and o.in_star)
  union
  select r.role, null, privilege, j.kind, j.oid, j.name, j.kind || ' ' || j.target
  from "outbox".grant_roles() r join of_jobs j on j.role = any (r.includes), unnest(j.privileges) privilege
$$;

CREATE FUNCTION outbox.roster() RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
begin
  return (
    select case when bool_and(clock_timestamp() between renewed_at and expires_at) then sum(uuid_hash_extended(id, moves)) end
    from "outbox".leases
  ) + (select coalesce(sum(hashtextextended(name, date_part('epoch', created_at)::bigint * 1000000
      + date_part('microseconds', created_at)::bigint)), 0) from "outbox".destinations where not leaving);
end
$$;

CREATE FUNCTION outbox.row_of_any_id(c outbox.captures, id text) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
begin
  return "outbox".captured_row(c, id);
exception when data_exception then
  if "outbox".key_of(c, id) is not null then
    raise;
  end if;
  return null;
end
$$;

CREATE FUNCTION outbox.row_snapshot(r anyelement, excluded text[], lossy jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $_$
declare
  snapshot jsonb;
  names text[];
  reading text;
  texts text[];
begin
  if lossy is null or num_nulls(r) = 1 then
    return to_jsonb(r) - excluded;
  end if;
  -- A statement that is planned for one row costs more than a look at the row's text.
  if not lossy @? '$.* ? (@ != "jsonb" && @ != "float" && @ != "flat array")' then
    if concat(r) collate "C" !~ '[(,]null[,)]|[(,{]-0[,)}]|\]=\{' then
      return to_jsonb(r) - excluded;
    end if;
  end if;

  begin
    snapshot := to_jsonb(r) - excluded;
  exception when data_exception or feature_not_supported or internal_error then
    snapshot := "outbox".json_by_column(r, excluded);
  end;
  select array_agg(name), string_agg(format(case loss
      when 'money' then '($1).%I::numeric::text' else 'case when num_nulls(($1).%I) = 0 then concat(($1).%1$I) end' end, name), ', ')
  into names, reading from jsonb_each_text(lossy) l (name, loss) where snapshot ? name;
  if names is null then
    return snapshot;
  end if;
  execute format('select array[%s]', reading) into texts using r;

  return snapshot || coalesce((
    select jsonb_build_object('', jsonb_object_agg(name, jsonb_build_object(
      'kind', case loss when 'jsonb' then 'json' when 'flat array' then 'array' else loss end, 'text', text)))
    from unnest(names, texts) v (name, text), jsonb_extract_path_text(lossy, name) loss
    where text is not null and case loss
      when 'jsonb' then text = 'null'
      when 'json' then text = 'null' or text <> (snapshot -> name)::text
      when 'float' then text = '-0'
      when 'flat array' then text ~ '^\[|[,{]-0[,}]'
      -- Any other form depends on the locale.
      when 'money' then snapshot ->> name !~ '^-?\$[0-9,]+\.[0-9]{2}$'
      else true end
    having count(*) > 0), '{}');
end
$_$;

CREATE FUNCTION outbox.rule_for(d outbox.destinations, p_shape jsonb, p_where jsonb) RETURNS jsonb
    LANGUAGE plpgsql STABLE
    AS $$
declare
  stored constant jsonb := "outbox".rule_of(p_shape, d.chooses);
begin
  return case
    when d.revision = 0 and stored - 'handlers' = '{}' then '{}'
    when exists (select from "outbox".rules where destination = d.name and definition - 'handlers' = stored - 'handlers') then stored
    else "outbox".rule_of(p_shape, p_where) end;
end
$$;

CREATE FUNCTION outbox.rule_of(p_shape jsonb, p_where jsonb) RETURNS jsonb
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN (p_where IS NULL) THEN p_shape ELSE jsonb_set(p_shape, '{where}'::text[], p_where) END;

CREATE FUNCTION outbox.same_snapshot(one jsonb, other jsonb) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN ((one = other) AND ((one)::text = (other)::text));

CREATE FUNCTION outbox.save_capture(c outbox.captures) RETURNS void
    LANGUAGE sql
    AS $$
  insert into "outbox".captures as saved (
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

CREATE FUNCTION outbox.save_checkpoint(p_id text, p_position text, p_rows bigint) RETURNS void
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  insert into "outbox".checkpoints as c values (p_id, p_position, p_rows)
  on conflict (id) do update set position = p_position, rows = p_rows, saved_at = now() where c.rows < p_rows
$$;

CREATE FUNCTION outbox.sealed_endpoint(e outbox.endpoints) RETURNS json
    LANGUAGE sql STABLE
    RETURN json_build_object('id', (e).id, 'lane', outbox.endpoint_lane(('/'::text || (e).id)), 'tenant', (e).tenant, 'revision', (e).revision, 'url', (e).url, 'headers', (e).headers, 'secret', (e).secret, 'formerSecrets', ARRAY(SELECT (one.value || jsonb_build_object('leftMs', (date_part('epoch'::text, (((one.value ->> 'until'::text))::timestamp with time zone - now())) * (1000)::double precision))) FROM jsonb_array_elements((sealed_endpoint.e).former_secrets) one(value) WHERE (((one.value ->> 'until'::text))::timestamp with time zone > now())), 'concurrency', (e).concurrency, 'rateLimit', (e).rate_limit, 'failing', ((e).failing_since IS NOT NULL));

CREATE FUNCTION outbox.secret_obstacle(p_unaccounted text[]) RETURNS text
    LANGUAGE sql STABLE
    RETURN CASE WHEN (p_unaccounted <> '{}'::text[]) THEN format('the column %s was left out, and this copy of the table may have it under another name. Give that name to --exclude, or if the column is gone, its old name to --include'::text, to_json((p_unaccounted)[1])) ELSE NULL::text END;

CREATE FUNCTION outbox.send(p_destination text, p_seqs bigint[]) RETURNS integer
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    AS $$
declare
  added bigint[];
begin
  -- So that none of them is pruned or erased meanwhile.
  perform "outbox".lock_history();
  if exists (select from "outbox".destinations where leaving and p_destination in (name, successor)) then
    raise exception using errcode = 'FB006', message = format('"%s" is being renamed or removed. Finish that first.', p_destination);
  end if;

  if exists (select from "outbox".destinations where name = p_destination and tenant is not null) then
    raise exception using errcode = 'FB004', message = format('"%s" has endpoints, and an endpoint gets only the events that were appended after it was created.', p_destination);
  end if;

  with inserted as (
    insert into "outbox".deliveries (destination, event_seq, key_id, lane, history, bytes, retry_at, due_at)
    select d.name, e.seq, k.id, "outbox".lane_of(k.id, e.seq), true,
      octet_length(e.payload::text) + octet_length(e.metadata::text), s.deliver_at, greatest(s.deliver_at, now())
    from "outbox".destinations d, "outbox".events e
      left join lateral (select id from "outbox".keys where key = e.key offset 0) k on true
      left join lateral (select deliver_at, cancelled_at from "outbox".schedules where event_seq = e.seq offset 0) s on true
    where d.name = p_destination and e.seq = any (p_seqs) and "outbox".takes(d, e.type, e.origin) and s.cancelled_at is null
    on conflict do nothing returning event_seq
  )
  select array(select event_seq from inserted) into added;
  if added <> '{}' then
    perform "outbox".record_audit('send', p_destination, cardinality(added), p_seqs => added);
  end if;
  return cardinality(added);
end
$$;

CREATE FUNCTION outbox.server(OUT system text, OUT timeline text) RETURNS record
    LANGUAGE plpgsql
    AS $$
begin
  system := (pg_control_system()).system_identifier;
  timeline := left(pg_walfile_name(pg_current_wal_lsn()), 8);
exception when others then
  null;
end
$$;

CREATE FUNCTION outbox.shape() RETURNS jsonb
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET quote_all_identifiers TO 'off'
    SET standard_conforming_strings TO 'on'
    SET "DateStyle" TO 'iso'
    SET "IntervalStyle" TO 'postgres'
    SET "TimeZone" TO 'utc'
    SET jit TO 'off'
    SET enable_seqscan TO 'on'
    AS $_$
  with relations as (
    select oid, oid::regclass::text as name, relkind, relpersistence, relrowsecurity
    from pg_class where relnamespace = '"outbox"'::regnamespace
  ), functions as (
    select oid, oid::regprocedure::text as name from pg_proc where pronamespace = '"outbox"'::regnamespace and prokind = 'f'
  ), objects (kind, name, parent, definition, sql) as (
    select 'table', name, null,
      case relpersistence when 'p' then 'logged' else 'unlogged' end || case when relrowsecurity then ', with row security' else '' end,
      null::text[]
    from relations where relkind = 'r'
    union all
    select 'column', format('%s.%I', r.name, attname), r.name, concat_ws(' ',
      format_type(atttypid, atttypmod), 'collate ' || nullif(nullif(attcollation, 0)::regcollation::text, '"default"'),
      case when attnotnull then 'not null' end, case when attidentity <> '' then 'identity' end,
      case attgenerated when '' then 'default ' else 'generated as ' end || pg_get_expr(adbin, adrelid)), null
    from relations r join pg_attribute on attrelid = r.oid left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
    where relkind in ('r', 'c') and attnum > 0 and not attisdropped
    union all
    select 'sequence', name, null, definition, array[format('alter sequence %s %s', name, definition)]
    from relations join pg_sequence on seqrelid = oid,
      format('increment %s cache %s %s', seqincrement, seqcache, case when seqcycle then 'cycle' else 'no cycle' end) definition
    union all
    select 'constraint', format('%I on %s', conname, r.name), r.name, definition,
      array[format('alter table %s drop constraint if exists %I, add constraint %2$I %s', r.name, conname, definition)]
    from relations r join pg_constraint c on conrelid = r.oid, pg_get_constraintdef(c.oid) definition
    where contype not in ('n', 't')
    union all
    select case when indisunique then 'unique index' else 'index' end, name, indrelid::regclass::text, definition,
      array['drop index concurrently if exists ' || name, regexp_replace(definition, 'INDEX', 'INDEX CONCURRENTLY')]
    from relations r join pg_index on indexrelid = oid, pg_get_indexdef(oid) definition
    where not exists (select from pg_constraint where conindid = r.oid and conrelid = indrelid)
    union all
    select 'trigger', format('%I on %s', tgname, r.name), r.name, definition || coalesce(': ' || state, ''), array_remove(array[
      format('drop trigger if exists %I on %s', tgname, r.name), definition,
      case tgenabled when 'A' then format('alter table %s enable always trigger %I', r.name, tgname) end], null)
    from relations r join pg_trigger t on tgrelid = r.oid, pg_get_triggerdef(t.oid) definition,
      jsonb_extract_path_text('{"D": "disabled", "R": "enabled only on a replica", "A": "enabled always"}', tgenabled::text) state
    where not tgisinternal
    union all
    select 'rule', format('%I on %s', rulename, r.name), r.name, pg_get_ruledef(w.oid), null
    from relations r join pg_rewrite w on ev_class = r.oid where rulename <> '_RETURN'
    union all
    select 'view', name, null, definition, array[format('create or replace view %s as %s', name, rtrim(definition, ';'))]
    from relations, pg_get_viewdef(oid) definition where relkind = 'v'
    union all
    select 'function', name, null, definition, array[rtrim(definition, E'\n')] from functions, pg_get_functiondef(oid) definition
    union all
    select 'revocation', name, name, '', array[format('revoke execute on function %s from public', name)]
    from functions where not has_function_privilege('public', oid, 'execute')
  )
  select jsonb_object_agg(kind || ' ' || name, jsonb_build_object(
    'kind', kind, 'name', name, 'parent', parent, 'definition', definition, 'sql', sql,
    'server', current_setting('server_version_num')::integer / 10000))
  from objects
$_$;

CREATE FUNCTION outbox.shown_deliveries(p_name text) RETURNS SETOF outbox.deliveries
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".deliveries_to(p_name) d
  where not d.erased and d.cancelled_at is null and d.left_out is null and (d.due_at > now()) is not true
    and (d.skipped_at is null or d.skipped_at = d.missed_at)
$$;

CREATE FUNCTION outbox.shown_state(d outbox.deliveries) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN (d).processed THEN CASE WHEN (((d).skipped_at IS NULL) OR ((d).confirmed_generation >= 0)) THEN 'delivered'::text ELSE 'missed'::text END WHEN ((d).failed_at IS NOT NULL) THEN 'failed'::text WHEN ((d).last_error IS NOT NULL) THEN 'retrying'::text ELSE 'pending'::text END;

CREATE FUNCTION outbox.snapshot_capture(p_relation regclass, p_size integer, p_worker uuid, p_yields boolean, OUT read integer, OUT appended integer, OUT done boolean) RETURNS record
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    SET "TimeZone" TO 'UTC'
    SET row_security TO 'off'
    SET "IntervalStyle" TO 'iso_8601'
    SET "DateStyle" TO 'ISO'
    SET extra_float_digits TO '1'
    SET bytea_output TO 'hex'
    AS $$
declare
  c "outbox".captures;
  pass "outbox".capture_passes;
  problem text;
  ids text[];
begin
  select 0, 0, true into read, appended, done;
  select * into c from unnest(array(select t from "outbox".captures t where relation = p_relation and not removed for no key update));
  if p_yields and (not found or c.worker <> p_worker and abs(extract(epoch from clock_timestamp() - c.worked_at)) < 20) then
    return;
  elsif not found or not "outbox".has_table(c) then
    perform "outbox".refuse_capture(p_relation, 'it or its capture was removed during the snapshot');
  end if;
  -- No column may be renamed between following it and reading it.
  execute format('select from only %s limit 0', p_relation);
  c := "outbox".follow_renames(c);
  problem := coalesce("outbox".secret_obstacle("outbox".unaccounted_columns(c, true)), "outbox".capture_obstacle(c));
  if problem is not null then
    perform "outbox".refuse_capture(p_relation, problem);
  end if;

  select * into pass from "outbox".capture_passes where relation = p_relation order by place limit 1;
  if pass.kind in ('keys', 'events') then
    select * into ids, appended from "outbox".snapshot_keys(c, pass, p_size);
  elsif found and (pass.part is null or pass.part in (select "outbox".parts_of(p_relation))) then
    select * into ids, appended from "outbox".snapshot_rows(c, pass, p_size);
    read := cardinality(ids);
  end if;

  if cardinality(ids) = p_size then
    update "outbox".capture_passes set after = ids[p_size], last_error = null where id = pass.id;
  else
    delete from "outbox".capture_passes where id = pass.id;
  end if;
  done := not exists (select from "outbox".capture_passes where relation = p_relation);
  update "outbox".captures set worker = case when not done then p_worker end, worked_at = clock_timestamp(),
    snapshot = case when done and snapshot = 'unfinished' then 'done' else snapshot end
  where relation = p_relation;
end
$$;

CREATE TABLE outbox.capture_passes (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    relation regclass NOT NULL,
    place bigint NOT NULL,
    kind text NOT NULL,
    part regclass,
    since xid8,
    after text,
    last_error text,
    CONSTRAINT capture_passes_kind_check CHECK ((kind = ANY (ARRAY['rows'::text, 'new'::text, 'events'::text, 'keys'::text])))
);

CREATE FUNCTION outbox.snapshot_keys(c outbox.captures, pass outbox.capture_passes, p_size integer, OUT ids text[], OUT appended integer) RETURNS record
    LANGUAGE plpgsql
    AS $$
declare
  with_pruned constant boolean := pass.kind = 'keys' and exists (select from "outbox".pruned where type = c.type and not compacted);
  k record;
begin
  ids := '{}';
  appended := 0;
  for k in
    select chunk.key, coalesce(e.type = c.type and not e.tombstone, with_pruned and not exists (
      select from "outbox".capture_tombstones t where (t.key_id, t.version) = (chunk.id, chunk.version) offset 0)) as may_have_row
    from (select * from "outbox".keys where key > c.key_prefix || coalesce(pass.after, '') order by key limit p_size) chunk
      left join lateral "outbox".newest_event(chunk.key) e on true
    where chunk.key ^@ c.key_prefix order by chunk.key
  loop
    ids := ids || substr(k.key, length(c.key_prefix) + 1);
    if k.may_have_row then
      appended := appended + "outbox".snapshot_row(c, ids[cardinality(ids)], false)::integer;
    end if;
  end loop;
end
$$;

CREATE FUNCTION outbox.snapshot_metadata(snapshot jsonb, metadata jsonb) RETURNS jsonb
    LANGUAGE sql STABLE
    RETURN CASE WHEN (snapshot ? ''::text) THEN (metadata || jsonb_build_object('literals', (snapshot -> ''::text))) ELSE metadata END;

CREATE FUNCTION outbox.snapshot_payload(snapshot jsonb) RETURNS jsonb
    LANGUAGE sql IMMUTABLE
    RETURN CASE WHEN (snapshot ? ''::text) THEN (snapshot - ''::text) ELSE snapshot END;

CREATE FUNCTION outbox.snapshot_row(c outbox.captures, id text, p_pruned_rows boolean) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
declare
  name constant text := c.key_prefix || id;
  now jsonb;
  newest "outbox".events;
  columns jsonb;
begin
  for locked in 0..1 loop
    if locked = 1 then
      perform from "outbox".keys where key = name for no key update;
    end if;
    now := "outbox".row_of_any_id(c, id);
    select * into newest from "outbox".newest_event(name);
    if now is null and newest.tombstone or newest.origin = 'erasure' or "outbox".is_snapshot_of(newest, now)
      or now is not null and newest.seq is null and not p_pruned_rows
    then
      return false;
    end if;
  end loop;
  if now is not null then
    perform "outbox".append_captured(c, id, now, false, 'snapshot');
    return true;
  end if;

  columns := "outbox".key_of(c, id);
  if columns is null then
    if newest.seq is null and c.former_key = '{}' then
      return false;
    end if;
    c.key := case when c.former_key <> '{}' and coalesce(newest.payload ?& c.former_key, true) then c.former_key else c.key end;
    columns := coalesce(newest.payload, (
      select jsonb_object_agg(k, "outbox".capture_id_part(c.key, id, place::integer)) from unnest(c.key) with ordinality u (k, place)));
  end if;
  perform "outbox".append_captured(c, id, columns, true, 'snapshot');
  insert into "outbox".capture_tombstones select k.id, k.version from "outbox".keys k where key = name
  on conflict (key_id) do update set version = excluded.version;
  return true;
end
$$;

CREATE FUNCTION outbox.snapshot_rows(c outbox.captures, pass outbox.capture_passes, p_size integer, OUT ids text[], OUT appended integer) RETURNS record
    LANGUAGE plpgsql
    AS $_$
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
       select case when %1$s then "outbox".row_snapshot(t.*, $1, $3) else jsonb_build_object(%s) end as snapshot, %1$s as wanted
       from %3$s t where %s order by %s limit $2) chunk',
    is_wanted, (select string_agg(format('%L, t.%1$I', name), ', ') from unnest(c.key) name), coalesce(pass.part, c.relation),
    case when pass.after is null then 'true' else "outbox".capture_condition(c, '>', pass.after) end,
    (select string_agg(format('t.%I', name), ', ') from unnest(c.key) name))
  into snapshots, wanted using c.excluded, p_size, "outbox".lossy_columns(c.relation);
  ids := array(select "outbox".capture_id(c.key, snapshot) from unnest(snapshots) snapshot);

  select coalesce(array_agg(r.id), '{}'), coalesce(array_agg(snapshot), '{}') into chosen, snapshots
  from unnest(ids, snapshots, wanted) r (id, snapshot, is_in)
  where is_in and case pass.kind
    when 'new' then not exists (select from "outbox".keys where key = c.key_prefix || r.id offset 0)
    else not exists (select from "outbox".newest_event(c.key_prefix || r.id) e where "outbox".is_snapshot_of(e, snapshot)) end;

  select id into unfit from unnest(chosen, snapshots) r (id, snapshot)
  where octet_length("outbox".snapshot_payload(snapshot)::text) > 4194304 or octet_length(c.key_prefix || id) not between 1 and 1024 limit 1;
  if found then
    perform "outbox".refuse_capture(c.relation, format(
      'the row %s is over 4194304 bytes, or its key over 1024, so writes to it fail. Run "ferrybox capture add" with --exclude for its large column, or remove the capture',
      to_json(left(unfit, 80))));
  end if;

  -- A key that has no events has had no write since the triggers came, so what was read is current.
  select cardinality(chosen) - count(*) filter (where not "outbox".snapshot_row(c, chosen[place], true)) into appended
  from "outbox".append_first(c.type, 1, array(select c.key_prefix || id from unnest(chosen) id),
    array(select "outbox".snapshot_payload(snapshot) from unnest(snapshots) snapshot),
    array(
      select "outbox".snapshot_metadata(snapshot, jsonb_build_object('legacyId', id, 'operation', 'snapshot'))
      from unnest(chosen, snapshots) r (id, snapshot)),
    array_fill(clock_timestamp(), array[cardinality(chosen)]));
end
$_$;

CREATE FUNCTION outbox.start_operation(p_kind text, p_request json, p_selection json, p_series uuid, p_sink text, p_actor text) RETURNS uuid
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
  delete from "outbox".operations where id in (
    select id from "outbox".operations where ended_at < now() - interval '7 days' for update skip locked);
  select "outbox".ring();
  insert into "outbox".operations (kind, request, selection, series, sink, actor, last_seq)
  values (p_kind, p_request, p_selection, p_series, p_sink, p_actor, (select coalesce(max(seq), 0) from "outbox".events))
  returning id;
$$;

CREATE FUNCTION outbox.stop_destination(p_destination text) RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '4s'
    AS $$
begin
  update "outbox".destinations set paused_at = now(), stopped_at = now() where name = p_destination and paused_at is null;
end
$$;

CREATE FUNCTION outbox.suspect_columns(c outbox.captures) RETURNS text[]
    LANGUAGE plpgsql STABLE
    AS $$
declare
  unaccounted constant text[] := "outbox".unaccounted_columns(c, true);
begin
  if unaccounted = '{}' then
    return '{}';
  end if;
  return array(
    select attname::text from pg_attribute
    where attrelid = c.relation and attname <> all (c.key) and attnum between 1 and (
      select max((c.numbers ->> name)::integer) from unnest(unaccounted) name));
end
$$;

CREATE FUNCTION outbox.take_bell(p_pid integer, p_shared boolean DEFAULT false) RETURNS text
    LANGUAGE plpgsql
    AS $$
declare
  answer text := 'mine';
begin
  if p_pid <> pg_backend_pid() or current_setting('max_prepared_transactions') <> '0' then
    return 'never';
  end if;
  execute format('listen %I', "outbox".bell_channel());
  -- A relay that froze would keep writers ringing, and their notifications queueing, without end.
  perform set_config('idle_session_timeout', '15s', false), "outbox".unlock_bell(p_shared),
    set_config('lock_timeout', case when p_shared then '2ms' else '100ms' end, true);
  if not pg_try_advisory_lock_shared("outbox".bell()) then
    return 'theirs';
  end if;
  perform pg_advisory_unlock_shared("outbox".bell());
  begin
    perform pg_advisory_lock("outbox".bell());
  exception when lock_not_available then
    answer := 'busy';
  end;
  -- While this waited, another relay may have taken the bell to be held. The commit then waits for others that notify.
  perform set_config('lock_timeout', '100ms', true), pg_notify("outbox".bell_channel(), 'moved');
  return answer;
end
$$;

CREATE FUNCTION outbox.take_offers(p_destination text, p_most integer, p_hold_ms integer, p_bytes integer) RETURNS TABLE(seq bigint, receipt uuid, message text)
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '4s'
    AS $$
declare
  busy_keys bigint[];
  seqs bigint[] := '{}';
  offer record;
begin
  perform "outbox".lock_offers(p_destination);
  if "outbox".is_stopped(p_destination) or not exists (select from "outbox".current_term()) then
    return;
  end if;
  busy_keys := array(
    select o.key_id from "outbox".offers o
    where o.destination = p_destination and o.key_id is not null and o.answer is null and o.held_until > clock_timestamp());
  for offer in
    select o.event_seq, o.key_id, octet_length(o.message) as bytes from "outbox".offers o
    where o.destination = p_destination and o.receipt is null and (o.held_until > clock_timestamp()) is not true
      and exists (select from "outbox".delivery_of(o))
    order by o.event_seq
  loop
    continue when offer.key_id = any (busy_keys);
    busy_keys := busy_keys || offer.key_id;
    seqs := seqs || offer.event_seq;
    p_bytes := p_bytes - offer.bytes;
    exit when cardinality(seqs) = p_most or p_bytes <= 0;
  end loop;

  return query
  with taken as (
    update "outbox".offers o set receipt = gen_random_uuid(), held_until = clock_timestamp() + p_hold_ms * interval '1 ms'
    where o.destination = p_destination and o.event_seq = any (seqs) returning o.event_seq, o.receipt, o.message)
  select * from taken order by 1;
end
$$;

CREATE TABLE outbox.operations (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    "position" bigint NOT NULL,
    kind text NOT NULL,
    request json NOT NULL,
    selection json,
    series uuid,
    sink text COLLATE pg_catalog."C",
    last_seq bigint NOT NULL,
    actor text,
    role text DEFAULT SESSION_USER NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    state text DEFAULT 'running'::text NOT NULL,
    relay uuid,
    run integer DEFAULT 0 NOT NULL,
    progress json DEFAULT '{"done": 0, "fraction": null}'::json NOT NULL,
    outcome json,
    ended_at timestamp with time zone,
    CONSTRAINT operations_kind_check CHECK ((kind = ANY (ARRAY['redrive'::text, 'skip'::text, 'verify'::text]))),
    CONSTRAINT operations_state_check CHECK ((state = ANY (ARRAY['running'::text, 'done'::text, 'failed'::text, 'cancelled'::text])))
);

CREATE FUNCTION outbox.take_operation(p_id uuid, p_relay uuid, p_sinks text[]) RETURNS SETOF outbox.operations
    LANGUAGE sql
    AS $$
  -- Apart, so that the update sees who took it while this waited.
  select from "outbox".operations where id = p_id and state = 'running' for update;
  update "outbox".operations o set relay = p_relay, run = run + 1
  from "outbox".due_operations() due
  where o.id = p_id and due.id = p_id and (due.holder is null or due.holder = p_relay) and case
    when p_relay is not null then exists (select from "outbox".relays where id = p_relay and "outbox".is_recent(seen_at))
    when (o.sink is null or o.sink = any (p_sinks)) and o.started_at not between now() - interval '2 s' and clock_timestamp() then true
    else o.run = 0 and not exists (
      select from "outbox".relays
      where "outbox".is_recent(seen_at) and coalesce(o.sink = any (destinations), destinations <> '{}'))
  end
  returning o.*;
$$;

CREATE FUNCTION outbox.take_store(p_destination text, p_relay uuid, p_term bigint, p_known json, p_mark json, p_empty boolean, p_allow_pruned boolean, p_is_stream boolean) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET lock_timeout TO '4s'
    AS $$
declare
  found_store constant uuid := p_mark ->> 'store';
  found_batches constant bigint := p_mark ->> 'batches';
  behind constant boolean := found_batches < (p_known ->> 'batches')::bigint;
  deleted constant boolean := p_is_stream and (p_mark ->> 'damaged')::boolean;
  s "outbox".stores;
  kept bigint;
begin
  perform "outbox".lock_terms();
  if not "outbox".is_term(p_term) or "outbox".is_stopped(p_destination) then
    return 'again';
  end if;
  insert into "outbox".stores (destination) values (p_destination) on conflict do nothing;
  select * into s from "outbox".stores where destination = p_destination;
  if (s.store, s.term) is distinct from ((p_known ->> 'store')::uuid, (p_known ->> 'term')::bigint) then
    return 'again';
  end if;
  -- During a rolling deploy, a relay with the old address must not take the destination back.
  if found_store = any (s.former) and s.moved_by <> p_relay and exists (
    select from "outbox".relays where id = s.moved_by and seen_at > now() - interval '15 s')
  then
    return 'moved';
  end if;

  update "outbox".stores set is_stream = p_is_stream, resends = resends or not p_is_stream
  where destination = p_destination and is_stream <> p_is_stream;
  -- A destination that was removed and added again has had the losses that its mark counts.
  if s.store is null and exists (select from "outbox".audit where action = 'remove' and destination = p_destination) then
    update "outbox".stores set losses = greatest(losses, (p_mark ->> 'losses')::integer) where destination = p_destination;
  end if;
  if (p_mark ->> 'term')::bigint <> p_term then
    perform "outbox".judge_history(p_destination, (p_mark ->> 'term')::bigint, (p_mark ->> 'epoch')::bigint, (p_mark ->> 'losses')::integer,
      array(select json_array_elements_text(p_mark -> 'seqs')::bigint), array(select json_array_elements_text(p_mark -> 'ids')::uuid),
      (p_mark ->> 'erased')::bigint, behind);
  end if;

  kept := case
    when s.store is null then case when p_empty and s.adopted_batch is not null and s.reset_seq is null then -1 end
    when found_store = s.store then case when behind then found_batches end
    -- Batches are numbered across a destination's stores, so a former one lacks only the later ones.
    when found_store = any (s.former) and not "outbox".is_projection(p_destination) then found_batches
    -- What an earlier stream had was sent again, or reported, when that one was lost.
    when p_is_stream then s.floor_batch
    else -1
  end;
  -- The source has lost a refill, which may not have ended.
  if s.store is not null and (p_mark ->> 'term')::bigint <> p_term and (p_mark ->> 'refill')::uuid <> s.refill and not exists (
    select from "outbox".audit where action = 'refill' and detail ->> 'id' = p_mark ->> 'refill')
  then
    kept := least(kept, (p_mark ->> 'kept')::bigint);
  end if;
  if kept is not null and not "outbox".request_refill(p_destination, kept, p_allow_pruned) then
    return 'refused';
  end if;

  if found_store is distinct from s.store then
    update "outbox".stores
    set store = found_store, moved_by = p_relay, former = (array_remove(array_remove(store || former, null), found_store))[:20],
      -- A stream that is gone while its mark is there may have been deleted on purpose.
      resends = resends and not deleted,
      floor_batch = case when store is null or deleted or found_store = any (former) then floor_batch else batches end
    where destination = p_destination;
  end if;
  update "outbox".stores
  set last_error = case when reset_seq is not null then last_error end, unmarked = null,
    unfilled = case when not p_allow_pruned then unfilled end
  where destination = p_destination;
  return 'taken';
end
$$;

CREATE FUNCTION outbox.takes_origin(destination outbox.destinations, origin text) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN CASE origin WHEN 'import'::text THEN (destination).imports WHEN 'load'::text THEN ((destination).imports AND (NOT (destination).side_effect)) WHEN 'erasure'::text THEN (((destination).keeps IS NOT NULL) AND (NOT (destination).side_effect)) ELSE true END;

CREATE FUNCTION outbox.takes(destination outbox.destinations, type text, origin text) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN ((type ~~ ANY ((destination).patterns)) AND outbox.takes_origin(destination, origin));

CREATE FUNCTION outbox.takes_loaded(destination outbox.destinations, type text, origin text) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN (outbox.takes(destination, type, 'load'::text) AND outbox.takes_origin(destination, origin));

CREATE FUNCTION outbox.tally(action text, destination text, seq bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
  counts constant jsonb := coalesce(nullif(current_setting('outbox.tally', true), ''), '{}');
  name constant text := action || ' ' || "outbox".owner_of(destination);
begin
  perform set_config('outbox.tally',
    (counts || jsonb_build_object(name, coalesce((counts -> name)::bigint, 0) + 1))::text, true);
  if action <> 'spare'
    and octet_length(set_config('outbox.tallied', concat(current_setting('outbox.tallied', true), name, ' ', seq, ','), true)) > 16000
  then
    perform "outbox".list_tallied();
  end if;
end
$$;

CREATE FUNCTION outbox.tend_capture(p_relation regclass) RETURNS TABLE(oid oid, name text, causes json, behind boolean, rows_per_second double precision, problem text)
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    SET lock_timeout TO '300ms'
    AS $$
#variable_conflict use_column
declare
  c "outbox".captures;
  successor regclass;
  found_causes text[] := '{}';
begin
  select * into c from unnest(array(select t from "outbox".captures t where relation = p_relation and not removed for no key update));
  if found and "outbox".capture_impasse(c) is null then
    begin
      successor := "outbox".capture_successor(c);
      if successor is not null then
        perform "outbox".add_capture(successor, null, null, null, '{}', false);
        p_relation := successor;
        found_causes := '{another table has taken its name}';
      else
        begin
          found_causes := "outbox".refresh_capture(c, true);
        exception when lock_not_available or insufficient_privilege then
          -- Triggers whose settings are out of date are only slower.
          if exists (select from "outbox".capture_triggers(c.relation) where not (on_rows and on_truncate)) then
            raise;
          end if;
          found_causes := "outbox".refresh_capture(c, false);
        end;
      end if;
    exception when others then
      update "outbox".captures set last_error = sqlerrm where relation = c.relation;
    end;
  end if;
  return query
  select s.relation::oid, s.name, to_json(found_causes),
    s.catching_up and "outbox".capture_impasse(t) is null and "outbox".reading_obstacle(s.relation) is null, t.rows_per_second, s.problem
  from "outbox".capture_status s join "outbox".captures t using (relation) where s.relation = p_relation;
end
$$;

CREATE FUNCTION outbox.try_again(p_destination text, p_seqs bigint[], p_ids uuid[], p_generations integer[]) RETURNS void
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
begin
  update "outbox".deliveries set failed_at = null, retry_at = clock_timestamp()
  where ctid = any (array(
    select d.ctid from unnest(p_seqs, p_ids, p_generations) f (seq, id, generation), lateral (
      select ctid from "outbox".deliveries
      where event_seq = f.seq and destination = p_destination and generation = f.generation
        and failed_at is not null and not processed
      for no key update skip locked) d
    where f.id = (select id from "outbox".events where seq = f.seq)));
end
$$;

CREATE FUNCTION outbox.unaccounted_columns(c outbox.captures, p_is_dump boolean) RETURNS text[]
    LANGUAGE plpgsql STABLE
    AS $$
declare
  names constant text[] := array(
    select name from unnest(c.excluded) name, "outbox".column_number(c.relation, name) number
    where c.numbers ? name and (number is null or p_is_dump and number > (c.numbers ->> name)::integer) order by 1);
begin
  if names = '{}' or "outbox".is_as_numbered(c) then
    return '{}';
  end if;
  return case when p_is_dump and exists (select from "outbox".column_markers(c.relation) where place = 1) then '{}' else names end;
end
$$;

CREATE FUNCTION outbox.unlock_bell(p_shared boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
  if p_shared then
    perform pg_advisory_unlock("outbox".bell()) from pg_locks
    where pid = pg_backend_pid() and locktype = 'advisory' and (classid::bigint << 32 | objid::bigint) = "outbox".bell();
  else
    perform pg_advisory_unlock_all();
  end if;
end
$$;

CREATE FUNCTION outbox.unusual_deliveries(p_destination text) RETURNS SETOF outbox.deliveries
    LANGUAGE sql STABLE
    AS $$
  select * from "outbox".deliveries
  where destination = p_destination
    and not processed and (history or held or num_nonnulls(failed_at, last_error) > 0 or due_at is distinct from retry_at)
$$;

CREATE FUNCTION outbox.use_rule(p_destination text, p_relay uuid, p_shape jsonb, p_where jsonb, p_allow_pruned boolean, OUT revision integer, OUT id integer, OUT chooses text, OUT replaced json) RETURNS record
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET lock_timeout TO '4s'
    AS $$
#variable_conflict use_column
declare
  d "outbox".destinations;
  own "outbox".rules;
begin
  select t.revision, r.id, (r.definition -> 'where')::text into revision, id, chooses
  from "outbox".destinations t left join "outbox".rules r on r.destination = t.name and not r.retired
  where t.name = p_destination and not "outbox".is_mixed(t.name)
    and coalesce(r.definition, case when t.revision = 0 then '{}'::jsonb end) = "outbox".rule_for(t, p_shape, p_where);
  if found then
    return;
  end if;

  perform "outbox".lock_history();
  select * into strict d from "outbox".destinations where name = p_destination;
  own.definition := "outbox".rule_for(d, p_shape, p_where);
  if d.revision = 0 then
    perform "outbox".revise(p_destination);
  end if;
  own.id := "outbox".note_rule(p_destination, own.definition);
  update "outbox".rules r
  set retired = false, relays = array(select id from "outbox".relays where id = any (r.relays) and id <> p_relay) || p_relay
  where r.destination = p_destination and r.id = own.id
  returning * into own;

  if "outbox".is_mixed(p_destination) and not exists (
    select from "outbox".relays where p_destination = any (destinations) and "outbox".is_recent(seen_at) and id <> all (own.relays))
  then
    replaced := (select json_agg(definition) from "outbox".rules where destination = p_destination and not retired and id <> own.id);
    perform "outbox".retire_rules(p_destination, own.id, p_allow_pruned);
  end if;
  select t.revision, own.id, (own.definition -> 'where')::text into revision, id, chooses from "outbox".destinations t where name = p_destination;
end
$$;

CREATE FUNCTION outbox.waiting_since(p_destination text, OUT due_at timestamp with time zone, OUT seq bigint) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
begin
  select min(first.due_at), min(first.event_seq) into due_at, seq from (
    select oldest.* from unnest('{f,t}'::boolean[]) h (held), lateral (
      (select d.due_at, null::bigint as event_seq from "outbox".unusual_deliveries(p_destination) d
       where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held = h.held and d.due_at <= now()
       order by d.due_at, d.event_seq limit 1)
      union all
      (select null, d.event_seq from "outbox".unusual_deliveries(p_destination) d
       where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held = h.held and d.due_at is null
       order by d.due_at, d.event_seq limit 1)) oldest
    union all
    (select d.retry_at, null from "outbox".plainly_scheduled(p_destination) d where d.retry_at <= now() order by d.retry_at limit 1)
    union all
    select null, oldest.event_seq from generate_series(0, 2 * "outbox".lane_count() - 1, 2) queue, lateral (
      select d.event_seq from "outbox".plainly_ready(p_destination) d
      where d.lane = (queue / 2)::smallint and d.history between (queue % 2 = 1) and (queue % 2 = 1)
      order by d.history, d.event_seq limit 1) oldest
  ) first;
end
$$;

CREATE FUNCTION outbox.was_passed(p_destination text, p_key text, p_version bigint) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
begin
  perform from "outbox".events e
  where e.key = p_key and e.key_version > p_version and exists (
    select from "outbox".deliveries d where d.event_seq = e.seq and d.destination = p_destination and d.delivered_at is not null offset 0)
  order by e.key_version limit 1;
  return found;
end
$$;

CREATE FUNCTION outbox.was_sent(delivery outbox.deliveries) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN (((delivery).skipped_at IS NULL) AND ((delivery).cancelled_at IS NULL) AND ((delivery).left_out IS NULL));

CREATE FUNCTION outbox.with_sent_keys(p_destination text, p_seqs bigint[]) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '4s'
    AS $$
declare
  is_store constant boolean := (select keeps is not null from "outbox".destinations where name = p_destination);
  pruned constant boolean := exists (select from "outbox".pruned_deliveries where destination = "outbox".owner_of(p_destination));
begin
  return array(
    select t.seq from "outbox".events t
    where t.seq = any (p_seqs) and (
      exists (
        select from "outbox".events e, lateral (
          select * from "outbox".deliveries where event_seq = e.seq and destination = p_destination offset 0) d
        where e.key = t.key and e.key_version < t.key_version and d.delivered_at is not null and (d.left_out is null or not is_store))
      or pruned and (select count(*) from "outbox".events where key = t.key) < (select version from "outbox".keys where key = t.key)));
end
$$;

CREATE FUNCTION outbox.write_flag() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    AS $$
begin
  perform set_config('outbox.in_view', 'on', true);
  update "outbox".deliveries set processed = new.processed
  where event_seq = old.event_seq and destination = old.destination;
  return case when found then new end;
end
$$;

CREATE TABLE outbox.activity (
    destination text NOT NULL COLLATE pg_catalog."C",
    period timestamp with time zone NOT NULL,
    delivered bigint NOT NULL,
    last_delivered_at timestamp with time zone NOT NULL,
    oldest_at timestamp with time zone
)
WITH (autovacuum_vacuum_threshold='1000', autovacuum_analyze_threshold='5000');

CREATE TABLE outbox.audit (
    id bigint NOT NULL,
    at timestamp with time zone DEFAULT now() NOT NULL,
    action text NOT NULL,
    destination text COLLATE pg_catalog."C",
    count bigint NOT NULL,
    role text DEFAULT SESSION_USER NOT NULL,
    actor text DEFAULT NULLIF(current_setting('outbox.actor'::text, true), ''::text),
    application text DEFAULT NULLIF(current_setting('application_name'::text), ''::text),
    detail jsonb NOT NULL,
    operation uuid NOT NULL,
    transaction_id xid8 DEFAULT pg_current_xact_id() NOT NULL
);
ALTER TABLE ONLY outbox.audit ALTER COLUMN detail SET STATISTICS 0;

CREATE TABLE outbox.audit_seqs (
    operation uuid NOT NULL,
    action text NOT NULL,
    destination text COLLATE pg_catalog."C",
    span int8range NOT NULL,
    seqs int8multirange NOT NULL,
    id uuid DEFAULT gen_random_uuid() NOT NULL
);

CREATE VIEW outbox.audit_events AS
 SELECT a.id AS audit_id,
    a.action,
    a.destination,
    event_seq.event_seq
   FROM (outbox.audit a
     JOIN outbox.audit_seqs s ON (((s.operation = a.operation) AND (s.action = a.action) AND (NOT (s.destination IS DISTINCT FROM a.destination))))),
    LATERAL unnest(s.seqs) run(run),
    LATERAL generate_series(lower(run.run), (upper(run.run) - 1)) event_seq(event_seq);

ALTER TABLE outbox.audit ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.audit_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE outbox.backfills (
    id bigint NOT NULL,
    destination text NOT NULL COLLATE pg_catalog."C",
    types text[] NOT NULL,
    except_types text[] NOT NULL,
    occurred_from timestamp with time zone NOT NULL,
    live_seqs int8multirange NOT NULL,
    done_seq bigint DEFAULT 0 NOT NULL,
    last_seq bigint,
    live_from timestamp with time zone DEFAULT now() NOT NULL,
    resets text,
    CONSTRAINT backfills_resets_check CHECK ((resets = ANY (ARRAY['all'::text, 'where'::text])))
);

ALTER TABLE outbox.backfills ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.backfills_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE outbox.blueprint (
    objects jsonb NOT NULL,
    only_row boolean DEFAULT true NOT NULL,
    checksum text,
    release integer[],
    privileges jsonb,
    CONSTRAINT blueprint_only_row_check CHECK (only_row)
);

CREATE TABLE outbox.capture_sightings (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    relation regclass NOT NULL,
    part regclass NOT NULL
);

CREATE VIEW outbox.capture_status AS
 SELECT c.relation,
    COALESCE(
        CASE
            WHEN outbox.has_table(c.*) THEN outbox.full_name(c.relation)
            ELSE NULL::text
        END, c.names[cardinality(c.names)]) AS name,
    (EXISTS ( SELECT
           FROM outbox.capture_passes p
          WHERE ((p.relation)::oid = (c.relation)::oid))) AS catching_up,
    outbox.capture_problem(c.*) AS problem
   FROM outbox.captures c
  WHERE (NOT c.removed)
UNION ALL
 SELECT NULL::regclass AS relation,
    (f.name ||
        CASE
            WHEN (count(*) OVER (PARTITION BY f.name) > 1) THEN format(' (%s)'::text, f.entity)
            ELSE ''::text
        END) AS name,
    ((f.pass IS NOT NULL) OR COALESCE((f.behind_since < (now() - '00:00:05'::interval)), false)) AS catching_up,
    outbox.feed_problem(f.*) AS problem
   FROM outbox.feeds f
  WHERE ((NOT f.removed) OR (outbox.feed_problem(f.*) IS NOT NULL));

CREATE TABLE outbox.capture_tombstones (
    key_id bigint NOT NULL,
    version bigint NOT NULL
);

CREATE TABLE outbox.clock (
    seen_at timestamp with time zone DEFAULT now() NOT NULL,
    only_row boolean DEFAULT true NOT NULL,
    CONSTRAINT clock_only_row_check CHECK (only_row)
)
WITH (autovacuum_vacuum_threshold='1000', autovacuum_analyze_threshold='1000000');

CREATE VIEW outbox.endpoint_status AS
 SELECT destination,
    tenant,
    id,
    origin,
    description,
    types,
        CASE
            WHEN (disabled_at IS NOT NULL) THEN 'disabled'::text
            WHEN (failing_since IS NOT NULL) THEN 'failing'::text
            ELSE 'active'::text
        END AS state,
    disabled_reason,
    disabled_at,
    failing_since,
    last_error,
        CASE
            WHEN (retry_at > now()) THEN retry_at
            ELSE NULL::timestamp with time zone
        END AS retry_at,
    created_at
   FROM outbox.endpoints e;

CREATE TABLE outbox.errors (
    destination text NOT NULL COLLATE pg_catalog."C",
    event_seq bigint NOT NULL,
    error text NOT NULL COLLATE pg_catalog."C",
    failed boolean NOT NULL,
    times bigint DEFAULT 1 NOT NULL,
    first_at timestamp with time zone DEFAULT now() NOT NULL,
    last_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);
ALTER TABLE ONLY outbox.errors ALTER COLUMN error SET STATISTICS 0;

CREATE VIEW outbox.event_deliveries AS
 SELECT d.destination,
    e.key,
    e.key_version,
    e.type,
        CASE
            WHEN (d.cancelled_at IS NOT NULL) THEN 'cancelled'::text
            WHEN d.processed THEN
            CASE
                WHEN (d.skipped_at IS NOT NULL) THEN 'skipped'::text
                WHEN (d.left_out IS NOT NULL) THEN 'filtered'::text
                ELSE 'delivered'::text
            END
            WHEN (d.failed_at IS NOT NULL) THEN 'failed'::text
            WHEN d.held THEN 'held'::text
            WHEN (d.last_error IS NOT NULL) THEN 'retrying'::text
            WHEN ((d.retry_at IS NOT NULL) AND (d.due_at > now())) THEN 'scheduled'::text
            ELSE 'pending'::text
        END AS state,
    d.processed,
    d.attempts,
    d.last_error,
    d.delivered_at,
    d.failed_at,
    d.skipped_at,
    d.retry_at,
    (d.processed AND (d.erased OR t.side_effect OR (d.cancelled_at IS NOT NULL))) AS spared,
    d.event_seq,
    e.id AS event_id,
    e.origin,
    e.occurred_at,
    e.recorded_at,
    e.payload,
    e.metadata,
    d.reset_at,
    GREATEST(d.delivered_at, d.erred_at, d.failed_at) AS attempted_at,
    COALESCE(d.last_error,
        CASE
            WHEN ((d.delivered_at IS NULL) OR (d.erred_at > d.delivered_at)) THEN d.earlier_error
            ELSE NULL::text
        END) AS attempt_error,
    d.cancelled_at,
        CASE
            WHEN (d.processed AND (d.skipped_at IS NULL)) THEN d.left_out
            ELSE NULL::text
        END AS filtered_by
   FROM ((outbox.deliveries d
     LEFT JOIN outbox.events e ON ((e.seq = d.event_seq)))
     LEFT JOIN outbox.destinations t ON ((t.name = outbox.owner_of(d.destination))));

ALTER TABLE outbox.events ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.events_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE outbox.id_map (
    entity text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    legacy_id text COLLATE pg_catalog."C",
    imported boolean DEFAULT false NOT NULL,
    born boolean DEFAULT false NOT NULL,
    epoch integer DEFAULT 0 NOT NULL,
    settled boolean DEFAULT true NOT NULL,
    owner text GENERATED ALWAYS AS (
CASE
    WHEN (NOT settled) THEN 'moving'::text
    WHEN ((epoch % 2) = 1) THEN 'new'::text
    ELSE 'legacy'::text
END) STORED NOT NULL
);

CREATE TABLE outbox.identity (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    lift bigint DEFAULT 0 NOT NULL,
    only_row boolean DEFAULT true NOT NULL,
    parent uuid,
    acknowledged_epoch bigint DEFAULT 0 NOT NULL,
    CONSTRAINT identity_only_row_check CHECK (only_row)
);

ALTER TABLE outbox.keys ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.keys_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE outbox.lanes (
    destination text NOT NULL COLLATE pg_catalog."C",
    lane smallint NOT NULL,
    lease uuid,
    abandoned boolean DEFAULT false NOT NULL
)
WITH (autovacuum_vacuum_threshold='1000', autovacuum_analyze_threshold='5000');

CREATE TABLE outbox.leases (
    id uuid NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    renewed_at timestamp with time zone DEFAULT now() NOT NULL,
    destinations text[] DEFAULT '{}'::text[] NOT NULL,
    moves integer DEFAULT 0 NOT NULL
)
WITH (autovacuum_vacuum_threshold='1000', autovacuum_analyze_threshold='1000000');

CREATE TABLE outbox.migrations (
    version integer NOT NULL,
    name text NOT NULL,
    checksum text NOT NULL,
    needs_version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);

ALTER TABLE outbox.operations ALTER COLUMN "position" ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME outbox.operations_position_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE outbox.parked_confirmations (
    destination text NOT NULL COLLATE pg_catalog."C",
    event_seq bigint NOT NULL,
    generation integer NOT NULL,
    rule integer
);

CREATE TABLE outbox.pruned (
    type text NOT NULL,
    compacted boolean NOT NULL,
    events bigint NOT NULL,
    first_seq bigint NOT NULL,
    last_seq bigint NOT NULL,
    last_occurred_at timestamp with time zone NOT NULL
);

CREATE TABLE outbox.pruned_deliveries (
    destination text NOT NULL COLLATE pg_catalog."C",
    events bigint NOT NULL,
    last_delivered_at timestamp with time zone NOT NULL,
    last_batch bigint DEFAULT 0 NOT NULL
);

CREATE TABLE outbox.rate_limits (
    destination text NOT NULL COLLATE pg_catalog."C",
    next_at timestamp with time zone NOT NULL
);

CREATE UNLOGGED TABLE outbox.running (
    term bigint NOT NULL,
    since bigint NOT NULL,
    server_started_at timestamp with time zone NOT NULL
);

CREATE TABLE outbox.scheduled_runs (
    schedule text NOT NULL COLLATE pg_catalog."C",
    run uuid NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    held_until timestamp with time zone NOT NULL,
    finished_at timestamp with time zone,
    error text,
    renewed_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE ONLY outbox.scheduled_runs ALTER COLUMN error SET STATISTICS 0;

CREATE TABLE outbox.stores (
    destination text CONSTRAINT projections_destination_not_null NOT NULL COLLATE pg_catalog."C",
    build uuid DEFAULT '00000000-0000-0000-0000-000000000000'::uuid CONSTRAINT projections_epoch_not_null NOT NULL,
    store uuid,
    catching_up boolean DEFAULT false CONSTRAINT projections_catching_up_not_null NOT NULL,
    batches bigint DEFAULT 0 CONSTRAINT projections_batches_not_null NOT NULL,
    reset_seq bigint,
    last_seq bigint,
    last_error text,
    counted int8multirange DEFAULT '{}'::int8multirange NOT NULL,
    adopted_batch bigint,
    refill uuid DEFAULT gen_random_uuid() NOT NULL,
    kept_batch bigint DEFAULT '-1'::integer NOT NULL,
    former uuid[] DEFAULT '{}'::uuid[] NOT NULL,
    moved_by uuid,
    term bigint,
    losses integer DEFAULT 0 NOT NULL,
    diverged text,
    unfilled bigint,
    unmarked text,
    unreachable text,
    is_stream boolean DEFAULT false NOT NULL,
    floor_batch bigint DEFAULT '-1'::integer NOT NULL,
    resends boolean DEFAULT true NOT NULL,
    gap_times tstzrange,
    gap_seqs int8range,
    made text,
    CONSTRAINT stores_diverged_check CHECK ((diverged = ANY (ARRAY['lost'::text, 'rival'::text])))
)
WITH (autovacuum_vacuum_threshold='1000', autovacuum_analyze_threshold='5000');
ALTER TABLE ONLY outbox.stores ALTER COLUMN last_error SET STATISTICS 0;

CREATE TABLE outbox.verifications (
    destination text NOT NULL COLLATE pg_catalog."C",
    verified_at timestamp with time zone DEFAULT now() NOT NULL,
    checked bigint NOT NULL,
    missing bigint NOT NULL,
    altered bigint NOT NULL,
    unexpected bigint NOT NULL,
    unverified bigint NOT NULL
);

CREATE VIEW outbox.status AS
 SELECT d.name AS destination,
        CASE
            WHEN (copy.copy OR (d.paused_at = d.stopped_at)) THEN 'stuck'::text
            WHEN ((d.paused_at IS NOT NULL) OR m.moving) THEN 'paused'::text
            WHEN (relays.relays = 0) THEN 'unserved'::text
            WHEN ((COALESCE(o.error, p.last_error, p.unreachable) IS NOT NULL) OR (p.unfilled IS NOT NULL) OR (p.gap_times IS NOT NULL)) THEN 'stuck'::text
            WHEN (divergence.divergence IS NOT NULL) THEN 'diverged'::text
            WHEN ((b.waits IS NOT NULL) OR (p.reset_seq IS NOT NULL) OR r.mixed) THEN 'backfilling'::text
            WHEN (o.owed > 0) THEN 'delivering'::text
            ELSE 'idle'::text
        END AS state,
        CASE
            WHEN copy.copy THEN 'This database is a copy, so it sends nothing. If it replaces the original, run "ferrybox restored". If it is a separate system, run "ferrybox restored --separate".'::text
            WHEN m.moving THEN 'The destination is being renamed or removed. If that command was interrupted, run it again.'::text
            WHEN (d.paused_at = d.stopped_at) THEN (format('The receiver has asked for no more events, so the destination is paused. Correct its address and run "ferrybox resume %s", or remove the destination. '::text, d.name) || COALESCE(o.error, ''::text))
            WHEN (d.paused_at IS NOT NULL) THEN format('The destination is paused. Run "ferrybox resume %s".'::text, d.name)
            WHEN (relays.relays = 0) THEN 'No relay serves this destination. Start a relay that has it in its configuration.'::text
            WHEN (p.last_error IS NOT NULL) THEN ('The replay cannot begin: '::text || p.last_error)
            WHEN o.outage THEN ('The destination is unavailable, and the relays keep retrying: '::text || o.error)
            WHEN ((o.failed > 0) AND ((d.tenant IS NULL) OR (o.error IS NOT NULL))) THEN format('%s %s failed, and %s%s %s held. Fix the cause, then re-drive or skip what failed. The first error: %s'::text, o.failed,
            CASE o.failed
                WHEN 1 THEN 'delivery'::text
                ELSE 'deliveries'::text
            END,
            CASE
                WHEN ('held'::text = ANY (o.estimated)) THEN 'about '::text
                ELSE NULL::text
            END, o.held,
            CASE o.held
                WHEN 1 THEN 'is'::text
                ELSE 'are'::text
            END, o.error)
            WHEN (o.error IS NOT NULL) THEN format('%s %s being retried. The first error: %s'::text, o.retrying,
            CASE o.retrying
                WHEN 1 THEN 'delivery is'::text
                ELSE 'deliveries are'::text
            END, o.error)
            WHEN (p.unreachable IS NOT NULL) THEN ('The relay cannot check the store: '::text || p.unreachable)
            WHEN (p.gap_times IS NOT NULL) THEN outbox.gap_of(d.name)
            WHEN (p.unfilled IS NOT NULL) THEN format('The store was refilled or given a new rule, but up to %s of its events have been pruned. Their rows may be missing, or may still follow an earlier rule. Restore or correct those rows yourself, or accept the loss. Then run "ferrybox restored".'::text, p.unfilled)
            WHEN (divergence.divergence IS NOT NULL) THEN divergence.divergence
            WHEN r.mixed THEN 'The relays have different rules for this destination, as is normal during a deploy. The store is rewritten once they all have the same configuration.'::text
            WHEN b.waits THEN 'The backfill waits for older transactions to end. If this lasts, find them in pg_stat_activity.'::text
            ELSE NULL::text
        END AS reason,
    o.owed,
    o.failed,
    o.held,
    o.retrying,
    o.scheduled,
    GREATEST((now() - o.owed_since), '00:00:00'::interval) AS lag,
    ((COALESCE(a.delivered, (0)::numeric))::double precision / (60.0)::double precision) AS rate,
    a.last_delivered_at,
    d.paused_at,
    relays.relays,
    d.types,
    d.side_effect,
    d.keeps,
    v.verified_at,
    ((v.missing + v.altered) + v.unexpected) AS differences,
    divergence.divergence,
    o.estimated
   FROM ((outbox.destinations d
     LEFT JOIN outbox.stores p ON ((p.destination = d.name)))
     LEFT JOIN outbox.verifications v ON ((v.destination = d.name))),
    LATERAL outbox.owed_to(d.name, (10000)::bigint) o(owed, failed, held, retrying, scheduled, owed_since, error, outage, estimated),
    outbox.is_copy() copy(copy),
    LATERAL outbox.divergence_of(d.name) divergence(divergence),
    LATERAL outbox.relays_serving(d.name) relays(relays),
    LATERAL ( SELECT (d.leaving OR (EXISTS ( SELECT
                   FROM outbox.destinations
                  WHERE (destinations.successor = d.name)))) AS "?column?") m(moving),
    LATERAL ( SELECT ((d.revision > 0) AND (d.keeps IS NOT NULL) AND (NOT d.side_effect) AND outbox.is_mixed(d.name)) AS "?column?") r(mixed),
    LATERAL ( SELECT bool_or((backfills.last_seq IS NULL)) AS bool_or
           FROM outbox.backfills
          WHERE (backfills.destination = d.name)) b(waits),
    LATERAL ( SELECT sum(activity.delivered) FILTER (WHERE (activity.period > (now() - '00:01:00'::interval))) AS delivered,
            max(activity.last_delivered_at) AS last_delivered_at
           FROM outbox.activity
          WHERE (activity.destination = d.name)) a;

CREATE TABLE outbox.stray_writes (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    entity text NOT NULL COLLATE pg_catalog."C",
    legacy_id text COLLATE pg_catalog."C",
    what text NOT NULL,
    noticed_at timestamp with time zone DEFAULT now() NOT NULL
);

ALTER TABLE ONLY outbox.activity
    ADD CONSTRAINT activity_pkey PRIMARY KEY (destination, period);

ALTER TABLE ONLY outbox.audit
    ADD CONSTRAINT audit_operation_action_destination_key UNIQUE NULLS NOT DISTINCT (operation, action, destination);

ALTER TABLE ONLY outbox.audit
    ADD CONSTRAINT audit_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.audit_seqs
    ADD CONSTRAINT audit_seqs_pkey PRIMARY KEY (operation, id);

ALTER TABLE ONLY outbox.backfills
    ADD CONSTRAINT backfills_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.blueprint
    ADD CONSTRAINT blueprint_pkey PRIMARY KEY (only_row);

ALTER TABLE ONLY outbox.capture_passes
    ADD CONSTRAINT capture_passes_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.capture_sightings
    ADD CONSTRAINT capture_sightings_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.capture_tombstones
    ADD CONSTRAINT capture_tombstones_pkey PRIMARY KEY (key_id);

ALTER TABLE ONLY outbox.captures
    ADD CONSTRAINT captures_pkey PRIMARY KEY (relation);

ALTER TABLE ONLY outbox.checkpoints
    ADD CONSTRAINT checkpoints_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.clock
    ADD CONSTRAINT clock_pkey PRIMARY KEY (only_row);

ALTER TABLE ONLY outbox.deliveries
    ADD CONSTRAINT deliveries_pkey PRIMARY KEY (event_seq, destination);

ALTER TABLE ONLY outbox.destinations
    ADD CONSTRAINT destinations_pkey PRIMARY KEY (name);

ALTER TABLE ONLY outbox.endpoint_attempts
    ADD CONSTRAINT endpoint_attempts_pkey PRIMARY KEY (endpoint, at, event_id);

ALTER TABLE ONLY outbox.endpoints
    ADD CONSTRAINT endpoints_destination_tenant_place_key UNIQUE (destination, tenant, place);

ALTER TABLE ONLY outbox.endpoints
    ADD CONSTRAINT endpoints_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.errors
    ADD CONSTRAINT errors_pkey PRIMARY KEY (destination, event_seq, error);

ALTER TABLE ONLY outbox.events
    ADD CONSTRAINT events_id_key UNIQUE (id);

ALTER TABLE ONLY outbox.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (seq);

ALTER TABLE ONLY outbox.feeds
    ADD CONSTRAINT feeds_pkey PRIMARY KEY (entity);

ALTER TABLE ONLY outbox.id_map
    ADD CONSTRAINT id_map_legacy_id_entity_key UNIQUE (legacy_id, entity);

ALTER TABLE ONLY outbox.id_map
    ADD CONSTRAINT id_map_pkey PRIMARY KEY (id, entity);

ALTER TABLE ONLY outbox.identity
    ADD CONSTRAINT identity_pkey PRIMARY KEY (only_row);

ALTER TABLE ONLY outbox.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (key);

ALTER TABLE ONLY outbox.lanes
    ADD CONSTRAINT lanes_pkey PRIMARY KEY (destination, lane);

ALTER TABLE ONLY outbox.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);

ALTER TABLE ONLY outbox.offers
    ADD CONSTRAINT offers_pkey PRIMARY KEY (destination, event_seq);

ALTER TABLE ONLY outbox.operations
    ADD CONSTRAINT operations_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.parked_confirmations
    ADD CONSTRAINT parked_confirmations_pkey PRIMARY KEY (destination, event_seq, generation);

ALTER TABLE ONLY outbox.pruned_deliveries
    ADD CONSTRAINT pruned_deliveries_pkey PRIMARY KEY (destination);

ALTER TABLE ONLY outbox.pruned
    ADD CONSTRAINT pruned_pkey PRIMARY KEY (type, compacted);

ALTER TABLE ONLY outbox.rate_limits
    ADD CONSTRAINT rate_limits_pkey PRIMARY KEY (destination);

ALTER TABLE ONLY outbox.relays
    ADD CONSTRAINT relays_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.rules
    ADD CONSTRAINT rules_pkey PRIMARY KEY (destination, id);

ALTER TABLE ONLY outbox.running
    ADD CONSTRAINT running_pkey PRIMARY KEY (term);

ALTER TABLE ONLY outbox.scheduled_runs
    ADD CONSTRAINT scheduled_runs_pkey PRIMARY KEY (schedule);

ALTER TABLE ONLY outbox.schedules
    ADD CONSTRAINT schedules_pkey PRIMARY KEY (event_seq);

ALTER TABLE ONLY outbox.stores
    ADD CONSTRAINT stores_pkey PRIMARY KEY (destination);

ALTER TABLE ONLY outbox.stray_writes
    ADD CONSTRAINT stray_writes_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.terms
    ADD CONSTRAINT terms_pkey PRIMARY KEY (id);

ALTER TABLE ONLY outbox.verifications
    ADD CONSTRAINT verifications_pkey PRIMARY KEY (destination);

CREATE INDEX deliveries_of_endpoints ON outbox.deliveries USING btree (destination, event_seq) WHERE (strpos(destination, '/'::text) > 0);

CREATE INDEX deliveries_owed_by_key ON outbox.deliveries USING btree (destination, key_id, event_seq) WHERE (NOT processed);

CREATE INDEX deliveries_ready ON outbox.deliveries USING btree (destination, lane, history, event_seq) WHERE ((NOT processed) AND (NOT held) AND (failed_at IS NULL) AND (retry_at IS NULL));

CREATE INDEX deliveries_retrying ON outbox.deliveries USING btree (destination, outbox.retry_rank(outage, attempts, last_error, key_id), retry_at) WHERE ((NOT processed) AND (NOT held) AND (failed_at IS NULL) AND (retry_at IS NOT NULL));

CREATE INDEX deliveries_to_free ON outbox.deliveries USING btree (destination, processed) WHERE (holding AND (processed OR (failed_at IS NOT NULL)));

CREATE INDEX deliveries_unusual ON outbox.deliveries USING btree (destination, num_nonnulls(failed_at, last_error), held, due_at, event_seq) WHERE ((NOT processed) AND (history OR held OR (num_nonnulls(failed_at, last_error) > 0) OR (due_at IS DISTINCT FROM retry_at)));

CREATE INDEX destinations_by_type ON outbox.destinations USING gin (found_by) WITH (fastupdate=off);

CREATE INDEX destinations_with_rules ON outbox.destinations USING btree (name) WHERE (revision > 0);

CREATE INDEX endpoint_attempts_by_event ON outbox.endpoint_attempts USING btree (event_seq, endpoint);

CREATE INDEX endpoints_untold ON outbox.endpoints USING btree (destination) WHERE untold;

CREATE INDEX errors_by_time ON outbox.errors USING btree (destination, last_at);

CREATE UNIQUE INDEX events_by_key ON outbox.events USING btree (key, key_version) WHERE (key IS NOT NULL);

CREATE INDEX operations_ended ON outbox.operations USING btree (ended_at) WHERE (ended_at IS NOT NULL);

CREATE INDEX operations_running ON outbox.operations USING btree ("position") WHERE (state = 'running'::text);

CREATE INDEX schedules_to_cancel ON outbox.schedules USING btree (cancel_key) WHERE ((cancel_key IS NOT NULL) AND (NOT begun) AND (cancelled_at IS NULL));

CREATE INDEX stray_writes_of_entity ON outbox.stray_writes USING btree (entity, noticed_at);

CREATE CONSTRAINT TRIGGER catch_up AFTER UPDATE OF behind ON outbox.keys DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN ((new.behind AND (NOT outbox.is_applying()))) EXECUTE FUNCTION outbox.catch_key_up();

ALTER TABLE outbox.keys ENABLE ALWAYS TRIGGER catch_up;

CREATE TRIGGER flag_written BEFORE UPDATE OF processed ON outbox.deliveries FOR EACH ROW WHEN (((new.confirmations = old.confirmations) AND (NOT (new.cancelled_at IS DISTINCT FROM old.cancelled_at)))) EXECUTE FUNCTION outbox.flag_written();

CREATE TRIGGER immutable BEFORE DELETE OR UPDATE OR TRUNCATE ON outbox.events FOR EACH STATEMENT WHEN ((NOT outbox.is_audited())) EXECUTE FUNCTION outbox.refuse_change('events are immutable', 'Append a new event that corrects the old one.');

CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON outbox.audit FOR EACH STATEMENT EXECUTE FUNCTION outbox.refuse_change('the audit is the record of what was changed', 'Leave it as it is.');

CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON outbox.audit_seqs FOR EACH STATEMENT EXECUTE FUNCTION outbox.refuse_change('the audit is the record of what was changed', 'Leave it as it is.');

CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON outbox.deliveries FOR EACH STATEMENT WHEN ((NOT outbox.is_audited())) EXECUTE FUNCTION outbox.refuse_change('a delivery is the only record that an event is owed', 'Set processed = true to skip a delivery.');

CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON outbox.id_map FOR EACH STATEMENT EXECUTE FUNCTION outbox.refuse_change('its records would be imported again under other ids', 'Leave it as it is.');

CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON outbox.keys FOR EACH STATEMENT EXECUTE FUNCTION outbox.refuse_change('its versions would be handed out twice', 'Append a tombstone to say that a key was deleted.');

CREATE TRIGGER only_the_flag BEFORE UPDATE OF destination, key, key_version, type, state, attempts, last_error, delivered_at, failed_at, skipped_at, retry_at, spared, event_seq, event_id, origin, occurred_at, recorded_at, payload, metadata, reset_at, attempted_at, attempt_error, cancelled_at, filtered_by ON outbox.event_deliveries FOR EACH STATEMENT EXECUTE FUNCTION outbox.refuse_change('only processed can be set', 'Set it to false to send an event again, or to true to skip it.');

CREATE TRIGGER pause_written AFTER UPDATE OF paused_at ON outbox.destinations FOR EACH ROW WHEN (((old.paused_at IS NULL) <> (new.paused_at IS NULL))) EXECUTE FUNCTION outbox.pause_written();

CREATE TRIGGER report_flags AFTER UPDATE OF processed ON outbox.deliveries FOR EACH STATEMENT WHEN (((current_setting('outbox.tally'::text, true) <> ''::text) AND ((pg_trigger_depth() = 0) OR (current_setting('outbox.in_view'::text, true) IS DISTINCT FROM 'on'::text)))) EXECUTE FUNCTION outbox.report_flags();

CREATE TRIGGER report_flags AFTER UPDATE ON outbox.event_deliveries FOR EACH STATEMENT EXECUTE FUNCTION outbox.report_flags();

CREATE TRIGGER write_flag INSTEAD OF UPDATE ON outbox.event_deliveries FOR EACH ROW EXECUTE FUNCTION outbox.write_flag();

ALTER TABLE ONLY outbox.activity
    ADD CONSTRAINT activity_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.backfills
    ADD CONSTRAINT backfills_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.capture_passes
    ADD CONSTRAINT capture_passes_relation_fkey FOREIGN KEY (relation) REFERENCES outbox.captures(relation) ON UPDATE CASCADE ON DELETE CASCADE;

ALTER TABLE ONLY outbox.endpoint_attempts
    ADD CONSTRAINT endpoint_attempts_endpoint_fkey FOREIGN KEY (endpoint) REFERENCES outbox.endpoints(id) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.endpoints
    ADD CONSTRAINT endpoints_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.errors
    ADD CONSTRAINT errors_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.lanes
    ADD CONSTRAINT lanes_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.offers
    ADD CONSTRAINT offers_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.pruned_deliveries
    ADD CONSTRAINT pruned_deliveries_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.rules
    ADD CONSTRAINT rules_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.stores
    ADD CONSTRAINT stores_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

ALTER TABLE ONLY outbox.verifications
    ADD CONSTRAINT verifications_destination_fkey FOREIGN KEY (destination) REFERENCES outbox.destinations(name) ON DELETE CASCADE;

REVOKE ALL ON FUNCTION outbox.add_cancellable(p_type text, p_key text, p_payload jsonb, p_schema_version integer, p_id uuid, p_expected_version bigint, p_metadata jsonb, p_occurred_at timestamp with time zone, p_tombstone boolean, p_origin text, p_deliver_at timestamp with time zone, p_cancel_key text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.add_capture(p_relation regclass, p_type text, p_key_prefix text, p_key text[], p_excluded text[], p_snapshot boolean, p_included text[], p_rows_per_second double precision) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.add_event(type text, key text, payload jsonb, schema_version integer, id uuid, expected_version bigint, metadata jsonb, occurred_at timestamp with time zone, tombstone boolean, origin text, deliver_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.append_first(p_type text, p_schema_version integer, p_keys text[], p_payloads jsonb[], p_metadata jsonb[], p_occurred_at timestamp with time zone[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.append_many(events jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.begin_retiring(p_destination text, p_successor text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.cancel(cancel_key text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.capture() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.capture_truncate() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.catch_key_up() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.choose(p_destination text, p_where jsonb, p_shape jsonb, p_from timestamp with time zone, p_allow_pruned boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.clear_checkpoint(p_id text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.erase(p_key text, p_in_stores boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.finish_retiring(p_destination text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.first_rule(p_destination text, p_shape jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.flag_written() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.is_audited() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.is_copy() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.leave_template() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.load(p_sources uuid[], p_lines jsonb[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.look_at_captures() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.manage_endpoints(p_action text, p_destination text, p_tenant text, p_request jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.miss_deliveries(p_names text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.note_divergence(p_destination text, p_kind text, p_epoch bigint) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.note_pass_error(p_relation regclass, p_error text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.open_term() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.owed_to(p_destination text, p_most bigint, OUT owed bigint, OUT failed bigint, OUT held bigint, OUT retrying bigint, OUT scheduled bigint, OUT owed_since timestamp with time zone, OUT error text, OUT outage boolean, OUT estimated text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.pause_written() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.prune(p_seqs bigint[], p_compact boolean, p_gone jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.read_checkpoint(p_id text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.record_attempt(p_name text, p_revision uuid, p_attempt jsonb, p_rules jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.remove_capture(p_relation regclass) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.report_flags() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.request_refill(p_destination text, p_kept bigint, p_allow_pruned boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.resample_statistics() FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.reseal_endpoint(p_sealed jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.restored(separate boolean, lift boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.retire_deliveries(p_destination text, p_first bigint, p_last bigint) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.save_checkpoint(p_id text, p_position text, p_rows bigint) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.send(p_destination text, p_seqs bigint[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.snapshot_capture(p_relation regclass, p_size integer, p_worker uuid, p_yields boolean, OUT read integer, OUT appended integer, OUT done boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.start_operation(p_kind text, p_request json, p_selection json, p_series uuid, p_sink text, p_actor text) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.take_store(p_destination text, p_relay uuid, p_term bigint, p_known json, p_mark json, p_empty boolean, p_allow_pruned boolean, p_is_stream boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.tend_capture(p_relation regclass) FROM PUBLIC;

REVOKE ALL ON FUNCTION outbox.use_rule(p_destination text, p_relay uuid, p_shape jsonb, p_where jsonb, p_allow_pruned boolean, OUT revision integer, OUT id integer, OUT chooses text, OUT replaced json) FROM PUBLIC;

