import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { NatsOptions } from './options.js';
import { createSink } from './sink.js';

export type { NatsOptions };

/** Publishes each event to JetStream as a structured CloudEvent, and waits for the stream's acknowledgement. */
export function natsSink(options: NatsOptions): Sink {
  checkClients('nats');
  return createSink(options, []);
}
