-- While a backfill inserts a destination's history, the keys that it has nothing more for go on.

-- Whether a backfill may yet insert a delivery that comes before this event of a key. It looks back
-- a thousand events, and says yes if the backfill has not reached the oldest of them.
create function @schema@.awaits_history(p_destination text, p_key text, p_version bigint) returns boolean
language plpgsql stable as $$
begin
  return exists (
    select from (
      select done_seq, last_seq, @schema@.like_patterns(types) as patterns, @schema@.like_patterns(except_types) as except_patterns
      from @schema@.backfills where destination = p_destination offset 0
    ) b, lateral (
      select seq, type, row_number() over (order by key_version desc rows unbounded preceding) as back
      from @schema@.events where key = p_key and key_version < p_version
      order by key_version desc limit 1000) e
    where e.seq > b.done_seq and (
      e.back = 1000 or e.seq <= b.last_seq and e.type like any (b.patterns) and not e.type like any (b.except_patterns)));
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
  where not d.processed and d.failed_at is null and d.lane = any (owned) and d.ctid = any (array(
    select locked.ctid from unnest(p_seqs) seq, lateral (
      select ctid from @schema@.deliveries
      where event_seq = seq and destination = p_destination
      for no key update skip locked) locked));
  get diagnostics marked = row_count;
  return marked;
end
$$;
