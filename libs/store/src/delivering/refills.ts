import { sql } from 'kysely';
import { storable } from '#clients/postgres';
import { db, numberOf } from '../builder.js';
import type { OutboxStore, Session } from '../session.js';

/** A store is to be sent its events again, and the flags are not all reset yet. */
export interface Refill {
  readonly id: string;
  readonly store: string | null;
  readonly build: string;
  readonly batches: number;
  readonly whole: boolean;
  /** The outbox that this one was copied from. */
  readonly parentId: string | null;
}

export function pendingRefill(on: Session, destination: string): Promise<Refill | undefined> {
  return on.first(
    db
      .selectFrom('stores')
      .select([
        'refill as id',
        'store',
        'build',
        numberOf('batches'),
        sql<boolean>`kept_batch < 0`.as('whole'),
      ])
      .select((eb) => eb.selectFrom('identity').select('parent').as('parentId'))
      .where('destination', '=', destination)
      .where('reset_seq', 'is not', null),
  );
}

/** Resets the next chunk of flags. */
export function resetForRefill(
  on: Session,
  destination: string,
  refill: string,
): Promise<'more' | 'locked' | 'done'> {
  return on.value('reset_for_refill', [destination, refill]);
}

export async function noteRefillError(
  outbox: OutboxStore,
  destination: string,
  error: string,
): Promise<void> {
  await outbox.rows(
    db
      .updateTable('stores')
      .set({ last_error: await storable(outbox.db, error) })
      .where('destination', '=', destination)
      .where('reset_seq', 'is not', null),
  );
}
