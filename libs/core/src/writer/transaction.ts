import { setTimeout as sleep } from 'node:timers/promises';
import type { Pool, PoolClient } from 'pg';
import { codeOf, FerryboxError } from '../errors.js';
import { execute, type KyselyTransaction } from './executor.js';
import { kyselyFor, pgHandle } from './handles.js';

const ISOLATION_LEVELS = ['read committed', 'repeatable read', 'serializable'] as const;
type IsolationLevel = (typeof ISOLATION_LEVELS)[number];

export interface TransactionOptions {
  /** Defaults to the server's setting. */
  readonly isolationLevel?: IsolationLevel;
  /** How often to try in all. Default 10. */
  readonly maxAttempts?: number;
}

interface KyselyBuilder<Trx> {
  setIsolationLevel(level: IsolationLevel): KyselyBuilder<Trx>;
  execute<T>(work: (trx: Trx) => Promise<T>): Promise<T>;
}

interface KyselyDatabase<Trx> {
  transaction(): KyselyBuilder<Trx>;
}

const DEADLOCK_OR_SERIALIZATION_FAILURE = ['40P01', '40001'];
const IN_FAILED_TRANSACTION = '25P02';

/**
 * Runs `work` in a transaction, again if it loses a deadlock or fails to serialize, so `work`
 * must have no effect outside the database. It resolves only if the transaction committed.
 * Once `work` has returned or thrown, what it was given refuses every statement.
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
export async function transaction<T>(
  db: KyselyDatabase<KyselyTransaction> | Pool,
  work: (trx: never) => Promise<T>,
  { isolationLevel, maxAttempts = 10 }: TransactionOptions = {},
): Promise<T> {
  checkArguments(db, isolationLevel, maxAttempts);
  for (let attempt = 1; ; attempt++) {
    try {
      return await ('transaction' in db
        ? withKysely(db, work, isolationLevel)
        : withPool(db, work, isolationLevel));
    } catch (error) {
      if (attempt >= maxAttempts || !lostARace(error)) throw error;
      await sleep(Math.random() * Math.min(500, 5 * 2 ** attempt));
    }
  }
}

function lostARace(error: unknown): boolean {
  const { cause } = Object(error) as { cause?: unknown };
  return [error, cause].some((one) => DEADLOCK_OR_SERIALIZATION_FAILURE.includes(codeOf(one)));
}

function withKysely<T>(
  db: KyselyDatabase<KyselyTransaction>,
  work: (trx: never) => Promise<T>,
  level: IsolationLevel | undefined,
): Promise<T> {
  const life = { ended: false };
  const builder = kyselyFor(db, life).transaction();
  return (level ? builder.setIsolationLevel(level) : builder).execute(async (trx) => {
    try {
      const result = await work(trx as never);
      // Kysely does not show what COMMIT answered, so ask first whether it can succeed.
      await execute(trx, 'select').catch((error: unknown) => {
        throw codeOf(error) === IN_FAILED_TRANSACTION ? aborted() : error;
      });
      return result;
    } finally {
      life.ended = true;
    }
  });
}

async function withPool<T>(
  pool: Pool,
  work: (client: never) => Promise<T>,
  level: IsolationLevel | undefined,
): Promise<T> {
  const client = await pool.connect();
  let broken = false;
  // Without a listener, a connection that is lost between two queries ends the process.
  const onError = (): void => void (broken = true);
  client.on('error', onError);
  try {
    await client.query(level ? `begin isolation level ${level}` : 'begin');
    const life = { ended: false };
    let result: T;
    try {
      result = await work(pgHandle(client, life) as never);
    } finally {
      life.ended = true;
    }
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
}

function aborted(): FerryboxError {
  return new FerryboxError(
    'transaction_aborted',
    'The transaction was rolled back, because a statement in it failed and the error was caught. Let the error through, or use ON CONFLICT or a savepoint.',
  );
}

function checkArguments(db: unknown, level: unknown, maxAttempts: number): void {
  const refuse = (problem: string): never => {
    throw new FerryboxError('invalid_config', `transaction() ${problem}.`);
  };
  const shape = Object(db) as Record<string, unknown>;
  if (shape.isTransaction !== false && shape.totalCount === undefined) {
    refuse('opens a transaction of its own. Pass the root Kysely instance or a pg pool');
  }
  if (level !== undefined && !ISOLATION_LEVELS.includes(level as IsolationLevel)) {
    refuse(`takes an isolationLevel of "${ISOLATION_LEVELS.join('", "')}"`);
  }
  if (!Number.isInteger(maxAttempts) || maxAttempts < 1) refuse('takes a maxAttempts of 1 or more');
}
