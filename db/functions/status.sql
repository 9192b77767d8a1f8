-- An error without its ids and numbers, so that those with one cause are equal. Quoted words stay,
-- as they name tables and columns, and so do the codes of HTTP.
create function @schema@.cause_of(error text) returns text
language sql immutable
return regexp_replace(regexp_replace(regexp_replace(error,
  '[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|[^\s"''<(]+@[^\s"''>)]+', '#', 'g'),
  '(=\()[^)]*|(: ")[^"]*', '\1\2#', 'g'),
  '(?<![0-9])(?<!(answered|status|HTTP|code) )[0-9]+([.:][0-9]+)*', '#', 'g');

-- What to tell an operator of a store that holds events which the source lacks. Null for any other.
create function @schema@.divergence_of(p_destination text) returns text
language plpgsql stable as $$
begin
  return (
    select case s.diverged
      when 'lost' then 'The store holds events that the source does not have, probably because a failover or a restore lost them. Delivery continues. Repeat any erasure that you made shortly before the loss, acknowledge the loss with "ferrybox restored", and then '
      when 'rival' then 'Another copy of the source has written to the store. Stop the relays of that copy, acknowledge the problem with "ferrybox restored", and then '
    end || format(case d.keeps
      when 'mirror' then 'run "ferrybox verify %s --repair".'
      when 'log' then 'list those events with "ferrybox verify %s".'
      else case when s.is_stream then 'check what the readers of %s have done with those events.' else 'run "ferrybox rebuild %s".' end
    end, d.name)
    from @schema@.stores s join @schema@.destinations d on d.name = s.destination where s.destination = p_destination);
end
$$;

create view @schema@.status as
select
  d.name as destination,
  case
    when copy or d.paused_at = d.stopped_at then 'stuck'
    when d.paused_at is not null or moving then 'paused'
    when relays = 0 then 'unserved'
    when coalesce(o.error, p.last_error, p.unreachable) is not null or p.unfilled is not null or p.gap_times is not null then 'stuck'
    when divergence is not null then 'diverged'
    when b.waits is not null or p.reset_seq is not null or mixed then 'backfilling'
    when o.owed > 0 then 'delivering'
    else 'idle'
  end as state,
  case
    when copy then 'This database is a copy, so it sends nothing. If it replaces the original, run "ferrybox restored". If it is a separate system, run "ferrybox restored --separate".'
    when moving then 'The destination is being renamed or removed. If that command was interrupted, run it again.'
    when d.paused_at = d.stopped_at then format(
      'The receiver has asked for no more events, so the destination is paused. Correct its address and run "ferrybox resume %s", or remove the destination. ', d.name) || coalesce(o.error, '')
    when d.paused_at is not null then format('The destination is paused. Run "ferrybox resume %s".', d.name)
    when relays = 0 then 'No relay serves this destination. Start a relay that has it in its configuration.'
    when p.last_error is not null then 'The replay cannot begin: ' || p.last_error
    when o.outage then 'The destination is unavailable, and the relays keep retrying: ' || o.error
    when o.failed > 0 and (d.tenant is null or o.error is not null) then format(
      '%s %s failed, and %s%s %s held. Fix the cause, then re-drive or skip what failed. The first error: %s',
      o.failed, case o.failed when 1 then 'delivery' else 'deliveries' end,
      case when 'held' = any (o.estimated) then 'about ' end, o.held, case o.held when 1 then 'is' else 'are' end, o.error)
    when o.error is not null then format(
      '%s %s being retried. The first error: %s', o.retrying, case o.retrying when 1 then 'delivery is' else 'deliveries are' end, o.error)
    when p.unreachable is not null then 'The relay cannot check the store: ' || p.unreachable
    when p.gap_times is not null then @schema@.gap_of(d.name)
    when p.unfilled is not null then format(
      'The store was refilled or given a new rule, but up to %s of its events have been pruned. Their rows may be missing, or may still follow an earlier rule. Restore or correct those rows yourself, or accept the loss. Then run "ferrybox restored".', p.unfilled)
    when divergence is not null then divergence
    when mixed then 'The relays have different rules for this destination, as is normal during a deploy. The store is rewritten once they all have the same configuration.'
    when b.waits then 'The backfill waits for older transactions to end. If this lasts, find them in pg_stat_activity.'
  end as reason,
  o.owed, o.failed, o.held, o.retrying, o.scheduled,
  greatest(now() - o.owed_since, '0') as lag,
  coalesce(a.delivered, 0) / 60.0::float8 as rate, a.last_delivered_at,
  d.paused_at, relays, d.types, d.side_effect, d.keeps,
  v.verified_at, v.missing + v.altered + v.unexpected as differences,
  divergence, o.estimated
from @schema@.destinations d
  left join @schema@.stores p on p.destination = d.name
  left join @schema@.verifications v on v.destination = d.name,
  @schema@.owed_to(d.name, 10000) o,
  @schema@.is_copy() copy,
  @schema@.divergence_of(d.name) divergence,
  @schema@.relays_serving(d.name) relays,
  lateral (select d.leaving or exists (select from @schema@.destinations where successor = d.name)) m (moving),
  lateral (select d.revision > 0 and d.keeps is not null and not d.side_effect and @schema@.is_mixed(d.name)) r (mixed),
  lateral (select bool_or(last_seq is null) from @schema@.backfills where destination = d.name) b (waits),
  lateral (
    select sum(delivered) filter (where period > now() - interval '1 min') as delivered, max(last_delivered_at) as last_delivered_at
    from @schema@.activity where destination = d.name) a;
