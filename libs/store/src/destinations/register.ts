import { type Insertable, sql } from 'kysely';
import { FerryboxError } from '#core';
import {
  type Destination,
  invalidConfig,
  invalidDestination,
  MOST_DESTINATIONS,
  takes,
} from '#core/config';
import { shapeOf } from '#shaping';
import { db, interval } from '../builder.js';
import { takeTurn } from '../schema/migrator.js';
import type { OutboxStore, Session } from '../session.js';
import type { Tables } from '../tables.js';
import {
  type Backfill,
  backfillsFor,
  differences,
  effectOfRule,
  reconsidersFrom,
  type Subscription,
  subscriptionOf,
  withAdditions,
  withholdsHistory,
} from './changes.js';
import { findDestination, readDestinations, type Registered } from './registered.js';
import { differingOptions } from './rules.js';

export interface Registration {
  readonly destination: string;
  readonly state: 'added' | 'changed' | 'unchanged' | 'differs';
  /** The options whose stored value was not the configured one. */
  readonly options: readonly string[];
  /** What the change does to what the destination has, or does not do although it seems to ask for it. */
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
      const registrar = new Registrar(trx, options);
      const registrations: Registration[] = [];
      for (const destination of destinations)
        registrations.push(await registrar.store(destination));
      if (registrations.some(({ state }) => state === 'added')) await refuseTooMany(trx);
      return registrations;
    },
    mayWrite ? { timeoutMs: TIMEOUT_MS } : {},
  );
}

async function refuseTooMany(trx: Session): Promise<void> {
  const { count } = await trx.one(
    sql<{ count: number }>`select count(*)::integer from @schema@.destinations where not leaving`,
  );
  if (count <= MOST_DESTINATIONS) return;
  throw invalidConfig(
    `the outbox would have ${count} destinations, and the limit is ${MOST_DESTINATIONS}. Remove those that are no longer used, with "ferrybox destinations remove"`,
  );
}

/** What to store in place of a registered destination, if anything may be. */
function changeOf(
  stored: Registered,
  destination: Destination,
  { changes }: RegisterOptions,
): Destination | undefined {
  if (changes === 'added types') return withAdditions(stored, destination);
  return changes === 'all' ? destination : undefined;
}

/** Stores destinations, and the history that they are to be given, in one transaction. */
class Registrar {
  constructor(
    private readonly trx: Session,
    private readonly how: RegisterOptions,
  ) {}

  async store(destination: Destination): Promise<Registration> {
    const { name } = destination;
    const wanted = subscriptionOf(destination);
    const shape = JSON.stringify(shapeOf(destination));
    const stored = await findDestination(this.trx, name);
    if (stored && (stored.leaving || stored.name !== name)) throw gone(name, stored);
    if (stored && (stored.tenant === null) !== (wanted.tenant === null)) {
      throw invalidDestination(
        name,
        `is registered ${stored.tenant ? 'with' : 'without'} endpoints, and cannot change between the two. Give the new sink another name`,
      );
    }

    if (!stored) {
      const hasRule = wanted.where !== null || shape !== '{}';
      const rule = { chooses: wanted.where, revision: Number(hasRule) };
      await this.trx.rows(
        db.insertInto('destinations').values({ name, ...columnsOf(wanted), ...rule }),
      );
      await this.trx.rows(
        sql`insert into @schema@.lanes (destination, lane) select ${name}, generate_series(0, @schema@.lane_count() - 1)`,
      );
      if (hasRule) await this.trx.call('first_rule', [name, shape]);
      await this.#addBackfill(destination, { ...wanted, exceptTypes: [] });
      return { destination: name, state: 'added', options: [] };
    }

    const options = differences(stored, wanted);
    const reshaped =
      this.how.changes === 'all' ? await differingOptions(this.trx, destination) : [];
    if (options.length === 0 && reshaped.length === 0)
      return { destination: name, state: 'unchanged', options };
    const changed = changeOf(stored, destination, this.how);
    if (!changed) return { destination: name, state: 'differs', options };

    const backfills = backfillsFor(stored, changed);
    const now = subscriptionOf(changed);
    const rechooses = differences(stored, now).includes('where');
    const from = rechooses ? reconsidersFrom(stored, changed) : undefined;
    await this.trx.call('lock_history');
    await this.#update(stored, changed);
    if (rechooses)
      await this.trx.call('choose', [
        name,
        now.where,
        shape,
        from ? timeOf(from) : null,
        changed.allowPruned,
      ]);
    for (const backfill of backfills) await this.#addBackfill(changed, backfill);
    const left = differences(now, wanted);
    if (left.length > 0) return { destination: name, state: 'differs', options: left };
    const note = [
      withholdsHistory(stored, now) && historyWithheld(name),
      reshaped.length > 0 && 'The new rule takes effect as you deploy this configuration.',
      (rechooses || reshaped.length > 0) && (from ? RECONSIDERED : effectOfRule(changed)),
    ].filter(Boolean);
    return {
      destination: name,
      state: 'changed',
      options: [...options, ...reshaped],
      ...(note.length > 0 && { note: note.join(' ') }),
    };
  }

