-- What each role gets. This is the only list: the grant functions, the migrator and the doctor all read it.
-- To grant a new table or function, add its name here. The next migration gives it to the roles that
-- have the rest, and takes from them what is no longer listed.
--
-- A * stands for all of Ferrybox's tables and views, or for all of its functions that run with their
-- caller's rights. A security definer function has to be named: PUBLIC is never left with one.
create function @schema@.grant_list() returns table (role text, privileges text, names text)
language sql immutable as $$
  values
    ('writer', 'execute', 'append, append_many, add_event, add_cancellable, cancel'),

    ('migration', 'execute', '*, append_first, read_checkpoint, save_checkpoint, clear_checkpoint'),
    ('migration', 'select', 'events, keys, identity'),
    ('migration', 'select, insert, update', 'id_map, feeds'),
    ('migration', 'select, insert, delete', 'stray_writes'),

    ('endpoints', 'execute', 'manage_endpoints'),

    ('viewer', 'select', '*, migrations, blueprint'),
    ('viewer', 'execute', '*, shape, held_privileges, owed_to, is_copy'),

    ('operator', 'execute', 'is_audited, send'),
    ('operator', 'execute', 'open_term, leave_template'),
    ('operator', 'update (processed)', 'deliveries, event_deliveries'),
    ('operator', 'update (paused_at)', 'destinations'),
    ('operator', 'insert, update', 'verifications'),
    ('operator', 'execute', 'start_operation'),
    ('operator', 'update (state), update (relay), update (run), update (progress), update (outcome), update (ended_at)', 'operations'),

    ('admin', 'execute', 'prune, erase, restored, load'),
    ('admin', 'execute', 'begin_retiring, retire_deliveries, finish_retiring'),
    ('admin', 'execute', 'resample_statistics'),
    ('admin', 'execute', 'reseal_endpoint'),

    ('relay', 'insert, update (types), update (start_from), update (stopped_at)', 'destinations'),
    ('relay', 'update', 'clock'),
    ('relay', 'update (retry_at), update (untold), update (teller)', 'endpoints'),
    ('relay', 'execute', 'record_attempt, miss_deliveries'),
    ('relay', 'update (begun)', 'schedules'),
    ('relay', 'insert, update', 'deliveries, lanes, rate_limits, scheduled_runs'),
    ('relay', 'insert, update', 'stores'),
    ('relay', 'execute', 'take_store, note_divergence, request_refill'),
    ('relay', 'execute', 'first_rule, choose, use_rule'),
    ('relay', 'execute', 'look_at_captures, tend_capture, snapshot_capture, note_pass_error'),
    ('relay', 'insert, update, delete', 'leases, backfills'),
    ('relay', 'insert, update, delete', 'errors, relays, activity, parked_confirmations, offers')
$$;

-- Each role, with those whose privileges it has.
create function @schema@.grant_roles() returns table (role text, includes text[])
language sql immutable as $$
  values
    ('writer', '{writer}'::text[]),
    ('migration', '{migration, writer}'),
    ('endpoints', '{endpoints}'),
    ('viewer', '{viewer}'),
    ('operator', '{operator, viewer}'),
    ('admin', '{admin, operator, viewer}'),
    ('relay', '{relay, operator, viewer}')
$$;

-- Lets a role append and cancel, and nothing else.
create function @schema@.grant_writer(role regrole) returns void
language sql
return @schema@.grant_as('writer', role);

-- Lets a role also import, and use the id map and entities. All of those learn what is stored.
create function @schema@.grant_migration(role regrole) returns void
language sql
return @schema@.grant_as('migration', role);

-- Lets a role manage customers' endpoints. It sees no event's content.
create function @schema@.grant_endpoints(role regrole) returns void
language sql
return @schema@.grant_as('endpoints', role);

-- Lets a role read everything, and change nothing.
create function @schema@.grant_viewer(role regrole) returns void
language sql
return @schema@.grant_as('viewer', role);

-- Lets a role also do what can be undone: re-drive, send, skip, pause and verify.
create function @schema@.grant_operator(role regrole) returns void
language sql
return @schema@.grant_as('operator', role);

-- Lets a role also do what cannot: prune, erase, load, rename, remove and declare a restore.
create function @schema@.grant_admin(role regrole) returns void
language sql
return @schema@.grant_as('admin', role);

-- Lets a role run a relay and its console. It can read events, but not write them.
create function @schema@.grant_relay(role regrole) returns void
language sql
return @schema@.grant_as('relay', role);
