-- An endpoint's deliveries are ordinary ones, under the name "<destination>/<id>". The destination has the
-- lanes, the pause and the options. So an endpoint that is owed nothing costs a relay nothing.

-- The destination that a delivery belongs to.
create function @schema@.owner_of(name text) returns text
language sql immutable
return split_part(name, '/', 1);

-- As the index deliveries_of_endpoints has it.
create function @schema@.is_endpoint(name text) returns boolean
language sql immutable
return strpos(name, '/') > 0;

create function @schema@.endpoint_of(name text) returns uuid
language sql immutable
return nullif(split_part(name, '/', 2), '')::uuid;

-- Sorts after the names of all endpoints of this one's destination. Any other name stays as it is.
create function @schema@.past_endpoints(name text) returns text
language sql immutable
return case when @schema@.is_endpoint(name) then @schema@.owner_of(name) || '/~' else name end;

-- All keys of an endpoint are in one lane. So one relay calls it, and its concurrency holds for them all.
create function @schema@.endpoint_lane(name text) returns smallint
language sql immutable
return @schema@.lane_of(hashtext(split_part(name, '/', 2)), null);

-- The names of the endpoints that get an event. Disabled ones get it too, and a relay then marks it as missed.
-- If that were decided here, an event that commits while its endpoint is being enabled could be left out.
create function @schema@.endpoints_taking(p_destination text, p_path text[], p_type text, p_payload jsonb, p_metadata jsonb)
returns text[]
language plpgsql stable set enable_seqscan = off as $$
declare
  named constant jsonb := case p_path[1] when 'payload' then p_payload else p_metadata end #> p_path[2:];
begin
  return array(
    select p_destination || '/' || id from @schema@.endpoints
    where destination = p_destination and tenant = named #>> '{}' and jsonb_typeof(named) in ('string', 'number')
      and p_type like any (patterns));
end
$$;

-- Gives these endpoints their deliveries of a new event. It returns false, as their destination gets none.
create function @schema@.owe_endpoints(p_names text[], p_seq bigint, p_key_id bigint, p_bytes integer, p_deliver_at timestamptz) returns boolean
language plpgsql as $$
begin
  if p_names <> '{}' then
    insert into @schema@.deliveries (destination, event_seq, key_id, lane, bytes, retry_at, due_at)
    select name, p_seq, p_key_id, @schema@.endpoint_lane(name), p_bytes, p_deliver_at, p_deliver_at from unnest(p_names) name;
  end if;
  return false;
end
$$;

-- It is inlined where it is called.
create function @schema@.deliveries_to(p_name text) returns setof @schema@.deliveries
language sql stable as $$
  select * from @schema@.deliveries where destination = p_name and @schema@.is_endpoint(destination)
$$;

-- The names under which a destination has deliveries of these events, or else its own.
create function @schema@.names_of(destination @schema@.destinations, seqs bigint[]) returns setof text
language sql stable as $$
  select unnest(coalesce(case when ($1).tenant is not null then (
    select array_agg(distinct d.destination) from @schema@.deliveries d
    where d.event_seq = any ($2) and @schema@.owner_of(d.destination) = ($1).name) end, array[($1).name]))
$$;

-- Skips deliveries in a way that catching up can undo. It is no operator's act, so it passes the flag's trigger by.
create function @schema@.mark_missed(p_rows tid[], p_disabled_at timestamptz) returns integer
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  moment constant timestamptz := greatest(now(), p_disabled_at);
  marked integer;
begin
  update @schema@.deliveries set
    skipped_at = case when processed then skipped_at else moment end, missed_at = case when processed then missed_at else moment end,
    processed = true, confirmations = confirmations + 1,
    failed_at = null, retry_at = null, last_error = null, outage = false, held = false, holding = false
  where ctid = any (p_rows);
  get diagnostics marked = row_count;
  return marked;
end
$$;

-- Ends the wait of an endpoint's deliveries that have erred.
create function @schema@.hurry_deliveries(p_name text) returns void
language plpgsql set enable_seqscan = off set jit = off as $$
begin
  update @schema@.deliveries set retry_at = now() where ctid = any (array(
    select ctid from @schema@.deliveries
    where destination = p_name and not processed and not held and failed_at is null and retry_at > now() and last_error is not null
    order by @schema@.retry_rank(outage, attempts, last_error, key_id), retry_at for no key update skip locked));
  perform @schema@.ring();
