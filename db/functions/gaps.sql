-- A gap is what a stream has lost and is not sent again unasked: its readers may have had those events
-- long ago. It is reported until an operator re-drives it, or does without.

-- Judges the lost deliveries in the next chunk of a stream's refill. Returns whether they go again.
-- The oldest come first, so a loss that reaches far back is reported whole, and none of it is sent.
create function @schema@.note_gap(p_destination text, p_until_seq bigint) returns boolean
language plpgsql as $$
declare
  s constant @schema@.stores := (select k from @schema@.stores k where destination = p_destination);
  lost record;
begin
  select min(event_seq) as first_seq, max(event_seq) as last_seq, min(delivered_at) as since, max(delivered_at) as until
  into lost from @schema@.deliveries d
  where event_seq > s.reset_seq and event_seq <= p_until_seq and destination = p_destination
    and processed and @schema@.was_sent(d) and not erased and coalesce(batch, s.adopted_batch, 0) > s.kept_batch;
  -- Twice the longest time between two snapshots of a stock Redis.
  if lost.since is null or s.resends and lost.since > now() - interval '2 hours'
    and not (select side_effect from @schema@.destinations where name = p_destination)
  then
    return s.resends;
  end if;

  update @schema@.stores set resends = false,
    gap_seqs = int8range(least(lost.first_seq, lower(gap_seqs)), greatest(lost.last_seq + 1, upper(gap_seqs))),
    gap_times = tstzrange(
      least(date_trunc('milliseconds', lost.since), lower(gap_times)),
      greatest(date_trunc('milliseconds', lost.until) + interval '1 ms', upper(gap_times)))
  where destination = p_destination;
  return false;
end
$$;

-- Moves a gap's start past what has been re-driven, a bounded way at a time, and closes it at its end.
create function @schema@.narrow_gap(p_destination text, p_allow_pruned boolean) returns void
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
declare
  s @schema@.stores;
  next_seq bigint;
begin
  select * into s from @schema@.stores where destination = p_destination and gap_seqs is not null and reset_seq is null;
  if not found then
    return;
  end if;
  next_seq := least(upper(s.gap_seqs), 100000 + (select min(event_seq) from @schema@.deliveries where event_seq >= lower(s.gap_seqs)));
  next_seq := coalesce((
    select min(event_seq) from @schema@.deliveries d
    where event_seq >= lower(s.gap_seqs) and event_seq < next_seq and destination = p_destination
      and processed and @schema@.was_sent(d) and not erased and delivered_at <@ s.gap_times), next_seq);

  update @schema@.stores set
    gap_seqs = nullif(int8range(next_seq, upper(gap_seqs)), 'empty'),
    gap_times = case when next_seq < upper(gap_seqs) then gap_times end,
    -- Pruning takes deliveries out of a gap too, and does not fill it.
    unfilled = coalesce((
      select events from @schema@.pruned_deliveries
      where destination = p_destination and last_delivered_at >= lower(gap_times) and not p_allow_pruned
        and next_seq = upper(gap_seqs)), unfilled)
  where destination = p_destination and (gap_seqs, gap_times) = (s.gap_seqs, s.gap_times) and next_seq > lower(gap_seqs);
end
$$;

-- What to tell an operator of a stream that has a gap. Null for any other.
create function @schema@.gap_of(p_destination text) returns text
language plpgsql stable as $$
begin
  return (
    select format(
      'The stream has lost events that it had confirmed, and its readers may have missed them. To send them again, run "ferrybox redrive --destination %s --delivered-since %s --delivered-until %s%s". To accept the loss, run "ferrybox restored".',
      d.name, @schema@.iso(lower(s.gap_times)), @schema@.iso(upper(s.gap_times)), case when d.side_effect then ' --force' end)
    from @schema@.stores s join @schema@.destinations d on d.name = s.destination
    where s.destination = p_destination and s.gap_times is not null);
end
$$;
