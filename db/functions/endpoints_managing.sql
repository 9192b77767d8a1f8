-- What an application does with its customers' endpoints. Each request is one statement with JSON in and out,
-- so it is atomic in any driver's transaction. A refusal is an answer, which leaves that transaction usable.

create function @schema@.endpoint_report(e @schema@.endpoints) returns jsonb
language sql stable
return jsonb_build_object(
  'id', (e).id, 'tenant', (e).tenant, 'url', (e).url, 'types', (e).types, 'description', (e).description, 'headerNames', (e).header_names,
  'concurrency', (e).concurrency, 'rateLimit', (e).rate_limit,
  'state', case when (e).disabled_at is not null then 'disabled' when (e).failing_since is not null then 'failing' else 'active' end,
  'disabledReason', (e).disabled_reason, 'disabledAt', @schema@.iso((e).disabled_at), 'failingSince', @schema@.iso((e).failing_since),
  'lastError', (e).last_error, 'createdAt', @schema@.iso((e).created_at));

create function @schema@.create_endpoint(p_destination text, p_tenant text, p_new jsonb, p_most integer) returns jsonb
language plpgsql as $$
declare
  e @schema@.endpoints := jsonb_populate_record(null::@schema@.endpoints, p_new);
  free smallint;
begin
  -- The limit may have been lowered since the higher places were taken.
  if (select count(*) from @schema@.endpoints where destination = p_destination and tenant = p_tenant) < p_most then
    for free in
      select generate_series(1, p_most) except select place from @schema@.endpoints where destination = p_destination and tenant = p_tenant
      order by 1
    loop
      insert into @schema@.endpoints (
        id, destination, tenant, place, types, patterns, description, origin, header_names, url, headers, secret, concurrency, rate_limit)
      values (
        e.id, p_destination, p_tenant, free, e.types, @schema@.like_patterns(e.types), e.description, e.origin, e.header_names,
        e.url, e.headers, e.secret, e.concurrency, e.rate_limit)
      on conflict (destination, tenant, place) do nothing;
      if found then
        return jsonb_build_object('result', (select @schema@.endpoint_report(n) from @schema@.endpoints n where n.id = e.id));
      end if;
    end loop;
  end if;
  return '{"problem": "full"}';
end
$$;

-- With p_catch_up, what it has missed since it was last disabled is owed again. Otherwise it goes on from now.
-- Like a retry, it gives up on a lock before a deadlock would make an operator's update the victim.
create function @schema@.enable_endpoint(e @schema@.endpoints, p_name text, p_catch_up boolean) returns void
language plpgsql set lock_timeout = '400ms' as $$
begin
  if e.disabled_at is not null then
    perform @schema@.mark_missed(array(
      select ctid from @schema@.deliveries where destination = p_name and not processed and (due_at > now()) is not true
      order by key_id, event_seq for no key update), e.disabled_at);
  end if;
  if p_catch_up then
    update @schema@.deliveries set
      processed = false, confirmations = confirmations + 1, generation = generation + 1,
      skipped_at = null, missed_at = null, attempts = 0, history = true, due_at = now()
    where destination = p_name and @schema@.is_endpoint(destination)
      and processed and skipped_at = missed_at and missed_at >= e.missed_since and not erased;
  end if;
end
$$;

-- The deliveries that a tenant may know of: those that are due, and that nobody has withheld. It is inlined where it is called.
create function @schema@.shown_deliveries(p_name text) returns setof @schema@.deliveries
language sql stable as $$
  select * from @schema@.deliveries_to(p_name) d
  where not d.erased and d.cancelled_at is null and d.left_out is null and (d.due_at > now()) is not true
    and (d.skipped_at is null or d.skipped_at = d.missed_at)
$$;

