-- Finds a capture's key and its excluded columns again, whatever they are called by now.
--
-- A column's number outlasts a rename but not a dump, and its name the other way round. So each of these
-- columns has a marker: a statistics object in our schema, which collects nothing. PostgreSQL keeps it
-- with its column through both, and unlike a trigger or a view it stands in the way of no ALTER TABLE.

-- This reads the catalog's cache, which is quick enough for every row, and is never behind a snapshot.
create function @schema@.column_name(p_relation regclass, p_number integer) returns text
language sql stable
return (pg_identify_object_as_address('pg_class'::regclass, p_relation, p_number)).object_names[3];

-- The place is that in the key, or null for an excluded column.
create function @schema@.column_markers(p_relation regclass) returns table (marker name, place integer, name text)
language sql stable as $$
  select stxname, substring(stxname from '^key_([0-9]+)_')::integer, @schema@.column_name(p_relation, refobjsubid)
  from pg_statistic_ext s join pg_depend on (classid, objid) = ('pg_statistic_ext'::regclass, s.oid)
  where stxrelid = p_relation and stxnamespace = '@schema@'::regnamespace and stxname ~ '^(key_[0-9]+|left_out)_' and refobjsubid > 0
$$;

-- PostgreSQL allows no marker on a virtual column, which holds nothing that its inputs do not.
create function @schema@.mark_columns(c @schema@.captures) returns void
language plpgsql as $$
declare
  m record;
begin
  for m in
    select marker, wanted.* from (
      select attname::text as name, coalesce(array_position(c.key, attname::text), 0) as place from pg_attribute
      where attrelid = c.relation and attnum > 0 and attname = any (c.key || c.excluded) and attgenerated <> 'v') wanted
    full join @schema@.column_markers(c.relation) had on (had.name, coalesce(had.place, 0)) = (wanted.name, wanted.place)
    where marker is null or wanted.name is null
  loop
    if m.marker is not null then
      execute format('drop statistics @schema@.%I', m.marker);
    else
      execute format('create statistics @schema@.%I on (%I is null) from %s; alter statistics @schema@.%1$I set statistics 0',
        coalesce('key_' || nullif(m.place, 0), 'left_out') || '_' || replace(gen_random_uuid()::text, '-', ''), m.name, c.relation);
    end if;
  end loop;
end
$$;

-- Whether the numbers were read from this very table, and not from one that it is a copy of.
create function @schema@.is_as_numbered(c @schema@.captures) returns boolean
language plpgsql stable as $$
begin
  return c.numbered = c.relation and (c.system is null or coalesce(c.system = (@schema@.server()).system, true));
end
$$;

create function @schema@.column_number(p_relation regclass, p_name text) returns integer
language sql stable
return (select attnum from pg_attribute where attrelid = p_relation and attname = p_name::name and attnum > 0);

-- The generated columns that read an excluded one. A partition can have expressions of its own, so without p_part it asks each.
create function @schema@.derived_columns(c @schema@.captures, p_part regclass) returns text[]
language plpgsql stable as $$
declare
  names text[] := '{}';
  part oid;
begin
  foreach part in array case when p_part is null then array(select @schema@.parts_of(c.relation)) else array[p_part] end loop
    names := names || array(
      select distinct attname::text collate "default" from pg_attribute
        join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
        join pg_depend on (classid, objid, refobjid) = ('pg_attrdef'::regclass, d.oid, attrelid)
      where attrelid = part and attgenerated <> '' and attname <> all (c.excluded || c.key || c.included || names)
        and refobjsubid > 0 and @schema@.column_name(part, refobjsubid) = any (c.excluded));
  end loop;
  return names;
end
$$;

