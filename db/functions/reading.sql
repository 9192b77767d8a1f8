-- The functions that drain pin their plans, because statistics on a queue are always out of date.
-- For the same reason "x between v and v order by x" stands for "x = v": only the intended index
-- gives that order, so the planner cannot walk the primary key instead.

create function @schema@.is_stopped(p_destination text) returns boolean
language plpgsql stable as $$
begin
  return exists (
    select from @schema@.destinations
    where name = @schema@.owner_of(p_destination) and (paused_at is not null or leaving) or successor = @schema@.owner_of(p_destination));
end
$$;

-- False while an operator has stopped a destination, and while it waits for older writers, for a
-- projection's or a stream's refill to be set up, or for an outage to end.
create function @schema@.is_open(p_destination text) returns boolean
language plpgsql stable as $$
begin
  return not @schema@.is_stopped(p_destination)
    and not exists (select from @schema@.backfills where destination = p_destination and last_seq is null and resets is null)
    and not exists (
      select from @schema@.stores where destination = p_destination and reset_seq is not null and (is_stream or @schema@.is_projection(destination)))
    and (
      select retry_at from @schema@.deliveries
      where destination = p_destination and @schema@.retry_rank(outage, attempts, last_error, key_id) = 0 and retry_at > now()
        and not processed and not held and failed_at is null
      order by retry_at limit 1
    ) is null;
end
$$;

create function @schema@.has_due_retry(p_destination text) returns boolean
language plpgsql stable as $$
begin
  return exists (
    select from generate_series(0, 3) r (rank), lateral (
      select from @schema@.deliveries d
      where d.destination = p_destination and @schema@.retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = r.rank and d.retry_at <= now()
        and not d.processed and not d.held and d.failed_at is null
      order by d.retry_at limit 1) due);
end
$$;

-- The ready deliveries of one queue from a seq on, oldest first. It is inlined where it is called.
create function @schema@.queue_from(p_destination text, p_queue integer, p_start bigint, p_rows integer)
returns setof @schema@.deliveries
language sql stable as $$
  select * from @schema@.deliveries d
  where d.destination = p_destination and d.lane = (p_queue / 2)::smallint
    and d.history between (p_queue % 2 = 1) and (p_queue % 2 = 1) and d.event_seq >= p_start
    and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
  order by d.history, d.event_seq limit p_rows
$$;

-- The newest ready delivery of some queues, with which to probe a destination that errs on everything.
-- It passes over events of the types in p_unlike, but looks only so far back.
create function @schema@.last_ready(p_destination text, p_queues integer[], p_unlike text[]) returns bigint
language sql stable set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off set jit = off as $$
  select max(newest.event_seq) from unnest(p_queues) q (queue), lateral (
    select recent.event_seq from (
      select d.event_seq from @schema@.deliveries d
      where d.destination = p_destination and d.lane = (q.queue / 2)::smallint
        and d.history between (q.queue % 2 = 1) and (q.queue % 2 = 1)
        and not d.processed and not d.held and d.failed_at is null and d.retry_at is null
      order by d.history desc, d.event_seq desc limit 64) recent
    where (select type from @schema@.events where seq = recent.event_seq) <> all (p_unlike) limit 1) newest
$$;

