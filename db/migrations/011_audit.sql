-- One row for each statement or command, and destination.
create table @schema@.audit (
  id bigint generated always as identity primary key,
  at timestamptz not null default now(),
  action text not null,
  destination text collate "C",
  count bigint not null,
  role text not null default session_user,
  -- Who was behind the role, by their own word: SET LOCAL outbox.actor = 'ada'.
  actor text default nullif(current_setting('outbox.actor', true), ''),
  application text default nullif(current_setting('application_name'), ''),
  detail jsonb not null,
  -- The chunks of one command share this, and add to one row.
  operation uuid not null,
  transaction_id xid8 not null default pg_current_xact_id(),
  unique nulls not distinct (operation, action, destination)
);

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
