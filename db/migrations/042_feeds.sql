-- The captures of monoliths that have no outbox of their own. A relay copies their changes into this one.
create table @schema@.feeds (
  entity text collate "C" primary key,
  -- Of the monolith's table or collection.
  name text not null,
  -- All changes before it have been appended. Null until the capture is added.
  position text,
  -- How far a pass over all records has come, while there is one.
  pass text,
  removed boolean not null default false,
  -- The relay that is at it. That only saves work: of two, the one that moves the position first counts.
  holder uuid,
  held_until timestamptz not null default now(),
  -- When the changes that were copied last were made, if more were waiting.
  behind_since timestamptz,
  error text
);

-- What a monolith wrote to a record after it had handed it over. A row stays until somebody dismisses it.
create table @schema@.stray_writes (
  id uuid primary key default gen_random_uuid(),
  entity text collate "C" not null,
  legacy_id text collate "C",
  what text not null,
  noticed_at timestamptz not null default now()
);
create index stray_writes_of_entity on @schema@.stray_writes (entity, noticed_at);
