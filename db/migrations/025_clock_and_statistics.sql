-- Keeps time by a clock that can step, and keeps payloads out of statistics.

-- One row: the latest time that a relay has seen. If that is in the future, the clock has stepped back.
create table @schema@.clock (
  seen_at timestamptz not null default now(),
  only_row boolean primary key default true check (only_row)
);
insert into @schema@.clock default values;

alter table @schema@.leases add renewed_at timestamptz not null default now();
alter table @schema@.scheduled_runs add renewed_at timestamptz not null default now();

-- The types that "ferrybox migrate" has taken away, so that an old relay does not add them again.
alter table @schema@.destinations add dropped_types text[] not null default '{}';

-- ANALYZE copies values into pg_stats, where an erasure does not reach them. No plan needs these.
do $$
declare
  c record;
begin
  for c in
    select attrelid::regclass as relation, a.attname as name,
      concat_ws(' collate ', format_type(atttypid, atttypmod), nullif(attcollation, 0)::regcollation) as type,
      exists (
        select from pg_stats s
        where (schemaname, tablename, s.attname) = ((parse_ident('@schema@'))[1]::name, given.relation, given.name)
          and num_nonnulls(most_common_vals, histogram_bounds) > 0) as sampled,
      pg_relation_size(attrelid) > 64e6 and exists (
        select from pg_depend
        where (classid, refobjid, refobjsubid) = ('pg_class'::regclass, attrelid, attnum)) as in_large_index
    from (values
      ('events'::name, 'payload'::name), ('events', 'metadata'), ('deliveries', 'last_error'), ('errors', 'error'),
      ('projections', 'last_error'), ('scheduled_runs', 'error'), ('audit', 'detail')
    ) given (relation, name) join pg_attribute a on attrelid = ('@schema@.' || relation)::regclass and a.attname = name
  loop
    execute format('alter table %s alter %I set statistics 0', c.relation, c.name);
    continue when not c.sampled or c.in_large_index;
    begin
      -- Giving a column the type that it has rewrites no row, and is the one way for an owner to drop its statistics.
      execute format('alter table %s alter %I type %s', c.relation, c.name, c.type);
    exception when feature_not_supported then
      -- A user's view or policy has the column. resample_statistics() sees to what is left.
      null;
    end;
  end loop;
end
$$;
