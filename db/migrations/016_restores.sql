-- A source that was restored from a backup would hand out seqs and versions that stores have seen.
-- How far those went is lost with the rest, so both jump to the microseconds since 2026: that is past
-- any count, and past the jump of an earlier restore from the same backup. Returns the new lift.
create function @schema@.restored() returns bigint
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '2s' as $$
declare
  seqs constant regclass := pg_get_serial_sequence('@schema@.events', 'seq');
  new_lift bigint;
begin
  -- No writer is under way from here on, so no key's row is behind.
  lock table @schema@.keys, @schema@.events in exclusive mode;
  update @schema@.identity
  set lift = greatest(lift + 1000000, nextval(seqs), extract(epoch from clock_timestamp() - '2026-01-01 00:00Z') * 1000000)
  returning lift into new_lift;
  perform setval(seqs, new_lift), @schema@.record_audit('restore', null, 1, jsonb_build_object('lift', new_lift::text));
  return new_lift;
end
$$;