end
$$;

-- The names of a destination's endpoints that are owed something, or that have held deliveries to free.
create function @schema@.busy_endpoints(p_destination text) returns setof text
language sql stable as $$
  with recursive owed (name) as (
    select (p_destination || '/') collate "C"
    union all
    select next.* from owed, lateral (
      select d.destination from @schema@.deliveries d
      where d.destination > owed.name and d.destination < p_destination || '/~' and not d.processed
      order by d.destination, d.key_id limit 1) next
  ), holding (name) as (
    select (p_destination || '/') collate "C"
    union all
    select next.* from holding, lateral (
      select d.destination from @schema@.deliveries d
      where d.destination > holding.name and d.destination < p_destination || '/~' and d.holding and (d.processed or d.failed_at is not null)
      order by d.destination, d.processed limit 1) next
  )
  select name from (table owed union table holding) found where name <> p_destination || '/'
$$;

-- owed_to() for all endpoints of a destination. A customer's outage is not the operator's, so the lag counts
-- only what Ferrybox could send now, and the only errors are those that keep it from calling, such as a missing key.
create function @schema@.owed_to_endpoints(
  p_destination text, p_most bigint,
  out owed bigint, out failed bigint, out held bigint, out retrying bigint, out scheduled bigint,
  out owed_since timestamptz, out error text, out outage boolean, out estimated text[]
)
language plpgsql stable as $$
declare
  low constant text := p_destination || '/';
  high constant text := p_destination || '/~';
  percent constant float8 := least(100, 100 * 2000.0 * current_setting('block_size')::integer / greatest(1, pg_relation_size('@schema@.deliveries')));
begin
  select count(*) filter (where not later), count(*) filter (where d.held), count(*) filter (where later) into owed, held, scheduled
  from (
    select r.held, (r.retry_at = r.due_at and r.due_at > now()) is true as later from @schema@.deliveries r
    where r.destination > low and r.destination < high and not r.processed order by r.destination, r.key_id limit 5 * p_most) d;
  estimated := '{}';
  if owed + scheduled >= 5 * p_most then
    estimated := '{owed, held, scheduled}';
    select
      greatest(owed, round(count(*) filter (where not later) * 100 / percent::numeric, -3)),
      greatest(owed_to_endpoints.held, round(count(*) filter (where d.held) * 100 / percent::numeric, -3)),
      greatest(scheduled, round(count(*) filter (where later) * 100 / percent::numeric, -3))
    into owed, held, scheduled
    from (
      select r.held, (r.retry_at = r.due_at and r.due_at > now()) is true as later from @schema@.deliveries r tablesample system (percent)
      where r.destination > low and r.destination < high and not r.processed) d;
  end if;

  select coalesce(sum(e.failed), 0), coalesce(sum(e.retrying), 0), min(e.error), bool_or(e.outage), min(oldest.since)
  into failed, retrying, error, outage, owed_since
  from @schema@.busy_endpoints(p_destination) name cross join lateral (
    select count(u.failed_at) as failed, count(*) filter (where u.failed_at is null and not u.held) as retrying,
      min(u.last_error) filter (where not starts_with(u.last_error, 'At the endpoint: ')) as error, bool_or(u.outage) as outage
    from (
      select * from @schema@.unusual_deliveries(name) u
      where num_nonnulls(u.failed_at, u.last_error) > 0 order by num_nonnulls(u.failed_at, u.last_error)) u
  ) e left join lateral (
    select min(coalesce(first.due_at, (select recorded_at from @schema@.events where seq = first.event_seq))) as since
    from @schema@.endpoints n, generate_series(0, 1) history,
      @schema@.queue_from(name, 2 * @schema@.endpoint_lane(name) + history, 0, 1) first
    where n.id = @schema@.endpoint_of(name) and num_nonnulls(n.disabled_at, n.failing_since, n.rate_limit, n.concurrency) = 0
  ) oldest on true;
end
$$;

-- An endpoint as operators see it.
create view @schema@.endpoint_status as
select
  e.destination, e.tenant, e.id, e.origin, e.description, e.types,
  case when e.disabled_at is not null then 'disabled' when e.failing_since is not null then 'failing' else 'active' end as state,
  e.disabled_reason, e.disabled_at, e.failing_since, e.last_error, case when e.retry_at > now() then e.retry_at end as retry_at, e.created_at
from @schema@.endpoints e;
