-- Lets a role append, and nothing else.
create function @schema@.grant_writer(role regrole) returns void
language plpgsql as $$
begin
  execute format('grant usage on schema @schema@ to %s', role);
  execute format('grant execute on function @schema@.append, @schema@.append_many to %s', role);
end
$$;

-- Lets a role run a relay. It can read events, but not write them.
create function @schema@.grant_relay(role regrole) returns void
language plpgsql as $$
declare
  jobs regnamespace := to_regnamespace((parse_ident('@schema@'))[1] || '_jobs');
  private regclass;
begin
  execute format('grant usage on schema @schema@ to %s', role);
  execute format('grant select on all tables in schema @schema@ to %s', role);
  execute format('grant insert on @schema@.destinations to %s', role);
  execute format('grant insert, update on @schema@.deliveries, @schema@.lanes, @schema@.rate_limits, @schema@.projections to %s', role);
  execute format('grant insert, update, delete on @schema@.leases, @schema@.backfills to %s', role);

  if jobs is null then
    raise notice 'The job queue is not installed yet. Run "ferrybox migrate", then call this again.';
    return;
  end if;
  execute format('grant usage on schema %s to %s', jobs, role);
  execute format('grant select, insert, update, delete on all tables in schema %s to %s', jobs, role);
  execute format('grant usage on all sequences in schema %s to %s', jobs, role);
  -- graphile-worker turns row security on, which shuts out every role but the owner.
  for private in select oid from pg_class where relnamespace = jobs and relrowsecurity loop
    execute format('drop policy if exists relay_%s on %s', role::oid, private);
    execute format('create policy relay_%s on %s to %s using (true)', role::oid, private, role);
  end loop;
end
$$;
