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
  owned constant smallint[] := @schema@.lock_lanes(p_lease);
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
