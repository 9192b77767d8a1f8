-- The triggers on a captured table. The row trigger's argument is a copy of the capture's settings,
-- because a writer with an older snapshot could not see them in the table.

create function @schema@.capture_settings(c @schema@.captures) returns jsonb
language sql stable
return jsonb_strip_nulls(jsonb_build_object(
  'type', (c).type, 'key_prefix', (c).key_prefix, 'key', (c).key, 'key_schemas', (c).key_schemas, 'excluded', (c).excluded,
  'included', (c).included, 'numbers', (c).numbers, 'numbered', (c).numbered, 'system', (c).system, 'highest', (c).highest,
  'expressions', (c).expressions, 'has_virtual', nullif((c).has_virtual, false)));

-- The copy that a table's row trigger has, or null.
create function @schema@.installed_settings(p_relation regclass) returns jsonb
language sql stable as $$
  select convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding())::jsonb
  from pg_trigger where tgrelid = p_relation and tgfoid = '@schema@.capture'::regproc and tgnargs = 1 limit 1
$$;

-- The captured table that a partition belongs to. It may have been attached to another one itself.
create function @schema@.captured_ancestor(p_part regclass) returns regclass
language plpgsql stable as $$
begin
  return coalesce((
    select relid from pg_partition_ancestors(p_part) join pg_trigger on tgrelid = relid
    where tgfoid = '@schema@.capture'::regproc and tgparentid = 0 limit 1), pg_partition_root(p_part), p_part);
end
$$;

create function @schema@.refuse_keyless_write(c @schema@.captures, snapshot jsonb) returns void
language plpgsql as $$
begin
  raise exception using errcode = 'FB001', message = format(
    'The capture of %s has lost its key column %s. Give the table a primary key, and run "ferrybox capture add" again.',
    c.relation, (select to_json(name) from unnest(c.key) name where snapshot ->> name is null limit 1));
end
$$;

-- A column or an expression that is newer than the writer's snapshot may read an excluded column, and only a retry can tell.
create function @schema@.refuse_unseen_columns(p_relation regclass, snapshot jsonb) returns void
language plpgsql as $$
begin
  if exists (
    select from jsonb_each(@schema@.snapshot_payload(snapshot)) where value <> 'null' and not exists (
      select from pg_attribute left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
      where attrelid = p_relation and attname = key::name
        and (attgenerated = '' or pg_describe_object('pg_attrdef'::regclass, d.oid, 0) is not null) offset 0))
  then
    raise serialization_failure using message = format(
      '%s is captured, and its columns have changed since this transaction began. Run the transaction again.', p_relation);
  end if;
end
$$;

-- Whether a null in a trigger's row may stand for a virtual column, which PostgreSQL computes only for queries.
-- An older snapshot does not see a new column in the catalog, so that counts too.
create function @schema@.lacks_virtual_values(p_relation regclass, snapshot jsonb) returns boolean
language plpgsql stable as $$
begin
  return current_setting('server_version_num')::integer >= 180000 and exists (
    select from jsonb_each(snapshot) where value = 'null' and not exists (
      select from pg_attribute where attrelid = p_relation and attname = key::name and attgenerated <> 'v' offset 0));
end
$$;

-- A partition has no TRUNCATE trigger until a relay has seen it. Until then, each transaction that writes to it says so.
create function @schema@.note_partition(p_relation regclass, p_part regclass) returns void
language plpgsql as $$
begin
  perform set_config('ferrybox.noted_' || '@schema@'::regnamespace::oid || '_' || p_part::oid, 'on', true);
  if not exists (select from pg_trigger where tgrelid = p_part and tgfoid = '@schema@.capture_truncate'::regproc) then
    insert into @schema@.capture_sightings (relation, part) values (p_relation, p_part);
  end if;
end
$$;

