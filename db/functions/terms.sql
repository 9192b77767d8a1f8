-- Tells what has happened to the source. Relays send and record only within a term, and the first
-- to find that there is none begins the next. Writers take no part.

create function @schema@.place() returns text
language plpgsql stable as $$
begin
  return (select oid from pg_database where datname = current_database()) || '/' || '@schema@.terms'::regclass::oid;
end
$$;

-- Some managed servers refuse these. A failover of theirs then shows only in the stores.
create function @schema@.server(out system text, out timeline text)
language plpgsql as $$
begin
  system := (pg_control_system()).system_identifier;
  timeline := left(pg_walfile_name(pg_current_wal_lsn()), 8);
exception when others then
  null;
end
$$;

-- Whether the rows were copied here from another database. A dump can get the same oids on a new
-- server by chance, as pg_upgrade does on purpose, but only pg_upgrade keeps a row's xmin.
create function @schema@.has_moved() returns boolean
language plpgsql as $$
begin
  return (
    select place <> @schema@.place() or case when xmin = written_by then false else system <> (@schema@.server()).system end
    from @schema@.terms order by id desc limit 1) is true;
end
$$;

-- Such a copy sends nothing until restored() says what it is, unless its original never delivered.
create function @schema@.is_copy() returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  -- No relay has run where the only term is the installation's.
  if not @schema@.has_moved() or not exists (select from @schema@.terms where cause <> 'install') then
    return false;
  end if;
  return exists (select from @schema@.pruned_deliveries) or exists (select from @schema@.deliveries where delivered_at is not null);
end
$$;

-- No row if the server has been restarted, promoted or copied since the last term began.
create function @schema@.current_term() returns setof @schema@.terms
language plpgsql stable rows 1 as $$
begin
  if pg_is_in_recovery() then
    raise exception using errcode = 'read_only_sql_transaction',
      message = 'The source is a standby. Connect to the primary, by a name that follows a failover.';
  end if;
  return query
  select t.* from @schema@.running r join @schema@.terms t on t.id = r.term
  where r.server_started_at = pg_postmaster_start_time() and t.place = @schema@.place() limit 1;
end
$$;

create function @schema@.is_term(p_term bigint) returns boolean
language plpgsql stable as $$
begin
  return exists (select from @schema@.current_term() where id = p_term);
end
$$;

create function @schema@.lock_terms() returns void
language sql
return pg_advisory_xact_lock(hashtextextended('ferrybox terms @schema@', 0));

-- Logical replication copies rows, and leaves sequences where they were.
create function @schema@.catch_sequences_up() returns void
language plpgsql as $$
declare
  c record;
  highest bigint;
begin
  for c in
    select name, field, pg_get_serial_sequence('@schema@.' || name, field) as sequence
    from (values ('events', 'seq'), ('keys', 'id'), ('audit', 'id'), ('backfills', 'id'), ('operations', 'position')) given (name, field)
  loop
    execute format('select max(%I) from @schema@.%I', c.field, c.name) into highest;
    continue when highest <= pg_sequence_last_value(c.sequence);
    if c.name = 'events' then
      highest := greatest(highest, (select max(last_seq) from @schema@.pruned));
    end if;
    if highest > coalesce(pg_sequence_last_value(c.sequence), 0) then
      perform setval(c.sequence, highest);
    end if;
  end loop;
end
$$;

-- With p_above, the term begins an epoch too, which is higher than that one. Call lock_terms() first.
create function @schema@.begin_term(p_cause text, p_above bigint) returns void
language plpgsql as $$
declare
  first_since_start constant bigint := (select r.since from @schema@.running r join @schema@.current_term() t on t.id = r.term);
  last @schema@.terms;
  new_id bigint;
begin
  if @schema@.has_moved() then
    perform @schema@.catch_sequences_up();
  end if;
  select * into last from @schema@.terms order by id desc limit 1;
  new_id := greatest(last.id + 1, p_above + 1, extract(epoch from clock_timestamp()) * 1000);
  if p_above is not null then
    last.epoch := new_id;
    last.after_seq := (select max(seq) from @schema@.events);
  end if;
  -- A copy must not repeat its original's re-drives, nor a repair remove what the source has just lost.
  update @schema@.operations set state = 'cancelled', ended_at = now(),
    outcome = '{"error": {"detail": "The operation was cancelled because the source failed over, or was restored or copied. See ferrybox status before you repeat it."}}'
  where state = 'running' and (p_cause = 'separation' or p_above is not null and kind = 'verify' and request::text like '%"repair":true%');
  insert into @schema@.terms
  select new_id, coalesce(last.epoch, 0), coalesce(last.after_seq, 0), p_cause, @schema@.place(), system, timeline
  from @schema@.server();
  update @schema@.terms set written_by = xmin where id = new_id;
  delete from @schema@.running where true;
  insert into @schema@.running values (new_id, coalesce(first_since_start, new_id), pg_postmaster_start_time());
end
$$;

-- The term that is under way, which it begins if need be. No row on a copy that waits for restored().
create function @schema@.open_term() returns table (id bigint, epoch bigint, outbox_id uuid, parent_id uuid)
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' as $$
#variable_conflict use_column
declare
  promoted boolean;
begin
  if not exists (select from @schema@.current_term()) then
    if @schema@.is_copy() then
      return;
    end if;
    perform @schema@.lock_terms();
  end if;
  if not exists (select from @schema@.current_term()) then
    -- pg_upgrade starts the timelines afresh, under another system id.
    select t.system = s.system and t.timeline <> s.timeline and not @schema@.has_moved() into promoted
    from (select * from @schema@.terms order by id desc limit 1) t, @schema@.server() s;
    perform @schema@.begin_term(case when promoted then 'failover' else 'start' end, case when promoted then 0 end);
    if promoted then
      perform @schema@.record_audit('failover', null, 1);
    end if;
  end if;
  return query select t.id, t.epoch, i.id, i.parent from @schema@.current_term() t, (select * from @schema@.identity limit 1) i;
end
$$;

-- The epoch for an event from before the present one began. The newest that a destination takes of a key
-- gets the present epoch, so that it replaces whatever a lost history left there. Any other stays in its
-- own, so that it cannot replace a newer one. A backfill has yet to reach the seqs after p_backfilled_seq.
create function @schema@.epoch_of(
  p_destination text, p_seq bigint, p_key text, p_version bigint, p_backfilled_seq bigint, p_present bigint
) returns bigint
language plpgsql stable as $$
begin
  perform from @schema@.events e
  where e.key = p_key and e.key_version > p_version and (
    exists (select from @schema@.deliveries d where d.event_seq = e.seq and d.destination = p_destination offset 0)
    or e.seq > p_backfilled_seq and exists (
      select from @schema@.destinations where name = p_destination and e.type like any (patterns)))
  order by e.key_version limit 1;
  if not found then
    return p_present;
  end if;
  return (select epoch from @schema@.terms where after_seq < p_seq order by id desc limit 1);
end
$$;

-- Whether a destination has confirmed a later event of this key.
create function @schema@.was_passed(p_destination text, p_key text, p_version bigint) returns boolean
language plpgsql stable as $$
begin
  perform from @schema@.events e
  where e.key = p_key and e.key_version > p_version and exists (
    select from @schema@.deliveries d where d.event_seq = e.seq and d.destination = p_destination and d.delivered_at is not null offset 0)
  order by e.key_version limit 1;
  return found;
end
$$;
