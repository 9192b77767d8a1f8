import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { OpensearchOptions } from './options.js';
import { createSink } from './sink.js';

export type { OpensearchOptions };

/** Copies events into an index: one document per event, or the newest snapshot per key. */
export function opensearchSink(options: OpensearchOptions): Sink {
  checkClients('opensearch');
  return createSink(options, []);
}
