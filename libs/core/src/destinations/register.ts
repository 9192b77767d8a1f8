import type { Destination } from '../config/destination.js';
import type { Database, Query } from '../database/database.js';
import { takeTurn } from '../schema/migrator.js';
import {
  type Backfill,
  backfillsFor,
  differences,
  type Subscription,
  subscriptionOf,
} from './changes.js';

export interface Registration {
  readonly destination: string;
  readonly state: 'added' | 'changed' | 'unchanged' | 'differs';
  /** The options whose stored value was not the configured one. */
  readonly options: readonly string[];
}

// Starting from "now" reads the whole index of events once.
const TIMEOUT_MS = 600_000;

/**
 * Stores the destinations that are new, all or none. Changes to stored ones are applied only on
 * request: during a rolling deploy, an old relay must not undo what a new one needs.
 */
export async function registerDestinations(
  db: Database,
  schema: string,
  destinations: readonly Destination[],
  { applyChanges }: { applyChanges: boolean },
): Promise<Registration[]> {
  // A relay usually has nothing to add, and finding that out must not have the long deadline.
  const known = await db.query(`select from "${schema}".destinations where name = any ($1)`, [
    destinations.map(({ name }) => name),
  ]);
  const mayWrite = applyChanges || known.length < destinations.length;

  return db.transaction(
    async (query) => {
      if (mayWrite) await takeTurn(query, schema);
      const registrations: Registration[] = [];
      for (const destination of destinations) {
        registrations.push(await register(query, schema, destination, applyChanges));
      }
      return registrations;
    },
    mayWrite ? { timeoutMs: TIMEOUT_MS } : {},
  );
}

async function register(
  query: Query,
  schema: string,
  destination: Destination,
  applyChanges: boolean,
): Promise<Registration> {
  const { name } = destination;
  const wanted = subscriptionOf(destination);
  const values = [name, wanted.types, wanted.from, wanted.sideEffect, wanted.imports];
  const [stored] = await query<Subscription>(
    `select to_json(types) as types, start_from as from, side_effect as "sideEffect", imports
     from "${schema}".destinations where name = $1`,
    [name],
  );

  if (!stored) {
    await query(
      `insert into "${schema}".destinations (name, types, start_from, side_effect, imports)
       values ($1, $2, $3, $4, $5)`,
      values,
    );
    await query(
      `insert into "${schema}".lanes (destination, lane)
       select $1, generate_series(0, "${schema}".lane_count() - 1)`,
      [name],
    );
    await addBackfill(query, schema, name, { ...wanted, exceptTypes: [] });
    return { destination: name, state: 'added', options: [] };
  }

  const options = differences(stored, wanted);
  if (options.length === 0) return { destination: name, state: 'unchanged', options };
  if (!applyChanges) return { destination: name, state: 'differs', options };

  const backfills = backfillsFor(stored, destination);
  await query(
    `update "${schema}".destinations set types = $2, start_from = $3, side_effect = $4, imports = $5
     where name = $1`,
    values,
  );
  for (const backfill of backfills) await addBackfill(query, schema, name, backfill);
  return { destination: name, state: 'changed', options };
}

/** Any seq that is not visible now, high or low, belongs to an event that has yet to commit. */
async function addBackfill(
  query: Query,
  schema: string,
  destination: string,
  { types, exceptTypes, from }: Backfill,
): Promise<void> {
  const unseenSeqs = `(
    select range_agg(int8range(seq, next, '()'))
    from (
      select seq, lead(seq) over (order by seq) as next
      from (select 0::bigint as seq union all select seq from "${schema}".events) seqs
    ) pairs
    where next is distinct from seq + 1)`;
  await query(
    `insert into "${schema}".backfills (destination, types, except_types, occurred_from, live_seqs)
     values ($1, $2, $3, $4, ${from === 'beginning' ? `'{}'` : unseenSeqs})`,
    [destination, types, exceptTypes, { beginning: '-infinity', now: 'infinity' }[from] ?? from],
  );
}
