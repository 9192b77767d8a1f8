-- What a destination is owed, without reading all of a long backlog. An owed delivery is in
-- deliveries_unusual, or else is as append() makes a live one: ready, or waiting for its deliver_at.
-- Each read asks for an order that only the intended index gives, as those that drain do.

-- These three are inlined where they are called.
create function @schema@.unusual_deliveries(p_destination text) returns setof @schema@.deliveries
language sql stable as $$
  select * from @schema@.deliveries
  where destination = p_destination
    and not processed and (history or held or num_nonnulls(failed_at, last_error) > 0 or due_at is distinct from retry_at)
$$;

create function @schema@.plainly_ready(p_destination text) returns setof @schema@.deliveries
language sql stable as $$
  select * from @schema@.deliveries
  where destination = p_destination
    and not processed and not held and failed_at is null and retry_at is null and due_at is null and last_error is null
    and history is not true
$$;

create function @schema@.plainly_scheduled(p_destination text) returns setof @schema@.deliveries
language sql stable as $$
  select * from @schema@.deliveries
  where destination = p_destination and @schema@.retry_rank(outage, attempts, last_error, key_id) = 1
    and not processed and not held and failed_at is null and retry_at = due_at
$$;

-- Of the deliveries that have not erred: the earliest due_at, and the lowest seq of those that have none.
create function @schema@.waiting_since(p_destination text, out due_at timestamptz, out seq bigint)
language plpgsql stable as $$
begin
  select min(first.due_at), min(first.event_seq) into due_at, seq from (
    select oldest.* from unnest('{f,t}'::boolean[]) h (held), lateral (
      (select d.due_at, null::bigint as event_seq from @schema@.unusual_deliveries(p_destination) d
       where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held = h.held and d.due_at <= now()
       order by d.due_at, d.event_seq limit 1)
      union all
      (select null, d.event_seq from @schema@.unusual_deliveries(p_destination) d
       where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held = h.held and d.due_at is null
       order by d.due_at, d.event_seq limit 1)) oldest
    union all
    (select d.retry_at, null from @schema@.plainly_scheduled(p_destination) d where d.retry_at <= now() order by d.retry_at limit 1)
    union all
    select null, oldest.event_seq from generate_series(0, 2 * @schema@.lane_count() - 1, 2) queue, lateral (
      select d.event_seq from @schema@.plainly_ready(p_destination) d
      where d.lane = (queue / 2)::smallint and d.history between (queue % 2 = 1) and (queue % 2 = 1)
      order by d.history, d.event_seq limit 1) oldest
  ) first;
end
$$;

-- Counts the deliveries that have not erred. A count that is not below p_most may have stopped short.
create function @schema@.count_waiting(p_destination text, p_most bigint, out owed bigint, out held bigint, out scheduled bigint)
language plpgsql stable as $$
begin
  select count(*) into held from (
    select from @schema@.unusual_deliveries(p_destination) d
    where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held between true and true
    order by d.held, d.due_at limit p_most) counted;
  select held + count(*) into owed from (
    (select from @schema@.unusual_deliveries(p_destination) d
     where num_nonnulls(d.failed_at, d.last_error) = 0 and d.held between false and false
       -- History can be plainly scheduled as well.
       and (@schema@.retry_rank(d.outage, d.attempts, d.last_error, d.key_id) = 1 and d.retry_at = d.due_at) is not true
     order by d.held, d.due_at)
    union all
    (select from @schema@.plainly_scheduled(p_destination) d where d.retry_at <= now() order by d.retry_at)
    union all
    (select from @schema@.plainly_ready(p_destination) d order by d.lane, d.history)
    limit p_most - held) counted;
  select count(*) into scheduled from (
    select from @schema@.plainly_scheduled(p_destination) d where d.retry_at > now() order by d.retry_at limit p_most) counted;
end
$$;

-- The same counts from some pages, spread over the table. The planner's statistics on a queue are always out of date.
-- A count is null if too few pages have such rows to go by.
create function @schema@.estimate_waiting(p_destination text, p_pages integer, out owed bigint, out held bigint, out scheduled bigint)
language plpgsql stable as $$
declare
  enough constant integer := 8;
  total constant bigint := pg_relation_size('@schema@.deliveries') / current_setting('block_size')::integer;
  pages constant integer := least(p_pages, total);
  stride constant numeric := total::numeric / pages;
