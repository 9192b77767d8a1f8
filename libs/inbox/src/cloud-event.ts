import { z } from 'zod';
import { formatIssues, STORABLE_TEXT } from '#core';
import { invalidConfig } from '#core/config';
import { CARRIED_METADATA } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { parsedData, rawData } from './data.js';
import { type Header, headersOf, type InboxMessage, isRaw, malformed, textOf } from './message.js';

/** An event out of its envelope. Its data is judged only by `open`, which a repeat never needs. */
export interface Arrival {
  readonly source: string;
  readonly id: string;
  readonly type: string;
  readonly key: string | null;
  readonly trace: { readonly traceparent: unknown; readonly tracestate: unknown };
  open(): StoredEvent;
}

// Source and id together have to fit an entry of the table's index.
const identifier = z
  .string()
  .refine(
    (text) => STORABLE_TEXT.test(text) && Buffer.byteLength(text) <= 1024,
    'must be text of 1 to 1,024 bytes',
  );

const VERSION = 'must be a whole number from 1 to 2^53 - 1';
const version = z
  .union([z.number(), z.string().regex(/^\d+$/, VERSION).transform(Number)], VERSION)
  .pipe(z.int(VERSION).min(1, VERSION));

const text = z.string().nullish();

const attributes = z.object({
  specversion: z.literal('1.0', 'must be "1.0"'),
  id: identifier,
  source: identifier,
  type: identifier,
  time: z.iso.datetime({ offset: true }).nullish(),
  subject: text,
  keyversion: version.nullish(),
  epoch: version.nullish(),
  schemaversion: version.nullish(),
  tombstone: z.union([z.boolean(), z.enum(['true', 'false'])]).nullish(),
  origin: text,
  correlationid: text,
  causationid: text,
  traceparent: text,
  tracestate: text,
  percentencoded: text,
  data_base64: z.null('is not supported. Send JSON as data').optional(),
});

/** Reads CloudEvents 1.0: structured, or in the binary mode of Kafka (`ce_`) or NATS (`ce-`). */
export function readMessage(message: InboxMessage): Arrival {
  const header = headersOf(message);
  const prefix = ['ce_', 'ce-'].find((one) => header(`${one}specversion`) !== undefined);
  const structured = /^application\/cloudevents/i.test(header('content-type') ?? '');
  return prefix && !structured
    ? readBinary(message.body, header, prefix)
    : readStructured(message.body);
}

function readStructured(body: unknown): Arrival {
  // No sender can cause this, so it must not refuse the event.
  if (body === undefined) {
    throw invalidConfig("receive() was given no body. Pass the message's content as it came");
  }
  if (!isRaw(body)) return arrival(body, () => parsedData((body as { data?: unknown }).data));
  const json = textOf(body, 'its body');
  return arrival(parse(json), () => rawData(json));
}

function readBinary(body: unknown, header: Header, prefix: string): Arrival {
  const given = Object.keys(attributes.shape).map((name) => {
    // The kafka sink adds this where Nest would parse the header, and so lose its spaces and digits.
    const quoted = header(`ferrybox_quoted_${name}`);
    if (quoted !== undefined) return [name, parse(quoted, `the header ferrybox_quoted_${name}`)];
    const value = header(prefix + name);
    return [name, value && prefix === 'ce-' ? percentDecoded(value, prefix + name) : value];
  });
  return arrival(Object.fromEntries(given), () => {
    // In Kafka a tombstone's value is null, so its payload travels beside it.
    // In place of a null, Nest 11 gives a handler the whole message.
    const absent =
      body === null || body === undefined || (!isRaw(body) && header('ce_tombstone') === 'true');
    const data = absent ? header('ferrybox_payload') : body;
    if (!isRaw(data)) return parsedData(data);
    const json = textOf(data, 'its body') || 'null';
    parse(json);
    return json;
  });
}

function arrival(given: unknown, payloadJson: () => string): Arrival {
  const { data, error } = attributes.safeParse(restored(given));
  if (error) throw malformed(formatIssues(error.issues));
  const { source, id, type, traceparent, tracestate } = data;
  const metadata = CARRIED_METADATA.map((name) => [
    name,
    data[name.toLowerCase() as Lowercase<typeof name>] ?? undefined,
  ]);
  const now = new Date().toISOString();
  return {
    source,
    id,
    type,
    key: data.subject ?? null,
    trace: { traceparent, tracestate },
    open: () => ({
      seq: '',
      id,
      type,
      schemaVersion: data.schemaversion ?? 1,
      key: data.subject ?? null,
      keyVersion: data.keyversion?.toString() ?? null,
      epoch: data.epoch ?? undefined,
      payloadJson: payloadJson(),
      metadataJson: JSON.stringify(Object.fromEntries(metadata)),
      tombstone: String(data.tombstone) === 'true',
      origin: data.origin ?? null,
      occurredAt: data.time ?? now,
      recordedAt: now,
    }),
  };
}

/** Undoes the encoding of attributes that held what CloudEvents forbids, such as a line break in a key. */
function restored(given: unknown): unknown {
  const sent = Object(given) as Record<string, unknown>;
  if (typeof sent.percentencoded !== 'string') return given;
  const decoded = sent.percentencoded.split(' ').flatMap((name) => {
    const value = sent[name];
    return typeof value === 'string' ? [[name, percentDecoded(value, name)] as const] : [];
  });
  return { ...sent, ...Object.fromEntries(decoded) };
}

function parse(json: string, what = 'its body'): unknown {
  try {
    return JSON.parse(json);
  } catch {
    throw malformed(`${what} is not JSON`);
  }
}

function percentDecoded(value: string, name: string): string {
  try {
    return decodeURIComponent(value);
  } catch {
    throw malformed(`${name} is not percent-encoded UTF-8`);
  }
}
