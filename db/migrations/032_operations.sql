-- Re-drives, skips and verifications that were started over HTTP. A relay runs each as a job, and this
-- row has what graphile-worker does not keep: how far it is, and how it ended.
-- The JSON is in ASCII and is never taken apart here, so it fits a database of any encoding.
create table @schema@.operations (
  id uuid primary key default gen_random_uuid(),
  position bigint generated always as identity,
  kind text not null check (kind in ('redrive', 'skip', 'verify')),
  request json not null,
  selection json,
  -- The parts of one selection share this. They run in turn, and are cancelled together.
  series uuid,
  -- The destination whose sink it needs, if it needs one.
  sink text collate "C",
  -- It leaves later events alone, however late it runs.
  last_seq bigint not null,
  actor text,
  role text not null default session_user,
  started_at timestamptz not null default now(),
  state text not null default 'running' check (state in ('running', 'done', 'failed', 'cancelled')),
  -- Null while no relay has taken it. The process that started it may be standing in.
  relay uuid,
  -- Counts the times that it was taken. Only the last taker can write.
  run integer not null default 0,
  progress json not null default '{"done": 0, "fraction": null}',
  outcome json,
  ended_at timestamptz
);

create index operations_running on @schema@.operations (position) where state = 'running';
create index operations_ended on @schema@.operations (ended_at) where ended_at is not null;