-- The oldest due deliveries of some queues. Each comes with the owed delivery before it in its key,
-- from the same snapshot: that alone decides the order, and marks and starts only make the read cheap.
-- Up to p_history_rows are history. Up to half are retries, and p_retry_rows limits those of each rank.
-- Retries have bytes of their own, so that a few large ones cannot keep the other keys waiting.
-- A busy delivery is named by its key, or by its seq if it has none.
-- The state is null for an ordinary delivery, which spares the relay much parsing.
-- It takes no lock, so a relay that freezes while receiving the rows blocks nobody.
create function @schema@.read_deliveries(
  p_lease uuid, p_destination text, p_term bigint, p_lanes smallint[], p_queues integer[], p_starts bigint[], p_continue boolean,
  p_rows integer, p_history_rows integer, p_retry_rows integer[], p_bytes integer, p_busy_keys bigint[], p_busy_seqs bigint[]
)
returns table (
  seq bigint, previous_seq bigint, key_id bigint, queue integer, generation integer, bytes integer, state json,
  id uuid, type text, schema_version integer, key text, key_version bigint, payload text, metadata text,
  tombstone boolean, origin text, occurred_at text, recorded_at text, epoch float8
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  -- How far to look past deliveries whose key is with the sink already.
  look_ahead constant integer := cardinality(p_busy_keys) + cardinality(p_busy_seqs) + 2000;
  backfilled_seq bigint;
  is_side_effect boolean;
  is_mirror boolean;
  rule_revision integer;
  term @schema@.terms;
  live_queues integer;
  history_queues integer;
begin
  select array_agg(q.queue), array_agg(first.event_seq),
    count(*) filter (where not first.history), count(*) filter (where first.history),
    (select min(done_seq) from @schema@.backfills where destination = p_destination and resets is null)
  into p_queues, p_starts, live_queues, history_queues, backfilled_seq
  from unnest(p_queues, p_starts) q (queue, start), @schema@.queue_from(p_destination, q.queue, q.start, 1) first
  where q.queue / 2 = any (p_lanes);
  if p_queues is null and not @schema@.has_due_retry(p_destination) or not @schema@.is_open(p_destination) then
    return;
  end if;
  select * into term from @schema@.current_term() t where t.id = p_term;
  if not found then
    return;
  end if;

  select d.side_effect, d.keeps is not distinct from 'mirror', d.revision into is_side_effect, is_mirror, rule_revision
  from @schema@.destinations d where d.name = @schema@.owner_of(p_destination);
  p_lanes := array(select owned from unnest(@schema@.lanes_of(p_lease, p_destination)) owned where owned = any (p_lanes));
  if live_queues > 0 and history_queues > 0 then
    p_history_rows := least(p_history_rows, (p_rows + 1) / 2);
    p_rows := greatest(1, p_rows - p_history_rows);
    p_bytes := (p_bytes + 1) / 2;
  end if;

  return query
  with ready as (
    select idle.* from unnest(p_queues, p_starts) q (queue, start), lateral (
      select * from @schema@.queue_from(p_destination, q.queue, q.start, p_rows + look_ahead) oldest
      where case when oldest.key_id is null then oldest.event_seq not in (select unnest(p_busy_seqs))
        else oldest.key_id not in (select unnest(p_busy_keys)) end
      limit 1 + case when q.queue % 2 = 0 then p_rows / live_queues else p_history_rows / history_queues end) idle
    where q.queue / 2 = any (p_lanes)
  ), retries as (
    select due.* from unnest(p_retry_rows) with ordinality r (most, place), lateral (
      select * from @schema@.deliveries d
      where d.destination = p_destination and @schema@.retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = r.place::integer - 1 and d.retry_at <= now()
        and not d.processed and not d.held and d.failed_at is null
        and d.lane = any (p_lanes)
        and d.event_seq not in (select unnest(p_busy_seqs))
        and coalesce(d.key_id, 0) not in (select unnest(p_busy_keys))
      order by d.retry_at limit r.most) due
    limit (p_rows + 1) / 2
  ), batch as (
    select d.*, row_number() over kind as place, sum(d.bytes) over kind - d.bytes as bytes_before
    from (select * from ready union all select * from retries) d
    window kind as (partition by d.history, d.attempts > 0 order by d.event_seq rows unbounded preceding)
  )
  select
    b.event_seq, previous.seq,
    b.key_id, @schema@.queue_of(b.lane, b.history), b.generation, b.bytes,
    case when is_side_effect or rule_revision > 0 or b.event_seq > backfilled_seq or b.attempts > 0 or b.crashes > 0
      or b.retry_at is not null or b.confirmed_generation >= b.demanded_generation
      or b.key_id is null and b.due_at is not null and @schema@.is_cancellable(b.event_seq)
    then json_build_object(
      'attempts', b.attempts, 'sideEffect', is_side_effect, 'revision', rule_revision, 'leftOut', b.left_out,
      'crashes', case when b.crashes > 0 then cardinality(array_remove(@schema@.dead_watchers(b.crashes, b.watchers), p_lease)) else 0 end,
      'retry', b.retry_at is not null,
      'erred', b.retry_at is not null and b.last_error is not null and not b.outage,
      'cancellable', b.key_id is null and b.due_at is not null and @schema@.is_cancellable(b.event_seq),
      'confirmed', b.confirmed_generation >= b.demanded_generation,
      'awaitsHistory', case when b.event_seq > backfilled_seq
        then @schema@.awaits_history(p_destination, e.key, e.key_version, previous.seq) else false end)
    end,
    e.id, e.type, e.schema_version, e.key, e.key_version, e.payload::text, e.metadata::text,
    e.tombstone, e.origin,
    @schema@.iso(e.occurred_at),
    @schema@.iso(e.recorded_at),
    -- Events that were written just after a failover are from before its epoch too. A receiver must be able
    -- to tell those from the lost ones, so a first delivery is in the present epoch, except to a mirror.
    -- One that had failed, and was passed by later events of its key, must not outrank those.
    nullif(case
      when term.epoch = 0 or b.event_seq > term.after_seq or e.key is null then term.epoch
      when not is_mirror and not b.history and b.confirmations = 0
        and not (p_continue and b.generation > 0 and @schema@.was_passed(p_destination, e.key, e.key_version)) then term.epoch
      else @schema@.epoch_of(p_destination, e.seq, e.key, e.key_version, backfilled_seq, term.epoch)
    end, 0)::float8
  from (
    select * from batch b
    where b.bytes_before < case when b.attempts > 0 then (p_bytes + 1) / 2 else p_bytes end and b.place <= case when b.history then p_history_rows else p_rows end
    order by b.event_seq
  ) b left join lateral (
    select p.event_seq as seq from @schema@.deliveries p
    where p.destination = p_destination and p.key_id between b.key_id and b.key_id
      and p.event_seq < b.event_seq and not p.processed and not (p_continue and p.failed_at is not null)
    order by p.key_id desc, p.event_seq desc limit 1
  ) previous on true, lateral (select * from @schema@.events e where e.seq = b.event_seq offset 0) e
  order by b.event_seq;
end
$$;

-- The last look before a side effect is called: which of these are still this lease's to send.
-- One that an operator has locked is not, because its confirmation could not be recorded.
create function @schema@.may_send(p_lease uuid, p_destination text, p_term bigint, p_seqs bigint[]) returns bigint[]
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  owned constant smallint[] := @schema@.lanes_of(p_lease, p_destination);
  parked bigint[];
  generations integer[];
  rules integer[];
begin
  -- Nothing that it writes would be missed after a crash.
  perform set_config('synchronous_commit', 'off', true);
  if not @schema@.is_term(p_term) or @schema@.is_stopped(p_destination) then
    return '{}';
  end if;
  select array_agg(event_seq), array_agg(generation), array_agg(rule) into parked, generations, rules from (
    select event_seq, max(generation) as generation, max(rule) as rule from @schema@.parked_confirmations
    where destination = p_destination and event_seq = any (p_seqs) group by event_seq) newest;
  if parked is not null then
    parked := @schema@.record_confirmations(p_lease, p_destination, p_term, parked, null, generations, null, rules);
    p_seqs := array(select unnest(p_seqs) except select unnest(parked));
  end if;
  return array(
    select seq from unnest(p_seqs) seq, lateral (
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
