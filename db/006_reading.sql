-- The functions that drain pin their plans, because statistics on a queue are always out of date.
-- For the same reason "x between v and v order by x" stands for "x = v": only the intended index
-- gives that order, so the planner cannot walk the primary key instead.

-- False while a destination waits for its history, for a replay to be set up, or for an outage to end.
create function @schema@.is_open(p_destination text) returns boolean
language plpgsql stable as $$
begin
  return not exists (select from @schema@.backfills where destination = p_destination)
    and not exists (select from @schema@.projections where destination = p_destination and reset_seq is not null)
    and (
      select retry_at from @schema@.deliveries
      where destination = p_destination and @schema@.retry_rank(outage, attempts, last_error) = 0 and retry_at > now()
        and not processed and not held and failed_at is null
      order by retry_at limit 1
    ) is null;
end
$$;

-- What there is to do for each destination, in one query however many there are.
create function @schema@.find_work(p_destinations text[], p_continues boolean[])
returns table (destination text, backfill boolean, replay boolean, due boolean, to_free boolean, unowned boolean)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
begin
  return query
  select
    w.name,
    exists (select from @schema@.backfills b where b.destination = w.name),
    exists (select from @schema@.projections p where p.destination = w.name and p.reset_seq is not null),
    @schema@.is_open(w.name) and (
      (select true from @schema@.deliveries d
       where d.destination = w.name
         and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
       order by d.lane, d.event_seq limit 1) is not null
      or exists (
        select from generate_series(0, 3) r (rank), lateral (
          select from @schema@.deliveries d
          where d.destination = w.name and @schema@.retry_rank(d.outage, d.attempts, d.last_error) = r.rank and d.retry_at <= now()
            and not d.processed and not d.held and d.failed_at is null
          order by d.retry_at limit 1) due)),
    (select true from @schema@.deliveries d
     where d.destination = w.name and d.processed >= (not w.continues)
       and d.holding and (d.processed or d.failed_at is not null)
     order by d.processed limit 1) is not null,
    exists (
      select from @schema@.lanes l
      where l.destination = w.name and not exists (
        select from @schema@.leases s where s.id = l.lease and s.expires_at > now()))
  from unnest(p_destinations, p_continues) w (name, continues);
end
$$;

