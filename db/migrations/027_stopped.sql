-- Equal to paused_at while a destination is paused because it asked never to be called again.
alter table @schema@.destinations add stopped_at timestamptz;
