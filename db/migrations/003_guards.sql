create function @schema@.refuse_change() returns trigger
language plpgsql as $$
begin
  raise exception using
    errcode = 'FB004',
    message = format('%s on %I.%I is refused: %s.', tg_op, tg_table_schema, tg_table_name, tg_argv[0]),
    hint = tg_argv[1];
end
$$;

-- Pruning, erasing and removing a destination get past the guards by naming the entry that they
-- have made in the audit in the same transaction.
create function @schema@.is_audited() returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  return exists (
    select from @schema@.audit
    where id = nullif(current_setting('outbox.audit_entry', true), '')::bigint and transaction_id = pg_current_xact_id());
end
$$;

create trigger immutable before update or delete or truncate on @schema@.events
for each statement when (not @schema@.is_audited()) execute function @schema@.refuse_change(
  'events are immutable', 'Append a new event that corrects the old one.');

create trigger kept before delete or truncate on @schema@.deliveries
for each statement when (not @schema@.is_audited()) execute function @schema@.refuse_change(
  'a delivery is the only record that an event is owed', 'Set processed = true to skip a delivery.');

create trigger kept before delete or truncate on @schema@.keys
for each statement execute function @schema@.refuse_change(
  'its versions would be handed out twice', 'Append a tombstone to say that a key was deleted.');
