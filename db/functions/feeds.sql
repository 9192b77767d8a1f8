-- Why a feed may be missing changes or needs a person, and what to do. Null if all is well.
create function @schema@.feed_problem(f @schema@.feeds) returns text
language sql stable as $$
  select nullif(concat_ws(' ',
    case
      when f.removed then null
      when f.position is null then format(
        '%s has a follower and no capture, so its changes are missed. Call addCapture() of the entity %s.', to_json(f.name), to_json(f.entity))
      when f.held_until < now() - interval '30 seconds' then format(
        'No relay has copied the changes of %s for %s seconds. Start one that has follower() of the entity %s as a destination.',
        to_json(f.name), date_part('epoch', now() - f.held_until)::bigint, to_json(f.entity))
      when f.error is not null then format('The changes of %s cannot be copied: %s.', to_json(f.name), rtrim(f.error, '.'))
      when f.behind_since < now() - interval '1 minute' then format(
        'The capture of %s is %s seconds behind. If that does not go down, the monolith writes faster than the relay copies.',
        to_json(f.name), date_part('epoch', now() - f.behind_since)::bigint)
    end,
    (select format(
        'The monolith may have written to %s after a handover (reports: %s), and the new service lacks those writes. See strayWrites() of the entity %s, and have the monolith check before it writes.',
        to_json(f.name), count(*), to_json(f.entity))
      from @schema@.stray_writes s where s.entity = f.entity having count(*) > 0)), '')
$$;
