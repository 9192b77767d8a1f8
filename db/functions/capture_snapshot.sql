-- Appends the row with this id, or its tombstone, unless the key's newest event says the same.
-- The row is read under the key's lock: a writer that has yet to get that appends after this.
create function @schema@.snapshot_row(c @schema@.captures, id text) returns boolean
language plpgsql as $$
declare
  now jsonb;
  newest @schema@.events;
begin
  perform from @schema@.keys where key = c.key_prefix || snapshot_row.id for no key update;
  now := @schema@.captured_row(c, id);
  select * into newest from @schema@.newest_event(c.key_prefix || id);
  if now is null and newest.tombstone is not false
    or not newest.tombstone and @schema@.same_snapshot(@schema@.event_snapshot(newest.payload, newest.metadata), now)
  then
    return false;
  end if;
  perform @schema@.append_captured(c, id, coalesce(now, newest.payload), now is null, 'snapshot');
  return true;
end
$$;

-- Takes the next chunk of a capture's snapshot. It locks no row of the table.
create function @schema@.snapshot_capture(p_relation regclass, p_size integer, out read integer, out appended integer, out done boolean)
language plpgsql set search_path = pg_catalog, pg_temp set jit = off set timezone = 'UTC'
set intervalstyle = 'iso_8601' set datestyle = 'ISO' set extra_float_digits = 1 set bytea_output = 'hex' as $$
declare
  c @schema@.captures;
  columns text;
  ids text[];
  snapshots jsonb[];
  unfit text;
begin
  select * into c from @schema@.captures where relation = p_relation for update;
  if not found then
    perform @schema@.refuse_capture(p_relation, 'its capture was removed during the snapshot');
  end if;
  c := @schema@.follow_renames(c);
  read := 0;
  appended := 0;

  if c.snapshot = 'rows' then
    select string_agg(format('t.%I', name), ', ') into columns from unnest(c.key) name;
    execute format('select array(select @schema@.row_snapshot(t.*, $1, $3) from %s t where %s order by %s limit $2)', p_relation,
      case when c.after is null then 'true' else @schema@.capture_condition(c, '>', c.after) end, columns)
    into snapshots using c.excluded, p_size, @schema@.lossy_columns(p_relation);
    ids := array(select @schema@.capture_id(c.key, snapshot) from unnest(snapshots) snapshot);
    read := cardinality(ids);

    select id into unfit from unnest(ids, snapshots) r (id, snapshot)
    where octet_length(@schema@.snapshot_payload(snapshot)::text) > 4194304 or octet_length(c.key_prefix || id) not between 1 and 1024 limit 1;
    if found then
      perform @schema@.refuse_capture(p_relation, format(
        'the row %s is over 4194304 bytes, or its key over 1024, so writes to it fail. Run this again with --exclude for its large column, or remove the capture', to_json(left(unfit, 80))));
    end if;

    -- A key that has no events has had no write since the triggers came, so what was read is current.
    select read - count(*) filter (where not @schema@.snapshot_row(c, ids[place])) into appended
    from @schema@.append_first(c.type, 1, array(select c.key_prefix || id from unnest(ids) id),
      array(select @schema@.snapshot_payload(snapshot) from unnest(snapshots) snapshot),
      array(
        select @schema@.snapshot_metadata(snapshot, jsonb_build_object('legacyId', id, 'operation', 'snapshot'))
        from unnest(ids, snapshots) r (id, snapshot)),
      array_fill(clock_timestamp(), array[read]));
  elsif c.snapshot = 'keys' then
    ids := array(
      select substr(key, length(c.key_prefix) + 1) from (
        select key from @schema@.keys where key > c.key_prefix || coalesce(c.after, '') order by key limit p_size) k
      where key ^@ c.key_prefix);
    select count(*) filter (where @schema@.snapshot_row(c, id)) into appended from unnest(ids) id
    where exists (select from @schema@.newest_event(c.key_prefix || id) where type = c.type and not tombstone);
  end if;

  if cardinality(ids) = p_size then
    c.after := ids[p_size];
  else
    c.after := null;
    c.snapshot := case when c.snapshot = 'rows' and c.had_keys then 'keys' else 'done' end;
  end if;
  update @schema@.captures set snapshot = c.snapshot, after = c.after where relation = p_relation;
  done := c.snapshot = 'done';
end
$$;

revoke execute on function @schema@.snapshot_capture from public;
