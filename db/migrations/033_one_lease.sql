-- A relay has one lease for all its destinations, so renewing it costs the same however many they are.
-- The leases that are there keep their lanes until they run out.
alter table @schema@.leases
  add destinations text[] not null default '{}',
  -- Raised when it gives up lanes or destinations, which tells the other relays to look at their shares.
  add moves integer not null default 0;
update @schema@.leases set destinations = array[destination];
alter table @schema@.leases drop destination;
