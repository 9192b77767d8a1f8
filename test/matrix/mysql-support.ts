import { randomUUID } from 'node:crypto';
import { mysqlSink } from 'ferrybox/sinks/mysql';
import { defer } from '../support/cleanup.js';
import { endOf } from '../support/sinks.js';

export const context = {
  destination: 'main',
  firstName: 'main',
  outboxId: randomUUID(),
  timeoutMs: 30_000,
  signal: new AbortController().signal,
};

/** Fills each of these columns from the payload's field of that name. */
export const fromPayload = (names) =>
  Object.fromEntries(names.map((name) => [name, `payload.${name}`]));

/** `send` gives "confirmed", or the error as the relay would record it, after its name. */
export function mirrorOf(url, table, columns, more = {}) {
  const sink = mysqlSink({ url, table, mode: 'mirror', columns, ...more });
  defer(() => sink.close());
  return {
    sink,
    send: (events) => endOf(sink, sink.write([events].flat(), context)),
    compare: (events) => sink.reader.compare([events].flat(), context),
    list: async () => (await sink.reader.list(null, context)).rows,
  };
}
