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

/** Appends the job's events, or as many under one key. */
export async function appendJob(source, events, key = null) {
  for (const chunk of inChunks(events)) {
    await source.rows(
      `select count(outbox.append('${TYPE}', coalesce($2, e ->> 'key'), e -> 'payload'))
       from jsonb_array_elements($1) e`,
      [JSON.stringify(chunk), key],
    );
  }
}

export async function emptyOutbox(stage, destinations?) {
  const source = await stage.database();
  await setUp(source.url, destinations);
  return source;
}

/** A closed database with a backlog, to be copied for each round. */
export async function backlogTemplate(stage, events, key = null, destinations?) {
  const source = await emptyOutbox(stage, destinations);
  await appendJob(source, events, key);
  await source.rows('vacuum analyze');
  await source.close();
  return source;
}

export async function emptyTarget(stage) {
  const target = await stage.database();
  await target.rows(TARGET_TABLE);
  return target;
}

/** Writes delivered events straight into the tables, as appending ten million would take too long. */
export async function addHistory(source, events) {
  for (let done = 0; done < events; done += 500_000) {
    await source.rows(
      `with sample as materialized (
         select row_number() over () as n, k.id as key_id, k.key, k.version,
           (select payload from outbox.events e where e.key = k.key and key_version = 1)
         from outbox.keys k
       ), size as (select ceil($1::float8 / count(*))::int as each from sample), added as (
         insert into outbox.events (id, type, schema_version, key, key_version, payload, metadata, tombstone, occurred_at, recorded_at)
         select outbox.new_event_id(), '${TYPE}', 1, key, version + step, payload, '{}', false, now(), now()
         from size, generate_series(1, each) step, sample order by n, step
         returning seq, key
       ), raised as (update outbox.keys set version = version + (select each from size))
       insert into outbox.deliveries (destination, event_seq, key_id, lane, bytes, processed, attempts, delivered_at, confirmed_generation, confirmations)
       select 'main', seq, key_id, outbox.lane_of(key_id, seq), 230, true, 1, now(), 0, 1
       from added join sample using (key) order by seq`,
      [Math.min(500_000, events - done)],
    );
  }
}
