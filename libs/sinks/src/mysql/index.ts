import { checkClients } from '#clients';
import type { Sink } from '#core/sink';
import type { MysqlOptions } from './options.js';
import { createSink } from './sink.js';

export type { MysqlOptions };

/** Copies events into a table of MySQL or MariaDB: one row per event, or the newest per key. */
export function mysqlSink(options: MysqlOptions): Sink {
  checkClients('mysql');
  return createSink(options, []);
}
