import type { Sink } from '#core/sink';
import type { PostgresOptions } from './options.js';
import { createSink } from './sink.js';

export type { PostgresOptions };

/** Copies events into a table: one row per event, or the newest snapshot per key. */
export function postgresSink(options: PostgresOptions): Sink {
  return createSink(options, []);
}
