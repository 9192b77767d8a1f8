import { type Destination, invalidDestination } from '../config/destination.js';
import type { Database, Query } from '../database/database.js';
import { takeTurn } from '../schema/migrator.js';
import {
  type Backfill,
  backfillsFor,
  differences,
  type Subscription,
  SUBSCRIPTION_COLUMNS,
  subscriptionOf,
  withAddedTypes,
  withholdsHistory,
} from './changes.js';
import { refusePrunedHistory } from './pruned.js';
import { takes } from './type-patterns.js';

export interface Registration {
  readonly destination: string;
  readonly state: 'added' | 'changed' | 'unchanged' | 'differs';
  /** The options whose stored value was not the configured one. */
  readonly options: readonly string[];
  /** What the change did not do although it seems to ask for it, and the command that does. */
  readonly note?: string;
}

export interface RegisterOptions {
  /**
   * What it changes in a stored destination. During a rolling deploy an old relay must not undo
   * what a new one needs, so a relay only ever adds.
   */
  readonly changes: 'all' | 'added types' | 'none';
  /** The `performance.now()` that `from: "now"` stands for. Default: the moment of registration. */
  readonly startedAt?: number;
}

interface Stored extends Subscription {
  readonly name: string;
  readonly leaving: boolean;
  readonly successor: string | null;
  readonly droppedTypes: readonly string[];
}

const STORED_COLUMNS = `name, ${SUBSCRIPTION_COLUMNS}, leaving, successor, to_json(dropped_types) as "droppedTypes"`;

// Starting from "now" reads the whole index of events once.
const TIMEOUT_MS = 600_000;

/** Stores the destinations that are new and changes the others, all or none. */
export async function registerDestinations(
  db: Database,
  schema: string,
  destinations: readonly Destination[],
  options: RegisterOptions,
): Promise<Registration[]> {
  // A relay usually has nothing to add, and finding that out must not have the long deadline.
  const known = await db.query<Stored>(
    `select ${STORED_COLUMNS} from "${schema}".destinations where name = any ($1)`,
    [destinations.map(({ name }) => name)],
  );
  const mayWrite = destinations.some((destination) => {
    const stored = known.find(({ name }) => name === destination.name);
    return !stored || changeOf(stored, destination, options);
  });

  return db.transaction(
    async (query) => {
      if (mayWrite) await takeTurn(query, schema);
      const registrations: Registration[] = [];
      for (const destination of destinations) {
        registrations.push(await register(query, schema, destination, options));
      }
      return registrations;
    },
    mayWrite ? { timeoutMs: TIMEOUT_MS } : {},
  );
}

/** The first name of each destination that was renamed, by its name today. */
export async function firstNames(db: Database, schema: string): Promise<Map<string, string>> {
  const rows = await db.query<{ name: string; first: string }>(
    `select name, former_names[1] as first from "${schema}".destinations where former_names <> '{}'`,
  );
  return new Map(rows.map(({ name, first }) => [name, first]));
}

/** What to store in place of a registered destination, if anything may be. */
function changeOf(
  stored: Stored,
  destination: Destination,
  { changes }: RegisterOptions,
): Destination | undefined {
  if (changes === 'added types') return withAddedTypes(stored, stored.droppedTypes, destination);
  return changes === 'all' ? destination : undefined;
}

function valuesOf(destination: Destination): unknown[] {
  const { types, from, sideEffect, imports, keeps } = subscriptionOf(destination);
  return [destination.name, types, from, sideEffect, imports, keeps];
}

