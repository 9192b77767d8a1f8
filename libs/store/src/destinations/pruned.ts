import { sql } from 'kysely';
import { FerryboxError } from '#core';
import type { Destination } from '#core/config';
import type { Session } from '../session.js';
import type { Backfill } from './changes.js';

/** Throws if events that this history should hold have been pruned. `from` is a timestamp. */
export async function refusePrunedHistory(
  on: Session,
  { name, keeps, allowPruned }: Destination,
  { types, exceptTypes, from }: Backfill,
): Promise<void> {
  if (allowPruned) return;
  const { events, until } = await on.one(
    sql<{ events: string | null; until: string }>`select sum(events) as events,
        to_char((max(last_occurred_at) + interval '1 s') at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"') as until
      from @schema@.pruned
      where type like any (@schema@.like_patterns(${types})) and not type like any (@schema@.like_patterns(${exceptTypes}))
        and last_occurred_at >= ${from} and not (compacted and ${keeps === 'mirror'})`,
  );
  if (events === null) return;
  throw new FerryboxError(
    'history_pruned',
    `Destination "${name}" asks for history that is no longer whole: ${events} events of its types have been pruned. Set from to "${until}" or later, or set allowPruned to take what is left.`,
  );
}
