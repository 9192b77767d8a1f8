-- Held rows leave the indexes that the relay reads, so a long queue behind one bad event costs
-- nothing. Every held row has an earlier row of its key that is marked holding. When that row is
-- out of the way, by whatever means, it shows in deliveries_to_free, and nothing stays held.

-- Keys that are with the sink and whose deliveries fill all that a read looks at in their queue, so
-- that its other keys are not seen. Each comes with its last busy seq and the first one after that.
-- Holding costs two more writes a row, so a key that moves counts only if another has just joined the queue.
create function @schema@.find_crowding(
  p_lease uuid, p_destination text, p_queues integer[], p_starts bigint[],
  p_busy_keys bigint[], p_busy_seqs bigint[], p_moving boolean
) returns table (blocker_seq bigint, first_seq bigint)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  owned constant smallint[] := @schema@.lanes_of(p_lease, p_destination);
begin
  return query
  with busy as materialized (
    select key_id, max(seq) as last_seq from unnest(p_busy_keys, p_busy_seqs) b (key_id, seq) group by key_id
  ), queued as materialized (
    select q.queue, d.key_id, d.event_seq
    from unnest(p_queues, p_starts) q (queue, start), @schema@.queue_from(p_destination, q.queue, q.start, 2000) d
    where q.queue / 2 = any (owned) and d.key_id in (select unnest(p_busy_keys))
  ), crowded as materialized (
    select q.queue from queued q group by q.queue
    having case when count(*) <= 1800 then false else not p_moving or exists (
      select from (
        select d.key_id from @schema@.deliveries d
        where d.destination = p_destination and d.lane = (q.queue / 2)::smallint
          and d.history between (q.queue % 2 = 1) and (q.queue % 2 = 1)
          and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
        order by d.history desc, d.event_seq desc limit 2000) newest
      where coalesce(newest.key_id, 0) not in (select unnest(p_busy_keys))) end
  )
  select b.last_seq, min(q.event_seq)
  from queued q join busy b using (key_id)
  where q.event_seq > b.last_seq and q.queue in (select queue from crowded)
  group by b.last_seq;
end
$$;

-- Holds the deliveries of a key from p_firsts[i] on, behind p_blockers[i]. Returns how many.
create function @schema@.hold_deliveries(
  p_lease uuid, p_destination text, p_blockers bigint[], p_firsts bigint[]
) returns integer
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  owned constant smallint[] := @schema@.lock_lanes(p_lease, p_destination);
  blocker @schema@.deliveries;
  total integer := 0;
  marked integer;
begin
  for i in 1 .. cardinality(p_blockers) loop
    select * into blocker from @schema@.deliveries
    where event_seq = p_blockers[i] and destination = p_destination;
    continue when not found or blocker.processed or blocker.lane <> all (owned);

    if not (blocker.held or blocker.holding) then
      update @schema@.deliveries set holding = true
      where ctid = (
        select ctid from @schema@.deliveries
        where event_seq = blocker.event_seq and destination = p_destination
        for no key update skip locked);
      continue when not found;
    end if;

    update @schema@.deliveries set held = true
    where not held and failed_at is null and ctid = any (array(
      select ctid from @schema@.deliveries
      where destination = p_destination and key_id between blocker.key_id and blocker.key_id
        and event_seq >= p_firsts[i] and not processed
      order by key_id, event_seq limit 5000 / cardinality(p_blockers) + 1
      for no key update skip locked));
    get diagnostics marked = row_count;
    total := total + marked;
  end loop;
  return total;
end
$$;

-- Frees what was held behind deliveries that are out of the way. Gives how many of those it
-- cleared, and the lowest seq that it freed.
-- A long queue is freed a window at a time: the last row of each window holds the rest.
create function @schema@.free_deliveries(
  p_lease uuid, p_destination text, p_continue boolean, out cleared integer, out lowest_seq bigint
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  window_size constant integer := 1000;
  owned constant smallint[] := @schema@.lock_lanes(p_lease, p_destination);
  blocker record;
  queue bigint[];
  locked tid[];
  seen integer := 0;
begin
  cleared := 0;
  for blocker in
    select ctid as address, key_id, event_seq from @schema@.deliveries
    where destination = p_destination and processed >= (not p_continue)
      and holding and (processed or failed_at is not null) and lane = any (owned)
    order by processed limit 1000
    for no key update skip locked
  loop
    queue := array(
      select event_seq from @schema@.deliveries
      where destination = p_destination and key_id between blocker.key_id and blocker.key_id
        and event_seq > blocker.event_seq and not processed and not (p_continue and failed_at is not null)
      order by key_id, event_seq limit window_size);
    locked := array(
      select d.ctid from unnest(queue) seq, lateral (
        select ctid from @schema@.deliveries
        where event_seq = seq and destination = p_destination
        for no key update skip locked) d);
    continue when cardinality(locked) < cardinality(queue);

    update @schema@.deliveries
    set held = false, holding = holding or event_seq is not distinct from queue[window_size]
    where ctid = any (locked) and (held or event_seq = queue[window_size]);
    update @schema@.deliveries set holding = false
    where event_seq = blocker.event_seq and destination = p_destination;

    cleared := cleared + 1;
    lowest_seq := least(lowest_seq, queue[1]);
    seen := seen + cardinality(queue);
    exit when seen >= 5 * window_size;
  end loop;
end
$$;
