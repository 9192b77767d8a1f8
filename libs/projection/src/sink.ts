import { type CallOptions, classify, Database } from '#clients/postgres';
import { codeOf } from '#core';
import {
  type Config,
  type DatabaseUrl,
  type Destination,
  loginKey,
  POSTGRES_URL,
  resolveSetting,
  secretsIn,
  sourceUrl,
} from '#core/config';
import { byType, type NewEvent, type Projection, type ProjectionContext } from '#core/events';
import {
  type DueEvent,
  Interlude,
  type StoreMarks,
  Outage,
  type ReplayingSink,
  StoreChanged,
  type StoredEvent,
  type WriteContext,
} from '#core/sink';
import { OutboxStore, Session } from '#store';
import { type BatchState, pendingRefill, ProjectionSource } from '#store/delivering';
import { callHandler } from './call.js';
import { appendFollowUps, followUp } from './follow-ups.js';
import { type Home, layerHome, type Open, ownHome } from './home.js';
import type { ProjectionOptions } from './options.js';
import { isUnprepared, ProjectionStore } from './store.js';

type Step<T> = (kept: ProjectionStore) => Promise<T>;

const CONNECTIONS = 2;
const IN_FAILED_TRANSACTION = '25P02';

const FOREIGN =
  'Another outbox keeps a projection of this name in that database. Choose another name or database, or with "outboxes" put {outbox} in the name of each table. Only if that outbox no longer needs it, run "ferrybox rebuild" to empty it and take it over.';
const PARENTS =
  "This projection belongs to the outbox that this one was copied from, so it is not emptied. Correct its url. If that database is a copy too, delete the projection's row from ferrybox_projections there.";
const OTHER_BUILD = "The projection's tables are from another build, and are being rebuilt.";

/** Carries a handler's error past `classify`: a mistake in its SQL must delay only its own key. */
class HandlerFailed extends Error {}

/** Applies events to a read model, each exactly once: the record of it commits with its writes. */
export class ProjectionSink implements ReplayingSink {
  readonly batchSize = 200;
  readonly timeoutMs = 8000;
  readonly secrets: readonly string[];

