-- For events that a mirror takes only together. These read across lanes, and set no flag.

-- The keys that some mirrors are owed, each with its newest owed event and the transactions that wrote
-- its owed events. A null p_keys asks for any keys. A key that is held by a failure is left out, and
-- so, for a destination with a rate limit, is one that has not had its turn yet.
create function @schema@.owed_keys(
  p_destinations text[], p_continues boolean[], p_limited boolean[], p_keys bigint[], p_rows integer
) returns table (destination text, key_id bigint, seq bigint, bytes integer, transactions bigint[])
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
begin
  return query
  select w.name, owed.* from unnest(p_destinations, p_continues, p_limited) w (name, continues, limited), lateral (
    select d.key_id, max(d.event_seq) filter (where d.failed_at is null), max(d.bytes), array_agg(distinct e.xmin::text::bigint)
    from (
      (select * from @schema@.deliveries d
       where p_keys is null and d.destination = w.name and d.key_id is not null and not d.processed
       order by d.key_id, d.event_seq limit p_rows)
      union all
      select last.* from unnest(p_keys) asked (id), lateral (
        select * from @schema@.deliveries d
        where d.destination = w.name and d.key_id between asked.id and asked.id and not d.processed
        order by d.key_id desc, d.event_seq desc limit p_rows) last
    ) d, lateral (select e.xmin from @schema@.events e where e.seq = d.event_seq offset 0) e
    group by d.key_id
    having case when w.continues then bool_or(d.failed_at is null) else bool_and(d.failed_at is null) end
      and (not w.limited or p_keys is not null or bool_or(d.attempts > 0))) owed
  where @schema@.is_open(w.name);
end
$$;

-- The events of those of these deliveries that are still owed to a mirror, as read_deliveries() gives them.
create function @schema@.owed_events(p_destination text, p_term bigint, p_seqs bigint[])
returns table (
  seq bigint, id uuid, type text, "schemaVersion" integer, key text, "keyVersion" bigint, "payloadJson" text, "metadataJson" text,
  tombstone boolean, origin text, "occurredAt" text, "recordedAt" text, attempt integer, generation integer, epoch float8
)
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off set lock_timeout = '4s' as $$
declare
  backfilled_seq constant bigint := (select min(done_seq) from @schema@.backfills where destination = p_destination);
begin
  return query
  select e.seq, e.id, e.type, e.schema_version, e.key, e.key_version, e.payload::text, e.metadata::text,
    e.tombstone, e.origin, @schema@.iso(e.occurred_at), @schema@.iso(e.recorded_at), d.attempts + 1, d.generation,
    case when term.epoch = 0 or e.seq > term.after_seq then term.epoch
      else @schema@.epoch_of(p_destination, e.seq, e.key, e.key_version, backfilled_seq, term.epoch) end::float8
  from @schema@.current_term() term, unnest(p_seqs) asked (seq),
    lateral (select * from @schema@.deliveries d where d.event_seq = asked.seq and d.destination = p_destination offset 0) d,
    lateral (select * from @schema@.events e where e.seq = asked.seq offset 0) e
  where term.id = p_term and not d.processed
  order by e.seq;
end
$$;

-- An erasure or a new rule keeps an event's version. If one came while these events were being written by p_rule,
-- another relay may have delivered the change first, and then it has been overwritten.
create function @schema@.resend_overtaken(p_destination text, p_seqs bigint[], p_rule integer) returns void
language plpgsql set lock_timeout = '4s' as $$
declare
  is_retired constant boolean := exists (
    select from @schema@.destinations
    where name = p_destination and not side_effect and revision > 1 and p_rule = any (@schema@.retired_rules(name)));
begin
  update @schema@.deliveries set processed = false
  where destination = p_destination and event_seq = any (p_seqs)
    and (is_retired and skipped_at is null and cancelled_at is null or (select origin from @schema@.events where seq = event_seq) = 'erasure');
end
$$;
