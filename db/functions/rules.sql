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
  if not found and d.keeps is not null then
    return;
  elsif d.keeps is null or d.side_effect then
    if not exists (select from @schema@.rules where destination = p_destination and id = p_except and definition -> 'where' is distinct from d.chooses) then
      insert into @schema@.backfills (destination, types, except_types, occurred_from, live_seqs, resets)
      select p_destination, '{}', '{}', d.reconsiders, '{}', 'where' where d.reconsiders is not null;
      update @schema@.destinations set reconsiders = null where name = p_destination;
    end if;
    -- The relays offer anew what no consumer has taken yet.
    perform @schema@.lock_offers(p_destination);
    delete from @schema@.offers where destination = p_destination and receipt is null and (held_until > clock_timestamp()) is not true;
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

create function @schema@.rule_of(p_shape jsonb, p_where jsonb) returns jsonb
language sql immutable
return case when p_where is null then p_shape else jsonb_set(p_shape, '{where}', p_where) end;

-- The rule for a configuration. The stored "where" wins, but only together with options that someone has configured
-- it with. An old relay must not send the events of a wider "where" without the "omit" that came with it.
create function @schema@.rule_for(d @schema@.destinations, p_shape jsonb, p_where jsonb) returns jsonb
language plpgsql stable as $$
declare
  stored constant jsonb := @schema@.rule_of(p_shape, d.chooses);
begin
  return case
    when d.revision = 0 and stored - 'handlers' = '{}' then '{}'
    when exists (select from @schema@.rules where destination = d.name and definition - 'handlers' = stored - 'handlers') then stored
    else @schema@.rule_of(p_shape, p_where) end;
end
$$;

-- Gives a rule its number. One that no relay has used yet counts as retired.
create function @schema@.note_rule(p_destination text, p_definition jsonb) returns integer
language plpgsql as $$
declare
  number constant integer := (
    select case when p_definition = '{}' then 0 else coalesce(min(id) filter (where definition = p_definition), max(id) + 1, 1) end
    from @schema@.rules where destination = p_destination);
begin
  insert into @schema@.rules (destination, id, definition, retired) values (p_destination, number, p_definition, true) on conflict do nothing;
  return number;
end
$$;

-- Notes the rule that a destination is registered with.
create function @schema@.first_rule(p_destination text, p_shape jsonb) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform @schema@.note_rule(name, @schema@.rule_of(p_shape, chooses)) from @schema@.destinations where name = p_destination;
end
$$;

-- Changes a destination's "where", for the relays that have p_shape. With p_from, what was left out since then is judged again.
create function @schema@.choose(p_destination text, p_where jsonb, p_shape jsonb, p_from timestamptz, p_allow_pruned boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform @schema@.lock_history(), @schema@.revise(p_destination);
  update @schema@.destinations
  set chooses = p_where, dropped_choices = array_remove(dropped_choices, coalesce(p_where, '{}')) || coalesce(chooses, '{}'),
    reconsiders = least(reconsiders, p_from)
  where name = p_destination;
  perform @schema@.note_rule(p_destination, @schema@.rule_of(p_shape, p_where));
  if not exists (
    select from @schema@.rules
    where destination = p_destination and not retired and definition - 'where' - 'handlers' <> p_shape - 'handlers')
  then
    perform @schema@.retire_rules(p_destination, null, p_allow_pruned);
  end if;
end
$$;

-- A relay calls this before it sends by a rule, and again while there are several. `replaced` has
-- the definitions that this call retired.
create function @schema@.use_rule(
  p_destination text, p_relay uuid, p_shape jsonb, p_where jsonb, p_allow_pruned boolean,
  out revision integer, out id integer, out chooses text, out replaced json
)
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' as $$
#variable_conflict use_column
declare
  d @schema@.destinations;
  own @schema@.rules;
begin
  select t.revision, r.id, (r.definition -> 'where')::text into revision, id, chooses
  from @schema@.destinations t left join @schema@.rules r on r.destination = t.name and not r.retired
  where t.name = p_destination and not @schema@.is_mixed(t.name)
    and coalesce(r.definition, case when t.revision = 0 then '{}'::jsonb end) = @schema@.rule_for(t, p_shape, p_where);
  if found then
    return;
  end if;

  perform @schema@.lock_history();
  select * into strict d from @schema@.destinations where name = p_destination;
  own.definition := @schema@.rule_for(d, p_shape, p_where);
  if d.revision = 0 then
    perform @schema@.revise(p_destination);
  end if;
  own.id := @schema@.note_rule(p_destination, own.definition);
  update @schema@.rules r
  set retired = false, relays = array(select id from @schema@.relays where id = any (r.relays) and id <> p_relay) || p_relay
  where r.destination = p_destination and r.id = own.id
  returning * into own;

  if @schema@.is_mixed(p_destination) and not exists (
    select from @schema@.relays where p_destination = any (destinations) and @schema@.is_recent(seen_at) and id <> all (own.relays))
  then
    replaced := (select json_agg(definition) from @schema@.rules where destination = p_destination and not retired and id <> own.id);
    perform @schema@.retire_rules(p_destination, own.id, p_allow_pruned);
  end if;
  select t.revision, own.id, (own.definition -> 'where')::text into revision, id, chooses from @schema@.destinations t where name = p_destination;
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

-- Of these tombstones, those whose keys the destination was sent, or may have been before events were pruned.
create function @schema@.with_sent_keys(p_destination text, p_seqs bigint[]) returns bigint[]
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
declare
  is_store constant boolean := (select keeps is not null from @schema@.destinations where name = p_destination);
  pruned constant boolean := exists (select from @schema@.pruned_deliveries where destination = @schema@.owner_of(p_destination));
begin
  return array(
    select t.seq from @schema@.events t
    where t.seq = any (p_seqs) and (
      exists (
        select from @schema@.events e, lateral (
          select * from @schema@.deliveries where event_seq = e.seq and destination = p_destination offset 0) d
        where e.key = t.key and e.key_version < t.key_version and d.delivered_at is not null and (d.left_out is null or not is_store))
      or pruned and (select count(*) from @schema@.events where key = t.key) < (select version from @schema@.keys where key = t.key)));
end
$$;
