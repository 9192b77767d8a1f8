-- Runs when an operator writes the flag, even to the value it had. It touches no row but its own,
-- so it adds no lock to the operator's statement.
create function @schema@.flag_written() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  send_again boolean;
begin
  if new.processed then
    if old.processed then
      return new;
    end if;
    new.skipped_at := now();
  else
    select not d.side_effect
      or d.name = any (string_to_array(replace(current_setting('outbox.force', true), ' ', ''), ','))
    into send_again
    from @schema@.destinations d
    where d.name = old.destination;

    if send_again then
      new.demanded_generation := old.generation + 1;
    elsif old.processed then
      perform set_config('outbox.spared',
        (coalesce(nullif(current_setting('outbox.spared', true), '')::bigint, 0) + 1)::text, true);
      return null;
    end if;
    new.attempts := 0;
    new.last_error := null;
    new.skipped_at := null;
    new.history := old.history or old.processed;
  end if;

  new.generation := old.generation + 1;
  new.failed_at := null;
  new.retry_at := null;
  if old.key_id is null and not new.processed then
    new.retry_at := (select deliver_at from @schema@.schedules where event_seq = old.event_seq and deliver_at > now());
  end if;
  new.outage := false;
  new.held := false;
  new.crashes := 0;
  return new;
end
$$;

create trigger flag_written before update of processed on @schema@.deliveries
for each row when (new.confirmations = old.confirmations)
execute function @schema@.flag_written();

create function @schema@.report_spared() returns trigger
language plpgsql as $$
begin
  raise notice using
    message = format('Spared %s of the deliveries: side effects that were already sent or skipped.',
      current_setting('outbox.spared')),
    hint = 'To send them again, first run SET LOCAL outbox.force = ''<destination>'' in the same transaction.';
  perform set_config('outbox.spared', '', true);
  return null;
end
$$;

create trigger report_spared after update of processed on @schema@.deliveries
for each statement when (current_setting('outbox.spared', true) <> '')
execute function @schema@.report_spared();
