-- Runs as the owner, so that nobody can start one in the name of another role, or change what it does.
create function @schema@.start_operation(
  p_kind text, p_request json, p_selection json, p_series uuid, p_sink text, p_actor text
) returns uuid
language sql security definer set search_path = pg_catalog, pg_temp as $$
  delete from @schema@.operations where id in (
    select id from @schema@.operations where ended_at < now() - interval '7 days' for update skip locked);
  select @schema@.ring();
  insert into @schema@.operations (kind, request, selection, series, sink, actor, last_seq)
  values (p_kind, p_request, p_selection, p_series, p_sink, p_actor, (select coalesce(max(seq), 0) from @schema@.events))
  returning id;
$$;

-- The operations whose turn it is. The holder is the relay that has taken one, as long as that is alive.
create function @schema@.due_operations() returns table (id uuid, sink text, holder uuid)
language sql stable as $$
  select o.id, o.sink, (select r.id from @schema@.relays r where r.id = o.relay and @schema@.is_recent(r.seen_at))
  from @schema@.operations o
  where o.state = 'running' and not exists (
    select from @schema@.operations e where e.state = 'running' and e.series = o.series and e.position < o.position)
$$;

-- Gives an operation to a relay, unless another holds it. Without a relay, the caller stands in:
-- at once if no relay could take it, and otherwise when none has done so for two seconds. A stand-in
-- that lacks the sink can only fail, so it takes nothing that a relay has begun or could begin.
create function @schema@.take_operation(p_id uuid, p_relay uuid, p_sinks text[]) returns setof @schema@.operations
language sql as $$
  -- Apart, so that the update sees who took it while this waited.
  select from @schema@.operations where id = p_id and state = 'running' for update;
  update @schema@.operations o set relay = p_relay, run = run + 1
  from @schema@.due_operations() due
  where o.id = p_id and due.id = p_id and (due.holder is null or due.holder = p_relay) and case
    when p_relay is not null then exists (select from @schema@.relays where id = p_relay and @schema@.is_recent(seen_at))
    when (o.sink is null or o.sink = any (p_sinks)) and o.started_at not between now() - interval '2 s' and clock_timestamp() then true
    else o.run = 0 and not exists (
      select from @schema@.relays
      where @schema@.is_recent(seen_at) and coalesce(o.sink = any (destinations), destinations <> '{}'))
  end
  returning o.*;
$$;