  async #update(stored: Registered, changed: Destination): Promise<void> {
    const all = columnsOf(subscriptionOf(changed));
    const { types, start_from } = all;
    const dropped = [...stored.droppedTypes, ...stored.types].filter((type) => !takes(types, type));
    // A relay's role may write no other option.
    const columns =
      this.how.changes === 'added types'
        ? { types, start_from }
        : { ...all, dropped_types: [...new Set(dropped)] };
    await this.trx.rows(
      db.updateTable('destinations').set(columns).where('name', '=', stored.name),
    );
  }

  /**
   * Any seq that is not visible now, high or low, belongs to an event that has yet to commit. Those
   * are live, and so are the newest events as far back as they were recorded after `startedAt`.
   */
  async #addBackfill(destination: Destination, backfill: Backfill): Promise<void> {
    // An endpoint gets what is appended once it is there.
    if (destination.tenant) {
      await this.trx.call('ring');
      return;
    }
    const { types, exceptTypes, from } = backfill;
    const occurredFrom = timeOf(from);
    await this.trx.call('lock_history');
    await this.#refusePrunedHistory(destination, { ...backfill, from: occurredFrom });

    const unseenSeqs = sql`(
      select range_agg(int8range(seq, next, '()'))
      from (
        select seq, lead(seq) over (order by seq) as next
        from (select 0::bigint as seq union all select seq from @schema@.events) seqs
      ) pairs
      where next is distinct from seq + 1)`;
    const { startedAt } = this.how;
    const sinceStartMs = startedAt === undefined ? null : performance.now() - startedAt;
    // An event from the future was recorded before the clock stepped back, so it is not a new one.
    const seqsSinceStart = sql`int8multirange(int8range(coalesce((
      select seq from @schema@.events
      where (recorded_at between statement_timestamp() - ${interval(sinceStartMs)} and clock_timestamp()) is not true
      order by seq desc limit 1), 0), null, '()'))`;
    await this.trx.rows(
      sql`insert into @schema@.backfills (destination, types, except_types, occurred_from, live_seqs, live_from)
        values (${destination.name}, ${types}, ${exceptTypes}, ${occurredFrom},
          ${from === 'beginning' ? sql`'{}'` : unseenSeqs} + ${seqsSinceStart}, statement_timestamp() - ${interval(sinceStartMs ?? 0)})`,
    );
    await this.trx.call('ring');
  }

  /** Throws if events that this history should hold have been pruned. `from` is a timestamp. */
  async #refusePrunedHistory(
    { name, keeps, allowPruned }: Destination,
    { types, exceptTypes, from }: Backfill,
  ): Promise<void> {
    if (allowPruned) return;
    const { events, until } = await this.trx.one(
      sql<{ events: string | null; until: string }>`select sum(events) as events,
          to_char((max(last_occurred_at) + interval '1 s') at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"') as until
        from @schema@.pruned
        where type like any (@schema@.like_patterns(${types})) and not type like any (@schema@.like_patterns(${exceptTypes}))
          and last_occurred_at >= ${from} and not (compacted and ${keeps === 'mirror'})`,
    );
    if (events === null) return;
    throw new FerryboxError(
      'history_pruned',
      `Destination "${name}" asks for history that is no longer complete: ${events} events of its types have been pruned. Set from to "${until}" or later, or set allowPruned to take what is left.`,
    );
  }
}

type Columns = Omit<Insertable<Tables['destinations']>, 'name'>;

function columnsOf({ types, from, sideEffect, imports, keeps, tenant }: Subscription): Columns {
  const path = tenant?.split('.') ?? null;
  return { types, start_from: from, side_effect: sideEffect, imports, keeps, tenant: path };
}

const timeOf = (from: string): string =>
  ({ beginning: '-infinity', now: 'infinity' })[from] ?? from;

const RECONSIDERED =
  'The events that were already sent do not change. The destination also gets the earlier events that only the new where matches.';

const historyWithheld = (name: string): string =>
  `It is a side effect, so it gets no past events. To send it events that it never had, run "ferrybox send --destination ${name}" with a filter or --all.`;

function gone(name: string, stored: Registered): Error {
  const successor = stored.name === name ? stored.successor : stored.name;
  return invalidDestination(
    name,
    successor
      ? `was renamed to "${successor}". Use that name in the configuration`
      : 'is being removed. Take it out of the configuration, or finish with "ferrybox destinations remove" before you add it again',
  );
}