create function @schema@.shown_state(d @schema@.deliveries) returns text
language sql immutable
return case
  when (d).processed then case when (d).skipped_at is null or (d).confirmed_generation >= 0 then 'delivered' else 'missed' end
  when (d).failed_at is not null then 'failed'
  when (d).last_error is not null then 'retrying'
  else 'pending' end;

-- Resets one delivery, or those of a period, as an operator would. Returns how many.
create function @schema@.retry_for_endpoint(p_name text, p_request jsonb) returns integer
language plpgsql set lock_timeout = '400ms' as $$
declare
  forced constant text := coalesce(current_setting('outbox.force', true), '');
  seqs bigint[];
  owed integer;
  again integer;
begin
  if p_request ? 'eventId' then
    seqs := array(
      select d.event_seq from @schema@.shown_deliveries(p_name) d
      where d.event_seq = (select seq from @schema@.events where id = (p_request ->> 'eventId')::uuid));
  else
    seqs := array(
      select d.event_seq from @schema@.shown_deliveries(p_name) d, lateral (select occurred_at from @schema@.events where seq = d.event_seq offset 0) e
      where e.occurred_at >= (p_request ->> 'since')::timestamptz and e.occurred_at < coalesce((p_request ->> 'until')::timestamptz, 'infinity')
        and case @schema@.shown_state(d) when 'delivered' then (p_request ->> 'delivered')::boolean when 'pending' then false else true end);
  end if;
  -- Without force, so that a call which is under way still counts.
  update @schema@.deliveries set processed = false where event_seq = any (seqs) and destination = p_name and not processed;
  get diagnostics owed = row_count;
  perform set_config('outbox.force', @schema@.owner_of(p_name), true);
  update @schema@.deliveries set processed = false where event_seq = any (seqs) and destination = p_name and processed;
  get diagnostics again = row_count;
  perform set_config('outbox.force', forced, true);
  return owed + again;
end
$$;

-- Whether the destination's rules are sure to choose an event. Only a relay can ask a filter, or upgrade a payload.
-- Until a relay has taken up a rule, all of them count.
create function @schema@.is_surely_chosen(p_destination text, p_seq bigint) returns boolean
language sql stable
return not exists (
  select from @schema@.rules r, lateral (select r.definition -> 'where' as choice) c
  where r.destination = p_destination and (not r.retired or not exists (select from @schema@.rules where destination = p_destination and not retired))
    and (r.definition ? 'filter' or choice is not null and (
    r.definition ? 'contracts' and choice ? 'payload' or not exists (
      select from @schema@.events e
      where e.seq = p_seq and (not choice ? 'keyPrefix' or starts_with(e.key, choice ->> 'keyPrefix'))
        and (not choice ? 'payload' or e.payload @> (choice -> 'payload')) and (not choice ? 'metadata' or e.metadata @> (choice -> 'metadata'))))));

-- Newest first. A cursor is the id of an event, and stands for nothing unless this endpoint was owed that event.
create function @schema@.list_endpoint_deliveries(p_name text, p_request jsonb) returns jsonb
language plpgsql stable as $$
declare
  below bigint := 9223372036854775807;
begin
  if p_request ? 'before' then
    select d.event_seq into below from @schema@.deliveries_to(p_name) d
    where d.event_seq = (select seq from @schema@.events where id = (p_request ->> 'before')::uuid);
  end if;
  return (
    select coalesce(jsonb_agg(jsonb_build_object(
      'eventId', e.id, 'type', e.type, 'occurredAt', @schema@.iso(e.occurred_at), 'state', page.state, 'attempts', page.attempts,
      'deliveredAt', @schema@.iso(page.delivered_at), 'retryAt', @schema@.iso(page.retry_at)) order by page.event_seq desc), '[]')
    from (
      select d.*, @schema@.shown_state(d) as state from @schema@.shown_deliveries(p_name) d
      where d.event_seq < below and @schema@.shown_state(d) = coalesce(p_request ->> 'state', @schema@.shown_state(d))
        and (d.confirmed_generation >= 0 or starts_with(d.last_error, 'At the endpoint: ') or @schema@.is_surely_chosen(@schema@.owner_of(p_name), d.event_seq))
      order by d.destination desc, d.event_seq desc limit (p_request ->> 'limit')::integer
    ) page, lateral (select id, type, occurred_at from @schema@.events where seq = page.event_seq offset 0) e);
