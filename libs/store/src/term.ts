import { sql } from 'kysely';
import type { Session } from './session.js';

/** A stretch of time in which the source cannot have gone back. The SQL is in `db/functions/terms.sql`. */
export interface Term {
  readonly id: string;
  /** 0 until the source first fails over or is restored. */
  readonly epoch: number;
  readonly outboxId: string;
  /** The outbox that this one was copied from. */
  readonly parentId: string | null;
}

export const IS_COPY =
  'This database is a copy, so it sends nothing. If it replaces the original, run "ferrybox restored". If it is a separate system, run "ferrybox restored --separate".';

/** The term that is under way, which it begins if need be. Gives nothing on a copy. */
export function openTerm(on: Session): Promise<Term | undefined> {
  return on.first(
    sql<Term>`select id, epoch::float8, outbox_id as "outboxId", parent_id as "parentId" from @schema@.open_term()`,
  );
}

/** Gives an id of its own to the copy of an outbox that was never used. Call it before the first term. */
export async function leaveTemplate(on: Session): Promise<void> {
  await on.call('leave_template');
}
