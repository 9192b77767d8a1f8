-- A side effect's confirmation waits here while an operator has its delivery locked, so that it outlives the relay.
create table @schema@.parked_confirmations (
  destination text collate "C" references @schema@.destinations on delete cascade,
  event_seq bigint,
  generation integer,
  primary key (destination, event_seq, generation)
);
