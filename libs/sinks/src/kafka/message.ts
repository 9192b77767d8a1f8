import type { StoredEvent } from '#core/sink';
import { attributesOf } from '../cloud-event.js';

export interface Message {
  readonly topic: string;
  readonly key: Buffer | null;
  readonly value: Buffer | null;
  /** The client reads one header from each object. */
  readonly headers: readonly Record<string, string>[];
}

/** The binary mode of the CloudEvents binding for Kafka. */
export function toMessage(
  event: StoredEvent,
  source: string,
  topic: string,
  keyText: string | null,
): Message {
  const { datacontenttype, ...attributes } = attributesOf(event, source);
  const headers = Object.entries(attributes).map(([name, value]) => ({
    [`ce_${name}`]: String(value),
  }));
  for (const [name, value] of Object.entries(attributes)) {
    // Nest parses a header that looks like JSON, and its text is then lost. It leaves this copy alone.
    if (typeof value === 'string' && (value[0] === '[' || value[0] === '{'))
      headers.push({ [`ferrybox_quoted_${name}`]: JSON.stringify(value) });
  }
  for (const [name, value] of Object.entries(event.trace ?? {})) headers.push({ [name]: value });
  const key = keyText === null ? null : Buffer.from(keyText);

  if (!event.tombstone) {
    headers.push({ 'content-type': String(datacontenttype) });
    return { topic, key, value: Buffer.from(event.payloadJson), headers };
  }
  // Compaction removes a key only for a null value, so a tombstone's payload needs another place.
  if (event.payloadJson !== 'null') headers.push({ ferrybox_payload: event.payloadJson });
  return { topic, key, value: null, headers };
}
