alter table @schema@.schedules
  add cancel_key text collate "C" check (octet_length(cancel_key) between 1 and 1024),
  -- A relay sets the first before it calls any destination, and cancel() sets the second. Whoever is first wins.
  add begun boolean not null default false,
  add cancelled_at timestamptz;
create index schedules_to_cancel on @schema@.schedules (cancel_key) where cancel_key is not null and not begun and cancelled_at is null;

alter table @schema@.deliveries add cancelled_at timestamptz;

-- append() gains a parameter, which makes it another function. This one goes on under a new name,
-- because users' own functions and statements that are under way know it by its oid.
alter function @schema@.append(text, text, jsonb, integer, uuid, bigint, jsonb, timestamptz, boolean, text, timestamptz) rename to add_event;
