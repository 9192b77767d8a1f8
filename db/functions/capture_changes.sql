-- Tells from the catalog what has happened to a captured table without its triggers firing.

-- What the table is like, as { kind: { name: value } }. The first two kinds outlast a dump. The others hold oids,
-- and xmins, which change with every ALTER, even one that is undone before the next look.
--   column, label   the shape of each captured column's JSON, and the enum labels that it can hold
--   identity        which column, label or virtual expression goes by that name
--   stamp           when each of those was last altered
--   filled          the columns that give older rows a value without a rewrite
--   trigger, file   each partition's triggers, and its file, which a rewrite replaces
create function @schema@.capture_facts(c @schema@.captures) returns jsonb
language sql stable set jit = off as $$
  with recursive columns as (
    select attname::text as name, attnum, atttypid, attcollation, xmin::text as stamp from pg_attribute
    where attrelid = c.relation and attnum > 0 and not attisdropped and attname <> all (c.excluded)
  ), computed as (
    -- A partition has its own value for the rows from before a column, and can have its own expression.
    select a.* from @schema@.parts_of(c.relation) part, lateral (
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
      'name', @schema@.full_name(c.relation), 'term', (select max(id) from @schema@.terms),
      'markers', array(select name from @schema@.column_markers(c.relation) order by name))
  from @schema@.capture_triggers(c.relation)
$$;

-- No write that has yet to commit in this database has a lower xid. Call it before capture_facts().
create function @schema@.oldest_writer() returns xid8
language plpgsql as $$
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

-- The entries of one kind that differ, by the column that they are about.
create function @schema@.changed_facts(p_kind text, p_before jsonb, p_now jsonb) returns table (name text, was text, now text)
language sql immutable as $$
  select key::jsonb ->> 0, b.value, n.value
  from jsonb_each_text(p_before -> p_kind) b full join jsonb_each_text(p_now -> p_kind) n using (key)
  where b.value is distinct from n.value
$$;

-- The passes that would catch up from a capture's own facts to these. "recent" limits one to the rows that were
-- written since the last look, which after a rewrite by ALTER TABLE is all of them, and after VACUUM FULL is not.
-- The cause is null where a pass only makes sure, and events are unlikely to be missing.
create function @schema@.capture_changes(c @schema@.captures, p_facts jsonb)
returns table (kind text, part regclass, recent boolean, cause text)
language plpgsql stable set jit = off as $$
declare
  copied constant boolean := not @schema@.is_as_numbered(c);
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
    select name from @schema@.changed_facts('column', c.facts, p_facts)
    where case when was is not null then name <> all (c.excluded)
      else copied or rewritten or p_facts -> 'filled' ? jsonb_build_array(name, '')::text end
    union select name from @schema@.changed_facts('label', c.facts, p_facts) where now is null and name <> all (c.excluded)
    union select name from @schema@.changed_facts('identity', c.facts, p_facts) where was <> now and not copied
    order by 1);
  altered := array(select name from @schema@.changed_facts('stamp', c.facts, p_facts) where was <> now and not copied order by 1);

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
    from @schema@.capture_triggers(c.relation) t join pg_class on oid = t.part
  loop
    if p.was is null and not (copied and (p.on_truncate or p.part = c.relation)) then
      return query select 'keys', null::regclass, false, 'a partition is new'
      where p.relfilenode <> p.part::oid and exists (select from @schema@.capture_sightings s where s.part = p.part);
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
    or exists (select from @schema@.capture_sightings s where s.relation = c.relation and not p_facts -> 'trigger' ? s.part::oid::text);
end
$$;

-- A pass over all rows replaces those over some. Any other joins a like one that has not begun.
create function @schema@.queue_pass(p_relation regclass, p_kind text, p_part regclass default null, p_since xid8 default null) returns void
language plpgsql as $$
begin
  update @schema@.captures set worked_at = clock_timestamp()
  where relation = p_relation and not exists (select from @schema@.capture_passes where relation = p_relation);
  if p_kind = 'rows' and p_part is null and p_since is null then
    delete from @schema@.capture_passes where relation = p_relation and kind in ('rows', 'new');
  end if;
  insert into @schema@.capture_passes (relation, place, kind, part, since)
  select p_relation, coalesce(max(place), 0) + 1, p_kind, p_part, p_since from @schema@.capture_passes where relation = p_relation
  having count(*) filter (
    where kind = p_kind and after is null and (part is null or part = p_part) and (since is null or since <= p_since)) = 0;
end
$$;

-- Queues those passes, and returns their causes.
create function @schema@.queue_changes(c @schema@.captures, p_facts jsonb) returns text[]
language plpgsql as $$
declare
  -- Only sightings that were there to be read are deleted.
  sightings constant uuid[] := array(select id from @schema@.capture_sightings where relation = c.relation);
  causes text[] := '{}';
  change record;
begin
  if not @schema@.is_as_numbered(c) then
    update @schema@.capture_passes set since = null where relation = c.relation;
  end if;
  for change in select distinct * from @schema@.capture_changes(c, p_facts) order by kind, recent loop
    perform @schema@.queue_pass(c.relation, change.kind, change.part, case when change.recent then c.since end);
    causes := array_remove(array_remove(causes, change.cause) || change.cause, null);
  end loop;
  delete from @schema@.capture_sightings where id = any (sightings);
  return causes;
end
$$;
