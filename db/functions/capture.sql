-- A row's key as one text: the value of its only column, or the values with / between them. Null if it lacks one.
create function @schema@.capture_id(key text[], snapshot jsonb) returns text
language plpgsql immutable strict as $$
begin
  if cardinality(key) = 1 then
    return snapshot ->> key[1];
  end if;
  return (
    select string_agg(replace(replace(snapshot ->> name, '%', '%25'), '/', '%2F'), '/' order by place)
    from unnest(key) with ordinality k (name, place) having every(snapshot ->> name is not null));
end
$$;

-- The text of the value at this place in the key.
create function @schema@.capture_id_part(key text[], id text, place integer) returns text
language sql immutable
return case when cardinality(key) = 1 then id else replace(replace(split_part(id, '/', place), '%2F', '/'), '%25', '%') end;

-- SQL that compares the key of a row named t with an id, by = or >, as its index does.
create function @schema@.capture_condition(c @schema@.captures, sign text, id text) returns text
language sql stable as $$
  with parts as (
    select place, format('t.%I', name) as name, format(' operator(%I.', schema) as op,
      quote_literal(@schema@.capture_id_part(c.key, id, place::integer)) as value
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

-- The row with this id as it is now, or null. It fails rather than let row security hide the row.
create function @schema@.captured_row(c @schema@.captures, id text) returns jsonb
language plpgsql strict set row_security = off as $$
declare
  snapshot jsonb;
begin
  execute format('select @schema@.row_snapshot(t.*, $1, $2) from %s t where %s', c.relation, @schema@.capture_condition(c, '=', id))
  into snapshot using c.excluded, @schema@.lossy_columns(c.relation);
  return case when @schema@.capture_id(c.key, snapshot) = id then snapshot end;
end
$$;

-- A tombstone keeps only the key's columns. What a bridge writes has had its side effects in the new service.
create function @schema@.append_captured(c @schema@.captures, id text, snapshot jsonb, gone boolean, operation text, bridged boolean default false)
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
  return @schema@.add_event(c.type, c.key_prefix || id, @schema@.snapshot_payload(snapshot), tombstone => gone,
    metadata => @schema@.snapshot_metadata(snapshot, jsonb_strip_nulls(
      jsonb_build_object('legacyId', id, 'operation', operation, 'bridged', nullif(bridged, false)))),
    origin => case when bridged or operation = 'snapshot' then 'import' end);
end
$$;

create function @schema@.newest_event(p_key text) returns setof @schema@.events
language sql stable as $$
  select * from @schema@.events where key = p_key order by key_version desc limit 1
$$;

-- Whether an event says what the row does. A column that was added since then is no difference while it is null.
create function @schema@.is_snapshot_of(e @schema@.events, snapshot jsonb) returns boolean
language plpgsql stable as $$
declare
  said constant jsonb := @schema@.event_snapshot(e.payload, e.metadata);
begin
  if e.tombstone is not false or snapshot is null then
    return false;
  elsif @schema@.same_snapshot(said, snapshot) then
    return true;
  end if;
  return @schema@.same_snapshot(said, snapshot - array(select key from jsonb_each(snapshot) where value = 'null' and not said ? key));
end
$$;

-- Whether a write comes from a publisher that sends its outbox too, and so has captured it already.
create function @schema@.is_captured_upstream() returns boolean
language plpgsql stable as $$
begin
  return @schema@.is_applying() and exists (select from pg_subscription_rel where srrelid = '@schema@.events'::regclass);
end
$$;
