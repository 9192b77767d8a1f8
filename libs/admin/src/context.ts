import { randomUUID } from 'node:crypto';
import type { z } from 'zod';
import type { CallOptions, Database, Query } from '#core/database/database.js';
import { codeOf, FerryboxError } from '#core/errors.js';
import { formatIssues, quote } from '#core/path.js';
import type { Setup } from '#sinks/registry.js';

/** What every operation works with. */
export interface Context extends Setup {
  readonly db: Database;
  /** The outbox's schema, quoted for SQL. */
  readonly schema: string;
  readonly outboxId: string;
  /** Who the audit says it was, beside the database role. */
  readonly actor: string | undefined;
}

/** How far a long operation is. */
export interface Progress {
  /** Rows so far. */
  readonly done: number;
  /** From 0 to 1, if that is known. */
  readonly fraction: number | null;
}

export interface RunOptions {
  /** Stops it after the chunk that is under way. What it has done stays done. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: Progress) => void;
}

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
export function audited({ db, actor }: Context, detail: object = {}): Transact {
  const values = [randomUUID(), actor ?? '', JSON.stringify(detail)];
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

export function parseRequest<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
): z.output<Schema> {
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  throw invalidRequest(`Invalid request: ${formatIssues(result.error.issues)}.`);
}

export function invalidRequest(message: string): FerryboxError {
  return new FerryboxError('invalid_request', message);
}

/** Throws unless the destination is registered, and names those that are. */
export async function checkDestination({ db, schema }: Context, name: string): Promise<void> {
  const rows = await db.query<{ name: string }>(
    `select name from ${schema}.destinations order by 1`,
  );
  const names = rows.map((row) => row.name);
  if (names.includes(name)) return;
  throw invalidRequest(
    `No destination is registered as ${quote(name)}. ` +
      (names.length > 0 ? `There are: ${names.join(', ')}.` : 'Run "ferrybox migrate".'),
  );
}
