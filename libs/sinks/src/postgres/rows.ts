import { withRawJson } from '#core/events/raw-json.js';
import type { StoredEvent } from '#core/sink.js';

/** Reads the JSON of `toRows()` in $1 as a relation `e` with the columns of `outbox.events`. */
export const ROWS = `(
  select seq, id, type, schema_version, key, key_version, coalesce(payload, 'null') as payload,
    metadata, tombstone, origin, occurred_at, recorded_at
  from jsonb_to_recordset($1) as (
    seq bigint, id uuid, type text, schema_version integer, key text, key_version bigint, payload jsonb,
    metadata jsonb, tombstone boolean, origin text, occurred_at timestamptz, recorded_at timestamptz)
) e`;

export function toRows(events: readonly StoredEvent[]): string {
  const rows = events.map((event) => {
    const fields = {
      seq: event.seq,
      id: event.id,
      type: event.type,
      schema_version: event.schemaVersion,
      key: event.key,
      key_version: event.keyVersion,
      tombstone: event.tombstone,
      origin: event.origin,
      occurred_at: event.occurredAt,
      recorded_at: event.recordedAt,
    };
    return withRawJson(fields, { payload: event.payloadJson, metadata: event.metadataJson });
  });
  return `[${rows.join(',')}]`;
}
