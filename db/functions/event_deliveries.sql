-- Only processed can be set. The joins are outer ones, which the planner drops if it does not need them.
create view @schema@.event_deliveries as
select
  d.destination, e.key, e.key_version, e.type,
  case
    when d.cancelled_at is not null then 'cancelled'
    when d.processed then case when d.skipped_at is not null then 'skipped' when d.left_out is not null then 'filtered' else 'delivered' end
    when d.failed_at is not null then 'failed'
    when d.held then 'held'
    when d.last_error is not null then 'retrying'
    when d.retry_at is not null and d.due_at > now() then 'scheduled'
    else 'pending'
  end as state,
  d.processed, d.attempts, d.last_error, d.delivered_at, d.failed_at, d.skipped_at, d.retry_at,
  d.processed and (d.erased or t.side_effect or d.cancelled_at is not null) as spared,
  d.event_seq, e.id as event_id, e.origin, e.occurred_at, e.recorded_at, e.payload, e.metadata,
  d.reset_at, greatest(d.delivered_at, d.erred_at, d.failed_at) as attempted_at,
  coalesce(d.last_error, case when d.delivered_at is null or d.erred_at > d.delivered_at then d.earlier_error end) as attempt_error,
  d.cancelled_at, case when d.processed and d.skipped_at is null then d.left_out end as filtered_by
from @schema@.deliveries d
  left join @schema@.events e on e.seq = d.event_seq
  left join @schema@.destinations t on t.name = @schema@.owner_of(d.destination);

create trigger only_the_flag before update of
  destination, key, key_version, type, state, attempts, last_error, delivered_at, failed_at, skipped_at, retry_at,
  spared, event_seq, event_id, origin, occurred_at, recorded_at, payload, metadata, reset_at, attempted_at, attempt_error, cancelled_at, filtered_by
on @schema@.event_deliveries for each statement execute function @schema@.refuse_change(
  'only processed can be set', 'Set it to false to send an event again, or to true to skip it.');

create function @schema@.write_flag() returns trigger
language plpgsql set enable_seqscan = off as $$
begin
  perform set_config('outbox.in_view', 'on', true);
  update @schema@.deliveries set processed = new.processed
  where event_seq = old.event_seq and destination = old.destination;
  return case when found then new end;
end
$$;

create trigger write_flag instead of update on @schema@.event_deliveries
for each row execute function @schema@.write_flag();

create trigger report_flags after update on @schema@.event_deliveries
for each statement execute function @schema@.report_flags();
