import { sql } from 'kysely';
import { storable } from '#clients/postgres';
import { db, interval, secondsOf } from '../builder.js';
import type { OutboxStore, Session } from '../session.js';

interface ScheduledRun {
  readonly schedule: string;
  readonly id: string;
}

const NOW = sql<string>`now()`;

/**
 * False if a run is under way, or has begun since the tick. The tick goes by its age, as it is not
 * on the database's clock. A time in the future was written before that clock stepped back.
 */
export function beginRun(
  on: Session,
  { schedule, id: run }: ScheduledRun,
  leaseMs: number,
  tickAgeMs: number,
): Promise<boolean> {
  const held = { run, held_until: sql<string>`now() + ${interval(leaseMs)}` };
  return on.finds(
    db
      .insertInto('scheduled_runs')
      .values({ schedule, ...held })
      .onConflict((conflict) =>
        conflict
          .column('schedule')
          .doUpdateSet({ ...held, started_at: NOW, renewed_at: NOW })
          .where(
            sql<boolean>`(scheduled_runs.held_until <= now() or scheduled_runs.renewed_at > clock_timestamp())
              and scheduled_runs.started_at not between now() - ${interval(tickAgeMs)} and clock_timestamp()`,
          ),
      )
      .returning('run'),
  );
}

/** Without a result, the last one stands. */
export async function endRun(
  outbox: OutboxStore,
  { schedule, id: run }: ScheduledRun,
  result?: { error: string | null },
): Promise<void> {
  const error =
    result?.error && (await storable(outbox.db, result.error).catch(() => result.error));
  // A new id, so that a renewal which is still on its way finds nothing to renew.
  const ended = { run: sql<string>`gen_random_uuid()`, held_until: NOW, renewed_at: NOW };
  await outbox.rows(
    db
      .updateTable('scheduled_runs')
      .set({ ...ended, ...(result && { finished_at: NOW, error }) })
      .where('schedule', '=', schedule)
      .where('run', '=', run),
  );
}

export interface FinishedRun {
  readonly schedule: string;
  /** In seconds since 1970. */
  readonly finishedAt: number;
  readonly error: string | null;
}

export function readFinishedRuns(on: Session): Promise<FinishedRun[]> {
  return on.rows(
    db
      .selectFrom('scheduled_runs')
      .select(['schedule', secondsOf('finished_at').as('finishedAt'), 'error'])
      .where('finished_at', 'is not', null)
      .orderBy('schedule'),
  );
}
