import { sql } from 'kysely';
import type { CallOptions } from '#clients/postgres';
import { jobSchema } from '#core';
import type { Destination } from '#core/config';
import type { Session } from '../session.js';

/** What `find_work()` says of one destination. */
export interface Work {
  destination: string;
  backfill: boolean;
  refill: boolean;
  due: boolean;
  to_free: boolean;
  unowned: boolean;
  stopped: boolean;
  unreachable: boolean;
  store: string | null;
  batches: string | null;
  term: string | null;
  newest_seq: string;
  first_seqs: [queue: number, seq: number][] | null;
  /** Only in the first row. */
  operations: { id: string; sink: string | null; holder: string | null }[] | null;
  spent_ms: number;
}

/** Without `newestSeq` it sweeps every queue from its beginning. */
export function findWork(
  on: Session,
  destinations: readonly Destination[],
  newestSeq: string | null,
  options: CallOptions,
): Promise<Work[]> {
  const continues = destinations.map(({ onFailure }) => onFailure === 'continue');
  return on.call(
    'find_work',
    [destinations.map(({ name }) => name), continues, newestSeq],
    options,
  );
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
