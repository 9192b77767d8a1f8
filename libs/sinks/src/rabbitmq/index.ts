import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { RabbitmqOptions } from './options.js';
import { createSink } from './sink.js';

export type { RabbitmqOptions };

/** Publishes each event to an exchange as a structured CloudEvent, and waits for its queues' word. */
export function rabbitmqSink(options: RabbitmqOptions): Sink {
  checkClients('rabbitmq');
  return createSink(options, []);
}
