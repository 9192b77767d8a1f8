-- While a backfill inserts a destination's history, the keys that it has nothing more for go on.

-- Whether a backfill may yet insert a delivery of a key after p_after_seq and before p_version. It
-- looks back 250 events at most, and says yes if that does not settle it.
create function @schema@.awaits_history(p_destination text, p_key text, p_version bigint, p_after_seq bigint)
returns boolean
language plpgsql stable as $$
declare
  backfill @schema@.backfills;
  earlier record;
  looked integer;
begin
  for backfill in select * from @schema@.backfills where destination = p_destination loop
    looked := 0;
    for earlier in
      select seq, type from @schema@.events where key = p_key and key_version < p_version order by key_version desc
    loop
      exit when earlier.seq <= greatest(backfill.done_seq, p_after_seq);
      looked := looked + 1;
      if looked = 250 then
        return true;
      end if;
      continue when earlier.seq > backfill.last_seq;
      if earlier.type like any (@schema@.like_patterns(backfill.types))
        and not earlier.type like any (@schema@.like_patterns(backfill.except_types)) then
        return true;
      end if;
    end loop;
  end loop;
  return false;
end
$$;

-- Puts deliveries that await history off, the longer the older they are. Returns how many.
create function @schema@.put_off(p_lease uuid, p_destination text, p_seqs bigint[]) returns integer
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  owned constant smallint[] := @schema@.lock_lanes(p_lease, p_destination);
  marked integer;
begin
  update @schema@.deliveries d set outage = false, retry_at = clock_timestamp() + (
    select least('4 s', greatest('200 ms', now() - e.recorded_at)) from @schema@.events e where e.seq = d.event_seq)
  where d.ctid = any (array(
    select locked.ctid from unnest(p_seqs) seq, lateral (
      select ctid, * from @schema@.deliveries
      where event_seq = seq and destination = p_destination
      offset 0 for no key update skip locked) locked
    where not locked.processed and locked.failed_at is null and locked.lane = any (owned)));
  get diagnostics marked = row_count;
  return marked;
end
$$;

-- Which destinations take an event. Appends, imports, loads, backfills and sends all go by these two.
create function @schema@.takes_origin(destination @schema@.destinations, origin text) returns boolean
language sql immutable
return case origin
  when 'import' then (destination).imports
  when 'load' then (destination).imports and not (destination).side_effect
  when 'erasure' then (destination).keeps is not null and not (destination).side_effect
  else true end;

create function @schema@.takes(destination @schema@.destinations, type text, origin text) returns boolean
language sql immutable
return type like any ((destination).patterns) and @schema@.takes_origin(destination, origin);

-- Makes these events owed to a destination, as history, where it takes them and has no delivery. Returns how many.
create function @schema@.send(p_destination text, p_seqs bigint[]) returns integer
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  added bigint[];
begin
  -- So that none of them is pruned or erased meanwhile.
  perform @schema@.lock_history();
  if exists (select from @schema@.destinations where leaving and p_destination in (name, successor)) then
    raise exception using errcode = 'FB006', message = format('"%s" is being renamed or removed. Finish that first.', p_destination);
  end if;

  if exists (select from @schema@.destinations where name = p_destination and tenant is not null) then
    raise exception using errcode = 'FB004', message = format('"%s" has endpoints, and an endpoint gets only the events that were appended after it was created.', p_destination);
  end if;

  with inserted as (
    insert into @schema@.deliveries (destination, event_seq, key_id, lane, history, bytes, retry_at, due_at)
    select d.name, e.seq, k.id, @schema@.lane_of(k.id, e.seq), true,
      octet_length(e.payload::text) + octet_length(e.metadata::text), s.deliver_at, greatest(s.deliver_at, now())
    from @schema@.destinations d, @schema@.events e
      left join lateral (select id from @schema@.keys where key = e.key offset 0) k on true
      left join lateral (select deliver_at, cancelled_at from @schema@.schedules where event_seq = e.seq offset 0) s on true
    where d.name = p_destination and e.seq = any (p_seqs) and @schema@.takes(d, e.type, e.origin) and s.cancelled_at is null
    on conflict do nothing returning event_seq
  )
  select array(select event_seq from inserted) into added;
  if added <> '{}' then
    perform @schema@.record_audit('send', p_destination, cardinality(added), p_seqs => added);
  end if;
  return cardinality(added);
end
$$;
