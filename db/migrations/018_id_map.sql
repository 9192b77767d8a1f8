-- A row for each record that is being moved out of a monolith: its id on each side, and who may write it.
create table @schema@.id_map (
  entity text collate "C" not null,
  id text collate "C" not null,
  -- Null while a record that was created here has yet to cross the bridge.
  legacy_id text collate "C",
  -- False while it has only been referred to.
  imported boolean not null default false,
  born boolean not null default false,
  -- How often it has been asked to change hands. Odd is towards the new service.
  epoch integer not null default 0,
  -- The monolith's fence is known to be at this epoch.
  settled boolean not null default true,
  owner text not null generated always as (
    case when not settled then 'moving' when epoch % 2 = 1 then 'new' else 'legacy' end) stored,
  -- The entity comes last, so that statistics from before an import cannot make the wrong index look as good.
  primary key (id, entity),
  unique (legacy_id, entity)
);

create trigger kept before delete or truncate on @schema@.id_map
for each statement execute function @schema@.refuse_change(
  'its records would be imported again under other ids', 'Leave it as it is.');
