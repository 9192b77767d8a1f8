-- Lets a stream keep a mark.

alter table @schema@.stores
  -- It holds messages. Its readers act on each one, so old ones go again only when an operator asks.
  add is_stream boolean not null default false,
  -- The last batch before its present stream began.
  add floor_batch bigint not null default -1,
  -- Whether the newest refill sends again what was lost. Otherwise it only notes the gap.
  add resends boolean not null default true,
  -- When the events that a stream lacks were delivered, and the seqs among which they are.
  add gap_times tstzrange,
  add gap_seqs int8range;
