// A receipt is "<transaction id> <when the server started> <when it was given>". A later transaction
// can learn from it whether an append committed, even after the events were pruned.

const STARTED = 'extract(epoch from pg_postmaster_start_time())::text';

// add_event() notes the id of the savepoint that it ran in, which can be undone while the transaction
// commits. That id has only 32 bits, and is never below the transaction's own.
export const RECEIPT = `select concat_ws(' ',
    own + coalesce((nullif(current_setting('ferrybox.added_in', true), '')::bigint - own) & 4294967295, 0),
    ${STARTED}, extract(epoch from clock_timestamp())) as receipt
  from (select pg_current_xact_id()::text::bigint as own) t`;

// After a failover or a crash, the id of a transaction that was lost is given to another. A crash
// need not restart the server's first process, but it does reset the statistics.
export const COMMITTED = `select receipt from unnest(string_to_array($1::text, ',')) receipt
  where case when split_part(receipt, ' ', 2) = ${STARTED}
      and split_part(receipt, ' ', 3)::numeric > extract(epoch from pg_stat_get_bgwriter_stat_reset_time())
    then pg_xact_status(split_part(receipt, ' ', 1)::xid8) = 'committed' end`;
