-- NOTIFY makes transactions commit one at a time, so it is sent only while the relays sleep. They show
-- that by an advisory lock, the bell, which one of them holds for all. A transaction that gets the lock
-- in shared mode stays silent, and no relay can fall asleep before it has ended.

create function @schema@.bell() returns bigint
language sql immutable
return hashtextextended('ferrybox bell @schema@', 0);

create function @schema@.bell_channel() returns text
language sql immutable
return 'ferrybox_' || to_hex(@schema@.bell());

-- Has sleeping relays look at everything, once this transaction has committed.
create function @schema@.ring() returns void
language plpgsql as $$
begin
  if not pg_try_advisory_xact_lock_shared(@schema@.bell()) then
    perform pg_notify(@schema@.bell_channel(), '');
  end if;
end
$$;

-- Names an event's seq, queue and destinations, so that only the lane's owner stirs, and reads at once.
-- After a transaction's first few events it only rings, and PostgreSQL sends equal rings as one.
-- So does a serializable one, whose read would lock the page that other writers insert into, and fail them.
create function @schema@.ring_for(p_seq bigint) returns void
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  rung constant text := coalesce(current_setting('outbox.rung', true), '');
  messages text[] := '{""}';
begin
  if length(rung) < 4 and current_setting('transaction_isolation') <> 'serializable' then
    -- One for each queue, as an endpoint has a lane of its own.
    messages := array(
      select case when bool_and(retry_at is null) then concat_ws(' ', p_seq, @schema@.queue_of(lane, history), string_agg(destination, ' ')) else '' end
      from @schema@.deliveries where event_seq = p_seq group by lane, history);
    if messages = '{}' then
      return;
    end if;
  end if;
  perform set_config('outbox.rung', left(rung || '.', 4), true),
    pg_notify(@schema@.bell_channel(), case when octet_length(message) < 2000 then message else '' end)
  from unnest(messages) message;
end
$$;

-- A connection that other outboxes share holds their bells too. To unlock what is not held would log a warning.
create function @schema@.unlock_bell(p_shared boolean) returns void
language plpgsql as $$
begin
  if p_shared then
    perform pg_advisory_unlock(@schema@.bell()) from pg_locks
    where pid = pg_backend_pid() and locktype = 'advisory' and (classid::bigint << 32 | objid::bigint) = @schema@.bell();
  else
    perform pg_advisory_unlock_all();
  end if;
end
$$;

-- Listens, and takes the bell unless another relay has it. The answer is 'mine' or 'theirs', 'busy' if a
-- silent transaction is still open, or 'never'. A pooler gives its clients a pid of its own invention,
-- and would hand the lock to strangers. A transaction that has rung could not be prepared.
-- On a shared connection it hardly waits, as the other outboxes' rings would wait with it.
create function @schema@.take_bell(p_pid integer, p_shared boolean default false) returns text
language plpgsql as $$
declare
  answer text := 'mine';
begin
  if p_pid <> pg_backend_pid() or current_setting('max_prepared_transactions') <> '0' then
    return 'never';
  end if;
  execute format('listen %I', @schema@.bell_channel());
  -- A relay that froze would keep writers ringing, and their notifications queueing, without end.
  perform set_config('idle_session_timeout', '15s', false), @schema@.unlock_bell(p_shared),
    set_config('lock_timeout', case when p_shared then '2ms' else '100ms' end, true);
  if not pg_try_advisory_lock_shared(@schema@.bell()) then
    return 'theirs';
  end if;
  perform pg_advisory_unlock_shared(@schema@.bell());
  begin
    perform pg_advisory_lock(@schema@.bell());
  exception when lock_not_available then
    answer := 'busy';
  end;
  -- While this waited, another relay may have taken the bell to be held. The commit then waits for others that notify.
  perform set_config('lock_timeout', '100ms', true), pg_notify(@schema@.bell_channel(), 'moved');
  return answer;
end
$$;

create function @schema@.leave_bell(p_shared boolean default false) returns void
language plpgsql as $$
begin
  perform @schema@.unlock_bell(p_shared), set_config('lock_timeout', '100ms', true), pg_notify(@schema@.bell_channel(), 'moved');
end
$$;
