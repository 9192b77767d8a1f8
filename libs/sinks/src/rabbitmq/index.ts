import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { RabbitmqOptions } from './options.js';
import { createSink } from './sink.js';

export type { RabbitmqOptions };

/**
 * Publishes each event to an exchange as a structured CloudEvent, and waits for the broker to confirm
 * that its queues have it.
 */
export function rabbitmqSink(options: RabbitmqOptions): Sink {
  checkClients('rabbitmq');
  return createSink(options, []);
}
