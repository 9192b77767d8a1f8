-- What relays report of themselves. The poll reads it only while an operation runs.

-- A relay reports at least every five seconds. A report from the future was made before the clock stepped back.
create function @schema@.is_recent(p_seen_at timestamptz) returns boolean
language sql stable
return p_seen_at between now() - interval '15 s' and clock_timestamp() + interval '15 s';

create function @schema@.relays_serving(p_destination text) returns integer
language sql stable
return (select count(*) from @schema@.relays where p_destination = any (destinations) and @schema@.is_recent(seen_at));

-- Takes what a relay has delivered since its last report, for each destination that it serves.
-- Returns whether the clock has stepped back, which calls for follow_clock().
create function @schema@.report_relay(
  p_relay uuid, p_name text, p_destinations text[], p_delivered bigint[], p_oldest timestamptz[]
) returns boolean
language plpgsql as $$
begin
  insert into @schema@.relays (id, name, destinations) values (p_relay, p_name, p_destinations)
  on conflict (id) do update set seen_at = now();

  insert into @schema@.activity as a
  select d.name, date_bin('5 s', now(), 'epoch'), r.delivered, now(), r.oldest
  from unnest(p_destinations, p_delivered, p_oldest) r (name, delivered, oldest) join @schema@.destinations d on d.name = r.name
  where r.delivered > 0 order by d.name
  on conflict (destination, period) do update set
    delivered = a.delivered + excluded.delivered, last_delivered_at = excluded.last_delivered_at,
    oldest_at = least(a.oldest_at, excluded.oldest_at);

  delete from @schema@.activity where ctid = any (array(
    select ctid from @schema@.activity, unnest(p_destinations, p_delivered) r (name, count)
    where destination = r.name and r.count > 0 and period < now() - interval '15 min' for update of activity skip locked));
  delete from @schema@.relays where id in (
    select id from @schema@.relays where seen_at not between now() - interval '1 min' and clock_timestamp() + interval '15 s'
    for update skip locked);
  return @schema@.note_time();
end
$$;
