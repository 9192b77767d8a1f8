revoke execute on function
  @schema@.prune, @schema@.erase, @schema@.restored, @schema@.load,
  @schema@.begin_retiring, @schema@.retire_deliveries, @schema@.finish_retiring, @schema@.owed_to
from public;
-- A role could otherwise attach these to a table of its own, and run them as the owner.
revoke execute on function
  @schema@.catch_key_up, @schema@.flag_written, @schema@.report_flags, @schema@.pause_written
from public;

-- Lets a role append, and nothing else.
create function @schema@.grant_writer(role regrole) returns void
language plpgsql as $$
begin
  execute format('grant usage on schema @schema@ to %s', role);
  execute format('grant execute on function @schema@.append, @schema@.append_many to %s', role);
end
$$;

-- Lets a role also import, and use the id map and entities. All of those learn what is stored.
create function @schema@.grant_migration(role regrole) returns void
language plpgsql as $$
begin
  perform @schema@.grant_writer(role);
  execute format(
    'grant execute on function @schema@.append_first,
       @schema@.read_checkpoint, @schema@.save_checkpoint, @schema@.clear_checkpoint to %s', role);
  execute format('grant select on @schema@.events, @schema@.keys, @schema@.identity to %s', role);
  execute format('grant select, insert, update on @schema@.id_map to %s', role);
end
$$;

-- Lets a role read everything, and change nothing.
create function @schema@.grant_viewer(role regrole) returns void
language plpgsql as $$
declare
  jobs regnamespace := to_regnamespace((parse_ident('@schema@'))[1] || '_jobs');
begin
  -- For the doctor. A relay that installed the job queue itself keeps that to itself.
  if (select pg_has_role(nspowner, 'usage') from pg_namespace where oid = jobs) then
    execute format('grant select on all sequences in schema %s to %s', jobs, role);
  end if;
  execute format('grant usage on schema @schema@ to %s', role);
  execute format('grant select on all tables in schema @schema@ to %s', role);
  execute format('grant execute on function @schema@.owed_to to %s', role);
end
$$;

-- Lets a role also do what can be undone: re-drive, skip, pause and verify.
create function @schema@.grant_operator(role regrole) returns void
language plpgsql as $$
begin
  perform @schema@.grant_viewer(role);
  execute format('grant update (processed) on @schema@.deliveries, @schema@.event_deliveries to %s', role);
  execute format('grant update (paused_at) on @schema@.destinations to %s', role);
  execute format('grant insert, update on @schema@.verifications to %s', role);
end
$$;

-- Lets a role also do what cannot: prune, erase, load, rename, remove and declare a restore.
create function @schema@.grant_admin(role regrole) returns void
language plpgsql as $$
begin
  perform @schema@.grant_operator(role);
  execute format(
    'grant execute on function @schema@.prune, @schema@.erase, @schema@.restored, @schema@.load,
       @schema@.begin_retiring, @schema@.retire_deliveries, @schema@.finish_retiring to %s', role);
end
$$;

-- Lets a role run a relay and its console. It can read events, but not write them.
create function @schema@.grant_relay(role regrole) returns void
language plpgsql as $$
declare
  jobs regnamespace := to_regnamespace((parse_ident('@schema@'))[1] || '_jobs');
  private regclass;
begin
  perform @schema@.grant_operator(role);
  execute format('grant insert on @schema@.destinations to %s', role);
  execute format('grant insert, update on @schema@.deliveries, @schema@.lanes, @schema@.rate_limits, @schema@.projections to %s', role);
  execute format('grant insert, update, delete on @schema@.leases, @schema@.backfills to %s', role);
  execute format('grant insert, update, delete on @schema@.errors, @schema@.relays, @schema@.activity to %s', role);
  execute format('grant insert, update on @schema@.scheduled_runs to %s', role);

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
