import { type RawBuilder, sql, type UpdateObject } from 'kysely';
import { storable } from '#clients/postgres';
import { db, interval, secondsOf } from '../builder.js';
import type { OutboxStore, Session } from '../session.js';
import type { Tables } from '../tables.js';

export interface ScheduledRun {
  readonly schedule: string;
  readonly run: string;
}

const NOW = sql<string>`now()`;

const heldFor = (ms: number): RawBuilder<string> => sql`now() + ${interval(ms)}`;

/**
 * False if a run is under way, or has begun since the tick. The tick goes by its age, as it is not
 * on the database's clock. A time in the future was written before that clock stepped back.
 */
export function beginRun(
  on: Session,
  { schedule, run }: ScheduledRun,
  leaseMs: number,
  tickAgeMs: number,
): Promise<boolean> {
  const held = { run, held_until: heldFor(leaseMs) };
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

/** False if another run has taken over. */
export function renewRun(on: Session, run: ScheduledRun, leaseMs: number): Promise<boolean> {
  return changeRun(on, run, { held_until: heldFor(leaseMs) });
}

/** Without a result, the last one stands. */
export async function endRun(
  outbox: OutboxStore,
  run: ScheduledRun,
  result?: { error: string | null },
): Promise<void> {
  const error =
    result?.error && (await storable(outbox.db, result.error).catch(() => result.error));
  // A new id, so that a renewal which is still on its way finds nothing to renew.
  const ended = { run: sql<string>`gen_random_uuid()`, held_until: NOW };
  await changeRun(outbox, run, { ...ended, ...(result && { finished_at: NOW, error }) });
}

function changeRun(
  on: Session,
  { schedule, run }: ScheduledRun,
  change: UpdateObject<Tables, 'scheduled_runs'>,
): Promise<boolean> {
  return on.finds(
    db
      .updateTable('scheduled_runs')
      .set({ ...change, renewed_at: NOW })
      .where('schedule', '=', schedule)
      .where('run', '=', run)
      .returning('run'),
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