-- Under these settings a value has one text, whatever the writer's session has.
create function @schema@.capture() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set timezone = 'UTC'
set intervalstyle = 'iso_8601' set datestyle = 'ISO' set extra_float_digits = 1 set bytea_output = 'hex' as $$
declare
  c @schema@.captures := jsonb_populate_record(null::@schema@.captures, tg_argv[0]::jsonb);
  lossy constant jsonb := @schema@.lossy_columns(tg_relid);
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
      c.relation := @schema@.captured_ancestor(tg_relid);
    end if;
    if current_setting('ferrybox.noted_' || '@schema@'::regnamespace::oid || '_' || tg_relid, true) is distinct from 'on' then
      perform @schema@.note_partition(c.relation, tg_relid);
    end if;
  end if;
  if current_setting('session_replication_role') = 'replica' and @schema@.is_captured_upstream() then
    return null;
  elsif current_setting('ferrybox.bridge', true) = c.relation::oid::text then
    -- The bridge names the row that it writes. Any other has been changed by a cascade or a trigger.
    bridged := @schema@.row_snapshot(case tg_op when 'DELETE' then old else new end, '{}', lossy)
      @> coalesce(nullif(current_setting('ferrybox.bridge_row', true), ''), '{}')::jsonb;
  end if;

  c := @schema@.follow_renames(c, tg_relid);
  if c.highest is null then
    c.excluded := c.excluded || @schema@.suspect_columns(c);
  end if;
  was := @schema@.row_snapshot(old, c.excluded, lossy);
  now := @schema@.row_snapshot(new, c.excluded, lossy);
  old_id := @schema@.capture_id(c.key, was);
  new_id := @schema@.capture_id(c.key, now);
  if now is not null and new_id is null or was is not null and old_id is null and now is null then
    perform @schema@.refuse_keyless_write(c, coalesce(now, was));
  end if;
  if c.highest is null or c.has_virtual then
    virtual := @schema@.lacks_virtual_values(tg_relid, now);
  end if;
  if @schema@.same_snapshot(was, now) then
    if not virtual or coalesce(c.included, '{}') = '{}' then
      return null;
    end if;
    -- A virtual column that was let in can change with an excluded one.
    if exists (select from @schema@.newest_event(c.key_prefix || new_id) e where @schema@.is_snapshot_of(e, @schema@.captured_row(c, new_id))) then
      return null;
    end if;
  end if;

  -- If another trigger changes a row again, that is captured first. What follows must not undo it.
  if pg_trigger_depth() > 1 then
    perform set_config('ferrybox.nested_' || tg_relid, 'on', true);
  end if;
  if current_setting('ferrybox.nested_' || tg_relid, true) = 'on' then
    if @schema@.captured_row(c, old_id) is not null then
      old_id := null;
    end if;
    now := @schema@.captured_row(c, new_id);
  elsif virtual then
    now := @schema@.captured_row(c, new_id);
  end if;

  if (c.highest is null or c.expressions is not null and c.relation <> tg_relid)
    and c.excluded <> '{}' and current_setting('transaction_isolation') not like 'read %'
  then
    perform @schema@.refuse_unseen_columns(tg_relid, now);
  end if;
  if old_id <> new_id or old_id is not null and new_id is null then
    appended := @schema@.append_captured(c, old_id, was, true, lower(tg_op), bridged);
  end if;
  if now is not null then
    appended := @schema@.append_captured(c, new_id, now, false, lower(tg_op), bridged);
  end if;
  return null;
end
$$;

-- A partition has this trigger too, and finds its rows done if its parent is being emptied.
-- TRUNCATE removes the rows that this cannot see as well, so it fails where there could be any.
create function @schema@.capture_truncate() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set timezone = 'UTC' set row_security = off
set intervalstyle = 'iso_8601' set datestyle = 'ISO' set extra_float_digits = 1 set bytea_output = 'hex' as $$
declare
  settings constant jsonb := @schema@.installed_settings(tg_relid);
  c @schema@.captures := jsonb_populate_record(null::@schema@.captures, settings);
  was jsonb;
  id text;
begin
  -- A partition that has been detached has no row trigger. A snapshot from before the capture sees neither trigger.
  if settings is null and exists (select from pg_trigger where (tgrelid, tgname) = (tg_relid, tg_name)) or @schema@.is_captured_upstream()
    or not exists (select from @schema@.parts_of(tg_relid) part where pg_relation_size(part) > 0)
  then
    return null;
  end if;
  c.relation := @schema@.captured_ancestor(tg_relid);
  if current_setting('transaction_isolation') not like 'read %' then
    if not @schema@.is_applying() then
      raise exception using errcode = 'FB001', message = format(
        '%s is captured, and in %s a TRUNCATE could remove rows that get no tombstones. Run it in read committed, or use DELETE.',
        tg_relid::regclass, current_setting('transaction_isolation'));
    end if;
    -- To fail would stop the replication.
    perform @schema@.queue_pass(relation, 'keys') from @schema@.captures where relation = c.relation;
    if settings is null then
      return null;
    end if;
  end if;
  if row_security_active(tg_relid) then
    raise exception using errcode = 'FB001', message = format(
      '%s is captured, and row security hides rows that a TRUNCATE has to leave tombstones for. Give %I BYPASSRLS, or use DELETE.',
      tg_relid::regclass, current_user);
  end if;

  c := @schema@.follow_renames(c);
  for was in execute format('select to_jsonb(k.*) from (select %s from %s) k',
    (select string_agg(quote_ident(name), ', ') from unnest(c.key) name), tg_relid::regclass)
  loop
    id := @schema@.capture_id(c.key, was);
    if id is not null and not exists (select from @schema@.newest_event(c.key_prefix || id) where tombstone) then
      perform @schema@.append_captured(c, id, was, true, 'truncate');
    end if;
  end loop;
  return null;
end
$$;
