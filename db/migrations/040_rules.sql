alter table @schema@.destinations
  -- The option "where", and the values that it has had. Only an old relay would still ask for those.
  add chooses jsonb,
  add dropped_choices jsonb[] not null default '{}',
  -- Once the relays go by that "where", what the earlier ones left out since this time is judged again.
  add reconsiders timestamptz,
  -- 0 if it has never chosen or shaped, 1 while it has the rule that it was registered with, and higher after each change.
  add revision integer not null default 0;
create index destinations_with_rules on @schema@.destinations (name) where revision > 0;

-- The ways in which relays have chosen and shaped a destination's events. Number 0 sends all of them as they are.
create table @schema@.rules (
  destination text collate "C" references @schema@.destinations on delete cascade,
  id integer,
  definition jsonb not null,
  -- Those that go by it. Kept only while the destination has several rules that are not retired.
  relays uuid[] not null default '{}',
  retired boolean not null default false,
  primary key (destination, id)
);

-- The rule of the last confirmation, null for number 0, and the option that turned the event down, if one did.
alter table @schema@.deliveries add rule integer, add left_out text;
alter table @schema@.parked_confirmations add rule integer;

-- Such a backfill inserts nothing. It resets what retired rules sent ('all'), or what their "where" left out ('where').
alter table @schema@.backfills add resets text check (resets in ('all', 'where'));
