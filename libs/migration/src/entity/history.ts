import type { NewEvent } from '#core/events/new-event.js';
import type { StoredEvent } from '#core/sink.js';
import type { DriverTransaction } from '#core/writer/executor.js';
import { select } from '../database.js';

/** Those of the events that say something else than the newest of their key does. */
export async function onlyNews(
  trx: DriverTransaction,
  schema: string,
  events: readonly NewEvent[],
): Promise<NewEvent[]> {
  const repeats = await select<{ key: string }>(
    trx,
    schema,
    `select given.key
     from unnest($1::text[], $2::jsonb[], $3::boolean[]) given (key, payload, tombstone), lateral (
       select payload, tombstone from "${schema}".events
       where key = given.key collate "C" order by key_version desc limit 1) newest
     where newest.tombstone = given.tombstone and (given.tombstone or newest.payload = given.payload)`,
    [
      events.map(({ key }) => key),
      events.map((event) => event.payloadJson),
      events.map((event) => event.tombstone),
    ],
  );
  const keys = new Set<string | null>(repeats.map(({ key }) => key));
  return events.filter(({ key }) => !keys.has(key));
}

/** For each key, a version that none of its events is above and all that follow will be. */
export async function versionsOf(
  trx: DriverTransaction,
  schema: string,
  keys: readonly string[],
): Promise<string[]> {
  // The planner takes `identity` for a large table, and would compile a join with it on every call.
  const rows = await select<{ version: string }>(
    trx,
    schema,
    `select (coalesce((select version from "${schema}".keys where key = given.key collate "C"), 0)
       + (select lift from "${schema}".identity))::text as version
     from unnest($1::text[]) with ordinality given (key, place) order by place`,
    [keys],
  );
  return rows.map(({ version }) => version);
}

/** For each key, whether it has no event of these types at that version. One that was pruned counts as there. */
export async function lacksVersions(
  trx: DriverTransaction,
  schema: string,
  keys: readonly string[],
  versions: readonly bigint[],
  types: readonly string[],
): Promise<boolean[]> {
  const highest = await versionsOf(trx, schema, keys);
  const others = await select<{ key: string }>(
    trx,
    schema,
    `select given.key from unnest($1::text[], $2::bigint[]) given (key, version), lateral (
       select from "${schema}".events
       where key = given.key collate "C" and key_version = given.version and type <> all ($3) limit 1) e`,
    [keys, versions.map(String), types],
  );
  const reused = new Set(others.map(({ key }) => key));
  return keys.map((key, at) => reused.has(key) || BigInt(highest[at] ?? 0) < (versions[at] ?? 0n));
}

/** The newest event of these types that each key has, unless that came from the monolith or was erased. */
export function newestOwn(
  trx: DriverTransaction,
  schema: string,
  keys: readonly string[],
  types: readonly string[],
): Promise<StoredEvent[]> {
  return select<StoredEvent>(
    trx,
    schema,
    `select seq::text, id::text, type, schema_version as "schemaVersion", e.key, key_version::text as "keyVersion",
       payload::text as "payloadJson", metadata::text as "metadataJson", tombstone, origin,
       "${schema}".iso(occurred_at) as "occurredAt", "${schema}".iso(recorded_at) as "recordedAt"
     from unnest($1::text[]) given (key), lateral (
       select * from "${schema}".events
       where key = given.key collate "C" and type = any ($2) order by key_version desc limit 1) e
     where coalesce(origin, '') not in ('import', 'erasure')`,
    [keys, types],
  );
}

/** For each key, whether its newest event of these types is a snapshot. False if it has none left. */
export async function areLive(
  trx: DriverTransaction,
  schema: string,
  keys: readonly string[],
  types: readonly string[],
): Promise<boolean[]> {
  const rows = await select<{ tombstone: boolean | null }>(
    trx,
    schema,
    `select (select tombstone from "${schema}".events
       where key = given.key collate "C" and type = any ($2) order by key_version desc limit 1)
     from unnest($1::text[]) with ordinality given (key, place) order by place`,
    [keys, types],
  );
  return rows.map(({ tombstone }) => tombstone === false);
}

/** Those of the keys that have no event of these types left, if such events were pruned before any bridge took them. */
export async function prunedUnbridged(
  trx: DriverTransaction,
  schema: string,
  keys: readonly string[],
  types: readonly string[],
): Promise<Set<string>> {
  const rows = await select<{ key: string }>(
    trx,
    schema,
    `select given.key from unnest($1::text[]) given (key)
     where exists (select from "${schema}".pruned p where type = any ($2) and not exists (
         select from "${schema}".destinations d
         where d.types::text[] @> $2 and not d.imports and d.created_at <= p.last_occurred_at))
       and not exists (select from "${schema}".events where key = given.key collate "C" and type = any ($2) offset 0)`,
    [keys, types],
  );
  return new Set(rows.map(({ key }) => key));
}
