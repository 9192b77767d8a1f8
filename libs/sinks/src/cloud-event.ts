import { z } from 'zod';
import { CARRIED_METADATA } from '#core/events';
import { withRawJson } from '#core/json';
import type { StoredEvent } from '#core/sink';

export const STRUCTURED_TYPE = 'application/cloudevents+json; charset=utf-8';

type Attributes = Record<string, string | number | boolean>;

/** What a string of CloudEvents may not hold. */
const FORBIDDEN = /[\p{Control}\p{Noncharacter_Code_Point}]/u;
const TO_ENCODE = new RegExp(`%|${FORBIDDEN.source}`, 'gu');

/** The CloudEvents `source`. Default `urn:ferrybox:` and the outbox's id. */
export const sourceOption = z.string().min(1).optional();

export function sourceOf(given: string | undefined, outboxId: string): string {
  return given ?? `urn:ferrybox:${outboxId}`;
}

/** The context attributes of CloudEvents 1.0, for a binding that carries them as headers. */
export function attributesOf(event: StoredEvent, source: string): Attributes {
  const attributes = plainAttributesOf(event, source);
  const encoded: string[] = [];
  for (const name in attributes) {
    const value = attributes[name];
    if (typeof value !== 'string' || !FORBIDDEN.test(value)) continue;
    attributes[name] = value.replace(TO_ENCODE, (one) => encodeURIComponent(one));
    encoded.push(name);
  }
  if (encoded.length > 0) attributes.percentencoded = encoded.join(' ');
  return attributes;
}

function plainAttributesOf(event: StoredEvent, source: string): Attributes {
  const attributes: Attributes = {
    specversion: '1.0',
    id: event.id,
    source,
    type: event.type,
    time: event.occurredAt,
    datacontenttype: 'application/json',
    schemaversion: event.schemaVersion,
  };
  if (event.key !== null) attributes.subject = event.key;
  // A string, because a CloudEvents integer has only 32 bits.
  if (event.keyVersion !== null) attributes.keyversion = event.keyVersion;
  if (event.epoch !== undefined) attributes.epoch = String(event.epoch);
  if (event.tombstone) attributes.tombstone = true;
  if (event.origin !== null) attributes.origin = event.origin;
  if (event.metadataJson === '{}') return Object.assign(attributes, event.trace);

  const metadata = JSON.parse(event.metadataJson) as Record<string, unknown>;
  for (const name of CARRIED_METADATA) {
    const value = metadata[name];
    if (typeof value === 'string' && value !== '') attributes[name.toLowerCase()] = value;
  }
  return Object.assign(attributes, event.trace);
}

/** CloudEvents 1.0, in its structured JSON form, with the payload as stored. */
export function toCloudEvent(event: StoredEvent, source: string): string {
  return withRawJson(attributesOf(event, source), { data: event.payloadJson });
}