end
$$;

create function @schema@.list_endpoint_attempts(p_endpoint uuid, p_request jsonb) returns jsonb
language sql stable
return (
  select coalesce(jsonb_agg(jsonb_build_object(
    'at', @schema@.iso(at), 'eventId', event_id, 'type', type, 'ok', error is null, 'status', status, 'durationMs', duration_ms,
    'error', error, 'answer', answer) order by at desc, event_id desc), '[]')
  from (
    select * from @schema@.endpoint_attempts a
    where a.endpoint = p_endpoint
      and (a.at, a.event_id) < (coalesce((p_request #>> '{before, 0}')::timestamptz, 'infinity'), coalesce((p_request #>> '{before, 1}')::uuid, p_endpoint))
      and a.event_id = coalesce((p_request ->> 'eventId')::uuid, a.event_id)
      and (a.error is null) = coalesce((p_request ->> 'ok')::boolean, a.error is null)
    order by a.at desc, a.event_id desc limit (p_request ->> 'limit')::integer) page);

-- Only the last few tests are kept, as no event is pruned along with them.
create function @schema@.log_test(p_name text, p_attempt jsonb) returns void
language plpgsql as $$
begin
  perform @schema@.log_attempt(p_name, p_attempt);
  delete from @schema@.endpoint_attempts where ctid = any (array(
    select ctid from @schema@.endpoint_attempts where event_seq is null and endpoint = @schema@.endpoint_of(p_name) order by at desc offset 20));
  if p_attempt ->> 'error' is null then
    perform @schema@.endpoint_works(p_name), @schema@.hurry_deliveries(p_name);
  end if;
end
$$;

-- The one way in. Every action but the first two gets its endpoint from the lookup by tenant below, so none can reach another's.
create function @schema@.manage_endpoints(p_action text, p_destination text, p_tenant text, p_request jsonb) returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  wanted constant uuid := p_request ->> 'id';
  delivered_as constant text := p_destination || '/' || wanted;
  e @schema@.endpoints;
  result jsonb;
begin
  if p_action = 'create' then
    -- So that a rename waits, and takes the new endpoint along.
    perform from @schema@.destinations where name = p_destination and tenant is not null and not leaving for share;
  else
    perform from @schema@.destinations where name = p_destination and tenant is not null and not leaving;
  end if;
  if not found then
    return '{"problem": "unregistered"}';
  elsif p_action = 'create' then
    return @schema@.create_endpoint(p_destination, p_tenant, p_request -> 'set', (p_request ->> 'most')::integer);
  elsif p_action = 'list' then
    return jsonb_build_object('result', array(
      select @schema@.endpoint_report(n) from @schema@.endpoints n where destination = p_destination and tenant = p_tenant order by created_at, id));
  end if;

  select * into e from @schema@.endpoints where id = wanted and destination = p_destination and tenant = p_tenant;
  if found and p_action in ('update', 'rotate', 'disable', 'enable', 'retry', 'remove') then
    select * into e from @schema@.endpoints where id = e.id for no key update;
  end if;
  if not found then
    return '{"problem": "unknown"}';
  elsif p_action = 'rotate' and jsonb_array_length(@schema@.overlapping_secrets(e, p_request)) > (p_request ->> 'most')::integer then
    return '{"problem": "overlapping"}';
  end if;

  case p_action
    when 'get' then result := @schema@.endpoint_report(e);
    when 'open' then result := jsonb_build_object('endpoint', @schema@.sealed_endpoint(e), 'outboxId', (select id from @schema@.identity));
    when 'deliveries' then result := @schema@.list_endpoint_deliveries(delivered_as, p_request);
    when 'attempts' then result := @schema@.list_endpoint_attempts(e.id, p_request);
    when 'tested' then
      perform @schema@.log_test(delivered_as, p_request -> 'attempt');
      result := 'null';
    when 'remove' then
      delete from @schema@.endpoints where id = e.id;
      delete from @schema@.rate_limits where destination = delivered_as;
      perform @schema@.ring();
      result := 'null';
    when 'retry' then
      if e.disabled_at is not null then
        return '{"problem": "disabled"}';
      end if;
      result := @schema@.retry_for_endpoint(delivered_as, p_request);
      update @schema@.endpoints set retry_at = null where id = e.id and result <> '0';
    else result := @schema@.change_endpoint(e, delivered_as, p_action, p_request);
  end case;
  return jsonb_build_object('result', result);
end
$$;

-- The secrets that would still sign after a rotation. None outlasts its overlap, so one of 0 ends all that have leaked.
create function @schema@.overlapping_secrets(e @schema@.endpoints, p_request jsonb) returns jsonb
language sql stable
return (
  select coalesce(jsonb_agg(jsonb_build_object('secret', one -> 'secret', 'until', until)), '[]')
  from jsonb_array_elements((e).former_secrets || jsonb_build_object('secret', (e).secret)) one,
    least((one ->> 'until')::timestamptz, now() + (p_request ->> 'overlapMs')::float8 * interval '1 ms') until
  where until > now());

create function @schema@.change_endpoint(e @schema@.endpoints, p_name text, p_action text, p_request jsonb) returns jsonb
language plpgsql as $$
declare
  -- With a new URL or new headers, the errors so far say nothing about it.
  afresh boolean := p_request -> 'set' ?| '{url, headers}' and e.disabled_at is null;
begin
  case p_action
    when 'update' then e := jsonb_populate_record(e, p_request -> 'set');
    when 'rotate' then
      e.former_secrets := @schema@.overlapping_secrets(e, p_request);
      e.secret := p_request ->> 'secret';
    when 'disable' then
      e.disabled_at := coalesce(e.disabled_at, now());
      e.disabled_reason := coalesce(e.disabled_reason, 'requested');
    when 'enable' then
      afresh := e.disabled_at is not null;
      e.missed_since := coalesce(e.disabled_at, e.missed_since);
      perform @schema@.enable_endpoint(e, p_name, (p_request ->> 'catchUp')::boolean);
      e.untold := false;
      e.disabled_at := null;
      e.disabled_reason := null;
  end case;

  if afresh then
    update @schema@.endpoints set failing_since = null, last_error = null, strikes = 0, rests = 0, retry_at = null where id = e.id;
    perform @schema@.hurry_deliveries(p_name);
  end if;
  update @schema@.endpoints set
    types = e.types, patterns = @schema@.like_patterns(e.types), description = e.description, origin = e.origin, header_names = e.header_names,
    url = e.url, headers = e.headers, secret = e.secret, former_secrets = e.former_secrets,
    concurrency = e.concurrency, rate_limit = e.rate_limit, disabled_at = e.disabled_at, disabled_reason = e.disabled_reason,
    untold = e.untold, missed_since = e.missed_since, revision = gen_random_uuid()
  where id = e.id returning * into e;
  perform @schema@.ring();
  return @schema@.endpoint_report(e);
end
$$;

-- Stores an endpoint's values under another encryption key, unless it has changed since they were read.
create function @schema@.reseal_endpoint(p_sealed jsonb) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  update @schema@.endpoints set
    url = p_sealed ->> 'url', headers = p_sealed ->> 'headers', secret = p_sealed ->> 'secret', former_secrets = p_sealed -> 'formerSecrets'
  where id = (p_sealed ->> 'id')::uuid and revision = (p_sealed ->> 'revision')::uuid;
  return found;
end
$$;
