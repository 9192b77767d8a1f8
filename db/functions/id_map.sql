create trigger kept before delete or truncate on @schema@.id_map
for each statement execute function @schema@.refuse_change(
  'its records would be imported again under other ids', 'Leave it as it is.');
