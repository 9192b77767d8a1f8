import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { SnsOptions } from './options.js';
import { createSink } from './sink.js';

export type { SnsOptions };

/** Publishes each event to an Amazon SNS topic, standard or FIFO, as a structured CloudEvent. */
export function snsSink(options: SnsOptions): Sink {
  checkClients('sns');
  return createSink(options, []);
}
