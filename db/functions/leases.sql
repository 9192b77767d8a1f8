-- Each lease with its fair share of the lanes, and the times of all the leases on its destination.
create function @schema@.lease_shares()
returns table (id uuid, destination text, share integer, last_renewal timestamptz, first_expiry timestamptz)
language sql stable as $$
  select id, destination,
    (@schema@.lane_count() / count(*) over w)::integer + (row_number() over w <= @schema@.lane_count() % count(*) over w)::integer,
    max(renewed_at) over w, min(expires_at) over w
  from @schema@.leases
  window w as (partition by destination order by id rows between unbounded preceding and unbounded following)
$$;

-- Takes or renews a lease, gives up the lanes named, and claims free ones up to a fair share.
-- While the lanes stay as they are, heartbeat() renews it instead.
create function @schema@.renew_lease(
  p_lease uuid, p_destination text, p_milliseconds integer, p_give_up smallint[],
  out renewed boolean, out share integer, out owned smallint[], out after_crash boolean
)
language plpgsql set lock_timeout = '4s' as $$
declare
  expired uuid;
  asked_at constant timestamptz := clock_timestamp();
  length constant interval := p_milliseconds * interval '1 millisecond';
begin
  -- A stalled disk must not cost a lease. If the server crashes, the lease only ends sooner.
  perform set_config('synchronous_commit', 'off', true);
  -- A lease that was renewed in the future is from before the clock stepped back. Its time starts again.
  update @schema@.leases set renewed_at = asked_at, expires_at = clock_timestamp() + (expires_at - renewed_at)
  where id in (
    select id from @schema@.leases where destination = p_destination and renewed_at > clock_timestamp()
    for update skip locked);

  for expired in
    select id from @schema@.leases
    where destination = p_destination and expires_at <= clock_timestamp()
    for update skip locked
  loop
    continue when not pg_try_advisory_xact_lock(uuid_hash_extended(expired, 0));
    update @schema@.lanes set lease = null, abandoned = true
    where destination = p_destination and lease = expired;
    delete from @schema@.leases where id = expired;
  end loop;

  -- Not from asked_at, which could take back what a heartbeat has added since.
  update @schema@.leases set renewed_at = clock_timestamp(), expires_at = clock_timestamp() + length where id = p_lease;
  renewed := found;
  if not renewed then
    insert into @schema@.leases (id, destination, renewed_at, expires_at) values (p_lease, p_destination, asked_at, asked_at + length);
  end if;

  if p_give_up <> '{}' then
    perform pg_advisory_xact_lock(uuid_hash_extended(p_lease, 0));
    update @schema@.lanes set lease = null
    where destination = p_destination and lease = p_lease and lane = any (p_give_up);
  end if;

  select s.share into share from @schema@.lease_shares() s where s.destination = p_destination and s.id = p_lease;

  with free as materialized (
    select lane, abandoned from @schema@.lanes
    where destination = p_destination and lease is null
    order by lane
    limit greatest(0, share - (
      select count(*) from @schema@.lanes where destination = p_destination and lease = p_lease))
    for update skip locked
  ), claimed as (
    update @schema@.lanes l set lease = p_lease, abandoned = false
    from free where l.destination = p_destination and l.lane = free.lane
  )
  select coalesce(bool_or(abandoned), false) into after_crash from free;

  owned := array(
    select lane from @schema@.lanes where destination = p_destination and lease = p_lease order by lane);
end
$$;

create function @schema@.end_lease(p_lease uuid) returns void
language plpgsql as $$
begin
  delete from @schema@.leases where id = p_lease;
  perform pg_advisory_xact_lock(uuid_hash_extended(p_lease, 0));
  update @schema@.lanes set lease = null where lease = p_lease;
end
$$;

-- None once the lease has run out, even if no other relay has taken them yet.
create function @schema@.lanes_of(p_lease uuid) returns smallint[]
language plpgsql stable as $$
begin
  return array(
    select l.lane
    from @schema@.leases s join @schema@.lanes l on l.destination = s.destination and l.lease = s.id
    where s.id = p_lease and s.expires_at > clock_timestamp());
end
$$;

-- The lanes that a lease may write to. They cannot change hands until the transaction ends, and
-- two transactions of one lease take turns, so held marks have one writer at a time.
create function @schema@.lock_lanes(p_lease uuid) returns smallint[]
language plpgsql as $$
begin
  perform pg_advisory_xact_lock(uuid_hash_extended(p_lease, 0));
  return @schema@.lanes_of(p_lease);
end
$$;
