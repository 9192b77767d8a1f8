-- What a process that follows the events asks. A seq that is missing may belong to a transaction that is still
-- open, and that one began before the gap was seen. So each answer says which transactions can still commit.

create function @schema@.open_transactions() returns json
language sql stable
return (
  -- The snapshot's xmax leaves out the youngest open transactions. age() counts from the very next id.
  select json_build_object('oldest', pg_snapshot_xmin(s)::text::bigint,
    'next', pg_snapshot_xmax(s)::text::bigint + age(pg_snapshot_xmax(s)::xid))
  from pg_current_snapshot() s);

-- The newest event, and the gaps shortly before it. "blind" says that an open transaction may have an earlier one.
create function @schema@.begin_live() returns json
language plpgsql stable set enable_seqscan = off set jit = off as $$
declare
  recent constant bigint[] := array(select seq from @schema@.events order by seq desc limit 10000);
  newest constant bigint := coalesce(recent[1], 0);
  edge constant bigint := coalesce(recent[10000], 0);
  oldest constant xid := pg_snapshot_xmin(pg_current_snapshot())::xid;
begin
  return json_build_object(
    'seq', newest, 'id', (select id from @schema@.events where seq = newest),
    'gaps', array(
      select json_build_array(before + 1, seq - 1)
      from (select seq, lag(seq, 1, edge) over (order by seq) as before from unnest(recent) seq) pairs where seq > before + 1),
    -- A transaction that is younger than hundreds of those after the edge did not append before it.
    'blind', edge > 0 and age(oldest) > 0 and (
      select count(distinct age(e.xmin)) < 500 or min(age(e.xmin)) < age(oldest)
      from @schema@.events e where e.seq between edge and recent[5000]));
end
$$;

-- The events in the gaps and after p_seq, oldest first. Only those of these types come with their content,
-- and no scheduled one does. Null if the event at p_seq is no longer the one that was seen there.
create function @schema@.read_live(p_seq bigint, p_id uuid, p_firsts bigint[], p_lasts bigint[], p_types text[]) returns json
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
  patterns constant text[] := @schema@.like_patterns(p_types);
  most constant integer := 500;
  e @schema@.events;
  content json;
  seen json[] := '{}';
  bytes bigint := 0;
  more boolean := false;
begin
  if p_id is distinct from (select id from @schema@.events where seq = p_seq) and p_id is not null then
    return null;
  end if;
  for e in
    select * from @schema@.events where seq = any (array(
      select found.seq from unnest(p_firsts || p_seq + 1, p_lasts || 9223372036854775807) span (first, last), lateral (
        select seq from @schema@.events where seq between span.first and span.last order by seq limit most + 1) found
      order by 1 limit most + 1))
    order by seq
  loop
    more := cardinality(seen) = most or bytes > 4000000;
    exit when more;
    content := null;
    if e.type like any (patterns) and (e.key is not null or not exists (select from @schema@.schedules where event_seq = e.seq)) then
      content := json_build_object(
        'seq', e.seq::text, 'id', e.id, 'type', @schema@.legible(e.type), 'schemaVersion', e.schema_version,
        'key', @schema@.legible(e.key), 'keyVersion', e.key_version::text,
        'payloadJson', @schema@.legible(e.payload::text), 'metadataJson', @schema@.legible(e.metadata::text),
        'tombstone', e.tombstone, 'origin', @schema@.legible(e.origin),
        'occurredAt', @schema@.iso(e.occurred_at), 'recordedAt', @schema@.iso(e.recorded_at));
      bytes := bytes + octet_length(content::text);
    end if;
    seen := seen || json_build_object('seq', e.seq, 'id', e.id, 'event', content);
  end loop;
  return json_build_object('seen', seen, 'more', more, 'open', @schema@.open_transactions());
end
$$;
