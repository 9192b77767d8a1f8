import type { Pool, PoolClient } from 'pg';
import { codeOf, invalidRequest } from '../../errors.js';
import { hasMethod } from '../../is-a.js';
import {
  aborted,
  CAN_COMMIT,
  failedCheck,
  hasEnded,
  type Layer,
  type Life,
  NO_ACTIVE_TRANSACTION,
  notInTransaction,
  overlay,
} from './layer.js';

/** A pg client on which `BEGIN` has been run. */
export interface PgTransaction {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
  getTransactionStatus?(): string | null;
  /** Only a pool has this, and a pool is no transaction. */
  readonly totalCount?: undefined;
}

const isPool = (given: unknown): boolean =>
  (Object(given) as Partial<Pool>).totalCount !== undefined;

export const pg: Layer<Pool, PgTransaction> = {
  owns: (given) => hasMethod(given, 'query') || isPool(given),
  opens: isPool,
  checksItself: true,

  async open(pool, work, { level, life }) {
    const client = await pool.connect();
    let broken = false;
    // Without a listener, a connection that is lost between two queries ends the process.
    const onError = (): void => void (broken = true);
    client.on('error', onError);
    try {
      await client.query(level ? `begin isolation level ${level}` : 'begin');
      const result = await work(handleOf(client, life));
      if (!isIdleInTransaction(client)) await client.query(CAN_COMMIT).catch(failedCheck);
      const { command } = await client.query('commit');
      if (command !== 'COMMIT') throw aborted();
      return result;
    } catch (error) {
      await client.query('rollback').catch(onError);
      throw error;
    } finally {
      client.release(broken);
      client.off('error', onError);
    }
  },

  join(client) {
    if (isPool(client)) throw notInTransaction('a pool');
    return async (sql, values) => {
      if (client.getTransactionStatus?.() !== 'T') await askServer(client);
      return (await client.query(sql, values)).rows;
    };
  },
};

/** A pg client with nothing under way. A statement that is sent at once is sure to be in its transaction. */
export function isIdleInTransaction(trx: unknown): boolean {
  const client = Object(trx) as Partial<PgTransaction> & Record<string, unknown>;
  return (
    client.readyForQuery === true && !client.pipeline && client.getTransactionStatus?.() === 'T'
  );
}

/** For a version of pg that does not track the status, or a BEGIN that is still on its way. */
async function askServer(client: PgTransaction): Promise<void> {
  try {
    await client.query('savepoint ferrybox; release savepoint ferrybox');
  } catch (error) {
    if (codeOf(error) !== NO_ACTIVE_TRANSACTION) throw error;
    throw notInTransaction('a client with no open transaction');
  }
}

/** The client, for as long as one transaction lasts. */
function handleOf(client: PoolClient, life: Life): PoolClient {
  const send = client.query.bind(client) as (...args: unknown[]) => unknown;
  return overlay(client, {
    query: (...args: unknown[]): unknown => (life.ended ? refuse(args) : send(...args)),
    release: (): never => {
      throw invalidRequest(
        'transaction() releases its client itself. Remove the call to release().',
      );
    },
  });
}

/** In the way that the caller listens: with a callback, a cursor or a promise. */
function refuse(args: unknown[]): Promise<never> | undefined {
  if ('submit' in Object(args[0])) throw hasEnded();
  const callback = args.find((arg) => typeof arg === 'function');
  if (!callback) return Promise.reject(hasEnded());
  process.nextTick(callback, hasEnded());
  return undefined;
}
