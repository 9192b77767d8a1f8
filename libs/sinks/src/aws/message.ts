import { createHash } from 'node:crypto';
import { withRawJson } from '#core/json';
import type { DueEvent, WriteContext } from '#core/sink';
import { brokerKeyOf } from '../broker-key.js';
import { attributesOf, sourceOf } from '../cloud-event.js';
import { percentEncode } from '../routing/naming.js';
import { deliveryId } from '../wave-sender.js';

/** What an entry of a batch is in both SQS and SNS, apart from its body. */
interface Entry {
  readonly Id: string;
  readonly MessageAttributes: Record<string, { DataType: string; StringValue: string }>;
  readonly MessageGroupId?: string;
  readonly MessageDeduplicationId?: string;
}

export interface Message {
  readonly entry: Entry;
  readonly body: string;
  /** As AWS counts them: the body, and each attribute's name, type and value. */
  readonly bytes: number;
}

// SQS takes only the characters of XML. JSON can hold these raw, and only inside a string.
const NOT_XML = /[\uFFFE\uFFFF\p{Surrogate}]/gu;
const NOT_IN_GROUP = /[^!-~]|%/gu;
const LONGEST_GROUP = 128;

const sha256 = (text: string): string => createHash('sha256').update(text).digest('hex');

/** A group of its own for each key. No encoded key has `%%`. */
function groupOf(key: string): string {
  const encoded = percentEncode(key, NOT_IN_GROUP);
  return encoded.length <= LONGEST_GROUP ? encoded : `%%${sha256(key)}`;
}

export function toMessage(
  event: DueEvent,
  id: string,
  context: WriteContext,
  { source, fifo }: { readonly source: string | undefined; readonly fifo: boolean },
): Message {
  const attributes = attributesOf(event, sourceOf(source, context.outboxId));
  const body = withRawJson(attributes, { data: event.payloadJson }).replace(
    NOT_XML,
    (character) => `\\u${character.charCodeAt(0).toString(16)}`,
  );
  const { type, traceparent, tracestate } = attributes;
  const MessageAttributes: Entry['MessageAttributes'] = {};
  let bytes = Buffer.byteLength(body);
  for (const [name, value] of Object.entries({ type, traceparent, tracestate })) {
    // An empty value would fail the message.
    if (!value) continue;
    MessageAttributes[name] = { DataType: 'String', StringValue: String(value) };
    bytes += Buffer.byteLength(`${name}String${String(value)}`);
  }
  const order = fifo && {
    MessageGroupId: groupOf(brokerKeyOf(event, context) ?? event.id),
    MessageDeduplicationId: sha256(deliveryId(event, context)),
  };
  return { entry: { Id: id, MessageAttributes, ...order }, body, bytes };
}
