-- Where in an event its tenant is, such as {payload, tenantId}. A destination that has this gets no
-- deliveries of its own. Each of the tenant's endpoints gets one, under the name "<destination>/<id>".
alter table @schema@.destinations add tenant text[];

create table @schema@.endpoints (
  id uuid primary key,
  destination text collate "C" not null references @schema@.destinations on delete cascade,
  tenant text collate "C" not null,
  -- One of the places that a tenant has, so that the limit holds at any isolation level.
  place smallint not null,
  types text[] not null,
  patterns text[] not null,
  description text not null,
  -- The URL's scheme, host and port, which is all that operators see of it.
  origin text not null,
  header_names text[] not null,
  -- These four are encrypted by the application.
  url text not null,
  headers text not null,
  secret text not null,
  -- Each is {secret, until}, and signs too until then.
  former_secrets jsonb not null default '[]',
  concurrency integer,
  rate_limit jsonb,
  -- New with every change, by which a relay notices that its copy is out of date.
  revision uuid not null default gen_random_uuid(),
  created_at timestamptz not null default clock_timestamp(),
  disabled_at timestamptz,
  disabled_reason text check (disabled_reason in ('requested', 'gone', 'failing', 'copied')),
  -- A relay has disabled it, and the application's listener has yet to hear of that.
  untold boolean not null default false,
  -- The relay that has taken on telling its listener.
  teller uuid,
  -- When it was last disabled, once it is enabled again.
  missed_since timestamptz,

  -- The columns from here on are about the time since its last success.
  failing_since timestamptz,
  erred_at timestamptz,
  last_error text,
  -- How many events have erred at their first attempt.
  strikes integer not null default 0,
  -- How often it has been left alone, and until when.
  rests integer not null default 0,
  retry_at timestamptz,
  unique (destination, tenant, place)
) with (fillfactor = 80);
create index endpoints_untold on @schema@.endpoints (destination) where untold;

create table @schema@.endpoint_attempts (
  endpoint uuid references @schema@.endpoints on delete cascade,
  at timestamptz,
  event_id uuid,
  -- Null for a test event.
  event_seq bigint,
  type text not null,
  status smallint,
  duration_ms integer not null,
  -- Null for a success.
  error text,
  answer text,
  primary key (endpoint, at, event_id)
);
create index endpoint_attempts_by_event on @schema@.endpoint_attempts (event_seq, endpoint);

-- An answer can quote its event, and the server's statistics would keep it past an erasure.
alter table @schema@.endpoint_attempts alter answer set statistics 0;

-- These now also hold rows of endpoints.
alter table @schema@.parked_confirmations drop constraint parked_confirmations_destination_fkey;
alter table @schema@.rate_limits drop constraint rate_limits_destination_fkey;

-- While it equals skipped_at, the delivery was skipped because its endpoint was disabled or removed.
alter table @schema@.deliveries add missed_at timestamptz;

-- On a large table the migrator has built it ahead, while writers went on.
do $$
begin
  if exists (select from pg_index where indexrelid = to_regclass('@schema@.deliveries_of_endpoints_ahead') and indisvalid) then
    alter index @schema@.deliveries_of_endpoints_ahead rename to deliveries_of_endpoints;
  else
    drop index if exists @schema@.deliveries_of_endpoints_ahead;
    create index deliveries_of_endpoints on @schema@.deliveries (destination, event_seq) where strpos(destination, '/') > 0;
  end if;
end
$$;