async function register(
  query: Query,
  schema: string,
  destination: Destination,
  how: RegisterOptions,
): Promise<Registration> {
  const { name } = destination;
  const wanted = subscriptionOf(destination);
  const [stored] = await query<Stored>(
    `select ${STORED_COLUMNS}
     from "${schema}".destinations where name = $1 or $1 = any (former_names) order by name = $1 desc`,
    [name],
  );
  if (stored && (stored.leaving || stored.name !== name)) throw gone(name, stored);

  if (!stored) {
    await query(
      `insert into "${schema}".destinations (name, types, start_from, side_effect, imports, keeps)
       values ($1, $2, $3, $4, $5, $6)`,
      valuesOf(destination),
    );
    await query(
      `insert into "${schema}".lanes (destination, lane)
       select $1, generate_series(0, "${schema}".lane_count() - 1)`,
      [name],
    );
    await addBackfill(query, schema, destination, { ...wanted, exceptTypes: [] }, how);
    return { destination: name, state: 'added', options: [] };
  }

  const options = differences(stored, wanted);
  if (options.length === 0) return { destination: name, state: 'unchanged', options };
  const changed = changeOf(stored, destination, how);
  if (!changed) return { destination: name, state: 'differs', options };

  const backfills = backfillsFor(stored, changed);
  await update(query, schema, stored, changed, how);
  for (const backfill of backfills) await addBackfill(query, schema, changed, backfill, how);
  const now = subscriptionOf(changed);
  const left = differences(now, wanted);
  if (left.length > 0) return { destination: name, state: 'differs', options: left };
  return {
    destination: name,
    state: 'changed',
    options,
    ...(withholdsHistory(stored, now) && { note: historyWithheld(name) }),
  };
}

async function update(
  query: Query,
  schema: string,
  stored: Stored,
  changed: Destination,
  { changes }: RegisterOptions,
): Promise<void> {
  const { types, from } = subscriptionOf(changed);
  const table = `"${schema}".destinations`;
  if (changes === 'added types') {
    // A relay's role may write no other option.
    const values = [stored.name, types, from];
    await query(`update ${table} set types = $2, start_from = $3 where name = $1`, values);
    return;
  }
  const dropped = [...stored.droppedTypes, ...stored.types].filter((type) => !takes(types, type));
  await query(
    `update ${table}
     set types = $2, start_from = $3, side_effect = $4, imports = $5, keeps = $6, dropped_types = $7
     where name = $1`,
    [...valuesOf(changed), [...new Set(dropped)]],
  );
}

const historyWithheld = (name: string): string =>
  `It is a side effect, so it was given no history. To send it events that it never had, run "ferrybox send --destination ${name}" with a filter or --all.`;

function gone(name: string, stored: Stored): Error {
  const successor = stored.name === name ? stored.successor : stored.name;
  return invalidDestination(
    name,
    successor
      ? `was renamed to "${successor}". Use that name in the configuration`
      : `is being removed. Take it out of the configuration, or finish with "ferrybox destinations remove" to add it afresh`,
  );
}

/**
 * Any seq that is not visible now, high or low, belongs to an event that has yet to commit. Those
 * are live, and so are the newest events as far back as they were recorded after `startedAt`.
 */
async function addBackfill(
  query: Query,
  schema: string,
  destination: Destination,
  backfill: Backfill,
  { startedAt }: RegisterOptions,
): Promise<void> {
  const { types, exceptTypes, from } = backfill;
  const occurredFrom = { beginning: '-infinity', now: 'infinity' }[from] ?? from;
  await query(`select "${schema}".lock_history()`);
  await refusePrunedHistory(query, schema, destination, { ...backfill, from: occurredFrom });

  const unseenSeqs = `(
    select range_agg(int8range(seq, next, '()'))
    from (
      select seq, lead(seq) over (order by seq) as next
      from (select 0::bigint as seq union all select seq from "${schema}".events) seqs
    ) pairs
    where next is distinct from seq + 1)`;
  // An event from the future was recorded before the clock stepped back, so it is not a new one.
  const seqsSinceStart = `int8multirange(int8range(coalesce((
    select seq from "${schema}".events
    where (recorded_at between statement_timestamp() - $5 * interval '1 ms' and clock_timestamp()) is not true
    order by seq desc limit 1), 0), null, '()'))`;
  const sinceStartMs = startedAt === undefined ? null : performance.now() - startedAt;
  await query(
    `insert into "${schema}".backfills (destination, types, except_types, occurred_from, live_seqs, live_from)
     values ($1, $2, $3, $4, ${from === 'beginning' ? `'{}'` : unseenSeqs} + ${seqsSinceStart},
       statement_timestamp() - coalesce($5, 0) * interval '1 ms')`,
    [destination.name, types, exceptTypes, occurredFrom, sinceStartMs],
  );
}
