import { types } from 'node:util';
import { FerryboxError } from '#core';
import { parsedData } from './data.js';

/** A webhook or a broker's message, in the shape that its client gives. */
export interface InboxMessage {
  /** Text, bytes, or what a transport has parsed already. */
  readonly body: unknown;
  /** A record, a list of records, or anything that yields pairs, such as `Headers` and `MsgHdrs`. */
  readonly headers?: object | null | undefined;
}

/** Gives a header's text, by its name in lower case. */
export type Header = (name: string) => string | undefined;

const KAFKA_HEADER = /^(ce|ferrybox)_/;
const UTF8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export function isRaw(body: unknown): body is string | Uint8Array {
  return typeof body === 'string' || types.isUint8Array(body);
}

export function textOf(raw: string | Uint8Array, what: string): string {
  try {
    return typeof raw === 'string' ? raw : UTF8.decode(raw);
  } catch {
    throw malformed(`${what} is not UTF-8`);
  }
}

/** A value is decoded only when it is asked for, as other people's headers may be binary. */
export function headersOf({ headers }: InboxMessage): Header {
  const values = new Map(
    entriesOf(headers ?? {}).map(([name, value]) => [String(name).toLowerCase(), value]),
  );
  // A client that gives each header as a list has not parsed any.
  const listed = Array.isArray(values.get('ce_specversion'));
  return (name) => {
    const given = values.get(name);
    if (!listed && KAFKA_HEADER.test(name) && isParsed(given)) return parsedData(given);
    const [value] = [given].flat();
    if (typeof value === 'number' || typeof value === 'boolean') return String(value);
    return isRaw(value) ? textOf(value, `the header ${name}`) : undefined;
  };
}

/** Nest's KafkaParser turns a header that starts with [ or { into an object. A repeated one is a list of bytes. */
function isParsed(value: unknown): boolean {
  return typeof value === 'object' && value !== null && !types.isUint8Array([value].flat()[0]);
}

export function entriesOf(headers: object): unknown[][] {
  if (!(Symbol.iterator in Object(headers))) return Object.entries(headers);
  return [...(headers as Iterable<unknown>)].flatMap((item) =>
    Array.isArray(item) ? [item as unknown[]] : Object.entries(Object(item) as object),
  );
}

export function checkSize(bytes: number, maxBytes: number): void {
  if (bytes <= maxBytes) return;
  throw new FerryboxError(
    'message_too_large',
    `The message is over the inbox's limit of ${maxBytes} bytes. Raise its maxBytes.`,
  );
}

export function malformed(problem: string): FerryboxError {
  return new FerryboxError(
    'invalid_message',
    `The message is not a CloudEvent with JSON data: ${problem}.`,
  );
}
