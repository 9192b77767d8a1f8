-- For receivers that compare versions alone. How far the lost seqs and versions went is lost with the
-- rest, so both jump to the microseconds since 2026: that is past any count, and past the jump of an
-- earlier restore from the same backup.
create function @schema@.lift_versions() returns void
language plpgsql set lock_timeout = '2s' as $$
declare
  seqs constant regclass := pg_get_serial_sequence('@schema@.events', 'seq');
  new_lift bigint;
begin
  -- No writer is under way from here on, so no key's row is behind.
  lock table @schema@.keys, @schema@.events in exclusive mode;
  update @schema@.identity
  set lift = greatest(lift + 1000000, nextval(seqs), extract(epoch from clock_timestamp() - '2026-01-01 00:00Z') * 1000000)
  where only_row returning lift into new_lift;
  perform setval(seqs, new_lift);
end
$$;

-- Gives a copy an identity of its own. The side effects that are owed by now are the original's to send.
create function @schema@.become_separate() returns void
language plpgsql as $$
begin
  perform @schema@.lock_history();
  perform @schema@.begin_term('separation', null);
  update @schema@.identity set parent = id, id = gen_random_uuid() where only_row;
  delete from @schema@.backfills where destination in (select name from @schema@.destinations where side_effect);
  update @schema@.deliveries set processed = true
  where not processed and @schema@.owner_of(destination) in (select name from @schema@.destinations where side_effect);
  -- The customers are the original's too.
  update @schema@.endpoints set disabled_at = now(), disabled_reason = 'copied' where disabled_at is null;
  update @schema@.deliveries set inherited = true
  where not processed and destination in (select name from @schema@.destinations where keeps is null);
end
$$;

-- Tenants' databases are often made from one template. If no relay ever ran on that, each copy is a new
-- outbox, and gets an id of its own: stores tell outboxes apart by nothing else.
create function @schema@.leave_template() returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' as $$
begin
  if not @schema@.has_moved() then
    return;
  end if;
  perform @schema@.lock_terms();
  update @schema@.identity set id = gen_random_uuid()
  where not exists (select from @schema@.terms where cause <> 'install')
    and not exists (select from @schema@.pruned_deliveries)
    and not exists (select from @schema@.deliveries where delivered_at is not null);
end
$$;

-- An operator's word that the source was restored, or failed over, and is the outbox from here on. It
-- acknowledges what the relays have reported, and lets a copy deliver. Returns the lift.
create function @schema@.restored(separate boolean default false, lift boolean default false) returns bigint
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '4s' as $$
declare
  moved boolean;
  reported bigint;
  lifted bigint;
begin
  perform @schema@.lock_terms();
  moved := @schema@.has_moved();
  reported := (select count(*) from @schema@.stores where diverged is not null or unfilled is not null or gap_times is not null);

  if separate then
    -- To say so twice must not skip the side effects of the new system.
    if moved or not exists (
      select from @schema@.terms t, @schema@.server() s
      where t.cause = 'separation' and (t.place, t.system, t.timeline) is not distinct from (@schema@.place(), s.system, s.timeline))
    then
      perform @schema@.become_separate();
    end if;
  else
    -- With nothing reported, it tells of a restore that may have left no sign in the source.
    if moved or reported = 0 or not exists (select from @schema@.current_term()) then
      perform @schema@.begin_term('restore', 0);
    end if;
    update @schema@.identity set acknowledged_epoch = (select epoch from @schema@.current_term()) where only_row;
  end if;

  update @schema@.stores set diverged = null, unfilled = null, gap_times = null, gap_seqs = null
  where diverged is not null or unfilled is not null or gap_times is not null;
  if lift then
    perform @schema@.lift_versions();
  end if;
  lifted := (select i.lift from @schema@.identity i);
  perform @schema@.record_audit('restore', null, 1, jsonb_build_object('lift', lifted::text, 'separate', separate, 'acknowledged', reported));
  return lifted;
end
$$;
