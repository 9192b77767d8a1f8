import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { MeilisearchOptions } from './options.js';
import { createSink } from './sink.js';

export type { MeilisearchOptions };

/** Keeps the newest snapshot of each key in an index. */
export function meilisearchSink(options: MeilisearchOptions): Sink {
  checkClients('meilisearch');
  return createSink(options, []);
}
