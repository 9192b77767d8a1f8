-- A table that is published cannot be updated unless it has a replica identity.
alter table @schema@.blueprint
  add only_row boolean primary key default true check (only_row),
  drop before,
  -- Of the functions, views, triggers and grants that were applied last, and the release that had them.
  add checksum text,
  add release integer[],
  -- What each grant function gave at that time. The migrator recognises the roles by it.
  add privileges jsonb;

drop function if exists @schema@.update_blueprint();

-- What the functions of 023_grants gave.
update @schema@.blueprint set privileges = (
  select jsonb_object_agg(role, labels) from (
    select role, jsonb_agg(privilege || ' on ' || name) as labels
    from (values
      ('{writer, migration, viewer, operator, admin, relay}'::text[], '{usage}'::text[], '{schema}'::text[]),
      ('{writer, migration}', '{execute}', '{append, append_many}'),
      ('{migration}', '{execute}', '{append_first, read_checkpoint, save_checkpoint, clear_checkpoint}'),
      ('{migration}', '{select}', '{events, keys, identity}'),
      ('{migration}', '{select, insert, update}', '{id_map}'),
      ('{viewer, operator, admin, relay}', '{execute}', '{owed_to}'),
      ('{viewer, operator, admin, relay}', '{select}', '{
        activity, audit, backfills, blueprint, captures, checkpoints, deliveries, destinations, errors, event_deliveries,
        events, id_map, identity, keys, lanes, leases, migrations, projections, pruned, pruned_deliveries, rate_limits,
        relays, scheduled_runs, schedules, status, verifications}'),
      ('{operator, admin, relay}', '{update (processed)}', '{deliveries, event_deliveries}'),
      ('{operator, admin, relay}', '{update (paused_at)}', '{destinations}'),
      ('{operator, admin, relay}', '{insert, update}', '{verifications}'),
      ('{admin}', '{execute}', '{prune, erase, restored, load, begin_retiring, retire_deliveries, finish_retiring}'),
      ('{relay}', '{insert}', '{destinations}'),
      ('{relay}', '{insert, update}', '{deliveries, lanes, rate_limits, projections, scheduled_runs}'),
      ('{relay}', '{insert, update, delete}', '{leases, backfills, errors, relays, activity}')
    ) given (roles, privileges, names), unnest(roles) role, unnest(privileges) privilege, unnest(names) name
    group by role) by_role);
