import { type Config, sourceUrl } from '#core/config/config.js';
import { POSTGRES_URL, resolveSetting, secretsIn } from '#core/config/setting.js';
import { type CallOptions, Database, only, type Query } from '#core/database/database.js';
import { codeOf } from '#core/errors.js';
import type { Projection, ProjectionContext } from '#core/events/handler.js';
import type { NewEvent } from '#core/events/new-event.js';
import {
  type DueEvent,
  Outage,
  type ReplayingSink,
  type StoredEvent,
  type WriteContext,
} from '#core/sink.js';
import { byType } from '../handler/lookup.js';
import { classify, isMissingTable } from '../postgres/classify.js';
import { callHandler } from './call.js';
import { appendFollowUps, followUp } from './follow-ups.js';
import type { ProjectionOptions } from './options.js';
import { ProjectionStore } from './store.js';
import { judge, type Verdict } from './verdict.js';

const IN_FAILED_TRANSACTION = '25P02';

const REASONS: Readonly<Record<Exclude<Verdict, 'apply'>, string>> = {
  stale: 'The batch was reset after it was read, and is read again.',
  foreign:
    'Another outbox keeps a projection of this name in that database. Choose another name, or run "ferrybox rebuild" to empty it and take it over.',
  rebuild: "The projection's tables have lost their rows or their record, and are being rebuilt.",
  'catch up': "The projection's database has gone back in time, and is catching up.",
};

/** Carries a handler's error past `classify`: a mistake in its SQL must delay only its own key. */
class HandlerFailed extends Error {}

interface Applied {
  readonly batch: string;
  readonly epoch: string;
}

/** Applies events to a read model, each exactly once: the record of it commits with its writes. */
export class ProjectionSink implements ReplayingSink {
  readonly batchSize = 200;
  readonly timeoutMs = 8000;
  readonly secrets: readonly string[];

  readonly #handle: (event: StoredEvent, context: ProjectionContext) => Promise<void>;
  readonly #store: ProjectionStore;
  readonly #schema: string;
  readonly #source: Database;
  readonly #db: Database;

  constructor(
    private readonly name: string,
    handlers: readonly Projection[],
    { url, tables, create }: ProjectionOptions,
    config: Config,
  ) {
    const source = sourceUrl(config);
    const address = url ? resolveSetting(url, POSTGRES_URL, ['destinations', name, 'url']) : source;
    this.secrets = secretsIn(address);
    this.#handle = byType(handlers);
    this.#store = new ProjectionStore(name, tables, create);
    this.#schema = config.schema;
    this.#source = new Database(source, 2);
    this.#db = address === source ? this.#source : new Database(address, 2);
  }

  async write(events: readonly DueEvent[], context: WriteContext): Promise<void> {
    try {
      const result = await this.#transaction(
        (query) => this.#apply(query, events, context),
        context,
      );
      if (typeof result !== 'string') return await this.#confirm(events, result, context);
      if (result === 'rebuild' || result === 'catch up') {
        await this.#source.query(`select "${this.#schema}".request_replay($1, $2)`, [
          this.name,
          result === 'rebuild',
        ]);
      }
      throw new Outage(REASONS[result]);
    } catch (error) {
      throw error instanceof HandlerFailed ? error.cause : classify(error);
    }
  }

  prepareReplay(outboxId: string): Promise<string | undefined> {
    return this.#transaction(async (query) => {
      const store = await this.#store.lock(query, outboxId);
      // Asked under the lock, so that a relay which was frozen cannot empty a finished rebuild.
      const [replay] = await this.#onSource(query)<{ epoch: string; batches: string }>(
        `select epoch, batches from "${this.#schema}".projections where destination = $1 and reset_seq is not null`,
        [this.name],
      );
      if (!replay) return undefined;
      const rebuilds = store.epoch !== replay.epoch;
      if (rebuilds) await this.#store.empty(query, outboxId, replay.epoch);
      if (rebuilds || store.batches > 0n) await this.#store.raiseBatches(query, replay.batches);
      return replay.epoch;
    }, {});
  }

  async close(): Promise<void> {
    await Promise.all([this.#db.close(), this.#source.close()]);
  }

  async #apply(
    query: Query,
    events: readonly DueEvent[],
    context: WriteContext,
  ): Promise<Applied | Exclude<Verdict, 'apply'>> {
    const { outboxId } = context;
    const store = await this.#store.lock(query, outboxId);
    const { epoch, batches, stale, delivered_before } = only(
      await this.#onSource(query)<{
        epoch: string;
        batches: string;
        stale: boolean;
        delivered_before: string[];
      }>(`select * from "${this.#schema}".check_batch($1, $2, $3)`, [
        this.name,
        events.map(({ seq }) => seq),
        events.map(({ generation }) => generation),
      ]),
    );
    const verdict = judge(store, { outboxId, epoch, batches: BigInt(batches), stale });
    if (verdict !== 'apply') return verdict;

    const epochs = await this.#store.epochsOf(
      query,
      events.map(({ id }) => id),
    );
    const fresh = events.filter(({ id }) => epochs.get(id) !== epoch);
    const followUps: NewEvent[] = [];
    try {
      for (const event of fresh) {
        const appended = await callHandler(query, context, (own) => this.#handle(event, own));
        // In another database, a lost record may mean that the follow-ups were lost with it.
        const replayed =
          epochs.has(event.id) || (this.#inSource && delivered_before.includes(event.seq));
        if (replayed) continue;
        appended.forEach((one, index) => followUps.push(followUp(one, event, this.name, index)));
      }
      // Last, and in one call, so that their keys are locked briefly and in order.
      const mayExist = !this.#inSource && delivered_before.length > 0;
      if (followUps.length > 0) await appendFollowUps(query, this.#schema, followUps, mayExist);
    } catch (cause) {
      throw new HandlerFailed('', { cause });
    }

    const batch = await this.#store
      .record(
        query,
        fresh.map(({ id }) => id),
        epoch,
      )
      .catch((error: unknown) => {
        if (codeOf(error) !== IN_FAILED_TRANSACTION) throw error;
        throw new Error(
          'A statement of the projection failed, and its error was caught or not awaited. Let the error through, or use ON CONFLICT or a savepoint.',
        );
      });
    return { batch, epoch };
  }

  /**
   * Tells the source of the batch, so that a store which loses it is noticed. A store that was
   * restored just before that would not be, hence the second look.
   */
  async #confirm(
    events: readonly DueEvent[],
    { batch, epoch }: Applied,
    limits: CallOptions,
  ): Promise<void> {
    await this.#source.query(
      `select "${this.#schema}".record_batch($1, $2)`,
      [this.name, batch],
      limits,
    );
    if (this.#inSource) return;
    const ids = events.map(({ id }) => id);
    const epochs = await this.#store.epochsOf(
      (sql, values) => this.#db.query(sql, values, limits),
      ids,
    );
    if (ids.some((id) => epochs.get(id) !== epoch)) throw new Outage(REASONS['catch up']);
  }

  async #transaction<T>(work: (query: Query) => Promise<T>, limits: CallOptions): Promise<T> {
    try {
      return await this.#db.transaction(work, limits);
    } catch (error) {
      if (!isMissingTable(error)) throw error;
      await this.#db.transaction((query) => this.#store.create(query), limits);
      return this.#db.transaction(work, limits);
    }
  }

  /** The transaction itself where that will do: behind a pooler, a second connection may not come. */
  #onSource(query: Query): Query {
    return this.#inSource ? query : (sql, values) => this.#source.query(sql, values);
  }

  get #inSource(): boolean {
    return this.#db === this.#source;
  }
}
