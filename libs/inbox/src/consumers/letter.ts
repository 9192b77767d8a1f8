import { createHash } from 'node:crypto';
import { types } from 'node:util';
import { printable } from '#core';
import { readMessage } from '../cloud-event.js';
import { entriesOf, type InboxMessage, isRaw } from '../message.js';

/** A message, and where it belongs. */
export interface Letter {
  readonly message: InboxMessage;
  /** The same for the messages that must be handled in order: those of one source and key. */
  readonly line: string;
  /** The same for every copy of an event. */
  readonly fingerprint: string;
  /** For people to read. All are null if the message is no CloudEvent. */
  readonly label: Label;
}

export type Label = Readonly<Record<'id' | 'type' | 'key', string | null>>;

/** A message as the table holds it. Drivers differ on bytes, so the body travels as hex. */
export interface Packed {
  readonly body: string | null;
  readonly parsed: boolean;
  readonly headers: string;
}

export function letterOf(message: InboxMessage): Letter {
  try {
    const { source, id, type, key } = readMessage(message);
    const fingerprint = digest(['event', source, id]);
    return {
      message,
      line: key === null ? fingerprint : digest(['key', source, key]),
      fingerprint,
      label: { id: printable(id), type: printable(type), key: key && printable(key) },
    };
  } catch {
    // The inbox throws the same error when it is given this message, which then is parked with it.
    const fingerprint = digest(pack(message));
    return { message, line: fingerprint, fingerprint, label: { id: null, type: null, key: null } };
  }
}

export function pack({ body = null, headers }: InboxMessage): Packed {
  const parsed = body !== null && !isRaw(body);
  const pairs = entriesOf(headers ?? {}).map(([name, value]) => {
    const [first] = [value].flat();
    return types.isUint8Array(first) ? [name, hex(first), 'hex'] : [name, value];
  });
  return {
    body: body === null ? null : hex(isRaw(body) ? body : JSON.stringify(body)),
    parsed,
    headers: JSON.stringify(pairs),
  };
}

export function unpack({ body, parsed, headers }: Packed): InboxMessage {
  const bytes = body === null ? null : Buffer.from(body, 'hex');
  return {
    body: parsed ? (JSON.parse(String(bytes)) as unknown) : bytes,
    headers: (JSON.parse(headers) as [string, unknown, 'hex'?][]).map(([name, value, encoding]) => [
      name,
      encoding ? Buffer.from(value as string, encoding) : value,
    ]),
  };
}

function hex(raw: string | Uint8Array): string {
  return Buffer.from(raw).toString('hex');
}

function digest(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('base64url');
}
