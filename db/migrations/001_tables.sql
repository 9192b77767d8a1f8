-- One row. The id lets a mirror tell this outbox's versions from another's.
create table @schema@.identity (
  id uuid not null default gen_random_uuid(),
  -- Added to every key_version since the source was last restored from a backup.
  lift bigint not null default 0,
  only_row boolean primary key default true check (only_row)
);
insert into @schema@.identity default values;

-- A writer holds its key's row lock until commit, which makes seq order equal commit order.
create table @schema@.keys (
  id bigint generated always as identity,
  version bigint not null,
  -- The version is left as it is until the transaction commits, so nobody else sees this set.
  behind boolean not null default false,
  key text collate "C" primary key
) with (fillfactor = 80);

create table @schema@.events (
  -- A cache above 1 would let a later writer of a key draw a lower seq.
  seq bigint generated always as identity (cache 1) primary key,
  id uuid not null unique,
  type text not null,
  schema_version integer not null,
  key text collate "C",
  key_version bigint,
  payload jsonb not null,
  metadata jsonb not null,
  tombstone boolean not null,
  origin text,
  occurred_at timestamptz not null,
  recorded_at timestamptz not null
);
create unique index events_by_key on @schema@.events (key, key_version) where key is not null;

-- The events that no destination gets before a time. It is kept apart, as it is no part of their copies.
create table @schema@.schedules (
  event_seq bigint primary key,
  deliver_at timestamptz not null
);

-- Turns type patterns, where * stands for any text, into patterns for LIKE.
create function @schema@.like_patterns(types text[]) returns text[]
language sql immutable strict
return array(
  select replace(regexp_replace(pattern, E'([%_\\\\])', E'\\\\\\1', 'g'), '*', '%')
  from unnest(types) as pattern
);

create table @schema@.destinations (
  name text collate "C" primary key,
  types text[] not null,
  patterns text[] not null generated always as (@schema@.like_patterns(types)) stored,
  start_from text not null,
  side_effect boolean not null,
  imports boolean not null,
  keeps text check (keeps in ('log', 'mirror')),
  created_at timestamptz not null default now(),
  paused_at timestamptz,
  -- While it is being removed, or renamed to its successor, it takes no events and delivers none.
  leaving boolean not null default false,
  successor text collate "C",
  former_names text[] not null default '{}'
);

-- History that a destination has yet to be given. A key gets no delivery before its share of it.
create table @schema@.backfills (
  id bigint generated always as identity primary key,
  destination text collate "C" not null references @schema@.destinations on delete cascade,
  types text[] not null,
  except_types text[] not null,
  -- Of the events that had committed at registration, it wants those that occurred from this time.
  occurred_from timestamptz not null,
  -- The seqs that had not committed at registration. It wants these whenever they occurred.
  live_seqs int8multirange not null,
  done_seq bigint not null default 0,
  -- Null until every writer that may not have seen the destination has ended. Nothing is delivered before that.
  last_seq bigint
);

-- A relay's right to work on a destination. It runs out unless renewed.
create table @schema@.leases (
  id uuid primary key,
  destination text collate "C" not null references @schema@.destinations on delete cascade,
  expires_at timestamptz not null
);

create table @schema@.lanes (
  destination text collate "C" not null references @schema@.destinations on delete cascade,
  lane smallint not null,
  lease uuid,
  -- The last owner did not hand it back, so one of its events may have ended that process.
  abandoned boolean not null default false,
  primary key (destination, lane)
);

-- When a destination with a rate limit may next be called, by any relay.
create table @schema@.rate_limits (
  destination text collate "C" primary key references @schema@.destinations on delete cascade,
  next_at timestamptz not null
);

-- What the source knows of a projection's store, to notice when that has gone back in time.
create table @schema@.projections (
  destination text collate "C" primary key references @schema@.destinations on delete cascade,
  -- New with each rebuild. A store that has another one has to be emptied.
  epoch uuid not null default '00000000-0000-0000-0000-000000000000',
  -- The one store that it is kept in. Null until a batch is confirmed there.
  store uuid,
  -- The newest replay was for a store that had gone back in time, and was no rebuild.
  catching_up boolean not null default false,
  -- How many batches the store has confirmed.
  batches bigint not null default 0,
  -- While flags are being reset for a replay, how far that is. Nothing is delivered meanwhile.
  reset_seq bigint,
  -- The last seq of the newest replay. Null until a relay has begun it.
  last_seq bigint,
  -- Why the store cannot be readied for it.
  last_error text
);

