-- The messages of pull destinations that wait for a consumer or its answer. They are here so that any
-- process can hand them out and take the answer, whichever relay has the lane. The flag stays the truth.
create table @schema@.offers (
  destination text collate "C" references @schema@.destinations on delete cascade,
  event_seq bigint,
  generation integer not null,
  attempt integer not null,
  key_id bigint,
  -- Null once it is answered.
  message text,
  receipt uuid,
  -- Of a consumer that took it before a reset, and may still be at work on it.
  former_receipt uuid,
  held_until timestamptz,
  -- {} for an acknowledgement, or else the error and what to do about it.
  answer jsonb,
  primary key (destination, event_seq)
) with (
  fillfactor = 50, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_index_cleanup = on, vacuum_truncate = off);

-- The server's statistics would keep samples of erased events.
alter table @schema@.offers alter message set statistics 0, alter answer set statistics 0;
