-- A compacted topic keeps whichever message of a key came last. So before old events are sent again,
-- the newest one of each of their keys is reset, and follows them. False if a row was locked: to wait
-- for it could deadlock with an operator's update.
create function @schema@.reset_newest(p_destination text, p_seqs bigint[]) returns boolean
language plpgsql as $$
declare
  wanted constant bigint[] := array(
    select newest.event_seq
    from (select distinct key from @schema@.events where seq = any (p_seqs)) sent,
      lateral (
        select d.event_seq, d.processed
        from @schema@.events e
        join @schema@.deliveries d on d.destination = p_destination and d.event_seq = e.seq
        where e.key = sent.key and @schema@.was_sent(d) and d.failed_at is null
        order by e.key_version desc limit 1
      ) newest
    where newest.processed);
  locked bigint[];
begin
  if cardinality(wanted) = 0 then
    return true;
  end if;
  locked := array(
    select event_seq from @schema@.deliveries
    where destination = p_destination and event_seq = any (wanted) for no key update skip locked);
  update @schema@.deliveries set processed = false
  where destination = p_destination and event_seq = any (locked) and processed;
  return cardinality(locked) = cardinality(wanted);
end
$$;
