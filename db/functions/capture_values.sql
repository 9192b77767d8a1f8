-- How a row's values become JSON. That form loses something of a few values, such as the bounds of
-- an array. Their text goes along as "literals": in a snapshot under '', which is no column's name,
-- and in an event's metadata.

-- What JSON can lose of a type's values, or null if nothing. Only some values of a jsonb, a float or
-- a flat array lose anything.
create function @schema@.loss_of(p_type oid) returns text
language plpgsql stable as $$
declare
  t pg_type;
begin
  select * into t from pg_type where oid = p_type;
  if t.typtype = 'd' then
    return @schema@.loss_of(t.typbasetype);
  elsif t.oid in ('json'::regtype, 'jsonb'::regtype, 'money'::regtype) then
    return t.typname;
  elsif t.oid in ('real'::regtype, 'double precision'::regtype) then
    return 'float';
  elsif t.typsubscript = 'array_subscript_handler'::regproc then
    return case when coalesce(@schema@.loss_of(t.typelem), 'float') in ('float', 'money') then 'flat array' else 'array' end;
  elsif t.typtype = 'c' then
    return (
      select 'composite' from pg_attribute
      where attrelid = t.typrelid and attnum > 0 and not attisdropped and @schema@.loss_of(atttypid) is not null limit 1);
  -- Of the types that make their own JSON, hstore is known to lose nothing.
  elsif t.typtype = 'b' and t.typname <> 'hstore' and exists (select from pg_cast where (castsource, casttarget) = (t.oid, 'json'::regtype)) then
    return t.typname;
  end if;
  return null;
end
$$;

-- Each column of a table that can lose something, with its loss_of(). Null if there is none.
create function @schema@.lossy_columns(p_relation regclass) returns jsonb
language plpgsql stable as $$
begin
  -- This runs for every write, so the commonest types are not looked up.
  return (
    select nullif(jsonb_strip_nulls(jsonb_object_agg(attname, case
      when atttypid = 'jsonb'::regtype then 'jsonb'
      when atttypid in ('real'::regtype, 'double precision'::regtype) then 'float'
      when atttypid in ('text[]'::regtype, 'integer[]'::regtype) then 'flat array'
      else @schema@.loss_of(atttypid) end)), '{}')
    from pg_attribute
    where attrelid = p_relation and attnum > 0 and not attisdropped and atttypid <> all (
      '{int2,int4,int8,numeric,bool,text,varchar,bpchar,uuid,date,timestamp,timestamptz,bytea}'::regtype[]::oid[]));
end
$$;

-- For a row that to_jsonb() rejects, as it does a json with \u0000. Such a value becomes a string.
create function @schema@.json_by_column(r anyelement, excluded text[]) returns jsonb
language plpgsql as $$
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
$$;

-- A row of a table's own type as JSON, with its literals. `lossy` is the table's lossy_columns().
create function @schema@.row_snapshot(r anyelement, excluded text[], lossy jsonb) returns jsonb
language plpgsql as $$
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
    snapshot := @schema@.json_by_column(r, excluded);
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
$$;

-- To jsonb, 1.0 and 1.00 are equal.
create function @schema@.same_snapshot(one jsonb, other jsonb) returns boolean
language sql immutable
return one = other and one::text = other::text;

create function @schema@.snapshot_payload(snapshot jsonb) returns jsonb
language sql immutable
return case when snapshot ? '' then snapshot - '' else snapshot end;

create function @schema@.snapshot_metadata(snapshot jsonb, metadata jsonb) returns jsonb
language sql stable
return case when snapshot ? '' then metadata || jsonb_build_object('literals', snapshot -> '') else metadata end;

-- The snapshot that an event was made from.
create function @schema@.event_snapshot(payload jsonb, metadata jsonb) returns jsonb
language sql stable
return case when metadata ? 'literals' then payload || jsonb_build_object('', metadata -> 'literals') else payload end;

-- Literals are as long as their values, so they have a limit of their own.
create function @schema@.is_metadata_too_long(metadata jsonb) returns boolean
language sql immutable
return octet_length(metadata::text) > 65536 and (
  jsonb_typeof(metadata -> 'literals') is distinct from 'object'
  or octet_length(metadata::text) > 16777216 or octet_length((metadata #- '{literals}')::text) > 65536);
