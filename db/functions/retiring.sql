-- Removing or renaming a destination takes three steps, none of which holds up a writer: mark it as
-- leaving, move or delete its deliveries in chunks once its writers and relays are done, and drop it.

-- From its commit on, new events go to the successor if there is one. Neither delivers meanwhile.
create function @schema@.begin_retiring(p_destination text, p_successor text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform @schema@.lock_history();
  if p_successor is not null then
    -- The refill would pass over the deliveries that had moved.
    if exists (select from @schema@.stores where destination = p_destination and reset_seq is not null) then
      raise exception using errcode = 'FB006', message = format('"%s" is being rebuilt or refilled. Let a relay finish that first.', p_destination);
    end if;
    insert into @schema@.destinations (
      name, types, start_from, side_effect, imports, keeps, created_at, paused_at, stopped_at, dropped_types, former_names,
      chooses, dropped_choices, reconsiders, revision, tenant)
    select p_successor, types, start_from, side_effect, imports, keeps, created_at, paused_at, stopped_at, dropped_types,
      former_names || name, chooses, dropped_choices, reconsiders, revision, tenant
    from @schema@.destinations where name = p_destination and not leaving;
    if not found then
      return;
    end if;
    insert into @schema@.lanes (destination, lane)
    select p_successor, lane from @schema@.lanes where destination = p_destination;
    update @schema@.backfills set destination = p_successor where destination = p_destination;
    insert into @schema@.rules select p_successor, id, definition, '{}', retired from @schema@.rules where destination = p_destination;
  end if;
  delete from @schema@.backfills where destination = p_destination;
  update @schema@.destinations set leaving = true, successor = p_successor, types = '{}'
  where name = p_destination and not leaving;
  update @schema@.endpoints set destination = p_successor where destination = p_destination and p_successor is not null;
end
$$;

-- Moves or deletes its deliveries in a range of seqs, and returns how many.
create function @schema@.retire_deliveries(p_destination text, p_first bigint, p_last bigint) returns integer
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
  retiring @schema@.destinations;
  total integer;
begin
  perform @schema@.lock_history();
  select * into retiring from @schema@.destinations where name = p_destination and leaving;
  if not found then
    return 0;
  end if;
  if retiring.successor is null then
    perform @schema@.allow_changes(@schema@.record_audit('remove', p_destination, 0));
    delete from @schema@.deliveries where event_seq between p_first and p_last and @schema@.owner_of(destination) = p_destination;
  else
    update @schema@.deliveries set destination = retiring.successor || substr(destination, length(p_destination) + 1)
    where event_seq between p_first and p_last and @schema@.owner_of(destination) = p_destination;
  end if;
  get diagnostics total = row_count;
  perform @schema@.allow_changes(null), @schema@.record_audit(
    case when retiring.successor is null then 'remove' else 'rename' end, p_destination, total);
  return total;
end
$$;

create function @schema@.finish_retiring(p_destination text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  retiring @schema@.destinations;
  kept text;
begin
  perform @schema@.lock_history();
  select * into retiring from @schema@.destinations where name = p_destination and leaving;
  if not found then
    return;
  end if;
  if exists (select from @schema@.deliveries where destination = p_destination and not processed)
    or exists (select from @schema@.busy_endpoints(p_destination))
  then
    raise exception using errcode = 'FB006', message = format('"%s" is still owed events. Run the command again.', p_destination);
  end if;
  if retiring.successor is not null then
    foreach kept in array '{stores, pruned_deliveries, errors, activity, verifications, offers}'::text[] loop
      execute format('update @schema@.%I set destination = $2 where destination = $1', kept)
      using p_destination, retiring.successor;
    end loop;
    update @schema@.parked_confirmations set destination = retiring.successor || substr(destination, length(p_destination) + 1)
    where @schema@.owner_of(destination) = p_destination;
  end if;
  delete from @schema@.parked_confirmations where @schema@.owner_of(destination) = p_destination;
  delete from @schema@.rate_limits where @schema@.owner_of(destination) = p_destination;
  perform @schema@.record_audit(case when retiring.successor is null then 'remove' else 'rename' end, p_destination, 0);
  delete from @schema@.destinations where name = p_destination;
end
$$;