begin
  select
    case when count(nullif(c.owed, 0)) >= enough then round(sum(c.owed) * stride, -3) end,
    case when count(nullif(c.held, 0)) >= enough then round(sum(c.held) * stride, -3) end,
    case when count(nullif(c.scheduled, 0)) >= enough then round(sum(c.scheduled) * stride, -3) end
  into owed, held, scheduled
  -- Not at the same place in each stride, which could keep step with a pattern in the writes.
  from generate_series(0, pages - 1) n, lateral (select floor((n + n * 0.618 % 1) * stride) offset 0) p (page), lateral (
    select count(*) filter (where not later) as owed, count(*) filter (where d.held) as held, count(*) filter (where later) as scheduled
    from (
      select r.held, (r.retry_at = r.due_at and r.due_at > now()) is true as later from @schema@.deliveries r
      where ctid >= format('(%s,0)', page)::tid and ctid < format('(%s,0)', page + 1)::tid
        -- In a form that no index serves.
        and case when not r.processed then r.destination = p_destination and r.failed_at is null and r.last_error is null end
    ) d) c;
end
$$;

-- With p_most, owed, held and scheduled are estimated once they reach it, and are then named in "estimated".
-- All else is exact. Its cost grows only with the deliveries that have erred.
create function @schema@.owed_to(
  p_destination text, p_most bigint default null,
  out owed bigint, out failed bigint, out held bigint, out retrying bigint, out scheduled bigint,
  out owed_since timestamptz, out error text, out outage boolean, out estimated text[]
)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off set enable_incremental_sort = off
set jit = off set plan_cache_mode = force_generic_plan as $$
declare
  oldest_seq bigint;
  error_seq bigint;
  waiting record;
  counted record;
  guessed record;
  most bigint := (p_most + 4) / 5;
  pages integer := 96;
begin
  if exists (select from @schema@.destinations where name = p_destination and tenant is not null) then
    select * into owed, failed, held, retrying, scheduled, owed_since, error, outage, estimated
    from @schema@.owed_to_endpoints(p_destination, p_most);
    return;
  end if;
  perform from @schema@.deliveries d where d.destination = p_destination and not d.processed order by d.key_id limit 1;
  if not found then
    select 0, 0, 0, 0, 0, '{}' into owed, failed, held, retrying, scheduled, estimated;
    return;
  end if;

  select
    count(*), count(d.failed_at), count(*) filter (where d.held), count(*) filter (where d.failed_at is null and not d.held),
    min(d.due_at), min(d.event_seq) filter (where d.due_at is null),
    coalesce(min(d.event_seq) filter (where d.outage), min(d.event_seq) filter (where d.failed_at is not null), min(d.event_seq))
  into owed, failed, held, retrying, owed_since, oldest_seq, error_seq
  from (
    select u.event_seq, u.failed_at, u.held, u.due_at, u.outage from @schema@.unusual_deliveries(p_destination) u
    where num_nonnulls(u.failed_at, u.last_error) > 0 order by num_nonnulls(u.failed_at, u.last_error)) d;
  select d.last_error, d.outage into error, outage
  from @schema@.deliveries d where d.event_seq = error_seq and d.destination = p_destination;

  waiting := @schema@.waiting_since(p_destination);
  owed_since := least(owed_since, waiting.due_at, (select recorded_at from @schema@.events where seq = least(oldest_seq, waiting.seq)));

  -- A backlog can be too small a part of the table for a sample to find. Then both ways are tried further.
  loop
    counted := @schema@.count_waiting(p_destination, most);
    estimated := array_remove(array[
      case when counted.owed >= most then 'owed' end,
      case when counted.held >= most then 'held' end,
      case when counted.scheduled >= most then 'scheduled' end], null);
    exit when estimated = '{}';

    guessed := @schema@.estimate_waiting(p_destination, pages);
    -- Before p_most are counted, only a sample that shows ten times as many settles it.
    if (
      select bool_and((to_jsonb(guessed) ->> name)::bigint >= case when most < p_most then 10 * p_most else 0 end is true)
      from unnest(estimated) name
    ) then
      counted.held := greatest(counted.held, case when 'held' = any (estimated) then guessed.held end);
      counted.owed := greatest(counted.owed, case when 'owed' = any (estimated) then guessed.owed end);
      counted.scheduled := greatest(counted.scheduled, case when 'scheduled' = any (estimated) then guessed.scheduled end);
      exit;
    end if;
    most := 5 * most;
    pages := 3 * pages;
  end loop;
  owed := owed + counted.owed;
  held := held + counted.held;
  scheduled := counted.scheduled;
end
$$;
