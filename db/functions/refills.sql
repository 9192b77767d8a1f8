-- A refill sends a store its deliveries again: a job resets their flags, a chunk at a time. A projection
-- or a stream is closed meanwhile, so that it then starts from the oldest and keeps its keys in order.

-- For a destination that has a row in stores.
create function @schema@.is_projection(p_destination text) returns boolean
language plpgsql stable as $$
begin
  return exists (select from @schema@.destinations where name = p_destination and keeps is null)
    and not exists (select from @schema@.stores where destination = p_destination and is_stream);
end
$$;

-- Why a projection cannot be given what it confirmed after batch p_kept, if it cannot.
create function @schema@.pruned_for(p_destination text, p_kept bigint) returns text
language sql stable as $$
  select format(
    'The projection "%s" needs its history again, and %s of those events have been pruned. Restore its database from a backup made after %s, or set allowPruned on the destination to go on without them.',
    destination, events, @schema@.iso(last_delivered_at))
  from @schema@.pruned_deliveries where destination = p_destination and last_batch > p_kept
$$;

-- Asks for all that the store confirmed after batch p_kept. With -1 that is everything, and a projection
-- is emptied first. If some of it was pruned, a log or mirror gets the rest, and a projection is refused.
create function @schema@.request_refill(p_destination text, p_kept bigint, p_allow_pruned boolean) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' as $$
declare
  projection constant boolean := @schema@.is_projection(p_destination);
  gone bigint;
begin
  perform @schema@.lock_history();
  if exists (select from @schema@.destinations where leaving and p_destination in (name, successor)) then
    raise exception using errcode = 'FB006', message = format('"%s" is being renamed or removed. Finish that first.', p_destination);
  end if;
  insert into @schema@.stores (destination) values (p_destination) on conflict do nothing;

  select p.events into gone from @schema@.pruned_deliveries p join @schema@.destinations d on d.name = p.destination
  where p.destination = p_destination and p.last_batch > p_kept and not p_allow_pruned
    -- Compaction takes nothing that a mirror needs.
    and (d.keeps is distinct from 'mirror' or exists (select from @schema@.pruned where not compacted and type like any (d.patterns)));
  if found and projection then
    update @schema@.stores set last_error = @schema@.pruned_for(p_destination, p_kept) where destination = p_destination;
    return false;
  end if;

  update @schema@.stores set
    refill = gen_random_uuid(), reset_seq = 0, last_seq = null, last_error = null, resends = resends or reset_seq is null,
    kept_batch = least(p_kept, case when reset_seq is not null then kept_batch end),
    build = case when projection and p_kept < 0 then gen_random_uuid() else build end,
    catching_up = p_kept >= 0 and (reset_seq is null or kept_batch >= 0), unfilled = coalesce(gone, unfilled)
  where destination = p_destination;
  perform @schema@.record_audit('refill', p_destination, 1, jsonb_build_object('whole', p_kept < 0, 'id', refill))
  from @schema@.stores where destination = p_destination;
  return true;
end
$$;

-- An operator's rebuild. It leaves the projection to the first store that a relay readies for it.
create function @schema@.request_rebuild(p_destination text, p_allow_pruned boolean) returns void
language plpgsql as $$
begin
  if not @schema@.request_refill(p_destination, -1, p_allow_pruned) then
    raise exception using errcode = 'FB005', message = @schema@.pruned_for(p_destination, -1);
  end if;
  update @schema@.stores set store = null, former = '{}' where destination = p_destination;
end
$$;

-- Resets the next flags of a refill, if that is still wanted. It stops at a row that is locked.
-- Returns 'more', 'locked' or 'done'.
create function @schema@.reset_for_refill(p_destination text, p_refill uuid) returns text
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
declare
  s @schema@.stores;
  until_seq bigint;
  locked_seq bigint;
begin
  select * into s from @schema@.stores where destination = p_destination and refill = p_refill and reset_seq is not null;
  if not found then
    return 'done';
  elsif not pg_try_advisory_xact_lock(uuid_hash_extended(p_refill, 0)) then
    return 'locked';
  end if;

  perform set_config('outbox.actor', 'replay', true), set_config('outbox.operation', p_refill::text, true);
  -- Read after the refill was asked for, so it covers all that any relay had in flight.
  s.last_seq := coalesce(s.last_seq, (select max(event_seq) from @schema@.deliveries), 0);
  until_seq := least(s.last_seq, 2000 + (select min(event_seq) from @schema@.deliveries where event_seq > s.reset_seq));
  if s.is_stream then
    s.resends := @schema@.note_gap(p_destination, until_seq);
  end if;

  -- Owed ones too: their confirmations may be on their way, from batches that the store has lost.
  with wanted as materialized (
    select event_seq from @schema@.deliveries
    where event_seq > s.reset_seq and event_seq <= until_seq and destination = p_destination
      and skipped_at is null and cancelled_at is null and (not processed or s.resends and coalesce(batch, s.adopted_batch, 0) > s.kept_batch)
  ), locked as materialized (
    select d.* from wanted w, lateral (
      select ctid as address, event_seq, skipped_at from @schema@.deliveries
      where event_seq = w.event_seq and destination = p_destination
      for no key update skip locked) d
  ), stop as materialized (
    select min(event_seq) as seq from (select * from wanted except select event_seq from locked) rest
  ), reset as (
    -- Not past that row: the next step starts there, and would undo what relays have delivered meanwhile.
    update @schema@.deliveries set processed = false
    where ctid = any (array(select address from locked, stop where skipped_at is null and (event_seq < stop.seq) is not false))
  )
  select seq into locked_seq from stop;

  until_seq := coalesce(locked_seq - 1, until_seq);
  -- Last, so that batches are counted meanwhile.
  update @schema@.stores set reset_seq = nullif(until_seq, s.last_seq), last_seq = s.last_seq, last_error = null
  where destination = p_destination and refill = p_refill and reset_seq = s.reset_seq;
  return case when locked_seq is not null then 'locked' when until_seq = s.last_seq then 'done' else 'more' end;
end
$$;

-- What a projection asks before it applies a batch. A batch is stale if it was read before a reset,
-- which may have made earlier events of its keys owed again, or before the source lost its events.
create function @schema@.check_batch(
  p_destination text, p_seqs bigint[], p_ids uuid[], p_generations integer[],
  out build uuid, out batches bigint, out catching_up boolean, out stale boolean,
  out delivered_before bigint[], out inherited bigint[]
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
begin
  select s.build, s.batches, s.catching_up, s.destination is null or s.reset_seq is not null or r.reset, r.delivered, r.inherited
  into build, batches, catching_up, stale, delivered_before, inherited
  from (
    select bool_or((d.generation, e.id) is distinct from (b.generation, b.id)) as reset,
      coalesce(array_agg(b.seq) filter (where d.delivered_at is not null), '{}') as delivered,
      coalesce(array_agg(b.seq) filter (where d.inherited), '{}') as inherited
    from unnest(p_seqs, p_ids, p_generations) b (seq, id, generation)
      left join lateral (select * from @schema@.deliveries where event_seq = b.seq and destination = p_destination offset 0) d on true
      left join lateral (select id from @schema@.events where seq = b.seq offset 0) e on true
  ) r left join @schema@.stores s on s.destination = p_destination;
end
$$;