-- What has been pruned, so that nothing which needs it ends up silently incomplete.
create table @schema@.pruned (
  type text not null,
  -- Each of these had a newer event of its key and type, so a mirror does not miss it.
  compacted boolean not null,
  events bigint not null,
  first_seq bigint not null,
  last_seq bigint not null,
  last_occurred_at timestamptz not null,
  primary key (type, compacted)
);

create table @schema@.pruned_deliveries (
  destination text collate "C" primary key references @schema@.destinations on delete cascade,
  events bigint not null,
  last_delivered_at timestamptz not null
);

-- Whatever removes history, or counts on it being there, takes turns until its transaction ends.
create function @schema@.lock_history() returns void
language sql
return pg_advisory_xact_lock(hashtextextended('ferrybox history @schema@', 0));

create function @schema@.iso(moment timestamptz) returns text
language sql stable
return to_char(moment at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"');

create function @schema@.lane_count() returns integer
language sql immutable
return 16;

-- Hashed, because key ids can come in strides that share a factor with the number of lanes.
create function @schema@.lane_of(key_id bigint, seq bigint) returns smallint
language sql immutable
return (hashint8(coalesce(key_id, seq)) & (@schema@.lane_count() - 1))::smallint;

-- No foreign keys: every writer would share-lock the same few destination rows.
create table @schema@.deliveries (
  destination text collate "C" not null,
  event_seq bigint not null,
  processed boolean not null default false,
  attempts integer not null default 0,
  last_error text,
  failed_at timestamptz,
  skipped_at timestamptz,
  delivered_at timestamptz,

  -- The columns from here on are the relay's own.
  -- The end of a back-off, or the event's deliver_at.
  retry_at timestamptz,
  -- Since when it is owed, if not since its event was recorded: its deliver_at, a reset or a backfill.
  due_at timestamptz,
  key_id bigint,
  -- Size of payload and metadata, so that a batch is cut before any payload is read.
  bytes integer not null,
  -- Raised by every reset and skip. An error is recorded only against the generation that was read.
  generation integer not null default 0,
  -- The flag is set once a generation at least as new as the demanded one is confirmed.
  demanded_generation integer not null default 0,
  confirmed_generation integer not null default -1,
  -- Only the relay raises this, which is how the trigger tells its updates from an operator's.
  confirmations integer not null default 0,
  lane smallint not null,
  -- Calls with this event that began and never returned.
  crashes smallint not null default 0,
  -- Waits behind an earlier delivery of its key. Every held row has an earlier row that is holding.
  held boolean not null default false,
  holding boolean not null default false,
  -- Its error was an outage, so the whole destination waits for its retry_at.
  outage boolean not null default false,
  -- Owed through a reset or a backfill. These queue apart, so that live events do not wait behind them.
  history boolean not null default false,
  -- Its event was erased and its destination is no store, so it is never sent again.
  erased boolean not null default false,
  primary key (event_seq, destination)
) with (
  -- Dead rows come with the traffic, however small a share of the table they are. By default, vacuum
  -- would wait for a fifth of it, and leave the indexes alone while few of its pages have any.
  autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 50000, vacuum_index_cleanup = on,
  -- Giving pages back takes a lock that stops writers.
  vacuum_truncate = false
);

-- A lane has two queues of ready deliveries: the live ones, and its history.
create function @schema@.queue_of(lane smallint, history boolean) returns integer
language sql immutable
return lane * 2 + history::integer;

create index deliveries_ready on @schema@.deliveries (destination, lane, history, event_seq)
  where not processed and not held and failed_at is null and retry_at is null;

-- Outages first, then events that waited for their deliver_at, then deliveries that have seldom
-- erred or were put off, so that hopeless ones do not delay them.
create function @schema@.retry_rank(outage boolean, attempts integer, last_error text, key_id bigint) returns integer
language sql immutable
return case when outage then 0 when last_error is null and key_id is null then 1 when attempts <= 3 then 2 else 3 end;

create index deliveries_retrying on @schema@.deliveries (destination, @schema@.retry_rank(outage, attempts, last_error, key_id), retry_at)
  where not processed and not held and failed_at is null and retry_at is not null;

create index deliveries_owed_by_key on @schema@.deliveries (destination, key_id, event_seq)
  where not processed;

create index deliveries_to_free on @schema@.deliveries (destination, processed)
  where holding and (processed or failed_at is not null);

comment on table @schema@.events is 'Immutable. Write with append().';
comment on column @schema@.events.seq is 'Orders the events of one key. It is no cursor: a lower seq can commit later.';
comment on column @schema@.deliveries.processed is 'Set it to false to send the event again, or to true to skip it.';
