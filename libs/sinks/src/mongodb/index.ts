import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { MongodbOptions } from './options.js';
import { createSink } from './sink.js';

export type { MongodbOptions };

/** Copies events into a collection: one document per event, or the newest snapshot per key. */
export function mongodbSink(options: MongodbOptions): Sink {
  checkClients('mongodb');
  return createSink(options, []);
}