-- A capture with the names that its columns have now. A name that was left out stays out, and so does a
-- generated column that is computed from one. "highest" is null afterwards unless nothing has changed.
create function @schema@.follow_renames(c @schema@.captures, p_part regclass default null) returns @schema@.captures
language plpgsql stable as $$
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
      named := @schema@.column_name(c.relation, (c.numbers ->> was)::integer);
      renamed := renamed or named is distinct from was and c.numbers ? was;
    end loop;
    -- SET EXPRESSION can make a generated column read an excluded one.
    foreach expression in array coalesce(c.expressions, '{}') loop
      c.highest := case when pg_describe_object('pg_attrdef'::regclass, expression, 0) is not null then c.highest end;
    end loop;
    if not renamed and c.highest is not null and @schema@.column_name(c.relation, c.highest + 1) is null then
      if c.expressions is not null and c.excluded <> '{}' and pg_partition_root(c.relation) is not null then
        c.excluded := c.excluded || @schema@.derived_columns(c, p_part);
      end if;
      return c;
    end if;
  end if;
  c.highest := null;

  if renamed or not by_number then
    by_number := @schema@.is_as_numbered(c);
    foreach was in array c.key || c.excluded loop
      named := @schema@.column_name(c.relation, (c.numbers ->> was)::integer);
      continue when named is null or named like '%.pg.dropped.%';
      if was <> all (c.key) then
        c.excluded := c.excluded || case when by_number and named <> all (c.excluded) then array[named] end;
      elsif by_number then
        key[array_position(c.key, was)] := named;
      end if;
    end loop;
  end if;
  for m in select * from @schema@.column_markers(c.relation) loop
    if m.place is null then
      c.excluded := c.excluded || case when m.name <> all (c.excluded || key) then array[m.name] end;
    elsif not by_number and m.place <= cardinality(key) then
      key[m.place] := m.name;
    end if;
  end loop;

  -- A new column may have been given the key's name and its place in the index.
  if key <> c.key then
    if (@schema@.capture_key(c.relation, key)).names is not null or (@schema@.capture_key(c.relation, c.key)).names is null then
      c.key := key;
    end if;
  end if;

  if c.excluded <> '{}' then
    c.excluded := c.excluded || @schema@.derived_columns(c, p_part);
  end if;
  return c;
end
$$;

-- The excluded columns that a copy of the table may have under other names, as it came without markers.
-- A dump never raises a column's number. Any other copy can have its columns in any order.
create function @schema@.unaccounted_columns(c @schema@.captures, p_is_dump boolean) returns text[]
language plpgsql stable as $$
declare
  names constant text[] := array(
    select name from unnest(c.excluded) name, @schema@.column_number(c.relation, name) number
    where c.numbers ? name and (number is null or p_is_dump and number > (c.numbers ->> name)::integer) order by 1);
begin
  if names = '{}' or @schema@.is_as_numbered(c) then
    return '{}';
  end if;
  return case when p_is_dump and exists (select from @schema@.column_markers(c.relation) where place = 1) then '{}' else names end;
end
$$;

-- What those could be. The triggers leave these out too, until an operator has said where the secret is.
create function @schema@.suspect_columns(c @schema@.captures) returns text[]
language plpgsql stable as $$
declare
  unaccounted constant text[] := @schema@.unaccounted_columns(c, true);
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

-- The same with the numbers that its columns have now. Call follow_renames() first.
create function @schema@.renumbered(c @schema@.captures) returns @schema@.captures
language plpgsql stable as $$
begin
  c.excluded := array(select distinct unnest(c.excluded) order by 1);
  select coalesce(jsonb_object_agg(attname, attnum) filter (where attname = any (c.key || c.excluded)), '{}'),
    max(attnum), array_agg(d.oid order by attnum) filter (where attgenerated <> '' and d.oid is not null), bool_or(attgenerated = 'v')
  into c.numbers, c.highest, c.expressions, c.has_virtual
  from pg_attribute left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum) where attrelid = c.relation and attnum > 0;
  c.numbered := c.relation;
  c.system := (@schema@.server()).system;
  c.key_schemas := coalesce((@schema@.capture_key(c.relation, c.key)).schemas, c.key_schemas);
  return c;
end
$$;
