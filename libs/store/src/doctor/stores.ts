import { sql } from 'kysely';
import { readCaptures } from '../status.js';
import { IS_COPY } from '../term.js';
import { type Check, figure, type Problem, problemOf } from './check.js';

interface Store {
  readonly destination: string;
  readonly divergence: string | null;
  readonly gap: string | null;
  readonly unfilled: number | null;
  readonly unmarked: string | null;
  readonly unreachable: string | null;
  readonly error: string | null;
}

/** What the relays have found of the source's and the stores' past, and cannot mend alone. */
export const checkStores: Check = async ({ on }) => {
  const copy = await on.rows(sql`select where @schema@.is_copy()`);
  const stores = await on.rows(
    sql<Store>`select destination, @schema@.divergence_of(destination) as divergence, @schema@.gap_of(destination) as gap,
       unfilled::float8, unmarked, unreachable, last_error as error
     from @schema@.stores order by 1`,
  );
  return [...copy.map(() => problemOf(IS_COPY)), ...stores.flatMap(problemsOf)];
};

function problemsOf(store: Store): Problem[] {
  const { destination, divergence, gap, unfilled, unmarked, unreachable, error } = store;
  const name = `"${destination}"`;
  return [
    divergence !== null && problemOf(`${name}: ${divergence}`),
    gap !== null && problemOf(`${name}: ${gap}`),
    unfilled !== null && {
      cause: `The store of ${name} was refilled, and may lack up to ${figure(unfilled)} events that have been pruned.`,
      remedy:
        'Restore those events from a backup of the store, or accept the loss. Then run "ferrybox restored".',
    },
    unmarked !== null && {
      cause: `The store of ${name} has no mark (Ferrybox's record of what it holds), so it would not be refilled after a restore.`,
      remedy: unmarked,
    },
    unreachable !== null &&
      error === null && {
        cause: `The store of ${name} cannot be checked: ${unreachable}`,
        remedy:
          'Bring the store back, or correct the destination. The relays then fill in what it lacks.',
      },
    error !== null && { cause: `${name} cannot be refilled.`, remedy: error },
  ].filter((problem) => problem !== false);
}

/** The captured tables that may be missing events. */
export const checkCaptures: Check = async ({ on }) =>
  (await readCaptures(on)).flatMap(({ problem }) => (problem ? problemOf(problem) : []));
