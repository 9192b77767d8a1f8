import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import type { CallOptions } from '#clients/postgres';
import { codeOf } from '#core';
import { type OutboxStore, Session } from '../session.js';
import type { Run } from './operations.js';

/** For one chunk or count. An operator would rather wait than be told to try again. */
export const PATIENT: CallOptions = { timeoutMs: 120_000 };

/** An outbox, and who the audit says works on it, beside the database role. */
export interface Operator {
  readonly outbox: OutboxStore;
  readonly actor: string | undefined;
  /** Set if the work is that of a durable operation. */
  readonly run?: Run;
}

/** How far a long operation is. */
export interface Progress {
  /** Rows so far. */
  readonly done: number;
  /** From 0 to 1, if that is known. */
  readonly fraction: number | null;
}

/** The options for stopping a long `Admin` method, and for following its progress. */
export interface RunOptions {
  /** Stops it after the chunk that is under way. What it has done stays done. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: Progress) => void;
  /** Called now and then with what a rename, a removal or a load has to wait for. */
  readonly onWait?: (reason: string) => void;
}

export type Transact = <T>(work: (trx: Session) => Promise<T>) => Promise<T>;

export const LOCK_TIMEOUT = '55P03';
const DEADLOCK = '40P01';
const ATTEMPTS = 5;

// A chunk is always found by index. Statistics on a queue would often say otherwise.
const BY_INDEX = ['jit', 'enable_seqscan', 'enable_hashjoin', 'enable_mergejoin'];

/** Runs transactions that are each about a chunk of rows. `alsoOff` names more of the planner's settings. */
export function chunked(outbox: OutboxStore, ...alsoOff: string[]): Transact {
  const settings = [...BY_INDEX, ...alsoOff].map((name) => `set local ${name} = off`).join('; ');
  return (work) =>
    outbox.transaction(async (trx) => {
      await trx.run(settings, []);
      return work(trx);
    }, PATIENT);
}

/** Runs each statement in such a transaction of its own. */
export function byIndex(outbox: OutboxStore, ...alsoOff: string[]): Session {
  const transact = chunked(outbox, ...alsoOff);
  return new Session(outbox.schema, (text, values) => transact((trx) => trx.run(text, values)));
}

/**
 * Runs transactions that the audit adds up as one operation. `detail` must hold no personal data.
 * One that deadlocks with another operator's is run again.
 */
export function audited(
  { outbox, actor = '', run }: Operator,
  detail: object = {},
  operation: string = run?.id ?? randomUUID(),
): Transact {
  const noted = { ...detail, startedBy: run?.startedBy ?? undefined };
  const naming = sql`select set_config('outbox.operation', ${operation}, true), set_config('outbox.actor', ${actor}, true),
    set_config('outbox.detail', ${JSON.stringify(noted)}, true)`;
  return async (work) => {
    for (let attempt = 1; ; attempt++) {
      try {
        return await chunked(outbox)(async (trx) => {
          await trx.rows(naming);
          return work(trx);
        });
      } catch (error) {
        if (codeOf(error) !== DEADLOCK || attempt === ATTEMPTS) throw error;
      }
    }
  };
}
