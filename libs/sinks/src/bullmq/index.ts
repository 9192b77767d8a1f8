import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { BullmqOptions } from './options.js';
import { createSink } from './sink.js';

export type { BullmqOptions };

/** Adds one BullMQ job for each event. Its name is the type, and its data the CloudEvent. */
export function bullmqSink(options: BullmqOptions): Sink {
  checkClients('bullmq');
  return createSink(options, []);
}
