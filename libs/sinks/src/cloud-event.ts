import type { StoredEvent } from '#core/sink.js';

/** CloudEvents 1.0, in its structured JSON form. The payload is spliced in as stored. */
export function toCloudEvent(event: StoredEvent, source: string): string {
  const attributes = JSON.stringify({
    specversion: '1.0',
    id: event.id,
    source,
    type: event.type,
    time: event.occurredAt,
    subject: event.key ?? undefined,
    datacontenttype: 'application/json',
    // A string, because a CloudEvents integer has only 32 bits.
    keyversion: event.keyVersion ?? undefined,
    schemaversion: event.schemaVersion,
    tombstone: event.tombstone || undefined,
    origin: event.origin ?? undefined,
  });
  return `${attributes.slice(0, -1)},"data":${event.payloadJson}}`;
}