  readonly marks: StoreMarks = {
    read: (context) =>
      this.#inStore(context, async (kept) => {
        const mark = (await kept.read()) ?? null;
        if (mark && mark.outboxId !== context.outboxId) throw new Outage(FOREIGN);
        return { mark, empty: !mark };
      }),
    claim: (claim, context) =>
      this.#inStore(context, (kept) => kept.claim(context.outboxId, claim)),
    inherit: (parentId, _, context) =>
      this.#inStore(context, async (kept) => {
        if (await this.#home.isSource(kept.open)) await kept.inherit(parentId, context.outboxId);
      }),
  };

  readonly #handle: (event: StoredEvent, context: ProjectionContext) => Promise<void>;
  readonly #sourceDb: Database;
  readonly #home: Home;

  constructor(
    private readonly destination: Destination,
    private readonly options: ProjectionOptions,
    private readonly config: Config,
  ) {
    const [{ name, handlers }, { url, db }] = [destination, options];
    const source = sourceUrl(config);
    const address = url ? resolveSetting(url, POSTGRES_URL, ['destinations', name, 'url']) : source;
    this.secrets = secretsIn(address);
    this.#handle = byType(handlers as Projection[]);
    const open = (at: DatabaseUrl): Database =>
      new Database(at, CONNECTIONS, { shared: {}, durable: true, resets: true });
    this.#sourceDb = open(source);
    const inSource = loginKey(address) === loginKey(source);
    this.#home = db
      ? layerHome(db, this.#sourceDb)
      : ownHome(inSource ? this.#sourceDb : open(address), this.#sourceDb);
  }

  async write(events: readonly DueEvent[], context: WriteContext): Promise<void> {
    const batch = await this.#inStore(context, (kept) =>
      this.#apply(kept, events, {
        ...context,
        signal: AbortSignal.any([context.signal, kept.open.interrupted]),
      }),
    );
    if (batch !== undefined) return context.stamp?.counted(batch);
    await this.#source().requestRefill(this.destination.allowPruned);
    throw new Interlude(OTHER_BUILD);
  }

  async prepareReplay(outboxId: string, firstName: string): Promise<string | undefined> {
    const refill = await this.#inStore({ firstName }, async (kept) => {
      const store = await kept.lock(outboxId);
      // Asked under the lock, so that a relay which was frozen cannot empty a finished rebuild.
      const wanted = await pendingRefill(this.#session(kept.open), this.destination.name);
      // Another store is for an inspection to take over, or for another relay to ready.
      if (!wanted || (wanted.store ?? store.id) !== store.id) return undefined;
      if (store.outboxId === wanted.parentId) throw new Outage(PARENTS);
      if (!wanted.store) await this.#source(kept.open).settleOn(store.id);
      if (store.build === wanted.build) return wanted;
      if (!wanted.whole) return 'other build';
      await kept.empty(outboxId, wanted.build, wanted.batches);
      return wanted;
    });
    if (refill !== 'other build') return refill?.id;
    await this.#source().requestRefill(this.destination.allowPruned);
    return undefined;
  }

  async close(): Promise<void> {
    await Promise.all([this.#home.close(), this.#sourceDb.close()]);
  }

  /** Returns the number of the batch, or nothing if the tables are from another build. */
  async #apply(
    kept: ProjectionStore,
    events: readonly DueEvent[],
    context: WriteContext,
  ): Promise<number | undefined> {
    const { outboxId, stamp } = context;
    const store = await kept.lock(outboxId);
    // The count is asked for again under the lock, so that no newer event gets in before a lost one.
    const source = await this.#source(kept.open).checkBatch(events);
    const behind = store.batches < source.batches;
    if (source.stale || store.token !== stamp?.token || store.damaged || behind)
      throw new StoreChanged();
    if (store.build !== source.build) return undefined;

    const applied = await this.#callHandlers(kept, events, source, context);
    return kept.record(applied, source.build, stamp).catch((error: unknown) => {
      if (codeOf(error) !== IN_FAILED_TRANSACTION) throw error;
      throw new Error(
        'A statement of the projection failed, and its error was caught or not awaited. Let the error through, or use ON CONFLICT or a savepoint.',
      );
    });
  }

  /** Returns the ids of the events that had yet to take effect. */
  async #callHandlers(
    kept: ProjectionStore,
    events: readonly DueEvent[],
    { build, catchingUp, deliveredBefore, inherited }: BatchState,
    context: WriteContext,
  ): Promise<string[]> {
    const builds = await kept.buildsOf(events.map(({ id }) => id));
    const fresh = events.filter(({ id }) => builds.get(id) !== build);
    // Another database that was restored has lost its follow-ups along with their causes.
    const again =
      catchingUp && deliveredBefore.length > 0 && !(await this.#home.isSource(kept.open));
    const { followUps: wanted } = this.options;
    const followUps: NewEvent[] = [];
    try {
      for (const event of fresh) {
        const appended = await callHandler(kept.open, context, (own) => this.#handle(event, own));
        const replayed = builds.has(event.id) || (!again && deliveredBefore.includes(event.seq));
        // A loaded event has had its follow-ups in the outbox that it came from.
        if (replayed || event.origin === 'load' || wanted === false) continue;
        if (wanted !== 'history' && inherited.includes(event.seq)) continue;
        appended.forEach((one, index) => followUps.push(followUp(one, event, kept.name, index)));
      }
      // Last, and in one call, so that their keys are locked briefly and in order.
      if (followUps.length > 0)
        await appendFollowUps(kept.open.trx, this.config.schema, followUps, again);
    } catch (cause) {
      throw new HandlerFailed('', { cause });
    }
    return fresh.map(({ id }) => id);
  }

  /** One transaction in the store, which is under its first name, so that a rename leaves the record in place. */
  async #inStore<T>(
    { firstName, ...limits }: CallOptions & { firstName: string },
    work: Step<T>,
  ): Promise<T> {
    const { tables, create } = this.options;
    const { outbox = '', ownTables } = this.config;
    // Outboxes with tables of their own can share a database, so each needs a record of its own too.
    const name = ownTables?.includes(this.destination.name) ? `${firstName}@${outbox}` : firstName;
    const transact = <R>(step: Step<R>): Promise<R> =>
      this.#home.transact((open) => step(new ProjectionStore(open, name, tables, create)), limits);
    try {
      return await transact(work).catch(async (error: unknown) => {
        if (!isUnprepared(error)) throw error;
        await transact((kept) => kept.create());
        return transact(work);
      });
    } catch (error) {
      throw error instanceof HandlerFailed ? error.cause : classify(error);
    }
  }

  #source(open?: Open): ProjectionSource {
    return new ProjectionSource(this.#session(open), this.destination.name);
  }

  /** Through the store's `open` transaction if it can: a second connection from the same pool may never come. */
  #session(open?: Open): Session {
    return open && this.#home.sharesPool
      ? new Session(this.config.schema, (text, values) => open.query(text, values))
      : new OutboxStore(this.#sourceDb, this.config.schema);
  }
}
