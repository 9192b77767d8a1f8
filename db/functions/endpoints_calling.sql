-- What a relay asks about endpoints. It waits for no lock here, as one statement serves many tenants.

create function @schema@.may_tell(p_relay uuid, p_teller uuid) returns boolean
language sql stable
return not exists (select from @schema@.relays where id = p_teller and id <> p_relay and @schema@.is_recent(seen_at));

-- What due_destinations() says of destinations, for the endpoints in these lanes. Those that rest are left out,
-- and `wake_ms` is until the first of them may be called. `unwanted` ones are disabled or removed, and still owed something.
-- The application has yet to hear that the `untold` ones were disabled. They are in any lane, and only for p_teller,
-- a relay that has a listener.
create function @schema@.find_endpoint_work(
  p_destination text, p_lanes smallint[], p_teller uuid, out due json, out unwanted json, out untold json, out wake_ms float8, out spent_ms float8
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  began constant timestamptz := clock_timestamp();
begin
  with busy as materialized (
    select name, e.id, e.id is null or e.disabled_at is not null as off, e.revision, e.failing_since, e.retry_at
    from @schema@.busy_endpoints(p_destination) name
      left join lateral (select * from @schema@.endpoints where id = @schema@.endpoint_of(name) offset 0) e on true
    where @schema@.endpoint_lane(name) = any (p_lanes)
  ), awake as materialized (
    select b.name as destination, @schema@.endpoint_lane(b.name) as lane, b.revision, b.failing_since is not null as failing,
      case when retries.outage_at > now() then null else (
        select json_agg(array[queue, first.event_seq])
        from generate_series(2 * @schema@.endpoint_lane(b.name), 2 * @schema@.endpoint_lane(b.name) + 1) queue,
          @schema@.queue_from(b.name, queue, 0, 1) first) end as queues,
      date_part('epoch', greatest(retries.first_at, retries.outage_at) - now()) * 1000 as retry_ms,
      holding.to_free, holding.to_pass, (retries.outage_at > now()) is not true as open, false as stopped
    from busy b, lateral (
      select min(first.retry_at) as first_at, min(first.retry_at) filter (where r.rank = 0) as outage_at
      from generate_series(0, 3) r (rank), lateral (
        select d.retry_at from @schema@.deliveries d
        where d.destination = b.name and @schema@.retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = r.rank
          and not d.processed and not d.held and d.failed_at is null and d.retry_at is not null
        order by d.retry_at limit 1) first
    ) retries, lateral (
      select bool_or(p.flag) is true as to_free, bool_or(not p.flag) is true as to_pass from unnest('{f,t}'::boolean[]) p (flag), lateral (
        select from @schema@.deliveries d
        where d.destination = b.name and d.processed between p.flag and p.flag and d.holding and (d.processed or d.failed_at is not null)
        order by d.processed limit 1) one
    ) holding
    where not b.off and (b.retry_at > now()) is not true
  )
  select
    (select json_agg(a) from awake a where queues is not null or retry_ms <= 0 or to_free or to_pass),
    (select json_agg(b.name) from busy b where b.off and (b.id is null or exists (
      select from @schema@.deliveries d where d.destination = b.name and not d.processed and (d.due_at > now()) is not true
      order by d.key_id offset 0) or exists (
      select from @schema@.deliveries d where d.destination = b.name and d.holding and d.processed order by d.processed offset 0))),
    (select json_agg(json_build_object('endpointId', e.id, 'tenant', e.tenant, 'reason', e.disabled_reason, 'error', e.last_error, 'at', e.disabled_at))
      from @schema@.endpoints e where p_teller is not null and e.untold and e.destination = p_destination and @schema@.may_tell(p_teller, e.teller)),
    least(
      (select min(retry_ms) from awake where retry_ms > 0),
      (select date_part('epoch', min(retry_at) - now()) * 1000 from busy where not off and retry_at > now()))
  into due, unwanted, untold, wake_ms;
  spent_ms := date_part('epoch', clock_timestamp() - began) * 1000;
end
$$;

-- What it takes to call an endpoint. Null while it must not be called.
create function @schema@.open_endpoint(p_name text) returns json
language plpgsql stable set enable_seqscan = off as $$
begin
  return (
    select @schema@.sealed_endpoint(e) from @schema@.endpoints e
    where e.id = @schema@.endpoint_of(p_name) and e.destination = @schema@.owner_of(p_name)
      and e.disabled_at is null and (e.retry_at > now()) is not true);
end
$$;

create function @schema@.sealed_endpoint(e @schema@.endpoints) returns json
language sql stable
return json_build_object(
  'id', (e).id, 'lane', @schema@.endpoint_lane('/' || (e).id), 'tenant', (e).tenant, 'revision', (e).revision, 'url', (e).url, 'headers', (e).headers, 'secret', (e).secret,
  'formerSecrets', array(
    select one || jsonb_build_object('leftMs', date_part('epoch', (one ->> 'until')::timestamptz - now()) * 1000)
    from jsonb_array_elements((e).former_secrets) one where (one ->> 'until')::timestamptz > now()),
  'concurrency', (e).concurrency, 'rateLimit', (e).rate_limit, 'failing', (e).failing_since is not null);

-- may_send(), or null if the endpoint has changed since that revision, or must not be called now.
create function @schema@.may_call_endpoint(p_lease uuid, p_name text, p_term bigint, p_seqs bigint[], p_revision uuid) returns bigint[]
language plpgsql set enable_seqscan = off as $$
begin
  perform from @schema@.endpoints
  where id = @schema@.endpoint_of(p_name) and revision = p_revision and disabled_at is null and (retry_at > now()) is not true;
  return case when found then @schema@.may_send(p_lease, p_name, p_term, p_seqs) end;
end
$$;

-- Logs a call. The answer is left out if it may quote an event that is erased, or is being erased.
create function @schema@.log_attempt(p_name text, p_attempt jsonb) returns void
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  seq constant bigint := p_attempt ->> 'seq';
  quotable boolean := seq is null;
begin
  if seq is not null then
    perform from @schema@.events e where e.seq = (p_attempt ->> 'seq')::bigint and e.id = (p_attempt ->> 'eventId')::uuid;
    if not found then
      return;
    end if;
    quotable := (select not erased from @schema@.deliveries where event_seq = seq and destination = p_name for share skip locked);
  end if;
  insert into @schema@.endpoint_attempts (endpoint, at, event_id, event_seq, type, status, duration_ms, error, answer)
  select e.id, clock_timestamp() - a."durationMs" * interval '1 ms', a."eventId", seq, a.type, a.status, a."durationMs", a.error,
    case when quotable then a.answer end
  from jsonb_to_record(p_attempt) a ("eventId" uuid, type text, status smallint, "durationMs" integer, error text, answer text),
    (select id from @schema@.endpoints where id = @schema@.endpoint_of(p_name) for key share skip locked) e
  on conflict do nothing;
end
$$;

-- After a success. What erred while the whole endpoint was down is then tried at once.
create function @schema@.endpoint_works(p_name text) returns void
language plpgsql set enable_seqscan = off as $$
declare
  rested integer;
begin
  select rests into rested from @schema@.endpoints
  where id = @schema@.endpoint_of(p_name) and failing_since is not null and disabled_at is null for no key update skip locked;
  if found then
    update @schema@.endpoints set failing_since = null, last_error = null, strikes = 0, rests = 0, retry_at = null
    where id = @schema@.endpoint_of(p_name);
  end if;
  if rested > 0 then
    perform @schema@.hurry_deliveries(p_name);
  end if;
end
$$;

-- Logs a call, and draws the conclusion for its endpoint. Returns the reason if it has disabled that.
-- An error may be about its event alone, and then only that event waits. The whole endpoint rests
-- after an outage, or once p_rules.strikes events have erred with no success between them.
create function @schema@.record_attempt(p_name text, p_revision uuid, p_attempt jsonb, p_rules jsonb) returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
  e @schema@.endpoints;
  verdict constant text := p_attempt ->> 'verdict';
  patience constant interval := (p_rules ->> 'disableAfterMs')::float8 * interval '1 ms';
begin
  -- A crash of the server may lose the last lines of the log, but never a flag.
  perform set_config('synchronous_commit', 'off', true), @schema@.log_attempt(p_name, p_attempt);
  if verdict = 'confirm' then
    perform @schema@.endpoint_works(p_name);
    return null;
  end if;

  select * into e from @schema@.endpoints
  where id = @schema@.endpoint_of(p_name) and revision = p_revision and disabled_at is null for no key update skip locked;
  if not found then
    return null;
  end if;
  -- One that was not called for all that time has not been failing.
  e.failing_since := case when (p_attempt ->> 'first')::boolean and now() - e.erred_at >= patience then now() else least(e.failing_since, now()) end;
  e.strikes := least(e.strikes + (p_attempt ->> 'first')::boolean::integer, 1000);
  e.disabled_reason := case
    when verdict = 'gone' then 'gone'
    when now() - e.failing_since >= patience then 'failing' end;
  -- Calls that were under way together make one rest.
  if (verdict = 'outage' or e.strikes >= (p_rules ->> 'strikes')::integer) and (e.retry_at > now()) is not true then
    e.retry_at := now() + interval '1 ms' * (1 - random() / 4)
      * least((p_rules ->> 'maxMs')::float8, (p_rules ->> 'initialMs')::float8 * 2 ^ least(e.rests, 40));
    e.rests := e.rests + 1;
  end if;
  if verdict = 'outage' then
    e.retry_at := greatest(e.retry_at, now() + (p_attempt ->> 'askedMs')::float8 * interval '1 ms');
  end if;

  update @schema@.endpoints set
    failing_since = e.failing_since, erred_at = now(), last_error = p_attempt ->> 'error', strikes = e.strikes, rests = e.rests, retry_at = e.retry_at,
    disabled_reason = e.disabled_reason, disabled_at = case when e.disabled_reason is not null then now() end, untold = e.disabled_reason is not null
  where id = e.id;
  if e.disabled_reason is not null then
    perform set_config('synchronous_commit', 'on', true), @schema@.ring();
  end if;
  return e.disabled_reason;
end
$$;

-- Marks some of what disabled or removed endpoints are owed as missed, so that it keeps no event from being pruned.
-- An event that waits for its deliver_at stays owed to a disabled one. Returns how many.
create function @schema@.miss_deliveries(p_names text[]) returns integer
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
  most constant integer := 1000;
  name text;
  since timestamptz;
  removed boolean;
  total integer := 0;
begin
  foreach name in array p_names loop
    removed := not exists (select from @schema@.endpoints where id = @schema@.endpoint_of(name));
    -- So that it cannot be enabled meanwhile.
    select disabled_at into since from @schema@.endpoints where id = @schema@.endpoint_of(name) for share skip locked;
    continue when since is null and not removed or not @schema@.is_endpoint(name);
    total := total + @schema@.mark_missed(array(
      select ctid from @schema@.deliveries
      where destination = name and not processed and (removed or (due_at > now()) is not true)
      order by key_id, event_seq limit most for no key update skip locked
    ) || array(
      select ctid from @schema@.deliveries
      where destination = name and holding and processed order by processed limit most for no key update skip locked), since);
    if removed then
      delete from @schema@.rate_limits where destination = name;
      delete from @schema@.parked_confirmations where destination = name;
    end if;
    exit when total >= most;
  end loop;
  return total;
end
$$;