-- The oldest due deliveries of some lanes. Each comes with the owed delivery before it in its key,
-- from the same snapshot: that alone decides the order, and the marks only make the read cheap.
-- Up to half are retries, of the ranks up to p_last_rank.
-- It takes no lock, so a relay that freezes while receiving the rows blocks nobody.
create function @schema@.read_deliveries(
  p_lease uuid, p_destination text, p_lanes smallint[], p_continue boolean,
  p_rows integer, p_last_rank integer, p_bytes integer, p_busy_keys bigint[], p_busy_seqs bigint[]
)
returns table (
  seq bigint, previous_seq bigint, key_id bigint, lane smallint, generation integer, attempts integer,
  crashes smallint, bytes integer, erred boolean, confirmed boolean, side_effect boolean,
  id uuid, type text, schema_version integer, key text, key_version bigint, payload text, metadata text,
  tombstone boolean, origin text, occurred_at text, recorded_at text
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  -- How far to look past deliveries whose key is with the sink already.
  look_ahead constant integer := cardinality(p_busy_seqs) + 2000;
  lanes_with_work smallint[];
begin
  p_lanes := array(select owned from unnest(@schema@.lanes_of(p_lease)) owned where owned = any (p_lanes));
  if not @schema@.is_open(p_destination) then
    return;
  end if;

  lanes_with_work := array(
    select l.lane from unnest(p_lanes) l (lane), lateral (
      select from @schema@.deliveries d
      where d.destination = p_destination and d.lane between l.lane and l.lane
        and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
      order by d.lane, d.event_seq limit 1) ready);

  return query
  with ready as (
    select idle.* from unnest(lanes_with_work) l (lane), lateral (
      select * from (
        select * from @schema@.deliveries d
        where d.destination = p_destination and d.lane between l.lane and l.lane
          and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
        order by d.lane, d.event_seq limit p_rows + look_ahead) oldest
      where oldest.event_seq not in (select unnest(p_busy_seqs))
        and coalesce(oldest.key_id, 0) not in (select unnest(p_busy_keys))
      limit p_rows / greatest(cardinality(lanes_with_work), 1) + 1) idle
  ), retries as (
    select due.* from generate_series(0, p_last_rank) r (rank), lateral (
      select * from @schema@.deliveries d
      where d.destination = p_destination and @schema@.retry_rank(d.outage, d.attempts, d.last_error) = r.rank and d.retry_at <= now()
        and not d.processed and not d.held and d.failed_at is null
        and d.lane = any (p_lanes)
        and d.event_seq not in (select unnest(p_busy_seqs))
        and coalesce(d.key_id, 0) not in (select unnest(p_busy_keys))
      order by d.retry_at limit (p_rows + 1) / 2) due
    limit (p_rows + 1) / 2
  ), batch as (
    select d.*, sum(d.bytes) over (order by d.event_seq rows unbounded preceding) - d.bytes as bytes_before
    from (select * from ready union all select * from retries) d
    order by d.event_seq limit p_rows
  )
  select
    b.event_seq,
    (select p.event_seq from @schema@.deliveries p
     where p.destination = p_destination and p.key_id between b.key_id and b.key_id
       and p.event_seq < b.event_seq and not p.processed and not (p_continue and p.failed_at is not null)
     order by p.key_id desc, p.event_seq desc limit 1),
    b.key_id, b.lane, b.generation, b.attempts, b.crashes, b.bytes,
    b.retry_at is not null and b.last_error is not null and not b.outage,
    b.confirmed_generation >= b.demanded_generation,
    (select s.side_effect from @schema@.destinations s where s.name = p_destination),
    e.id, e.type, e.schema_version, e.key, e.key_version, e.payload::text, e.metadata::text,
    e.tombstone, e.origin,
    to_char(e.occurred_at at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"'),
    to_char(e.recorded_at at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')
  from batch b, lateral (select * from @schema@.events e where e.seq = b.event_seq offset 0) e
  where b.bytes_before < p_bytes
  order by b.event_seq;
end
$$;

-- The last look before a side effect is called: whether all of these are still this lease's to send.
-- One that an operator has locked is not, because its confirmation could not be recorded.
create function @schema@.may_send(p_lease uuid, p_destination text, p_seqs bigint[]) returns boolean
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  owned constant smallint[] := @schema@.lanes_of(p_lease);
begin
  -- It writes nothing but a lock, which need not wait for the disk.
  perform set_config('synchronous_commit', 'off', true);
  return cardinality(p_seqs) = (
    select count(*) from unnest(p_seqs) seq, lateral (
      select * from @schema@.deliveries
      where event_seq = seq and destination = p_destination
      for no key update skip locked) d
    where not d.processed and d.confirmed_generation < d.demanded_generation and d.lane = any (owned));
end
$$;

-- Books a call that uses up p_milliseconds of a destination's rate limit, if it is due soon. Booking
-- further ahead would waste the turns of a relay that stops. wait_ms is until the call, or the next try.
create function @schema@.book_call(
  p_destination text, p_milliseconds float8, p_period_ms float8,
  out booked boolean, out wait_ms float8
)
language plpgsql set lock_timeout = '4s' as $$
declare
  ahead_ms constant float8 := 250;
begin
  perform set_config('synchronous_commit', 'off', true);
  insert into @schema@.rate_limits values (p_destination, clock_timestamp()) on conflict do nothing;
  -- No call books more than a period, unless it was under a stricter limit than today's.
  update @schema@.rate_limits set next_at = clock_timestamp()
  where destination = p_destination
    and next_at > clock_timestamp() + (p_period_ms + 2 * ahead_ms) * interval '1 millisecond';
  select greatest(0, date_part('epoch', next_at - clock_timestamp()) * 1000) into wait_ms
  from @schema@.rate_limits where destination = p_destination for update;

  booked := wait_ms <= ahead_ms;
  if booked then
    update @schema@.rate_limits
    set next_at = greatest(next_at, clock_timestamp()) + p_milliseconds * interval '1 millisecond'
    where destination = p_destination;
  else
    wait_ms := wait_ms - ahead_ms * random();
  end if;
end
$$;
