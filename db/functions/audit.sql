create function @schema@.record_audit(p_action text, p_destination text, p_count bigint, p_detail jsonb default null)
returns bigint
language sql as $$
  insert into @schema@.audit as a (action, destination, count, detail, operation)
  values (
    p_action, p_destination, p_count,
    coalesce(nullif(current_setting('outbox.detail', true), ''), '{}')::jsonb || coalesce(p_detail, '{}'),
    coalesce(nullif(current_setting('outbox.operation', true), '')::uuid, gen_random_uuid()))
  on conflict (operation, action, destination)
  do update set count = a.count + excluded.count, transaction_id = excluded.transaction_id
  returning id
$$;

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
