-- A replay sends a projection all of its deliveries again. The destination is closed while a job
-- resets their flags, so that it then starts from the oldest and keeps its keys in order.

-- With p_rebuild the store is emptied first. Without, it takes only the events that it lacks.
-- A null p_store leaves the projection to the first store that confirms a batch.
-- It is refused if events are gone that were delivered after p_has_until, as the store may lack those.
create function @schema@.request_replay(
  p_destination text, p_rebuild boolean, p_store uuid, p_has_until timestamptz
) returns void
language plpgsql set lock_timeout = '4s' as $$
declare
  lost @schema@.pruned_deliveries;
begin
  perform @schema@.lock_history();
  if exists (select from @schema@.destinations where leaving and p_destination in (name, successor)) then
    raise exception using errcode = 'FB006', message = format('"%s" is being renamed or removed. Finish that first.', p_destination);
  end if;
  select * into lost from @schema@.pruned_deliveries where destination = p_destination and last_delivered_at > p_has_until;
  if found then
    raise exception using errcode = 'FB005', message = format(
      'The projection "%s" needs its history again, and %s of those events have been pruned. Restore its database from a backup made after %s, or set allowPruned on the destination to go on without them.',
      p_destination, lost.events, @schema@.iso(lost.last_delivered_at));
  end if;

  insert into @schema@.projections (destination) values (p_destination) on conflict do nothing;
  update @schema@.projections
  set epoch = case when p_rebuild then gen_random_uuid() else epoch end, store = p_store,
    catching_up = not p_rebuild, reset_seq = 0, last_seq = null, last_error = null
  where destination = p_destination;
end
$$;

-- Resets the next flags of a replay, if it is still the one of p_epoch. It stops at a row that is
-- locked. Returns 'more', 'locked' or 'done'.
create function @schema@.reset_for_replay(p_destination text, p_epoch uuid) returns text
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
declare
  replay @schema@.projections;
  until_seq bigint;
  locked_seq bigint;
begin
  select * into replay from @schema@.projections
  where destination = p_destination and epoch = p_epoch and reset_seq is not null for update;
  if not found then
    return 'done';
  end if;

  perform set_config('outbox.actor', 'replay', true),
    set_config('outbox.operation', md5(p_epoch::text || replay.batches)::uuid::text, true);
  -- Read after the destination was closed, so it covers all that any relay has in flight.
  replay.last_seq := coalesce(replay.last_seq, (select max(event_seq) from @schema@.deliveries), 0);
  until_seq := least(replay.last_seq, 2000 + (
    select min(event_seq) from @schema@.deliveries where event_seq > replay.reset_seq));

  with wanted as materialized (
    select event_seq from @schema@.deliveries
    where event_seq > replay.reset_seq and event_seq <= until_seq and destination = p_destination
      and skipped_at is null
  ), locked as materialized (
    select d.* from wanted w, lateral (
      select ctid as address, event_seq, skipped_at from @schema@.deliveries
      where event_seq = w.event_seq and destination = p_destination
      for no key update skip locked) d
  ), reset as (
    update @schema@.deliveries set processed = false
    where ctid = any (array(select address from locked where skipped_at is null))
  )
  select min(event_seq) into locked_seq from (select * from wanted except select event_seq from locked) rest;

  until_seq := coalesce(locked_seq - 1, until_seq);
  update @schema@.projections
  set reset_seq = nullif(until_seq, replay.last_seq), last_seq = replay.last_seq, last_error = null
  where destination = p_destination;
  return case when locked_seq is not null then 'locked' when until_seq = replay.last_seq then 'done' else 'more' end;
end
$$;

-- What a projection asks before it applies a batch. A batch is stale if it was read before a reset,
-- which may have made earlier events of its keys owed again.
create function @schema@.check_batch(
  p_destination text, p_seqs bigint[], p_generations integer[],
  out store uuid, out epoch uuid, out batches bigint, out catching_up boolean, out stale boolean,
  out delivered_before bigint[]
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
begin
  select
    p.store, coalesce(p.epoch, '00000000-0000-0000-0000-000000000000'), coalesce(p.batches, 0),
    coalesce(p.catching_up, false), p.reset_seq is not null or r.reset, r.delivered
  into store, epoch, batches, catching_up, stale, delivered_before
  from (
    select coalesce(bool_or(d.generation <> b.generation), false) as reset,
      coalesce(array_agg(b.seq) filter (where d.delivered_at is not null), '{}') as delivered
    from unnest(p_seqs, p_generations) b (seq, generation), lateral (
      select * from @schema@.deliveries where event_seq = b.seq and destination = p_destination offset 0) d
  ) r left join @schema@.projections p on p.destination = p_destination;
end
$$;

-- False if the projection has passed to another store.
create function @schema@.record_batch(p_destination text, p_store uuid, p_batches bigint) returns boolean
language plpgsql set lock_timeout = '4s' as $$
begin
  insert into @schema@.projections as p (destination, store, batches) values (p_destination, p_store, p_batches)
  on conflict (destination) do update set store = p_store, batches = greatest(p.batches, p_batches)
  where coalesce(p.store, p_store) = p_store;
  return found;
end
$$;
