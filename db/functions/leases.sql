-- Changes whenever lanes may have to move. It is null while a lease is out of date, or there is none.
create function @schema@.roster() returns text
language plpgsql stable as $$
begin
  return (
    select case when bool_and(clock_timestamp() between renewed_at and expires_at) then sum(uuid_hash_extended(id, moves)) end
    from @schema@.leases
  ) + (select coalesce(sum(hashtextextended(name, date_part('epoch', created_at)::bigint * 1000000
      + date_part('microseconds', created_at)::bigint)), 0) from @schema@.destinations where not leaving);
end
$$;

-- Takes or renews a relay's lease, gives up the lanes named, and claims free ones up to a fair share of each
-- destination. While the roster stays as it is, heartbeat() renews it instead. Relays take turns here, so
-- each tends to get the same lanes of every destination, and an event is the work of one relay.
create function @schema@.renew_lease(
  p_lease uuid, p_destinations text[], p_milliseconds integer, p_give_up_of text[], p_give_up smallint[],
  out renewed boolean, out roster text, out shares json
)
language plpgsql set lock_timeout = '4s' set enable_seqscan = off set jit = off as $$
declare
  expired uuid;
  moved boolean;
  length constant interval := p_milliseconds * interval '1 millisecond';
begin
  -- A stalled disk must not cost a lease. If the server crashes, the lease only ends sooner.
  perform set_config('synchronous_commit', 'off', true), pg_advisory_xact_lock(hashtextextended('ferrybox lanes @schema@', 0));
  -- A lease that was renewed in the future is from before the clock stepped back. Its time starts again.
  update @schema@.leases set renewed_at = clock_timestamp(), expires_at = clock_timestamp() + (expires_at - renewed_at)
  where id in (select id from @schema@.leases where renewed_at > clock_timestamp() for update skip locked);

  for expired in select id from @schema@.leases where expires_at <= clock_timestamp() for update skip locked loop
    continue when not pg_try_advisory_xact_lock(uuid_hash_extended(expired, 0));
    update @schema@.lanes set lease = null, abandoned = true where lease = expired;
    delete from @schema@.leases where id = expired;
  end loop;

  if p_give_up <> '{}' then
    perform pg_advisory_xact_lock(uuid_hash_extended(p_lease, 0));
    update @schema@.lanes set lease = null
    where lease = p_lease and (destination, lane) in (select * from unnest(p_give_up_of, p_give_up));
  end if;

  moved := p_give_up <> '{}' or not exists (select from @schema@.leases where id = p_lease and destinations = p_destinations);
  update @schema@.leases
  set renewed_at = clock_timestamp(), expires_at = clock_timestamp() + length, destinations = p_destinations, moves = moves + moved::integer
  where id = p_lease;
  renewed := found;
  if not renewed then
    insert into @schema@.leases (id, destinations, renewed_at, expires_at) values (p_lease, p_destinations, clock_timestamp(), clock_timestamp() + length);
  end if;
  if moved then
    perform @schema@.ring();
  end if;
  roster := @schema@.roster();

  with fair as (
    select l.id, served.name, @schema@.lane_count() / count(*) over w + (row_number() over w <= @schema@.lane_count() % count(*) over w)::integer as share
    from @schema@.leases l, unnest(l.destinations) served (name)
    window w as (partition by served.name order by l.id rows between unbounded preceding and unbounded following)
  ), mine as materialized (
    select d.name, case when d.leaving then 0 else coalesce(f.share, 0) end as share,
      array(select lane from @schema@.lanes where destination = d.name and lease = p_lease) as owned
    from @schema@.destinations d left join (select * from fair where id = p_lease) f on f.name = d.name
  ), claims as materialized (
    select m.*, free.* from mine m, lateral (
      select array_agg(lane) as claimed, array_agg(address) as addresses, bool_or(abandoned) as after_crash from (
        select ctid as address, lane, abandoned from @schema@.lanes where destination = m.name and lease is null
        order by lane limit greatest(0, m.share - cardinality(m.owned)) for update skip locked) locked) free
  ), claimed as (
    update @schema@.lanes set lease = p_lease, abandoned = false where ctid = any (array(select unnest(addresses) from claims))
  )
  select coalesce(json_agg(json_build_object(
    'destination', name, 'share', share, 'lanes', array(select unnest(owned || claimed) order by 1), 'afterCrash', after_crash is true)), '[]')
  into shares from claims where share > 0 or owned <> '{}';
end
$$;

create function @schema@.end_lease(p_lease uuid) returns void
language plpgsql as $$
begin
  perform pg_advisory_xact_lock(uuid_hash_extended(p_lease, 0));
  delete from @schema@.leases where id = p_lease;
  update @schema@.lanes set lease = null where lease = p_lease;
  perform @schema@.ring();
end
$$;

-- None once the lease has run out, even if no other relay has taken them yet.
create function @schema@.lanes_of(p_lease uuid, p_destination text) returns smallint[]
language plpgsql stable as $$
begin
  return array(
    select lane from @schema@.lanes
    where destination = @schema@.owner_of(p_destination) and lease = (select id from @schema@.leases where id = p_lease and expires_at > clock_timestamp()));
end
$$;

-- The lanes that a lease may write to. They cannot change hands until the transaction ends, and
-- two transactions of one lease on one destination take turns, so held marks have one writer at a time.
create function @schema@.lock_lanes(p_lease uuid, p_destination text) returns smallint[]
language plpgsql as $$
begin
  perform pg_advisory_xact_lock_shared(uuid_hash_extended(p_lease, 0)),
    pg_advisory_xact_lock(hashtextextended(p_destination, uuid_hash_extended(p_lease, 0)));
  return @schema@.lanes_of(p_lease, p_destination);
end
$$;
