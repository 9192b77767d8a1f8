-- What a delivery has been through. The flag's trigger and the recording of errors write these, and a
-- confirmation touches none of them.
alter table @schema@.deliveries
  -- When an attempt last ended in an error.
  add erred_at timestamptz,
  -- The last_error that a reset has cleared.
  add earlier_error text,
  add reset_at timestamptz;
alter table @schema@.deliveries alter earlier_error set statistics 0;

-- The events that an entry of the audit counts. An operation adds rows as it goes, so none is ever rewritten.
create table @schema@.audit_seqs (
  operation uuid not null,
  action text not null,
  destination text collate "C",
  -- The bounds of seqs, by which a row is found without reading it.
  span int8range not null,
  seqs int8multirange not null,
  id uuid not null default gen_random_uuid(),
  primary key (operation, id)
);
