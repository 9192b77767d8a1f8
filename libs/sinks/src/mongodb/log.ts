import type { StoredEvent } from '#core/sink.js';
import { toBson } from './bson.js';
import { replaceAll, type Target } from './replace.js';

/** One document per event. The server leaves one alone that is the same already. */
export function writeLog(target: Target, events: readonly StoredEvent[]): Promise<void> {
  return replaceAll(
    target,
    events.map((event) => ({
      filter: { _id: event.id },
      document: {
        _id: event.id,
        seq: BigInt(event.seq),
        type: event.type,
        schema_version: event.schemaVersion,
        key: event.key,
        key_version: event.keyVersion === null ? null : BigInt(event.keyVersion),
        payload: toBson(event.payloadJson),
        metadata: toBson(event.metadataJson),
        tombstone: event.tombstone,
        origin: event.origin,
        occurred_at: new Date(event.occurredAt),
        recorded_at: new Date(event.recordedAt),
      },
    })),
  );
}
