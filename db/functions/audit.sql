-- Notes which events an entry counts. Retention, refills and new rules follow no filter, and would make the audit grow with the traffic.
create function @schema@.list_audited(p_operation uuid, p_action text, p_destination text, p_seqs bigint[]) returns void
language sql as $$
  insert into @schema@.audit_seqs (operation, action, destination, span, seqs)
  select p_operation, p_action, p_destination, range_merge(listed), listed
  from (select range_agg(int8range(seq, seq, '[]')) from unnest(p_seqs) seq) s (listed)
  where listed is not null and coalesce(current_setting('outbox.actor', true), '') not in ('retention', 'replay', 'new rule')
$$;

-- The operation that this session's changes are part of, or else a new one.
create function @schema@.audited_operation() returns uuid
language sql
return coalesce(nullif(current_setting('outbox.operation', true), '')::uuid, gen_random_uuid());

create function @schema@.record_audit(
  p_action text, p_destination text, p_count bigint, p_detail jsonb default null,
  p_seqs bigint[] default null, p_operation uuid default null
) returns bigint
language plpgsql as $$
declare
  whole constant uuid := coalesce(p_operation, @schema@.audited_operation());
  entry bigint;
begin
  insert into @schema@.audit as a (action, destination, count, detail, operation)
  values (
    p_action, p_destination, p_count,
    coalesce(nullif(current_setting('outbox.detail', true), ''), '{}')::jsonb || coalesce(p_detail, '{}'), whole)
  on conflict (operation, action, destination)
  do update set count = a.count + excluded.count, transaction_id = excluded.transaction_id
  returning id into entry;
  if p_seqs is not null then
    perform @schema@.list_audited(whole, p_action, p_destination, p_seqs);
  end if;
  -- Whatever an operator does may give the relays work.
  perform @schema@.ring();
  return entry;
end
$$;

create view @schema@.audit_events as
select a.id as audit_id, a.action, a.destination, event_seq
from @schema@.audit a
  join @schema@.audit_seqs s on s.operation = a.operation and s.action = a.action and s.destination is not distinct from a.destination,
  unnest(s.seqs) run, generate_series(lower(run), upper(run) - 1) event_seq;

-- Lifts the guards for what this entry in the audit accounts for. Null puts them back.
create function @schema@.allow_changes(entry bigint) returns text
language sql
return set_config('outbox.audit_entry', coalesce(entry::text, ''), true);

create function @schema@.pause_written() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform @schema@.record_audit(case when new.paused_at is null then 'resume' else 'pause' end, new.name, 1);
  return null;
end
$$;

create trigger pause_written after update of paused_at on @schema@.destinations
for each row when ((old.paused_at is null) <> (new.paused_at is null))
execute function @schema@.pause_written();

create trigger kept before delete or truncate on @schema@.audit
for each statement execute function @schema@.refuse_change('the audit is the record of what was changed', 'Leave it as it is.');

create trigger kept before delete or truncate on @schema@.audit_seqs
for each statement execute function @schema@.refuse_change('the audit is the record of what was changed', 'Leave it as it is.');
