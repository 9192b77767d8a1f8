import { randomUUID } from 'node:crypto';
import type { CallOptions, Query } from '#core/database/database.js';
import { codeOf } from '#core/errors.js';
import type { Context } from './context.js';

/** For one chunk or count. An operator would rather wait than be told to try again. */
export const PATIENT: CallOptions = { timeoutMs: 120_000 };

export type Transact = <T>(work: (query: Query) => Promise<T>) => Promise<T>;

export const LOCK_TIMEOUT = '55P03';
const DEADLOCK = '40P01';
const ATTEMPTS = 5;

const turnOff = (...settings: string[]): string =>
  settings.map((name) => `set local ${name} = off`).join('; ');

// A chunk is always found by index. Statistics on a queue would often say otherwise.
const BY_INDEX = turnOff('jit', 'enable_seqscan', 'enable_hashjoin', 'enable_mergejoin');

/** Runs transactions that only read, each about a chunk of rows. */
export function reading({ db }: Context): Transact {
  return (work) =>
    db.transaction(async (query) => {
      await query(BY_INDEX);
      return work(query);
    }, PATIENT);
}

/** Runs a statement about a chunk of rows. `alsoOff` names more of the planner's settings. */
export function readChunk<Row>(
  { db }: Context,
  sql: string,
  values: unknown[] = [],
  alsoOff: readonly string[] = [],
): Promise<Row[]> {
  return db.transaction(async (query) => {
    await query(`${BY_INDEX}; ${turnOff(...alsoOff)}`);
    return query<Row>(sql, values);
  }, PATIENT);
}

/**
 * Runs transactions that the audit adds up as one operation. `detail` must hold no personal data.
 * One that deadlocks with another operator's is run again.
 */
export function audited(
  { db, actor }: Context,
  detail: object = {},
  operation: string = randomUUID(),
): Transact {
  const values = [operation, actor ?? '', JSON.stringify(detail)];
  return async (work) => {
    for (let attempt = 1; ; attempt++) {
      try {
        return await db.transaction(async (query) => {
          await query(BY_INDEX);
          await query(
            `select set_config('outbox.operation', $1, true), set_config('outbox.actor', $2, true),
               set_config('outbox.detail', $3, true)`,
            values,
          );
          return work(query);
        }, PATIENT);
      } catch (error) {
        if (codeOf(error) !== DEADLOCK || attempt === ATTEMPTS) throw error;
      }
    }
  };
}

/** Runs each statement in an audited transaction of its own, or in a dry run as a plain read. */
export function chunkRunner(context: Context, dryRun: boolean, detail?: object): Query {
  if (dryRun) return (sql, values) => readChunk(context, sql, values);
  const transact = audited(context, detail);
  return (sql, values) => transact((query) => query(sql, values));
}
