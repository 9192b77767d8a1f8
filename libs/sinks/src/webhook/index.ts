import type { Sink } from '#core/sink';
import type { WebhookOptions } from './options.js';
import { createSink } from './sink.js';

export type {
  Reading as WebhookReading,
  WebhookAnswer,
  WebhookEvent,
  WebhookOptions,
} from './options.js';

/** POSTs each event, by default as a CloudEvent, signed as Standard Webhooks specifies. */
export function webhookSink(options: WebhookOptions): Sink {
  return createSink(options, []);
}
