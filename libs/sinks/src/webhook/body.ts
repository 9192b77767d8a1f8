import { types } from 'node:util';
import { formatPath, type Path } from '#core';
import { invalidConfig } from '#core/config';
import { parseExactly } from '#core/events';
import type { DueEvent } from '#core/sink';
import type { WebhookEvent } from './options.js';

/** The event for the user's functions. Its payload is parsed only if one of them reads it. */
export function withPayload(event: DueEvent): WebhookEvent {
  let payload: unknown;
  const get = (): unknown =>
    (payload ??= parseExactly(
      event.payloadJson,
      'payload',
      "Use the event's payloadJson, or append such numbers as strings",
    ));
  return Object.defineProperty({ ...event }, 'payload', { get }) as WebhookEvent;
}

/** What the user's `body` returned, as a copy that cannot change between signing and sending. */
export function toBytes(body: unknown, path: Path): Buffer {
  if (typeof body === 'string' || types.isUint8Array(body)) return Buffer.from(body);
  if (typeof body === 'object' && body !== null) return Buffer.from(JSON.stringify(body));
  throw invalidConfig(`${formatPath(path)} must return text, bytes, or an object to send as JSON`);
}
