import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { RedisOptions } from './options.js';
import { createSink } from './sink.js';

export type { RedisOptions };

/** Adds events to a Redis stream as CloudEvents, or keeps the newest snapshot per key. */
export function redisSink(options: RedisOptions): Sink {
  checkClients('redis');
  return createSink(options, []);
}
