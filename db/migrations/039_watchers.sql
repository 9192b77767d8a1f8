-- While crashes is above 0: the leases of the relays whose watched call of this delivery has not been seen to return.
alter table @schema@.deliveries add watchers uuid[];
