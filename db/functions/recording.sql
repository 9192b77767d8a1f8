-- The relay never waits for a row that someone else has locked, so an operator's UPDATE cannot
-- deadlock with it. A function that had to pass rows over returns their seqs, to be tried again.

create function @schema@.passed_over(p_destination text, p_asked bigint[], p_written bigint[])
returns bigint[]
language plpgsql stable as $$
begin
  if cardinality(p_written) = cardinality(p_asked) then
    return '{}';
  end if;
  return array(
    select rest.seq from (select unnest(p_asked) except select unnest(p_written)) rest (seq), lateral (
      select from @schema@.deliveries d
      where d.event_seq = rest.seq and d.destination = p_destination offset 0) still_there);
end
$$;

-- A confirmation is recorded whatever became of the lease or the generation, so that a side effect
-- is not sent twice. Only the lane's owner sets the flag, and not over a reset made since the read.
-- While a side effect's row is locked, its confirmation is parked, where may_send() finds it if this relay dies.
-- Under a retired rule, a store's confirmation and a decision to leave an event out count for nothing.
-- A null generation sets the flag of a delivery that an earlier owner had confirmed.
-- Since an earlier term, seqs and generations may have been handed out again. So what was read then
-- counts only for the event with that id, against no reset, and not for a store, which can take a repeat.
create function @schema@.record_confirmations(
  p_lease uuid, p_destination text, p_term bigint, p_seqs bigint[], p_ids uuid[], p_generations integer[], p_batches bigint[],
  p_rules integer[] default null, p_left_out text[] default null
) returns bigint[]
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  owned constant smallint[] := @schema@.lock_lanes(p_lease, p_destination);
  confirmed_at constant timestamptz := clock_timestamp();
  written bigint[];
  locked_seqs bigint[];
  is_side_effect boolean;
  is_store boolean;
  retired integer[];
begin
  select side_effect, keeps is not null and not side_effect, case when revision > 1 then @schema@.retired_rules(name) end
  into is_side_effect, is_store, retired from @schema@.destinations where name = @schema@.owner_of(p_destination);
  if not @schema@.is_term(p_term) then
    select coalesce(array_agg(c.seq), '{}'), array_agg(0), null, array_agg(c.rule), null into p_seqs, p_generations, p_batches, p_rules, p_left_out
    from unnest(p_seqs, p_ids, p_generations, p_batches, p_rules, p_left_out) c (seq, id, generation, batch, rule, left_out)
    where c.generation is not null and c.batch is null and c.left_out is null and c.id = (select id from @schema@.events where seq = c.seq);
  end if;
  if retired <> '{}' then
    p_generations := array(
      select case when generation is not null and coalesce(rule, 0) = any (retired) and (is_store or left_out is not null) then -1 else generation end
      from unnest(p_generations, p_rules, p_left_out) with ordinality c (generation, rule, left_out, place) order by place);
  end if;

  with locked as materialized (
    select d.ctid as address, c.generation, c.batch, c.rule, c.left_out,
      d.lane = any (owned) and greatest(c.generation, d.confirmed_generation) >= d.demanded_generation as done
    from unnest(p_seqs, p_generations, p_batches, p_rules, p_left_out) c (seq, generation, batch, rule, left_out), lateral (
      select ctid, * from @schema@.deliveries
      where event_seq = c.seq and destination = p_destination
      for no key update skip locked) d
  ), updated as (
    update @schema@.deliveries d set
      processed = d.processed or l.done,
      confirmations = d.confirmations + 1,
      confirmed_generation = greatest(d.confirmed_generation, l.generation),
      delivered_at = case when l.generation is null or l.left_out is not null then d.delivered_at else confirmed_at end,
      rule = case when l.generation >= greatest(0, d.confirmed_generation) then l.rule else d.rule end,
      left_out = case when l.generation >= greatest(0, d.confirmed_generation) then l.left_out else d.left_out end,
      batch = greatest(d.batch, l.batch),
      attempts = d.attempts + (l.generation is not null and l.left_out is null)::integer,
      last_error = case when not l.done then d.last_error end,
      failed_at = case when not l.done then d.failed_at end,
      retry_at = case when not l.done then d.retry_at end,
      held = d.held and not l.done,
      outage = false,
      crashes = 0
    from locked l where d.ctid = l.address
    returning d.event_seq
  )
  select array(select event_seq from updated) into written;
  locked_seqs := @schema@.passed_over(p_destination, p_seqs, written);

  if is_side_effect then
    if locked_seqs <> '{}' then
      insert into @schema@.parked_confirmations
      select p_destination, c.seq, c.generation, c.rule from unnest(p_seqs, p_generations, p_rules, p_left_out) c (seq, generation, rule, left_out)
      where c.seq = any (locked_seqs) and c.generation is not null and c.left_out is null order by c.seq
      on conflict do nothing;
    end if;
    delete from @schema@.parked_confirmations where ctid = any (array(
      select p.ctid from @schema@.parked_confirmations p
      where p.destination = p_destination and p.event_seq = any (written)
        and p.generation <= p_generations[array_position(p_seqs, p.event_seq)]
      for update skip locked));
  end if;
  return locked_seqs;
