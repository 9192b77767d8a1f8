import { type Insertable, sql } from 'kysely';
import { type Destination, invalidDestination, takes } from '#core/config';
import { db, interval } from '../builder.js';
import { takeTurn } from '../schema/migrator.js';
import type { OutboxStore, Session } from '../session.js';
import type { Tables } from '../tables.js';
import {
  type Backfill,
  backfillsFor,
  differences,
  type Subscription,
  subscriptionOf,
  withAddedTypes,
  withholdsHistory,
} from './changes.js';
import { refusePrunedHistory } from './pruned.js';
import { findDestination, readDestinations, type Registered } from './registered.js';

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

// Starting from "now" reads the whole index of events once.
const TIMEOUT_MS = 600_000;

/** Stores the destinations that are new and changes the others, all or none. */
export async function registerDestinations(
  outbox: OutboxStore,
  destinations: readonly Destination[],
  options: RegisterOptions,
): Promise<Registration[]> {
  // A relay usually has nothing to add, and finding that out must not have the long deadline.
  const known = await readDestinations(outbox);
  const mayWrite = destinations.some((destination) => {
    const stored = known.find(({ name }) => name === destination.name);
    return !stored || changeOf(stored, destination, options);
  });

  return outbox.transaction(
    async (trx) => {
      if (mayWrite) await takeTurn(trx.run, trx.schema);
      const registrations: Registration[] = [];
      for (const destination of destinations) {
        registrations.push(await register(trx, destination, options));
      }
      return registrations;
    },
    mayWrite ? { timeoutMs: TIMEOUT_MS } : {},
  );
}

/** What to store in place of a registered destination, if anything may be. */
function changeOf(
  stored: Registered,
  destination: Destination,
  { changes }: RegisterOptions,
): Destination | undefined {
  if (changes === 'added types') return withAddedTypes(stored, stored.droppedTypes, destination);
  return changes === 'all' ? destination : undefined;
}

async function register(
  trx: Session,
  destination: Destination,
  how: RegisterOptions,
): Promise<Registration> {
  const { name } = destination;
  const wanted = subscriptionOf(destination);
  const stored = await findDestination(trx, name);
  if (stored && (stored.leaving || stored.name !== name)) throw gone(name, stored);

  if (!stored) {
    await trx.rows(db.insertInto('destinations').values({ name, ...columnsOf(wanted) }));
    await trx.rows(
      sql`insert into @schema@.lanes (destination, lane) select ${name}, generate_series(0, @schema@.lane_count() - 1)`,
    );
    await addBackfill(trx, destination, { ...wanted, exceptTypes: [] }, how);
    return { destination: name, state: 'added', options: [] };
  }

  const options = differences(stored, wanted);
  if (options.length === 0) return { destination: name, state: 'unchanged', options };
  const changed = changeOf(stored, destination, how);
  if (!changed) return { destination: name, state: 'differs', options };

  const backfills = backfillsFor(stored, changed);
  await update(trx, stored, changed, how);
  for (const backfill of backfills) await addBackfill(trx, changed, backfill, how);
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
  trx: Session,
  stored: Registered,
  changed: Destination,
  { changes }: RegisterOptions,
): Promise<void> {
  const all = columnsOf(subscriptionOf(changed));
  const { types, start_from } = all;
  const dropped = [...stored.droppedTypes, ...stored.types].filter((type) => !takes(types, type));
  // A relay's role may write no other option.
  const columns =
    changes === 'added types'
      ? { types, start_from }
      : { ...all, dropped_types: [...new Set(dropped)] };
  await trx.rows(db.updateTable('destinations').set(columns).where('name', '=', stored.name));
}

function columnsOf({
  types,
  from,
  sideEffect,
  imports,
  keeps,
}: Subscription): Omit<Insertable<Tables['destinations']>, 'name'> {
  return { types, start_from: from, side_effect: sideEffect, imports, keeps };
}

const historyWithheld = (name: string): string =>
  `It is a side effect, so it was given no history. To send it events that it never had, run "ferrybox send --destination ${name}" with a filter or --all.`;

function gone(name: string, stored: Registered): Error {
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
  trx: Session,
  destination: Destination,
  backfill: Backfill,
  { startedAt }: RegisterOptions,
): Promise<void> {
  const { types, exceptTypes, from } = backfill;
  const occurredFrom = { beginning: '-infinity', now: 'infinity' }[from] ?? from;
  await trx.call('lock_history');
  await refusePrunedHistory(trx, destination, { ...backfill, from: occurredFrom });

  const unseenSeqs = sql`(
    select range_agg(int8range(seq, next, '()'))
    from (
      select seq, lead(seq) over (order by seq) as next
      from (select 0::bigint as seq union all select seq from @schema@.events) seqs
    ) pairs
    where next is distinct from seq + 1)`;
  const sinceStartMs = startedAt === undefined ? null : performance.now() - startedAt;
  // An event from the future was recorded before the clock stepped back, so it is not a new one.
  const seqsSinceStart = sql`int8multirange(int8range(coalesce((
    select seq from @schema@.events
    where (recorded_at between statement_timestamp() - ${interval(sinceStartMs)} and clock_timestamp()) is not true
    order by seq desc limit 1), 0), null, '()'))`;
  await trx.rows(
    sql`insert into @schema@.backfills (destination, types, except_types, occurred_from, live_seqs, live_from)
      values (${destination.name}, ${types}, ${exceptTypes}, ${occurredFrom},
        ${from === 'beginning' ? sql`'{}'` : unseenSeqs} + ${seqsSinceStart}, statement_timestamp() - ${interval(sinceStartMs ?? 0)})`,
  );
}
