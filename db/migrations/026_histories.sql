-- Lets the source and its stores go back in time.

-- The outbox that this one was copied from, once it has been declared a separate system.
alter table @schema@.identity add parent uuid;
-- The epoch in which an operator last ran restored().
alter table @schema@.identity add acknowledged_epoch bigint not null default 0;

-- A term is a stretch of time in which the source cannot have gone back. Every restart ends one.
create table @schema@.terms (
  -- Taken from the clock, so that two copies of the source never begin the same one.
  id bigint primary key,
  -- Raised when versions may be handed out again. It is the id of the term that raised it.
  epoch bigint not null,
  -- The newest seq when the epoch began. No later event was ever sent in an earlier epoch.
  after_seq bigint not null,
  cause text not null,
  -- The oids of the database and of this table, which only a physical copy and pg_upgrade keep.
  place text not null,
  -- Null on a server that does not tell.
  system text,
  timeline text,
  -- The row's own xmin, until it is dumped and restored.
  written_by xid
);

-- One row: the term that is under way. A crash, a promotion and a base backup all empty an unlogged table.
create unlogged table @schema@.running (
  term bigint primary key,
  -- The first term since the server started.
  since bigint not null,
  server_started_at timestamptz not null
);

do $$
declare
  system text;
  timeline text;
begin
  begin
    system := (pg_control_system()).system_identifier;
    timeline := left(pg_walfile_name(pg_current_wal_lsn()), 8);
  exception when others then
    null;
  end;
  insert into @schema@.terms
  select 0, 0, 0, case when exists (select from @schema@.destinations) then 'upgrade' else 'install' end,
    oid || '/' || '@schema@.terms'::regclass::oid, system, timeline
  from pg_database where datname = current_database();
  update @schema@.terms set written_by = xmin;
end
$$;

-- What the source knows of each log, mirror and projection.
alter table @schema@.projections rename to stores;
alter table @schema@.stores rename constraint projections_pkey to stores_pkey;
alter table @schema@.stores rename constraint projections_destination_fkey to stores_destination_fkey;
-- For a projection: new with each rebuild.
alter table @schema@.stores rename epoch to build;
alter table @schema@.stores
  -- The numbers of the batches that were confirmed. One that comes twice shows that the store went back.
  add counted int8multirange not null default '{}',
  -- What stands for the batch of a delivery that has none. Null if there is no such delivery.
  add adopted_batch bigint,
  -- The newest refill, and the last batch that it need not send again.
  add refill uuid not null default gen_random_uuid(),
  add kept_batch bigint not null default -1,
  -- The stores that it was kept in before, and the relay that moved it to this one.
  add former uuid[] not null default '{}',
  add moved_by uuid,
  -- The last term in which a relay claimed the store's mark, or surveyed a store that has none.
  add term bigint,
  -- How often the store was found to hold events that the source lacks.
  add losses integer not null default 0,
  -- The last of those, until an operator acknowledges it.
  add diverged text check (diverged in ('lost', 'rival')),
  -- How many pruned events a refill could not send, until an operator acknowledges it.
  add unfilled bigint,
  -- Why the sink cannot keep a mark.
  add unmarked text,
  -- Why a relay has failed to look at the store, several times in a row.
  add unreachable text;
update @schema@.stores set adopted_batch = batches;
insert into @schema@.stores (destination, adopted_batch)
select name, 0 from @schema@.destinations where keeps is not null and not leaving
  and name not in (select successor from @schema@.destinations where successor is not null)
on conflict do nothing;

alter table @schema@.deliveries
  -- The store's number for the batch that it last confirmed this in.
  add batch bigint,
  -- Its event is from before the destination took it, so a projection appends no follow-up for it.
  add inherited boolean not null default false;

-- Events that were recorded from this time on are not inherited.
alter table @schema@.backfills add live_from timestamptz not null default now();

alter table @schema@.pruned_deliveries add last_batch bigint not null default 0;
update @schema@.pruned_deliveries p set last_batch = s.batches from @schema@.stores s where s.destination = p.destination;
