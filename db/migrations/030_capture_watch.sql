-- Lets a relay notice what has happened to a captured table, and catch up with it.

alter table @schema@.captures
  -- What the table has been called since "capture add", newest last. Another table may take one of these names.
  add names text[] not null default '{}',
  -- Columns that an operator has let in, although they may be computed from one that is left out.
  add included text[] not null default '{}',
  -- The key before it or its type last changed. Ids from then may not fit the present one.
  add former_key text[] not null default '{}',
  -- The number of the table's last column, and the oids of its generated columns' expressions.
  add highest integer,
  add expressions oid[],
  add has_virtual boolean,
  -- The server on which "numbered" is an oid. Another server can give the same oid to a restored table.
  add system text,
  -- The row stays after "capture remove", to remember what was left out.
  add removed boolean not null default false,
  -- What capture_facts() said at the last look, and the oldest transaction that was open then.
  add facts jsonb,
  add since xid8,
  -- Why the last attempt to mend it failed.
  add last_error text,
  add rows_per_second double precision,
  -- Who took the last chunk of a pass, and when.
  add worker uuid,
  add worked_at timestamptz not null default now(),
  drop constraint captures_snapshot_check;

-- The queue of walks that compare a table with its events:
--   rows    the rows of the table, or of one partition. With "since", only those written from that transaction on
--   new     the rows whose keys have never had an event
--   events  the keys whose newest event says that there is a row
--   keys    those, and the keys whose events have all been pruned
create table @schema@.capture_passes (
  id uuid primary key default gen_random_uuid(),
  relation regclass not null references @schema@.captures on update cascade on delete cascade,
  place bigint not null,
  kind text not null check (kind in ('rows', 'new', 'events', 'keys')),
  part regclass,
  since xid8,
  after text,
  last_error text
);

-- Writes to a partition that no relay has seen yet, and that may be gone again before one does.
create table @schema@.capture_sightings (
  id uuid primary key default gen_random_uuid(),
  relation regclass not null,
  part regclass not null
);

-- The tombstones that passes have appended, so that a pruned one is not appended again.
create table @schema@.capture_tombstones (
  key_id bigint primary key,
  version bigint not null
);

insert into @schema@.capture_passes (relation, place, kind, after)
select relation, 1, 'rows', after from @schema@.captures where snapshot = 'rows'
union all
select relation, 2, 'events', case snapshot when 'keys' then after end from @schema@.captures
where snapshot = 'keys' or snapshot = 'rows' and had_keys;

update @schema@.captures c set
  snapshot = case when snapshot in ('rows', 'keys') then 'unfinished' else snapshot end,
  -- Of a table that has been dropped, only the default prefix still tells the name.
  names = coalesce(
    (select array[format('%I.%I', nspname, relname)] from pg_class t join pg_namespace n on n.oid = relnamespace where t.oid = c.relation),
    (select array_agg(format('%I.%I', nspname, relname)) from pg_class t join pg_namespace n on n.oid = relnamespace
     where relname || '/' = c.key_prefix and relkind in ('r', 'p') and n.oid <> '@schema@'::regnamespace having count(*) = 1),
    '{}');
update @schema@.captures set removed = true where names = '{}';

alter table @schema@.captures drop had_keys, drop after, add check (snapshot in ('none', 'unfinished', 'done'));
