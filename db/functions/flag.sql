-- Counts a row towards what its statement reports. The counts are kept in a setting until then, and
-- the seqs in another, which is written out before copying it for each row costs much.
create function @schema@.tally(action text, destination text, seq bigint) returns void
language plpgsql as $$
declare
  counts constant jsonb := coalesce(nullif(current_setting('outbox.tally', true), ''), '{}');
  name constant text := action || ' ' || @schema@.owner_of(destination);
begin
  perform set_config('outbox.tally',
    (counts || jsonb_build_object(name, coalesce((counts -> name)::bigint, 0) + 1))::text, true);
  if action <> 'spare'
    and octet_length(set_config('outbox.tallied', concat(current_setting('outbox.tallied', true), name, ' ', seq, ','), true)) > 16000
  then
    perform @schema@.list_tallied();
  end if;
end
$$;

-- Returns the operation of the statement.
create function @schema@.list_tallied() returns uuid
language plpgsql as $$
declare
  operation constant uuid := coalesce(nullif(current_setting('outbox.tallied_as', true), '')::uuid, @schema@.audited_operation());
begin
  perform @schema@.list_audited(operation, part[1], part[2], array_agg(part[3]::bigint))
  from string_to_table(current_setting('outbox.tallied', true), ',') one, string_to_array(one, ' ') part
  where part[1] in ('reset', 'skip') group by part[1], part[2];
  perform set_config('outbox.tallied', '', true), set_config('outbox.tallied_as', operation::text, true);
  return operation;
end
$$;

create function @schema@.is_forced(destination text) returns boolean
language sql stable
return coalesce(destination = any (string_to_array(replace(current_setting('outbox.force', true), ' ', ''), ',')), false);

-- Runs when an operator writes the flag, even to the value it had. It touches no row but its own,
-- so it adds no lock to the operator's statement.
create function @schema@.flag_written() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  send_again boolean;
begin
  if old.cancelled_at is not null and not new.processed then
    perform @schema@.tally('spare', old.destination, old.event_seq);
    return null;
  elsif new.processed then
    if old.processed then
      return new;
    end if;
    new.skipped_at := now();
    perform @schema@.tally('skip', old.destination, old.event_seq);
  else
    select not new.erased and (not d.side_effect or @schema@.is_forced(d.name))
    into send_again
    from @schema@.destinations d
    where d.name = @schema@.owner_of(old.destination);

    if send_again then
      new.demanded_generation := old.generation + 1;
    elsif old.processed then
      perform @schema@.tally('spare', old.destination, old.event_seq);
      return null;
    end if;
    new.attempts := 0;
    new.earlier_error := coalesce(new.last_error, new.earlier_error);
    new.last_error := null;
    new.reset_at := clock_timestamp();
    new.skipped_at := null;
    new.history := old.history or old.processed;
    new.due_at := case when old.processed then now() else old.due_at end;
    perform @schema@.tally('reset', old.destination, old.event_seq);
  end if;

  new.generation := old.generation + 1;
  new.erred_at := greatest(old.erred_at, old.failed_at);
  new.failed_at := null;
  new.retry_at := null;
  if old.key_id is null and not new.processed then
    new.retry_at := (select deliver_at from @schema@.schedules where event_seq = old.event_seq and deliver_at > now());
    new.due_at := coalesce(new.retry_at, new.due_at);
  end if;
  new.outage := false;
  new.held := false;
  new.crashes := 0;
  return new;
end
$$;

create trigger flag_written before update of processed on @schema@.deliveries
for each row when (new.confirmations = old.confirmations and new.cancelled_at is not distinct from old.cancelled_at)
execute function @schema@.flag_written();

create function @schema@.report_flags() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  operation constant uuid := @schema@.list_tallied();
  counted record;
  spared bigint := 0;
begin
  for counted in
    select split_part(key, ' ', 1) as action, split_part(key, ' ', 2) as destination, value::bigint as count
    from jsonb_each(nullif(current_setting('outbox.tally', true), '')::jsonb)
  loop
    if counted.action = 'spare' then
      spared := spared + counted.count;
    elsif counted.action in ('reset', 'skip') then
      perform @schema@.record_audit(counted.action, counted.destination, counted.count,
        case when @schema@.is_forced(counted.destination) then '{"forced": true}'::jsonb end, p_operation => operation);
    end if;
  end loop;
  if spared > 0 then
    raise notice using
      message = format('Spared %s of the deliveries: side effects that were already sent or skipped, or erased or cancelled events.', spared),
      hint = 'To send side effects again, first run SET LOCAL outbox.force = ''<destination>'' in the same transaction.';
  end if;
  perform set_config('outbox.tally', '', true), set_config('outbox.tallied_as', '', true), set_config('outbox.in_view', '', true);
  return null;
end
$$;

-- An update of event_deliveries is a statement for each row, so that view reports for them all.
create trigger report_flags after update of processed on @schema@.deliveries
for each statement
when (current_setting('outbox.tally', true) <> ''
  and (pg_trigger_depth() = 0 or current_setting('outbox.in_view', true) is distinct from 'on'))
execute function @schema@.report_flags();
