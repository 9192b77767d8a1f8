-- Turns type patterns, where * stands for any text, into patterns for LIKE.
-- destinations.patterns stores its results, so a change also needs a migration for that column.
create function @schema@.like_patterns(types text[]) returns text[]
language sql immutable strict
return array(
  select replace(regexp_replace(pattern, E'([%_\\\\])', E'\\\\\\1', 'g'), '*', '%')
  from unnest(types) as pattern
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

-- A lane has two queues of ready deliveries: the live ones, and its history.
create function @schema@.queue_of(lane smallint, history boolean) returns integer
language sql immutable
return lane * 2 + history::integer;

-- Outages first, then events that waited for their deliver_at, then deliveries that have seldom
-- erred or were put off, so that hopeless ones do not delay them.
create function @schema@.retry_rank(outage boolean, attempts integer, last_error text, key_id bigint) returns integer
language sql immutable
return case when outage then 0 when last_error is null and key_id is null then 1 when attempts <= 3 then 2 else 3 end;

-- Whether this session is a worker of logical replication, which applies a publisher's changes.
create function @schema@.is_applying() returns boolean
language plpgsql stable as $$
begin
  if current_setting('session_replication_role') <> 'replica' then
    return false;
  end if;
  return exists (select from pg_catalog.pg_stat_subscription where pid = pg_backend_pid());
end
$$;
