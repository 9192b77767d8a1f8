import { sql } from 'kysely';
import type { CallOptions } from '#clients/postgres';
import { jobSchema } from '#core';
import type { Session } from '../session.js';

/** How far a relay has followed the events. The gaps are lower seqs that had not committed. */
export interface Seen {
  readonly newest: string;
  readonly gaps: readonly string[];
}

export interface Arrivals extends Seen {
  readonly queues: [destination: string, queue: number, seqs: number[]][] | null;
}

/** A destination that has something to do. */
export interface Due {
  readonly destination: string;
  /** The first ready delivery of each queue. Only a sweep gives them. */
  readonly queues: [queue: number, seq: number][] | null;
  readonly retry_ms: number | null;
  /** Deliveries are held behind one that is out of the way, or behind one that has failed. */
  readonly to_free: boolean;
  readonly to_pass: boolean;
  readonly open: boolean;
  readonly stopped: boolean;
}

export interface StoreState {
  readonly destination: string;
  readonly store: string | null;
  readonly batches: number;
  readonly stopped: boolean;
  readonly unreachable: boolean;
  readonly gap: boolean;
}

export interface RuleState {
  readonly revision: number;
  /** Relays go by different rules, or did a moment ago. */
  readonly mixed: boolean;
}

/** What `find_work()` says, of all destinations and not only the relay's own. */
export interface Work extends Arrivals {
  readonly term: string | null;
  readonly roster: string | null;
  readonly due: Due[] | null;
  readonly backfills: string[] | null;
  readonly refills: string[] | null;
  /** Null if none is running. */
  readonly operations: { id: string; sink: string | null; holder: string | null }[] | null;
  readonly stores: StoreState[] | null;
  /** Only of destinations that have had a rule. */
  readonly rules: Record<string, RuleState> | null;
  readonly spent_ms: number;
}

export function findArrivals(on: Session, { newest, gaps }: Seen): Promise<Arrivals> {
  return on.row('find_arrivals', [newest, gaps]);
}

export function findWork(
  on: Session,
  { newest, gaps }: Seen,
  { sweeps, stores, ...options }: CallOptions & { sweeps: boolean; stores: boolean },
): Promise<Work> {
  return on.row('find_work', [newest, gaps, sweeps, stores], options);
}

/** Gives the job queue's schema to the roles that run relays. */
export async function grantJobQueue(on: Session): Promise<void> {
  await on.call('grant_job_queue');
}

/** Through graphile-worker's own function. The job has its name and task as flags, and replaces one with the same key. */
export async function addJob(on: Session, task: string, name: string, key: string): Promise<void> {
  await on.rows(
    sql`select from ${sql.id(jobSchema(on.schema), 'add_job')}(
      ${task}, ${JSON.stringify({ name })}, job_key => ${key}, flags => array[${name}, ${task}])`,
  );
}
