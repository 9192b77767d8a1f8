-- An event with a cancel key is either begun or cancelled, for all destinations alike. The lock on its
-- row in schedules decides which. A relay never waits for that lock, and leaves the event for later.

create function @schema@.add_cancellable(
  p_type text, p_key text, p_payload jsonb, p_schema_version integer, p_id uuid, p_expected_version bigint, p_metadata jsonb,
  p_occurred_at timestamptz, p_tombstone boolean, p_origin text, p_deliver_at timestamptz, p_cancel_key text
) returns uuid
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
  is_repeat boolean := false;
begin
  if p_deliver_at is null then
    perform @schema@.refuse_event('cancel_key needs deliver_at', 'Pass the time until which the event can be cancelled');
  elsif octet_length(p_cancel_key) not between 1 and 1024 then
    perform @schema@.refuse_event('cancel_key must be 1 to 1024 bytes long', 'Pass a name such as ''reminder/42''');
  elsif p_id is not null then
    is_repeat := exists (select from @schema@.events where id = p_id);
  end if;
  p_id := @schema@.add_event(
    p_type, p_key, p_payload, p_schema_version, p_id, p_expected_version, p_metadata, p_occurred_at, p_tombstone, p_origin, p_deliver_at);
  if not is_repeat then
    update @schema@.schedules set cancel_key = p_cancel_key
    where event_seq = (select seq from @schema@.events where id = p_id) and cancel_key is null;
  end if;
  return p_id;
end
$$;

-- It passes over a row that an operator has locked. begin_scheduled() comes back to that when it is due.
create function @schema@.cancel_deliveries(p_seqs bigint[]) returns void
language plpgsql set enable_seqscan = off set jit = off as $$
begin
  update @schema@.deliveries d set
    processed = true, skipped_at = null, failed_at = null, retry_at = null, last_error = null, outage = false,
    cancelled_at = (select s.cancelled_at from @schema@.schedules s where s.event_seq = d.event_seq)
  where d.ctid = any (array(
    select ctid from @schema@.deliveries where event_seq = any (p_seqs) and cancelled_at is null for no key update skip locked));
end
$$;

-- Returns how many events it caught before any destination was called with them.
create function @schema@.cancel(cancel_key text) returns integer
language plpgsql strict security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
  -- In one order, so that two calls cannot deadlock.
  seqs constant bigint[] := array(
    select s.event_seq from @schema@.schedules s
    where s.cancel_key = cancel.cancel_key and not s.begun and s.cancelled_at is null
    order by s.event_seq + 0 for no key update);
begin
  update @schema@.schedules set cancelled_at = clock_timestamp() where event_seq = any (seqs);
  perform @schema@.cancel_deliveries(seqs);
  return cardinality(seqs);
end
$$;

-- Whether a relay has to begin this event before it sends it.
create function @schema@.is_cancellable(p_seq bigint) returns boolean
language plpgsql stable as $$
begin
  return exists (select from @schema@.schedules where event_seq = p_seq and cancel_key is not null and not begun);
end
$$;

create function @schema@.is_cancelled(p_seq bigint) returns boolean
language sql stable
return exists (select from @schema@.schedules where event_seq = p_seq and cancelled_at is not null);

-- Returns those of these events that can no longer be cancelled, and so may be sent.
create function @schema@.begin_scheduled(p_term bigint, p_seqs bigint[]) returns bigint[]
language plpgsql set enable_seqscan = off set jit = off set lock_timeout = '4s' as $$
begin
  if not @schema@.is_term(p_term) then
    return '{}';
  end if;
  -- If a crash took this back, a later cancel would be told that it had won.
  perform set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off';
  update @schema@.schedules set begun = true where event_seq = any (array(
    select event_seq from @schema@.schedules where event_seq = any (p_seqs) and not begun and cancelled_at is null
    for no key update skip locked));
  perform @schema@.cancel_deliveries(array(
    select event_seq from @schema@.schedules where event_seq = any (p_seqs) and cancelled_at is not null));
  return array(select event_seq from @schema@.schedules where event_seq = any (p_seqs) and begun);
end
$$;
