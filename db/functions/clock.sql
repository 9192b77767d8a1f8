-- The server's clock can step back, as at a failover. What waits for a length of time must not wait longer
-- for that. A lease knows when it was renewed, and needs none of this. Back-offs and rate limits are moved.

-- Notes the latest time that a relay has seen, and returns whether that is in the future.
create function @schema@.note_time() returns boolean
language plpgsql as $$
begin
  update @schema@.clock set seen_at = clock_timestamp()
  where only_row in (select only_row from @schema@.clock where seen_at < clock_timestamp() for update skip locked);
  return exists (select from @schema@.clock where seen_at > clock_timestamp());
end
$$;

-- Moves the waits back as far as the clock went, and returns that in seconds. A deliver_at is a time, and stays.
create function @schema@.follow_clock() returns float8
language plpgsql set jit = off as $$
declare
  moment timestamptz;
  step interval;
begin
  perform from @schema@.clock for update;
  moment := clock_timestamp();
  -- In seconds, as a day is not always 24 hours.
  select date_part('epoch', seen_at - moment) * interval '1 s' into step from @schema@.clock where seen_at > moment;
  if not found then
    return 0;
  end if;

  update @schema@.deliveries
  set retry_at = retry_at - step, due_at = case when due_at > moment then due_at - step else due_at end
  where ctid = any (array(
    select ctid from @schema@.deliveries d
    where not processed and retry_at > moment and (last_error is not null or key_id is not null)
      -- A back-off that began in the seconds since the step is right as it is.
      and (
        select max(last_at) from @schema@.errors e where (e.destination, e.event_seq) = (d.destination, d.event_seq)
      ) between moment - interval '10 s' and clock_timestamp() is not true
    for no key update skip locked));
  update @schema@.rate_limits set next_at = next_at - step where next_at > moment;
  update @schema@.endpoints set retry_at = retry_at - step
  where id in (select id from @schema@.endpoints where retry_at > moment for no key update skip locked);
  delete from @schema@.activity where period > moment;
  update @schema@.clock set seen_at = moment;
  perform @schema@.ring();
  return date_part('epoch', step);
end
$$;
