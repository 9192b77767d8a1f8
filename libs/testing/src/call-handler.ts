import { derivedId, invalidRequest } from '#core';
import { type Handler, type NewEvent, readEvent } from '#core/events';
import type { StoredEvent } from '#core/sink';

const DESTINATION = 'test';

const toMicroseconds = (iso: string): string => iso.replace('Z', '000Z');

/** The event as the database would hold it. */
export function toStored(
  event: NewEvent,
  place: { id: string; seq: number; keyVersion: number },
): StoredEvent {
  const { type, schemaVersion, key, payloadJson, tombstone, origin } = event;
  return Object.freeze({
    seq: String(place.seq),
    id: place.id,
    type,
    schemaVersion,
    key,
    keyVersion: key === null ? null : String(place.keyVersion),
    payloadJson,
    metadataJson: event.metadataJson ?? '{}',
    tombstone,
    origin,
    occurredAt: toMicroseconds(event.occurredAt),
    recordedAt: toMicroseconds(new Date().toISOString()),
  });
}

/** Calls it as a relay would on a first attempt, or after a crash. */
export async function callHandler(handler: Handler, event: StoredEvent): Promise<void> {
  if (handler.sink !== 'handler') {
    throw invalidRequest(
      'This function takes a handler made by defineHandler(). A projection needs a database: use deliverAll().',
    );
  }
  await handler.handle(readEvent(handler.contract, event), {
    destination: DESTINATION,
    idempotencyKey: derivedId(event.id, DESTINATION),
    attempt: 1,
    signal: new AbortController().signal,
  });
}
