import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { SqsOptions } from './options.js';
import { createSink } from './sink.js';

export type { SqsOptions };

/** Sends each event to an Amazon SQS queue, standard or FIFO, as a structured CloudEvent. */
export function sqsSink(options: SqsOptions): Sink {
  checkClients('sqs');
  return createSink(options, []);
}
