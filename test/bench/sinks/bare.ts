// What the bare writes share. They use none of the sinks' code, and store the same content.
import { SOURCE } from './runner.js';

export const CONTENT_TYPE = 'application/cloudevents+json; charset=utf-8';

export const attributesOf = (event) => ({
  specversion: '1.0',
  id: event.id,
  source: SOURCE,
  type: event.type,
  time: event.occurredAt,
  datacontenttype: 'application/json',
  schemaversion: event.schemaVersion,
  subject: event.key,
  keyversion: event.keyVersion,
});

export const bodyOf = (event) =>
  `${JSON.stringify(attributesOf(event)).slice(0, -1)},"data":${event.payloadJson}}`;

/** What a log keeps of an event, beside its id, payload and metadata. */
export const columnsOf = (event) => ({
  seq: event.seq,
  type: event.type,
  schema_version: event.schemaVersion,
  key: event.key,
  key_version: event.keyVersion,
  tombstone: event.tombstone,
  origin: event.origin,
  occurred_at: event.occurredAt,
  recorded_at: event.recordedAt,
});

/** All that a mirror needs of a batch. */
export const lastByKey = (events) => [
  ...new Map(events.map((event) => [event.key, event])).values(),
];
