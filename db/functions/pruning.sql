-- An index keeps a removed row until vacuum, which an old snapshot can put off for hours. So that each chunk
-- of a long history need not pass over those of the chunks before it, the caller can say what it has removed.
-- p_gone then has a key's id for each such key, with "seqs" and "versions" as multiranges.
create function @schema@.not_gone(p_gone jsonb, p_key_id bigint, p_measure text, p_before bigint) returns int8multirange
language sql stable
return multirange(int8range(0, p_before)) - coalesce((p_gone -> p_key_id::text ->> p_measure)::int8multirange, '{}');

-- Of these events, the ones that nothing is owed or may yet be owed. With p_compact, only those that
-- have a newer event of their key and type.
create function @schema@.prunable(p_seqs bigint[], p_compact boolean, p_gone jsonb default null) returns bigint[]
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  -- What a backfill or a refill has yet to reach.
  wanted_after constant bigint := least(
    (select min(done_seq) from @schema@.backfills), (select min(reset_seq) from @schema@.stores));
  names constant text[] := array(select name from @schema@.destinations);
begin
  return array(
    select free.seq
    from (
      select e.key, array_agg(e.seq) as seqs, max(e.seq) as newest
      from unnest(p_seqs) s (seq), lateral (select seq, key, key_version, type from @schema@.events where seq = s.seq offset 0) e
      where e.seq <= coalesce(wanted_after, e.seq)
        -- A row that is still holding is the only sign that others wait to be freed.
        and not exists (select from @schema@.deliveries d where d.event_seq = e.seq and (not d.processed or d.holding) offset 0)
        and (not p_compact or exists (
          select from @schema@.events newer
          where newer.key = e.key and newer.key_version > e.key_version and newer.type = e.type
          order by newer.key_version offset 0))
      group by e.key
    ) of_key, lateral (
      select min(first.event_seq) as seq
      from (select id from @schema@.keys where key = of_key.key offset 0) k,
        unnest(@schema@.not_gone(p_gone, k.id, 'seqs', of_key.newest)) span, unnest(names) n (name), lateral (
          select d.event_seq from @schema@.deliveries d
          where d.destination = n.name and d.key_id between k.id and k.id
            and d.event_seq >= lower(span) and d.event_seq < upper(span) and not d.processed
          order by d.key_id, d.event_seq limit 1) first
    ) owed, unnest(of_key.seqs) free (seq)
    -- What follows an owed event stays too, or a mirror that is refilled would end at the older one.
    where free.seq <= coalesce(owed.seq, free.seq));
end
$$;

create function @schema@.is_mirrored(p_seq bigint) returns boolean
language sql stable
return exists (
  select from @schema@.deliveries d join @schema@.destinations t on t.name = d.destination
  where d.event_seq = p_seq and t.keeps = 'mirror');

-- Leaves out a mirror's event if an older one of its key stays, as a reset would end at that one.
create function @schema@.oldest_first(p_seqs bigint[], p_gone jsonb) returns bigint[]
language sql stable
return array(
  with chosen as materialized (
    select e.*, @schema@.is_mirrored(e.seq) as mirrored
    from unnest(p_seqs) s (seq), lateral (select seq, key, key_version from @schema@.events where seq = s.seq offset 0) e
  )
  select seq from chosen where not mirrored
  union all
  select taken.seq
  from (select key, array_agg(seq) as seqs, max(key_version) as newest from chosen where mirrored group by key) of_key, lateral (
    select min(older.seq) as seq
    from (select id from @schema@.keys where key = of_key.key offset 0) k,
      unnest(@schema@.not_gone(p_gone, k.id, 'versions', of_key.newest)) span, lateral (
        select e.seq from @schema@.events e
        where e.key = of_key.key and e.key_version >= lower(span) and e.key_version < upper(span)
          and e.seq not in (select seq from chosen) and @schema@.is_mirrored(e.seq)
        order by e.key_version limit 1) older
  ) staying, unnest(of_key.seqs) taken (seq)
  where taken.seq <= coalesce(staying.seq, taken.seq));

