-- Keeps alive all that one relay holds. Each of its three parts can fail without the others, and none
-- waits long for a lock, so a report cannot cost a lease.
--
-- It moves no lane: the relay sees by `roster` when renew_lease() has something to do. `lost` has the
-- scheduled runs that another relay has taken over, and `rings` says that another relay has the bell.
-- On a connection that other outboxes share it hardly waits at all, and the relay repeats it elsewhere.
create function @schema@.heartbeat(
  p_relay uuid, p_name text, p_destinations text[], p_delivered bigint[], p_oldest timestamptz[],
  p_lease uuid, p_runs uuid[], p_milliseconds integer, p_shared boolean default false,
  out renewed boolean, out roster text, out lost json, out rings boolean, out stepped_back boolean, out report_error text
)
language plpgsql set jit = off as $$
declare
  length constant interval := p_milliseconds * interval '1 millisecond';
begin
  -- A stalled disk must not cost a lease. If the server crashes, the lease only ends sooner.
  perform set_config('synchronous_commit', 'off', true),
    set_config('lock_timeout', case when p_shared then 2 else least(p_milliseconds / 8, 500) end::text, true);

  begin
    stepped_back := @schema@.report_relay(p_relay, p_name, p_destinations, p_delivered, p_oldest);
  exception
    -- The relay has to see this one, to leave its connections to a former primary.
    when read_only_sql_transaction then raise;
    when others then report_error := sqlerrm;
  end;

  if p_runs <> '{}' then
    begin
      update @schema@.scheduled_runs set renewed_at = clock_timestamp(), held_until = clock_timestamp() + length
      where schedule in (select schedule from @schema@.scheduled_runs where run = any (p_runs) for update skip locked);
      lost := to_json(array(select unnest(p_runs) except select run from @schema@.scheduled_runs));
    exception when others then
      -- The next beat tries again.
    end;
  end if;

  if p_lease is not null then
    begin
      update @schema@.leases set renewed_at = clock_timestamp(), expires_at = clock_timestamp() + length
      where id = (select id from @schema@.leases where id = p_lease and expires_at > clock_timestamp() for update skip locked);
      renewed := found;
      roster := @schema@.roster();
    exception when others then
      -- The relay goes on to renew_lease(), which waits longer.
      renewed := false;
    end;
  end if;
  rings := not pg_try_advisory_xact_lock_shared(@schema@.bell());
end
$$;
