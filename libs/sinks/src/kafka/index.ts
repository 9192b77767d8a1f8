import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { KafkaOptions } from './options.js';
import { createSink } from './sink.js';

export type { KafkaOptions };

/** Publishes events to a topic as CloudEvents, with the event's key as the message's. */
export function kafkaSink(options: KafkaOptions): Sink {
  checkClients('kafka');
  return createSink(options, []);
}
