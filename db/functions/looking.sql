-- How a relay finds its work. Each function steps through an index from one destination that has
-- something to the next, so its cost grows with the work and not with the number of destinations.
-- The plans are pinned for the reasons that reading.sql gives.

-- The ready deliveries of the events after p_after, and of those in p_gaps, which had not committed at the last
-- look. `queues` has their seqs by destination and queue. A gap is given up 200 seqs later, and
-- left to a sweep.
create function @schema@.find_arrivals(p_after bigint, p_gaps bigint[], out newest bigint, out gaps bigint[], out queues json)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  seen bigint[] := array(select seq from @schema@.events where seq > p_after order by seq limit 200);
begin
  newest := coalesce(seen[cardinality(seen)], p_after);
  gaps := p_gaps;
  if p_gaps <> '{}' then
    seen := seen || array(select seq from @schema@.events where seq = any (p_gaps));
  end if;
  if seen = '{}' then
    return;
  end if;
  gaps := array(
    select seq from unnest(p_gaps || array(select generate_series(greatest(p_after, newest - 200) + 1, newest))) seq
    where seq > newest - 200 and seq <> all (seen));
  select json_agg(json_build_array(destination, queue, seqs)) into queues from (
    select d.destination, @schema@.queue_of(d.lane, d.history) as queue, array_agg(d.event_seq) as seqs
    from unnest(seen) s (seq), lateral (select * from @schema@.deliveries where event_seq = s.seq offset 0) d
    where not d.processed and not d.held and d.failed_at is null and d.retry_at is null
    group by 1, 2) arrived;
end
$$;

-- Each destination that has something to do, with the milliseconds until its first retry. With p_sweep it also
-- finds the first ready delivery of every queue, past all the delivered rows that vacuum has not removed.
-- It stops at the first of a destination's endpoints. find_endpoint_work() goes through those, and delays no look.
create function @schema@.due_destinations(p_sweep boolean)
returns table (destination text, queues json, retry_ms float8, to_free boolean, to_pass boolean)
language sql stable as $$
  with recursive ready (destination, lane, history, seq) as (
    select '' collate "C", (-1)::smallint, true, null::bigint where p_sweep
    union all
    select next.* from ready, lateral (
      select @schema@.past_endpoints(d.destination), d.lane, d.history, d.event_seq from @schema@.deliveries d
      where (d.destination, d.lane, d.history) > (ready.destination, ready.lane, ready.history)
        and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
      order by d.destination, d.lane, d.history, d.event_seq limit 1) next
  ), retrying (destination, rank, retry_at) as (
    select '' collate "C", -1, null::timestamptz
    union all
    select next.* from retrying, lateral (
      select @schema@.past_endpoints(d.destination), @schema@.retry_rank(d.outage, d.attempts, d.last_error, d.key_id), d.retry_at from @schema@.deliveries d
      where (d.destination, @schema@.retry_rank(d.outage, d.attempts, d.last_error, d.key_id)) > (retrying.destination, retrying.rank)
        and not d.processed and not d.held and d.failed_at is null and d.retry_at is not null
      order by d.destination, 2, 3 limit 1) next
  ), holding (destination, processed) as (
    select '' collate "C", true
    union all
    select next.* from holding, lateral (
      select @schema@.past_endpoints(d.destination), d.processed from @schema@.deliveries d
      where (d.destination, d.processed) > (holding.destination, holding.processed)
        and d.holding and (d.processed or d.failed_at is not null)
      order by d.destination, 2 limit 1) next
  )
  select @schema@.owner_of(destination), json_agg(array[queue, seq]) filter (where seq is not null),
    date_part('epoch', min(retry_at) - now()) * 1000, bool_or(processed) is true, bool_or(not processed) is true
  from (
    select destination, @schema@.queue_of(lane, history) as queue, seq, null::timestamptz as retry_at, null::boolean as processed from ready
    union all select destination, null, null, retry_at, null from retrying
    union all select destination, null, null, null, processed from holding
  ) found where destination <> '' group by destination
$$;

-- All that there is to do, in one statement. A sweep sees every event, so it takes no arrivals but the last few.
create function @schema@.find_work(
  p_after bigint, p_gaps bigint[], p_sweep boolean, p_stores boolean,
  out newest bigint, out gaps bigint[], out queues json, out term bigint, out roster text, out due json,
  out backfills json, out refills json, out operations json, out spent_ms float8, out stores json, out rules json
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  began constant timestamptz := clock_timestamp();
begin
  term := (select id from @schema@.current_term());
  newest := coalesce((select max(seq) from @schema@.events), 0);
  select * into newest, gaps, queues
  from @schema@.find_arrivals(greatest(least(p_after, newest), case when p_sweep then newest - 200 end), p_gaps);

  select json_agg(w) into due from (
    select d.*, @schema@.is_open(d.destination) as open, @schema@.is_stopped(d.destination) as stopped
    from @schema@.due_destinations(p_sweep) d) w;
  spent_ms := date_part('epoch', clock_timestamp() - began) * 1000;

  roster := @schema@.roster();
  backfills := (select json_agg(destination) from @schema@.backfills);
  refills := (select json_agg(destination) from @schema@.stores where reset_seq is not null);
  rules := (
    select json_object_agg(name, json_build_object('revision', revision, 'mixed', @schema@.is_mixed(name)))
    from @schema@.destinations where revision > 0);
  -- Apart, so that an ordinary look does not depend on the table of relays.
  if exists (select from @schema@.operations where state = 'running') then
    operations := (select coalesce(json_agg(o), '[]') from @schema@.due_operations() o);
  end if;
  if p_stores then
    select coalesce(json_agg(s), '[]') into stores from (
      select s.destination, s.store, s.batches, s.unreachable is not null as unreachable, s.gap_seqs is not null as gap,
        d.paused_at is not null or d.leaving or d.name in (select successor from @schema@.destinations where successor is not null) as stopped
      from @schema@.stores s join @schema@.destinations d on d.name = s.destination) s;
  end if;
end
$$;
