-- What relays and verifications report of themselves. Delivery reads none of it.

-- The newest 1,000 of each destination. An error that a delivery repeats is counted in its row.
create table @schema@.errors (
  destination text collate "C" not null references @schema@.destinations on delete cascade,
  event_seq bigint not null,
  error text collate "C" not null,
  failed boolean not null,
  times bigint not null default 1,
  first_at timestamptz not null default now(),
  last_at timestamptz not null default clock_timestamp(),
  primary key (destination, event_seq, error)
);
create index errors_by_time on @schema@.errors (destination, last_at);

create table @schema@.relays (
  id uuid primary key,
  name text not null,
  destinations text[] not null,
  started_at timestamptz not null default now(),
  seen_at timestamptz not null default now()
);

-- A relay reports at least every five seconds.
create function @schema@.relays_serving(p_destination text) returns integer
language sql stable
return (select count(*) from @schema@.relays where p_destination = any (destinations) and seen_at > now() - interval '15 s');

-- Deliveries by five seconds, for the last quarter of an hour in which there were any.
create table @schema@.activity (
  destination text collate "C" not null references @schema@.destinations on delete cascade,
  period timestamptz not null,
  delivered bigint not null,
  last_delivered_at timestamptz not null,
  -- When the live event that had waited longest was recorded, which tells what the lag was before.
  oldest_at timestamptz,
  primary key (destination, period)
);

-- Takes what a relay has delivered since its last report, for each destination that it serves.
create function @schema@.report_in(
  p_relay uuid, p_name text, p_destinations text[], p_delivered bigint[], p_oldest timestamptz[]
) returns void
language plpgsql set lock_timeout = '4s' as $$
begin
  perform set_config('synchronous_commit', 'off', true);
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
    select id from @schema@.relays where seen_at < now() - interval '1 min' for update skip locked);
end
$$;

-- The last verification of each destination.
create table @schema@.verifications (
  destination text collate "C" primary key references @schema@.destinations on delete cascade,
  verified_at timestamptz not null default now(),
  checked bigint not null,
  missing bigint not null,
  altered bigint not null,
  unexpected bigint not null,
  unverified bigint not null
);

-- The last run of each schedule: 'retention', or 'verify:' and a destination.
create table @schema@.scheduled_runs (
  schedule text collate "C" primary key,
  run uuid not null,
  started_at timestamptz not null default now(),
  -- Renewed while it runs, so one that died with its relay blocks no other for long.
  held_until timestamptz not null,
  -- Of the last run that came to its end.
  finished_at timestamptz,
  error text
);
