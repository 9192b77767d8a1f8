import { plainArray, textArray } from '#clients/postgres';
import type { StoredEvent } from '#core/sink';

/** Reads the values of `toRows()` as a relation `e` with the columns of `outbox.events`. */
export const ROWS = `(
  select unnest($1::bigint[]) as seq, unnest($2::uuid[]) as id, unnest($3::text[]) as type,
    unnest($4::integer[]) as schema_version, unnest($5::text[]) as key, unnest($6::bigint[]) as key_version,
    unnest($7::text[])::jsonb as payload, unnest($8::text[])::jsonb as metadata,
    unnest($9::boolean[]) as tombstone, unnest($10::text[]) as origin,
    unnest($11::timestamptz[]) as occurred_at, unnest($12::timestamptz[]) as recorded_at
) e`;

/** An array per column, which the server takes apart much faster than one JSON document. */
export function toRows(events: readonly StoredEvent[]): unknown[] {
  return [
    plainArray(events.map((event) => event.seq)),
    plainArray(events.map((event) => event.id)),
    textArray(events.map((event) => event.type)),
    plainArray(events.map((event) => event.schemaVersion)),
    textArray(events.map((event) => event.key)),
    plainArray(events.map((event) => event.keyVersion ?? 'null')),
    textArray(events.map((event) => event.payloadJson)),
    textArray(events.map((event) => event.metadataJson)),
    plainArray(events.map((event) => event.tombstone)),
    textArray(events.map((event) => event.origin)),
    plainArray(events.map((event) => event.occurredAt)),
    plainArray(events.map((event) => event.recordedAt)),
  ];
}
