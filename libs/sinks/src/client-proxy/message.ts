import { parseExactly } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { attributesOf } from '../cloud-event.js';

/** What a receiver's handler gets: CloudEvents 1.0, in its structured form. */
export interface CloudEvent<Data = unknown> {
  readonly specversion: '1.0';
  readonly id: string;
  readonly source: string;
  readonly type: string;
  readonly time: string;
  readonly datacontenttype: 'application/json';
  readonly schemaversion: number;
  /** The event's key. */
  readonly subject?: string;
  readonly keyversion?: string;
  readonly epoch?: string;
  readonly tombstone?: true;
  readonly origin?: string;
  readonly correlationid?: string;
  readonly causationid?: string;
  readonly traceparent?: string;
  readonly tracestate?: string;
  readonly data: Data;
}

/** Nest serializes messages itself, so the payload has to pass through JavaScript's numbers. */
export function toCloudEventObject(event: StoredEvent, source: string): CloudEvent {
  const data = parseExactly(event.payloadJson, 'payload');
  return { ...attributesOf(event, source), data } as CloudEvent;
}

/** An event, with the pattern and the data to give the client. */
export interface Outgoing {
  readonly event: StoredEvent;
  /** For Kafka. */
  readonly key: string | null;
  readonly to: unknown;
  readonly message: unknown;
}