-- Removes those that are prunable, and returns how many. It passes over an event if one of its
-- deliveries is locked, so it deadlocks with nothing.
create function @schema@.prune(p_seqs bigint[], p_compact boolean default false, p_gone jsonb default null) returns integer
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  seqs bigint[];
begin
  perform @schema@.lock_history();
  -- A destination that is being renamed has its deliveries under two names.
  if exists (select from @schema@.destinations where leaving) then
    return 0;
  end if;
  -- Apart, as the planner would also call it to learn how many rows unnest() gives.
  seqs := @schema@.prunable(p_seqs, p_compact, p_gone);
  seqs := array(
    select distinct s.seq from unnest(seqs) s (seq)
    where (select count(*) from @schema@.deliveries where event_seq = s.seq) = (
      select count(*) filter (where locked.processed and not locked.holding) from (
        select processed, holding from @schema@.deliveries where event_seq = s.seq for update skip locked) locked));
  if not p_compact and exists (select from @schema@.destinations where keeps = 'mirror') then
    seqs := @schema@.oldest_first(seqs, p_gone);
  end if;
  if seqs = '{}' then
    return 0;
  end if;

  perform @schema@.allow_changes(
    @schema@.record_audit(case when p_compact then 'compact' else 'prune' end, null, cardinality(seqs), p_seqs => seqs));
  with gone as (delete from @schema@.deliveries where event_seq = any (seqs) returning *)
  insert into @schema@.pruned_deliveries as p
  select destination, count(*), coalesce(max(delivered_at), now()),
    coalesce(greatest(max(batch), (select adopted_batch from @schema@.stores s where s.destination = gone.destination)), 0)
  from (select @schema@.owner_of(destination) as destination, delivered_at, batch, left_out from gone) gone
  -- A mirror was sent a tombstone for an event that was left out.
  where case when left_out is null then delivered_at is not null
    else exists (select from @schema@.destinations where name = destination and keeps = 'mirror') end
  group by destination
  on conflict (destination) do update set
    events = p.events + excluded.events, last_delivered_at = greatest(p.last_delivered_at, excluded.last_delivered_at),
    last_batch = greatest(p.last_batch, excluded.last_batch);

  with gone as (delete from @schema@.events where seq = any (seqs) returning seq, type, occurred_at)
  insert into @schema@.pruned as p
  select type, p_compact, count(*), min(seq), max(seq), max(occurred_at) from gone group by type
  on conflict (type, compacted) do update set
    events = p.events + excluded.events,
    first_seq = least(p.first_seq, excluded.first_seq), last_seq = greatest(p.last_seq, excluded.last_seq),
    last_occurred_at = greatest(p.last_occurred_at, excluded.last_occurred_at);

  delete from @schema@.schedules where event_seq = any (seqs);
  perform @schema@.forget_errors(seqs);
  delete from @schema@.offers where event_seq = any (seqs);
  perform @schema@.allow_changes(null);
  return cardinality(seqs);
end
$$;

-- An error, or an endpoint's answer, can quote its event. A row that is locked is being trimmed from the history anyway.
create function @schema@.forget_errors(p_seqs bigint[]) returns void
language sql set enable_seqscan = on set enable_hashjoin = on as $$
  delete from @schema@.errors where ctid = any (array(
    select ctid from @schema@.errors where event_seq in (select unnest(p_seqs)) for update skip locked));
  delete from @schema@.endpoint_attempts where event_seq = any (p_seqs)
$$;

-- Turns every event of a key into an empty tombstone, and returns how many there are. Stores are
-- sent them again, which overwrites their copies. No other destination is ever sent them.
-- p_in_stores has it audited although the outbox has lost the key. The key's writers wait for it,
-- so it gives up on a lock before a deadlock would make one of them the victim.
create function @schema@.erase(p_key text, p_in_stores boolean default false) returns integer
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set jit = off set lock_timeout = '400ms' as $$
declare
  seqs bigint[];
begin
  -- Waits for its writers.
  perform from @schema@.keys where key = p_key for update;
  if not found and not p_in_stores then
    return 0;
  end if;
  perform @schema@.lock_history();
  if exists (select from @schema@.destinations where successor is not null) then
    raise exception using errcode = 'FB006', message = 'A destination is being renamed. Finish the rename, and then erase again.';
  end if;
  seqs := array(select seq from @schema@.events where key = p_key);

  perform @schema@.allow_changes(@schema@.record_audit('erase', null, cardinality(seqs), jsonb_build_object('key', p_key)));
  update @schema@.events set payload = 'null', metadata = '{}', tombstone = true, origin = 'erasure' where key = p_key;
  perform @schema@.allow_changes(null);

  update @schema@.deliveries d set
    erased = not t.is_store, processed = not t.is_store, bytes = 6, last_error = null, earlier_error = null
  from (select name, keeps is not null and not side_effect as is_store from @schema@.destinations) t
  where d.event_seq = any (seqs) and @schema@.owner_of(d.destination) = t.name;
  perform @schema@.forget_errors(seqs);
  -- One that a consumer holds keeps its key from the others.
  update @schema@.offers set message = null where event_seq = any (seqs);
  delete from @schema@.offers where event_seq = any (seqs) and (answer is null and held_until > clock_timestamp()) is not true;
  -- These filters, and a store's error, may quote the content.
  delete from @schema@.operations where id in (
    select id from @schema@.operations
    where ended_at is not null and (state = 'failed' or request::text ~ '"(payload|metadata|search|cause)":') for update skip locked);
  return cardinality(seqs);
end
$$;
