-- These tables hold a few rows that change all the time, and PostgreSQL frees the old versions without a vacuum.
-- By default, autovacuum would visit them every minute or two. Each visit makes every connection go through all
-- of its cached plans, which stalls a database with hundreds of outboxes.
alter table @schema@.clock set (autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 1000000);
alter table @schema@.leases set (autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 1000000);
alter table @schema@.relays set (autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 1000000);
-- These grow with the number of destinations, so their statistics can matter.
alter table @schema@.lanes set (autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 5000);
alter table @schema@.stores set (autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 5000);
alter table @schema@.activity set (autovacuum_vacuum_threshold = 1000, autovacuum_analyze_threshold = 5000);
-- A quiet outbox would have these analyzed after every 50 events or so.
alter table @schema@.events set (autovacuum_analyze_threshold = 1000);
alter table @schema@.keys set (autovacuum_analyze_threshold = 1000);
alter table @schema@.deliveries set (autovacuum_analyze_threshold = 1000);
