import type { Destination } from '../config/destination.js';
import { only, type Query } from '../database/database.js';
import { FerryboxError } from '../errors.js';
import type { Backfill } from './changes.js';

/** The code with which `request_rebuild()` refuses. */
export const HISTORY_PRUNED = 'FB005';

/** Throws if events that this history should hold have been pruned. `from` is a timestamp. */
export async function refusePrunedHistory(
  query: Query,
  schema: string,
  { name, keeps, allowPruned }: Destination,
  { types, exceptTypes, from }: Backfill,
): Promise<void> {
  if (allowPruned) return;
  const { events, until } = only(
    await query<{ events: string | null; until: string }>(
      `select sum(events) as events,
         to_char((max(last_occurred_at) + interval '1 s') at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"') as until
       from "${schema}".pruned
       where type like any ("${schema}".like_patterns($1)) and not type like any ("${schema}".like_patterns($2))
         and last_occurred_at >= $3 and not (compacted and $4)`,
      [types, exceptTypes, from, keeps === 'mirror'],
    ),
  );
  if (events === null) return;
  throw new FerryboxError(
    'history_pruned',
    `Destination "${name}" asks for history that is no longer whole: ${events} events of its types have been pruned. Set from to "${until}" or later, or set allowPruned to take what is left.`,
  );
}
