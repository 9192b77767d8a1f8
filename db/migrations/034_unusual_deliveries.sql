-- needs_version: 33
-- The owed deliveries that are not as append() makes a live one: erred, failed, held, reset, backfilled or imported.
-- With it, the status view need not read the rest. A live event adds no entry to it.
-- On a large table the migrator has built it ahead, while writers went on.
do $$
begin
  if exists (select from pg_index where indexrelid = to_regclass('@schema@.deliveries_unusual_ahead') and indisvalid) then
    alter index @schema@.deliveries_unusual_ahead rename to deliveries_unusual;
  else
    drop index if exists @schema@.deliveries_unusual_ahead;
    create index deliveries_unusual on @schema@.deliveries (destination, num_nonnulls(failed_at, last_error), held, due_at, event_seq)
      where not processed and (history or held or num_nonnulls(failed_at, last_error) > 0 or due_at is distinct from retry_at);
  end if;
end
$$;
