-- So that append() need not try every destination's patterns. A destination is found by its types, or
-- by * if any of them is a pattern. jsonb_object is the one immutable way to make text of an array.
alter table @schema@.destinations add found_by text[] collate "C" not null
generated always as (case when strpos(jsonb_object(types, types)::text, '*') > 0 then '{*}' else types end) stored;

create index destinations_by_type on @schema@.destinations using gin (found_by) with (fastupdate = off);
