-- A pull destination is drained like any other. Its sink's call offers the event, and ends when a consumer
-- has answered. An answer stays until the delivery has moved on, so the next relay finds it if this one dies.

-- The three functions below take turns on a destination.
create function @schema@.lock_offers(p_destination text) returns void
language sql
return pg_advisory_xact_lock(hashtextextended('ferrybox offers @schema@ ' || p_destination, 0));

-- The offer's delivery, unless that has been flagged, failed or demanded again since. It is inlined where it is called.
create function @schema@.delivery_of(offer @schema@.offers) returns setof @schema@.deliveries
language sql stable as $$
  select * from @schema@.deliveries d
  where d.event_seq = offer.event_seq and d.destination = offer.destination
    and d.demanded_generation <= offer.generation and d.processed is not true and d.failed_at is null
  offset 0
$$;

-- Makes new offers. Of the events in p_awaited, it returns those whose wait is over, with a null answer if the offer no longer stands.
create function @schema@.exchange_offers(
  p_destination text, p_seqs bigint[], p_ids uuid[], p_generations integer[], p_attempts integer[], p_messages text[],
  p_awaited bigint[], p_tidy boolean
) returns table (seq bigint, answer json)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
begin
  -- An offer that a crash takes back is made again.
  perform set_config('synchronous_commit', 'off', true), @schema@.lock_offers(p_destination);
  if p_tidy then
    -- One that a consumer still holds keeps its key from the others.
    delete from @schema@.offers o
    where o.destination = p_destination and (o.answer is null and o.held_until > clock_timestamp()) is not true
      and not exists (select from @schema@.delivery_of(o));
  end if;

  insert into @schema@.offers as o (destination, event_seq, generation, attempt, key_id, message)
  select p_destination, n.seq, n.generation, n.attempt, d.key_id, n.message
  from unnest(p_seqs, p_ids, p_generations, p_attempts, p_messages) n (seq, id, generation, attempt, message), lateral (
    select key_id from @schema@.deliveries
    where event_seq = n.seq and destination = p_destination and generation = n.generation and processed is not true
    -- An erasure that is under way would not see the offer.
    for share skip locked) d
  -- After a failover, the seq may be another event's.
  where n.id = (select e.id from @schema@.events e where e.seq = n.seq)
  on conflict (destination, event_seq) do update set
    generation = excluded.generation, attempt = excluded.attempt, message = excluded.message, receipt = null, answer = null,
    former_receipt = coalesce(o.receipt, o.former_receipt), held_until = case when o.answer is null then o.held_until end
  -- An acknowledgement counts for later attempts, and through a reset that spares it. So does a hold.
  -- A message that nobody has taken gives way to that of a new rule.
  where not exists (select from @schema@.delivery_of(o)) or o.answer is distinct from '{}' and (
    o.attempt < excluded.attempt or o.receipt is null and o.message <> excluded.message
    or o.generation <> excluded.generation and (o.answer is not null or o.held_until <= clock_timestamp()));

  return query
  select a.seq, case when o.stands then coalesce(o.answer, '{"error": "No consumer acknowledged it within its holdMs"}')::json end
  from unnest(p_awaited) a (seq) left join lateral (
    select f.answer, f.receipt is not null and f.held_until <= clock_timestamp() as overdue,
      exists (select from @schema@.delivery_of(f)) as stands
    from @schema@.offers f where f.destination = p_destination and f.event_seq = a.seq offset 0) o on true
  where o.stands is not true or o.answer is not null or o.overdue;
end
$$;

-- Hands out the oldest offers, and no two of one key. It stops once they are p_bytes long.
create function @schema@.take_offers(p_destination text, p_most integer, p_hold_ms integer, p_bytes integer)
returns table (seq bigint, receipt uuid, message text)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
declare
  busy_keys bigint[];
  seqs bigint[] := '{}';
  offer record;
begin
  perform @schema@.lock_offers(p_destination);
  if @schema@.is_stopped(p_destination) or not exists (select from @schema@.current_term()) then
    return;
  end if;
  busy_keys := array(
    select o.key_id from @schema@.offers o
    where o.destination = p_destination and o.key_id is not null and o.answer is null and o.held_until > clock_timestamp());
  for offer in
    select o.event_seq, o.key_id, octet_length(o.message) as bytes from @schema@.offers o
    where o.destination = p_destination and o.receipt is null and (o.held_until > clock_timestamp()) is not true
      and exists (select from @schema@.delivery_of(o))
    order by o.event_seq
  loop
    continue when offer.key_id = any (busy_keys);
    busy_keys := busy_keys || offer.key_id;
    seqs := seqs || offer.event_seq;
    p_bytes := p_bytes - offer.bytes;
    exit when cardinality(seqs) = p_most or p_bytes <= 0;
  end loop;

  return query
  with taken as (
    update @schema@.offers o set receipt = gen_random_uuid(), held_until = clock_timestamp() + p_hold_ms * interval '1 ms'
    where o.destination = p_destination and o.event_seq = any (seqs) returning o.event_seq, o.receipt, o.message)
  select * from taken order by 1;
end
$$;

-- Returns the receipts that counted. Nothing takes an acknowledgement back, and only that can come after the hold.
create function @schema@.answer_offers(p_destination text, p_seqs bigint[], p_receipts uuid[], p_answer jsonb) returns setof uuid
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off
set jit = off set plan_cache_mode = force_generic_plan set lock_timeout = '4s' as $$
begin
  perform @schema@.lock_offers(p_destination);
  update @schema@.offers o set held_until = null
  where o.destination = p_destination and o.event_seq = any (p_seqs) and o.receipt is null and o.former_receipt = any (p_receipts);
  return query
  with answered as (
    update @schema@.offers o set answer = p_answer, message = null
    where o.ctid = any (array(
      select f.ctid from unnest(p_seqs, p_receipts) r (seq, receipt), lateral (
        select ctid, * from @schema@.offers where destination = p_destination and event_seq = r.seq offset 0) f
      where f.receipt = r.receipt and (p_answer = '{}' or f.answer is distinct from '{}' and f.held_until > clock_timestamp())))
    returning o.receipt)
  select * from answered;
end
$$;
