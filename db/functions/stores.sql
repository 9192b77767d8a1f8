-- Judges the mark that a log, mirror, projection or stream keeps beside its data. The source's row of the
-- store is always read before the mark, so a store that counts fewer batches has lost some.

-- Notes that a store holds events which the source lacks, unless an operator has since spoken for them.
create function @schema@.note_divergence(p_destination text, p_kind text, p_epoch bigint) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into @schema@.stores (destination) values (p_destination) on conflict do nothing;
  update @schema@.stores set losses = losses + 1 where destination = p_destination;
  update @schema@.stores set diverged = p_kind
  where destination = p_destination and diverged is distinct from p_kind and (
    p_kind = 'rival' or greatest(p_epoch, term) >= (select acknowledged_epoch from @schema@.identity));
  if found then
    perform @schema@.record_audit('diverge', p_destination, 1, jsonb_build_object('kind', p_kind));
  end if;
end
$$;

-- Judges a mark that was claimed in another term, and names the last events that the store took.
-- Afterwards the source is in an epoch above any that has written what it lacks.
create function @schema@.judge_history(
  p_destination text, p_term bigint, p_epoch bigint, p_losses integer, p_seqs bigint[], p_ids uuid[], p_erased bigint, p_behind boolean
) returns void
language plpgsql as $$
declare
  known constant @schema@.stores := (select s from @schema@.stores s where destination = p_destination);
  foreign_term constant boolean := not exists (select from @schema@.terms where id = p_term);
  kind text;
begin
  kind := case
    -- The server has run without a break since it last claimed the store, so it cannot have lost that term.
    when foreign_term and not p_behind and known.term >= (select since from @schema@.running) then 'rival'
    -- A second failover can lose the note of the first.
    when p_losses > known.losses then 'lost'
    when exists (
      select from unnest(p_seqs, p_ids) w (seq, id) left join lateral (select id from @schema@.events where seq = w.seq offset 0) e on true
      where coalesce(e.id <> w.id, w.seq > (select coalesce(max(last_seq), 0) from @schema@.pruned))) then 'lost'
    when exists (select from @schema@.events where seq = p_erased and origin is distinct from 'erasure') then 'lost'
  end;
  if kind is not null then
    perform @schema@.note_divergence(p_destination, kind, p_epoch);
  end if;
  update @schema@.stores set losses = p_losses where destination = p_destination and losses < p_losses;
  if (foreign_term or kind is not null) and p_epoch >= (select epoch from @schema@.current_term()) then
    perform @schema@.begin_term(coalesce(kind, 'lost'), p_epoch);
  end if;
end
$$;

-- Makes p_store the destination's store, and has it refilled if it lacks something. The verdict is
-- 'taken', or else 'again' if the source has changed since p_known was read, 'moved' while a running
-- relay has the destination in a newer store, or 'refused' with the reason in stores.last_error.
create function @schema@.take_store(
  p_destination text, p_relay uuid, p_term bigint, p_known json, p_mark json, p_empty boolean, p_allow_pruned boolean,
  p_is_stream boolean
) returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' as $$
declare
  found_store constant uuid := p_mark ->> 'store';
  found_batches constant bigint := p_mark ->> 'batches';
  behind constant boolean := found_batches < (p_known ->> 'batches')::bigint;
  deleted constant boolean := p_is_stream and (p_mark ->> 'damaged')::boolean;
  s @schema@.stores;
  kept bigint;
