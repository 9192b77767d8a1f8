import { EventEmitter } from 'node:events';
import pg from 'pg';
import { openPool, type OwnedPool } from '#clients/postgres';
import { type Config, sourceUrl } from '#core/config';
import { shareStore } from '#store';

const TIMEOUT_MS = 8000;

/** The connections of an outbox's job queue. One of several outboxes has none of its own. */
export function queuePoolOf(config: Config, max: number): OwnedPool {
  if (config.outbox !== undefined) return borrow(config);
  return openPool(sourceUrl(config), { max, query_timeout: TIMEOUT_MS });
}

/**
 * Stands in for a pool, and runs each statement on the one that the database's outboxes share. The queue
 * asks with a callback only for the connection on which it would listen, and never gets that. It then
 * works as it does behind a transaction pooler, where no NOTIFY comes either.
 */
function borrow(config: Config): OwnedPool {
  const { db } = shareStore(config, 1, { brief: true });
  const query = async (given: string | pg.QueryConfig, values?: unknown[]): Promise<object> => {
    const statement = typeof given === 'string' ? { text: given, values } : given;
    const options = { types: pg.types, timeoutMs: TIMEOUT_MS };
    return { rows: await db.query(statement.text, statement.values, options) };
  };
  const nothing = (): void => undefined;
  const connect = (listener?: unknown): Promise<object> | undefined =>
    listener ? undefined : Promise.resolve({ query, release: nothing });
  // The queue prints a warning for a pool that has no listener for these.
  const events = new EventEmitter().on('error', nothing).on('connect', nothing);
  const pool = Object.assign(events, { query, connect }) as unknown as pg.Pool;
  return { pool, close: () => db.close() };
}