end
$$;

-- Takes objects with seq, generation, attempts, error, outage and retry_ms, which is null to fail.
-- Returns null for errors of an earlier term, whose seqs may be other events' by now.
create function @schema@.record_errors(p_lease uuid, p_destination text, p_term bigint, p_errors jsonb) returns bigint[]
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  owned constant smallint[] := @schema@.lock_lanes(p_lease, p_destination);
  asked bigint[];
  written bigint[];
begin
  if not @schema@.is_term(p_term) then
    return null;
  end if;

  with errors as (
    select * from jsonb_to_recordset(p_errors)
      as e (seq bigint, generation integer, attempts integer, error text, outage boolean, retry_ms float8)
  ), locked as materialized (
    select d.ctid as address, e.*,
      d.generation = e.generation and not d.processed and d.lane = any (owned) as applies
    from errors e, lateral (
      select ctid, * from @schema@.deliveries
      where event_seq = e.seq and destination = p_destination
      for no key update skip locked) d
  ), updated as (
    update @schema@.deliveries d set
      attempts = l.attempts,
      last_error = l.error,
      erred_at = clock_timestamp(),
      retry_at = clock_timestamp() + l.retry_ms * interval '1 millisecond',
      failed_at = case when l.retry_ms is null then clock_timestamp() end,
      outage = l.outage,
      holding = d.key_id is not null,
      crashes = 0
    from locked l where d.ctid = l.address and l.applies
    returning d.event_seq, d.last_error, d.failed_at is not null as failed
  ), remembered as (
    insert into @schema@.errors as e (destination, event_seq, error, failed)
    select p_destination, event_seq, left(last_error, 500), failed from updated
    -- An endpoint has its log of attempts instead.
    where not @schema@.is_endpoint(p_destination)
    on conflict (destination, event_seq, error)
    do update set times = e.times + 1, last_at = excluded.last_at, failed = excluded.failed
  )
  select
    array(select seq from errors),
    array(select event_seq from updated union all select seq from locked where not applies)
  into asked, written;

  delete from @schema@.errors where ctid = any (array(
    select ctid from @schema@.errors
    where destination = p_destination and last_at <= (
      select last_at from @schema@.errors where destination = p_destination order by last_at desc offset 1000 limit 1)
    for update skip locked));
  return @schema@.passed_over(p_destination, asked, written);
end
$$;

-- A broken link, a crash of the server or a failover can also leave a relay named as a watcher. Only one that is gone has crashed.
create function @schema@.dead_watchers(p_crashes integer, p_watchers uuid[]) returns uuid[]
language plpgsql stable as $$
begin
  return array(
    select unnest(p_watchers) where p_crashes > 0
    except select id from @schema@.leases where expires_at > clock_timestamp());
end
$$;

-- Names the relay before a call and takes that back afterwards, so the name stays if its process ends.
create function @schema@.record_call(p_lease uuid, p_destination text, p_seqs bigint[], p_returned boolean) returns void
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
begin
  -- The name has to outlive the relay, not the server, so it need not wait for the disk.
  perform set_config('synchronous_commit', 'off', true);
  update @schema@.deliveries set (crashes, watchers) = (
    select coalesce(cardinality(named), 0), named from (
      select case when not p_returned then array_remove(@schema@.dead_watchers(crashes, watchers), p_lease) || p_lease end offset 0
    ) w (named))
  where ctid = any (array(
    select d.ctid from unnest(p_seqs) seq, lateral (
      select ctid from @schema@.deliveries
      where event_seq = seq and destination = p_destination
      for no key update skip locked) d));
end
$$;

-- Shows why a batch is not moving while the relay is still looking for the event at fault.
create function @schema@.note_error(p_destination text, p_seq bigint, p_error text) returns void
language plpgsql set enable_seqscan = off set jit = off set lock_timeout = '4s' as $$
begin
  update @schema@.deliveries set last_error = p_error, erred_at = clock_timestamp()
  where not processed and ctid = (
    select ctid from @schema@.deliveries
    where event_seq = p_seq and destination = p_destination
    for no key update skip locked);
end
$$;

-- Gives failed deliveries another try, unless an operator has dealt with them since.
create function @schema@.try_again(p_destination text, p_seqs bigint[], p_ids uuid[], p_generations integer[]) returns void
language plpgsql set enable_seqscan = off set jit = off set lock_timeout = '4s' as $$
begin
  update @schema@.deliveries set failed_at = null, retry_at = clock_timestamp()
  where ctid = any (array(
    select d.ctid from unnest(p_seqs, p_ids, p_generations) f (seq, id, generation), lateral (
      select ctid from @schema@.deliveries
      where event_seq = f.seq and destination = p_destination and generation = f.generation
        and failed_at is not null and not processed
      for no key update skip locked) d
    where f.id = (select id from @schema@.events where seq = f.seq)));
end
$$;

-- Pauses a destination that has asked never to be called again.
create function @schema@.stop_destination(p_destination text) returns void
language plpgsql set lock_timeout = '4s' as $$
begin
  update @schema@.destinations set paused_at = now(), stopped_at = now() where name = p_destination and paused_at is null;
end
$$;