begin
  perform @schema@.lock_terms();
  if not @schema@.is_term(p_term) or @schema@.is_stopped(p_destination) then
    return 'again';
  end if;
  insert into @schema@.stores (destination) values (p_destination) on conflict do nothing;
  select * into s from @schema@.stores where destination = p_destination;
  if (s.store, s.term) is distinct from ((p_known ->> 'store')::uuid, (p_known ->> 'term')::bigint) then
    return 'again';
  end if;
  -- During a rolling deploy, a relay with the old address must not take the destination back.
  if found_store = any (s.former) and s.moved_by <> p_relay and exists (
    select from @schema@.relays where id = s.moved_by and seen_at > now() - interval '15 s')
  then
    return 'moved';
  end if;

  update @schema@.stores set is_stream = p_is_stream, resends = resends or not p_is_stream
  where destination = p_destination and is_stream <> p_is_stream;
  -- A destination that was removed and added again has had the losses that its mark counts.
  if s.store is null and exists (select from @schema@.audit where action = 'remove' and destination = p_destination) then
    update @schema@.stores set losses = greatest(losses, (p_mark ->> 'losses')::integer) where destination = p_destination;
  end if;
  if (p_mark ->> 'term')::bigint <> p_term then
    perform @schema@.judge_history(p_destination, (p_mark ->> 'term')::bigint, (p_mark ->> 'epoch')::bigint, (p_mark ->> 'losses')::integer,
      array(select json_array_elements_text(p_mark -> 'seqs')::bigint), array(select json_array_elements_text(p_mark -> 'ids')::uuid),
      (p_mark ->> 'erased')::bigint, behind);
  end if;

  kept := case
    when s.store is null then case when p_empty and s.adopted_batch is not null and s.reset_seq is null then -1 end
    when found_store = s.store then case when behind then found_batches end
    -- Batches are numbered across a destination's stores, so a former one lacks only the later ones.
    when found_store = any (s.former) and not @schema@.is_projection(p_destination) then found_batches
    -- What an earlier stream had was sent again, or reported, when that one was lost.
    when p_is_stream then s.floor_batch
    else -1
  end;
  -- The source has lost a refill, which may not have ended.
  if s.store is not null and (p_mark ->> 'term')::bigint <> p_term and (p_mark ->> 'refill')::uuid <> s.refill and not exists (
    select from @schema@.audit where action = 'refill' and detail ->> 'id' = p_mark ->> 'refill')
  then
    kept := least(kept, (p_mark ->> 'kept')::bigint);
  end if;
  if kept is not null and not @schema@.request_refill(p_destination, kept, p_allow_pruned) then
    return 'refused';
  end if;

  if found_store is distinct from s.store then
    update @schema@.stores
    set store = found_store, moved_by = p_relay, former = (array_remove(array_remove(store || former, null), found_store))[:20],
      -- A stream that is gone while its mark is there may have been deleted on purpose.
      resends = resends and not deleted,
      floor_batch = case when store is null or deleted or found_store = any (former) then floor_batch else batches end
    where destination = p_destination;
  end if;
  update @schema@.stores
  set last_error = case when reset_seq is not null then last_error end, unmarked = null,
    unfilled = case when not p_allow_pruned then unfilled end
  where destination = p_destination;
  return 'taken';
end
$$;

-- Notes the numbers that a store gave its batches, before any of their flags is set. False if they do not
-- count: the term or the store has changed, or a number was given twice, by a store that has gone back.
create function @schema@.count_batches(p_destination text, p_term bigint, p_store uuid, p_batches bigint[], p_allow_pruned boolean)
returns boolean
-- One statement counts for several stores. It gives up before a deadlock would make an operator the victim.
language plpgsql set lock_timeout = '500ms' as $$
declare
  numbers int8multirange;
  repeats boolean;
begin
  if not @schema@.is_term(p_term) then
    return false;
  end if;
  select range_agg(int8range(n, n + 1)), count(distinct n) < count(*) into numbers, repeats from unnest(p_batches) n;
  -- The commit that sets a flag flushes this one too.
  perform set_config('synchronous_commit', 'off', true);
  -- Calls that failed leave gaps. Old ones are closed, so that the set stays small.
  update @schema@.stores
  set batches = greatest(batches, upper(numbers) - 1), counted = counted + numbers + int8multirange(int8range(null, lower(numbers) - 10000))
  where destination = p_destination and store = p_store and not repeats and not counted && numbers;
  if found then
    return true;
  end if;
  perform @schema@.request_refill(p_destination, lower(numbers) - 1, p_allow_pruned)
  from @schema@.stores where destination = p_destination and store = p_store;
  return false;
end
$$;
