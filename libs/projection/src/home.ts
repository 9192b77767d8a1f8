import { type CallOptions, type Database, only, type Query } from '#clients/postgres';
import { describeError, untilAborted, withDeadline } from '#core';
import { Outage } from '#core/sink';
import {
  type DataLayer,
  execute,
  executeScript,
  type PgTransaction,
  type Transaction,
  transaction,
} from '#core/writer';

/** An open transaction in the database of a read model. */
export interface Open {
  readonly query: Query;
  /** Takes several statements. */
  readonly script: (sql: string) => Promise<unknown>;
  readonly trx: Transaction;
  /** Whether `trx` is one of the application's data layer, which handlers are given. */
  readonly layered: boolean;
  /** Aborts if the transaction is given up while its work goes on. */
  readonly interrupted: AbortSignal;
}

/** The database of a read model. Its transactions are at READ COMMITTED, have a deadline, and wait for the disk. */
export interface Home {
  transact<T>(work: (open: Open) => Promise<T>, limits: CallOptions): Promise<T>;
  isSource(open: Open): Promise<boolean>;
  /** If so, a transaction must not wait for a call on the source's pool. */
  readonly sharesPool: boolean;
  close(): Promise<void>;
}

const DEFAULT_TIMEOUT_MS = 6000;
// So that the relay gives up first. Not every driver survives a connection that the server ends.
const IDLE_MARGIN_MS = 1000;

// The server keeps the same deadline, so a process that froze holds no lock for long.
const SET_UP = `select set_config('statement_timeout', $1, true) as statement,
  set_config('idle_in_transaction_session_timeout', $2, true) as idle,
  case current_setting('synchronous_commit') when 'off' then set_config('synchronous_commit', 'on', true) end as durable`;

// A copy of the source has the same rows and oids, but is another database or on another running server.
const IDENTITY = `select extract(epoch from pg_postmaster_start_time())::text || current_database() as identity`;

/** On the relay's own connections. */
export function ownHome(db: Database, source: Database): Home {
  const openOn = (query: Query, interrupted: AbortSignal): Open => {
    const trx: PgTransaction = {
      query: async (text, values) => ({ rows: await query(text, values) }),
      getTransactionStatus: () => 'T',
    };
    return { query, script: query, trx, layered: false, interrupted };
  };
  return {
    transact: (work, limits) =>
      db.transaction((query, interrupted) => work(openOn(query, interrupted)), limits),
    isSource: () => Promise.resolve(db === source),
    sharesPool: db.sharesPoolWith(source),
    close: () => db.close(),
  };
}

/** On the connections of the application's data layer, which stay open. */
export function layerHome(db: DataLayer, source: Database): Home {
  return {
    transact: (work, { timeoutMs = DEFAULT_TIMEOUT_MS, signal }) =>
      withDeadline(timeoutMs, signal, (overdue) => inLayer(db, work, timeoutMs, overdue)),
    isSource: async ({ query }) =>
      only(await query(IDENTITY)).identity === only(await source.query(IDENTITY)).identity,
    sharesPool: false,
    close: () => Promise.resolve(),
  };
}

async function inLayer<T>(
  db: DataLayer,
  work: (open: Open) => Promise<T>,
  timeoutMs: number,
  overdue: AbortSignal,
): Promise<T> {
  let begun = false as boolean;
  const run = async (trx: Transaction): Promise<T> => {
    const limits = [timeoutMs, timeoutMs + IDLE_MARGIN_MS];
    await execute(trx, SET_UP, limits.map(Math.ceil).map(String));
    begun = true;
    overdue.throwIfAborted();
    const query = ((sql, values) => execute(trx, sql, values)) as Query;
    const script = (sql: string): Promise<void> => executeScript(trx, sql);
    // A handler that hangs must not keep the application's connection.
    return untilAborted(overdue, work({ query, script, trx, layered: true, interrupted: overdue }));
  };
  try {
    return await transaction(db, (trx) => run(trx as Transaction), {
      isolationLevel: 'read committed',
      maxAttempts: 1,
    });
  } catch (cause) {
    if (begun) throw cause;
    throw new Outage(`The projection's db could not begin a transaction: ${describeError(cause)}`);
  }
}
