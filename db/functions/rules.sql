-- A rule is how a relay chooses and shapes a destination's events: the stored "where", and the rest from its own
-- configuration. During a deploy there are two. Once all relays have the same one, the others are retired,
-- and a log or mirror is sent again whatever went under those.

-- False for a delivery whose flag was set without the event being sent.
create function @schema@.was_sent(delivery @schema@.deliveries) returns boolean
language sql immutable
return (delivery).skipped_at is null and (delivery).cancelled_at is null and (delivery).left_out is null;

create function @schema@.retired_rules(p_destination text) returns integer[]
language plpgsql stable as $$
begin
  return array(select id from @schema@.rules where destination = p_destination and retired);
end
$$;

create function @schema@.is_mixed(p_destination text) returns boolean
language plpgsql stable as $$
begin
  return (select count(*) > 1 from @schema@.rules where destination = p_destination and not retired);
end
$$;

-- Has every relay ask for its rule again. Until the first change, events went as they are.
create function @schema@.revise(p_destination text) returns void
language plpgsql as $$
begin
  insert into @schema@.rules select name, 0, '{}' from @schema@.destinations where name = p_destination and revision = 0;
  update @schema@.destinations set revision = greatest(revision, 1) + 1 where name = p_destination;
  perform @schema@.ring();
end
$$;

create function @schema@.retire_rules(p_destination text, p_except integer, p_allow_pruned boolean) returns void
language plpgsql as $$
declare
  d constant @schema@.destinations := (select t from @schema@.destinations t where name = p_destination);
  gone bigint;
begin
  perform @schema@.revise(p_destination);
  update @schema@.rules set retired = true, relays = '{}' where destination = p_destination and not retired and id is distinct from p_except;
  if not found or d.keeps is null or d.side_effect then
    return;
  end if;
  insert into @schema@.backfills (destination, types, except_types, occurred_from, live_seqs, resets)
  values (p_destination, '{}', '{}', '-infinity', '{}', 'all');

  -- Compaction takes nothing that a mirror needs.
  select sum(events) into gone from @schema@.pruned where type like any (d.patterns) and not (compacted and d.keeps = 'mirror');
  if gone is not null and not p_allow_pruned and exists (select from @schema@.pruned_deliveries where destination = p_destination) then
    insert into @schema@.stores (destination, unfilled) values (p_destination, gone) on conflict (destination) do update set unfilled = gone;
  end if;
end
$$;

-- Changes a destination's "where". With p_from, what the earlier ones left out since that time is judged again.
create function @schema@.choose(p_destination text, p_where jsonb, p_from timestamptz, p_allow_pruned boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform @schema@.lock_history();
  update @schema@.destinations
  set chooses = p_where, dropped_choices = array_remove(dropped_choices, coalesce(p_where, '{}')) || coalesce(chooses, '{}')
  where name = p_destination;
  perform @schema@.retire_rules(p_destination, null, p_allow_pruned);
  insert into @schema@.backfills (destination, types, except_types, occurred_from, live_seqs, resets)
  select p_destination, '{}', '{}', p_from, '{}', 'where' where p_from is not null;
end
$$;

create function @schema@.rule_of(p_shape jsonb, p_where jsonb) returns jsonb
language sql immutable
return case when p_where is null then p_shape else jsonb_set(p_shape, '{where}', p_where) end;

-- A relay calls this before it sends by a rule, and again while there are several. `replaced` has
-- the definitions that this call retired.
create function @schema@.use_rule(
  p_destination text, p_relay uuid, p_shape jsonb, p_allow_pruned boolean,
  out revision integer, out id integer, out chooses text, out replaced json
)
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' as $$
#variable_conflict use_column
declare
  d @schema@.destinations;
  own @schema@.rules;
begin
  select t.revision, r.id, t.chooses::text into revision, id, chooses
  from @schema@.destinations t left join @schema@.rules r on r.destination = t.name and not r.retired
  where t.name = p_destination and not @schema@.is_mixed(t.name)
    and coalesce(r.definition, case when t.revision = 0 then '{}'::jsonb end) = @schema@.rule_of(p_shape, t.chooses);
  if found then
    return;
  end if;

  perform @schema@.lock_history();
  select * into strict d from @schema@.destinations where name = p_destination;
  own.definition := @schema@.rule_of(p_shape, d.chooses);
  if d.revision = 0 then
    perform @schema@.revise(p_destination);
  end if;
  insert into @schema@.rules as r (destination, id, definition, relays)
  select p_destination, case when own.definition = '{}' then 0
    else coalesce(min(id) filter (where definition = own.definition), max(id) + 1, 1) end, own.definition, array[p_relay]
  from @schema@.rules where destination = p_destination
  on conflict (destination, id) do update
  set retired = false, relays = array(select id from @schema@.relays where id = any (r.relays) and id <> p_relay) || p_relay
  returning * into own;

  if @schema@.is_mixed(p_destination) and not exists (
    select from @schema@.relays where p_destination = any (destinations) and @schema@.is_recent(seen_at) and id <> all (own.relays))
  then
    replaced := (select json_agg(definition) from @schema@.rules where destination = p_destination and not retired and id <> own.id);
    perform @schema@.retire_rules(p_destination, own.id, p_allow_pruned);
  end if;
  select t.revision, own.id, t.chooses::text into revision, id, chooses from @schema@.destinations t where name = p_destination;
end
$$;

-- Resets the next flags of such a backfill. False if a row is locked: to wait could deadlock with an operator's update.
-- What is still owed needs no reset, as record_confirmations() does not count it under a retired rule.
create function @schema@.reset_for_rule(p_backfill bigint) returns boolean
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
  b @schema@.backfills;
  retired integer[];
  until_seq bigint;
  seqs bigint[];
begin
  perform @schema@.lock_history();
  select * into b from @schema@.backfills
  where id = p_backfill and not exists (select from @schema@.destinations where successor = destination);
  if not found then
    return true;
  end if;
  retired := @schema@.retired_rules(b.destination);
  until_seq := least(b.last_seq, 2000 + (select min(event_seq) from @schema@.deliveries where event_seq > b.done_seq));
  seqs := array(
    select event_seq from @schema@.deliveries
    where event_seq > b.done_seq and event_seq <= until_seq and destination = b.destination
      and skipped_at is null and confirmed_generation >= demanded_generation and coalesce(rule, 0) = any (retired)
      and (b.resets = 'all' or left_out = 'where' and (select occurred_at from @schema@.events where seq = event_seq) >= b.occurred_from)
    for no key update nowait);

  perform set_config('outbox.actor', 'new rule', true), set_config('outbox.operation', md5(b.destination || b.id)::uuid::text, true);
  update @schema@.deliveries set processed = false where event_seq = any (seqs) and destination = b.destination;
  update @schema@.backfills set done_seq = until_seq where id = b.id;
  delete from @schema@.backfills where id = b.id and until_seq = last_seq;
  return true;
exception when lock_not_available then
  return false;
end
$$;
