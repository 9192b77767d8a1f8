import { setTimeout as sleep } from 'node:timers/promises';
import type { Pool, PoolClient } from 'pg';
import { driverError } from '../driver-error.js';
import { codeOf, FerryboxError } from '../errors.js';
import {
  DATA_LAYER_RULE,
  type DataLayer,
  execute,
  flush,
  isDataLayer,
  layerOf,
  type Transaction,
  type TransactionOf,
} from './data-layers.js';
import type { KyselyDatabase, KyselyTransaction } from './layers/kysely.js';
import {
  CAN_COMMIT,
  endedItself,
  failedCheck,
  ISOLATION_LEVELS,
  type IsolationLevel,
  type Life,
  type Opening,
} from './layers/layer.js';

/** The options of `transaction()`. */
export interface TransactionOptions {
  /** Defaults to the data layer's setting, or else the server's. */
  readonly isolationLevel?: IsolationLevel;
  /** How often to try in all. Default 10. */
  readonly maxAttempts?: number;
}

const DEADLOCK_OR_SERIALIZATION_FAILURE = ['40P01', '40001'];

/**
 * Runs `work` in a transaction, and runs it again after a deadlock or a serialization failure. `work`
 * must therefore have no effect outside the database. It resolves only if the transaction committed.
 * After `work` has ended, its transaction refuses every statement.
 */
export function transaction<Trx extends KyselyTransaction, T>(
  db: KyselyDatabase<Trx>,
  work: (trx: Trx) => Promise<T>,
  options?: TransactionOptions,
): Promise<T>;
export function transaction<T>(
  pool: Pool,
  work: (client: PoolClient) => Promise<T>,
  options?: TransactionOptions,
): Promise<T>;
export function transaction<Db extends DataLayer, T>(
  db: Db,
  work: (trx: TransactionOf<Db>) => PromiseLike<T>,
  options?: TransactionOptions,
): Promise<T>;
export async function transaction<T>(
  db: DataLayer,
  work: (trx: never) => PromiseLike<T>,
  { isolationLevel, maxAttempts = 10 }: TransactionOptions = {},
): Promise<T> {
  checkArguments(db, isolationLevel, maxAttempts);
  for (let attempt = 1; ; attempt++) {
    const life: Life = { ended: false };
    try {
      return await tryOnce(db, work, { level: isolationLevel, life });
    } catch (error) {
      // After a commit, the race was lost by one of the application's hooks.
      if (attempt >= maxAttempts || life.committed || !lostARace(error)) throw error;
      await sleep(Math.random() * Math.min(500, 5 * 2 ** attempt));
    }
  }
}

function lostARace(error: unknown): boolean {
  const { cause } = Object(error) as { cause?: unknown };
  return [error, cause].some((one) => DEADLOCK_OR_SERIALIZATION_FAILURE.includes(codeOf(one)));
}

async function tryOnce<T>(
  db: DataLayer,
  work: (trx: never) => PromiseLike<T>,
  { level, life }: Opening,
): Promise<T> {
  const layer = layerOf(db);
  // Also after an error, because the next try would not notice the same change.
  const checkOutside = layer.watchOutside?.(db);
  let outcome: { result: T } | { error: unknown } | undefined;
  const run = async (trx: unknown): Promise<void> => {
    try {
      const result = await (async (): Promise<T> => work(trx as never))().finally(checkOutside);
      if (!layer.checksItself) await readyToCommit(trx as Transaction, life);
      outcome = { result };
    } catch (error) {
      outcome = { error };
      throw error;
    } finally {
      // The layer has given up, and would now send its ROLLBACK to a connection that is gone or another's.
      if (life.ended) await new Promise(() => undefined);
      life.ended = true;
    }
  };
  try {
    await layer.open(db, run, { level, life });
  } catch (error) {
    // If the ROLLBACK fails too, some layers throw that error in place of the first.
    if (!(outcome && 'error' in outcome)) throw ownError(error);
  } finally {
    // postgres.js gives up as soon as the connection is lost, and then connects again.
    life.ended = true;
  }
  // Knex resolves as soon as the function calls rollback().
  if (!outcome) throw endedItself();
  if ('error' in outcome) throw outcome.error;
  return outcome.result;
}

/** A layer wraps the error that Ferrybox gave it for its COMMIT. */
function ownError(error: unknown): unknown {
  const inner = driverError(error);
  return inner instanceof FerryboxError ? inner : error;
}

/** Asks whether COMMIT can succeed, so that a layer takes its usual way to roll back if not. */
async function readyToCommit(trx: Transaction, life: Life): Promise<void> {
  await flush(trx).catch(failedCheck);
  const check = execute(trx, CAN_COMMIT);
  life.sealed = true;
  await check.catch(failedCheck);
}

function checkArguments(db: unknown, level: unknown, maxAttempts: number): void {
  const refuse = (problem: string): never => {
    throw new FerryboxError('invalid_config', `transaction() ${problem}.`);
  };
  if (!isDataLayer(db))
    refuse(`opens a transaction of its own, so its first argument ${DATA_LAYER_RULE}`);
  if (level !== undefined && !ISOLATION_LEVELS.includes(level as IsolationLevel)) {
    refuse(`takes an isolationLevel of "${ISOLATION_LEVELS.join('", "')}"`);
  }
  if (!Number.isInteger(maxAttempts) || maxAttempts < 1) refuse('takes a maxAttempts of 1 or more');
}
