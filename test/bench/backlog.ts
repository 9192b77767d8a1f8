import { setUp } from './contenders/ferrybox.js';
import { eventOf, TARGET_TABLE, TYPE } from './job.js';

let ids = 0;
/** Rising, as Ferrybox's own are, so that no contender pays for a scattered index. */
export const nextId = () =>
  `${Date.now().toString(16).padStart(12, '0')}7000${(++ids).toString(16).padStart(16, '0')}`.replace(
    /(.{8})(.{4})(.{4})(.{4})/,
    '$1-$2-$3-$4-',
  );

export function* inChunks(events) {
  for (let from = 0; from < events; from += 5000) {
    const length = Math.min(5000, events - from);
    yield Array.from({ length }, (_, n) => ({ id: nextId(), ...eventOf(from + n) }));
  }
}

/** In one transaction, under their own keys or all under `key`. */
export const appendAll = (source, events, key = null) =>
  source.rows(
    `select count(outbox.append('${TYPE}', coalesce($2, e ->> 'key'), e -> 'payload'))
     from jsonb_array_elements($1) e`,
    [JSON.stringify(events), key],
  );

export async function appendJob(source, events, key = null) {
  for (const chunk of inChunks(events)) await appendAll(source, chunk, key);
}

/** Events of a megabyte each. */
export const appendLarge = (source, events, type = TYPE) =>
  source.rows(
    `select count(outbox.append('${type}', 'large/' || n, jsonb_build_object('n', n, 'text', text)))
     from (select string_agg(md5(part::text), '') as text from generate_series(1, 31250) part) large,
       generate_series(1, ${events}) n`,
  );

/** Small events with a key each, in one transaction. */
export const appendOfType = (source, events, type, keyPrefix = type) =>
  source.rows(
    `select count(outbox.append($1, $2 || '/' || n, jsonb_build_object('n', n))) from generate_series(1, $3) n`,
    [type, keyPrefix, events],
  );

export const owed = (source) =>
  source.number('select count(*) from outbox.deliveries where not processed');

export async function emptyOutbox(stage, destinations?) {
  const source = await stage.database();
  await setUp(source.url, destinations);
  return source;
}

/** A closed database, to be copied for each round. */
export async function template(stage, fill, destinations?) {
  const source = await emptyOutbox(stage, destinations);
  await fill(source);
  await source.rows('vacuum analyze');
  await source.close();
  return source;
}

export async function emptyTarget(stage) {
  const target = await stage.database();
  await target.rows(TARGET_TABLE);
  return target;
}

/**
 * Writes the rows that `append` would, a job at a time, as appending millions would take too long.
 * With `ownKeys`, no two events of a job share a key.
 */
export async function addInBulk(
  source,
  events,
  { type = TYPE, key = null, delivered = false, ownKeys = false } = {},
) {
  const size = Math.min(events, 100_000);
  await source.rows(
    `create table job as
     select *, row_number() over (partition by key order by n) as step, count(*) over (partition by key) as steps
     from (select n - 1 as n, coalesce($2, case when $3 then 'order/' || n end, e ->> 'key') collate "C" as key, e -> 'payload' as payload
       from jsonb_array_elements($1) with ordinality as events (e, n)) job order by n`,
    [JSON.stringify([...inChunks(size)].flat()), key, ownKeys],
  );
  await source.rows(
    `insert into outbox.keys (key, version) select distinct key, 0 from job; analyze`,
  );

  for (let done = 0; done < events; done += size) {
    await source.rows(
      `with added as (
         insert into outbox.events (id, type, schema_version, key, key_version, payload, metadata, tombstone, occurred_at, recorded_at)
         select outbox.new_event_id(), $1, 1, key, $2 * steps + step, payload || jsonb_build_object('n', $3 + n), '{}', false, now(), now()
         from job where $3 + n < $4
         returning seq, key
       )
       insert into outbox.deliveries (destination, event_seq, key_id, lane, bytes, processed, delivered_at)
       select d.name, seq, k.id, outbox.lane_of(k.id, seq), 250, $5, case when $5 then now() end
       from added join outbox.keys k using (key), outbox.destinations d where $1 like any (d.patterns) order by seq`,
      [type, done / size, done, events, delivered],
    );
  }
  await source.rows(
    `update outbox.keys set version = (outbox.last_version(key)).version; drop table job`,
  );
}
