-- Statistics from before a column was left out of them are dropped by the migration, unless that would
-- break a user's view or rebuild a large index. An erasure replaces those by at most three values of today's rows.
create function @schema@.resample_statistics() returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  statement text;
begin
  for statement in
    select format('alter table %1$s alter %2$I set statistics 1; analyze %1$s (%2$I); alter table %1$s alter %2$I set statistics 0',
      attrelid::regclass, a.attname)
    from pg_class c join pg_attribute a on attrelid = c.oid
      join pg_stats s on (schemaname, tablename, s.attname) = ((parse_ident('@schema@'))[1]::name, relname, a.attname)
    where relnamespace = '@schema@'::regnamespace and attstattarget = 0 and num_nonnulls(most_common_vals, histogram_bounds) > 0
  loop
    execute statement;
  end loop;
end
$$;
