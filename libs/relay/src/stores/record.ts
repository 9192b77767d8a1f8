import type { Destination } from '#core/config/destination.js';
import { only } from '#core/database/database.js';
import { storable } from '#core/database/encoding.js';
import type { Mark } from '#core/mark.js';
import type { Source } from '../source.js';
import { describeMark } from './token.js';

/** What the source knows of a store. Read it before the store's mark. */
export interface Known {
  readonly store: string | null;
  readonly batches: number;
  readonly term: string | null;
  readonly losses: number;
  /** The newest refill, unless that was of everything, and the last batch that it kept. */
  readonly refill: string | null;
  readonly kept: number;
  /** A refill is still resetting flags. */
  readonly resetting: boolean;
  readonly diverged: boolean;
  /** What `noteMade` was last given. */
  readonly made: string | null;
  readonly error: string | null;
  /** It is paused, or being renamed or removed. */
  readonly stopped: boolean;
}

export type Verdict = 'taken' | 'again' | 'moved' | 'refused';

/** One destination's row in `stores`. The SQL is in `db/functions/stores.sql`. */
export class StoreRecord {
  readonly #schema: string;

  constructor(
    private readonly source: Source,
    private readonly destination: Destination,
    /** The store holds messages, which are neither a log, a mirror nor a projection. */
    readonly isStream: boolean,
  ) {
    this.#schema = `"${source.config.schema}"`;
  }

  async read(): Promise<Known> {
    return only(
      await this.#query<Known>(
        `select store, coalesce(batches, 0)::float8 as batches, term, coalesce(losses, 0) as losses,
           case when kept_batch >= 0 then refill end as refill, coalesce(kept_batch, -1)::float8 as kept,
           reset_seq is not null as resetting, diverged is not null as diverged, made,
           last_error as error, ${this.#schema}.is_stopped($1) as stopped
         from (select) one left join ${this.#schema}.stores on destination = $1`,
      ),
    );
  }

  async take(term: string, known: Known, mark: Mark, empty: boolean): Promise<Verdict> {
    const { store, batches } = known;
    const rows = await this.#query<{ verdict: Verdict }>(
      `select ${this.#schema}.take_store($1, $2, $3, $4, $5, $6, $7, $8) as verdict`,
      this.source.telemetry.reporter.id,
      term,
      JSON.stringify({ store, batches, term: known.term }),
      describeMark(mark),
      empty,
      this.destination.allowPruned,
      this.isStream,
    );
    return only(rows).verdict;
  }

  async count(term: string, store: string, batches: readonly number[]): Promise<boolean> {
    const rows = await this.#query<{ counted: boolean }>(
      `select ${this.#schema}.count_batches($1, $2, $3, $4, $5) as counted`,
      term,
      store,
      batches,
      this.destination.allowPruned,
    );
    return only(rows).counted;
  }

  /** The store has been looked at in this term. */
  async noteTerm(term: string): Promise<void> {
    await this.#query(
      `insert into ${this.#schema}.stores as s (destination, term) select $1, $2::bigint
       where ${this.#schema}.is_term($2) and not ${this.#schema}.is_stopped($1)
       on conflict (destination) do update set term = $2`,
      term,
    );
  }

  /** Null once a look has succeeded. */
  async noteUnreachable(reason: string | null): Promise<void> {
    await this.#query(
      `insert into ${this.#schema}.stores (destination, unreachable) select $1, $2 where not ${this.#schema}.is_stopped($1)
       on conflict (destination) do update set unreachable = $2`,
      reason && (await storable(this.source.work, reason)),
    );
  }

  /** Ends the report of what a stream has lost, once that has been re-driven. */
  async narrowGap(): Promise<void> {
    await this.#query(`select ${this.#schema}.narrow_gap($1, $2)`, this.destination.allowPruned);
  }

  async noteMade(made: string): Promise<void> {
    await this.#query(`update ${this.#schema}.stores set made = $2 where destination = $1`, made);
  }

  async noteLoss(): Promise<void> {
    await this.#query(`select ${this.#schema}.note_divergence($1, 'lost', 0)`);
  }

  /** False if the destination has had a mark. */
  async noteUnmarked(reason: string): Promise<boolean> {
    const rows = await this.#query(
      `insert into ${this.#schema}.stores as s (destination, unmarked, adopted_batch)
       select $1, $2, 0 where not ${this.#schema}.is_stopped($1)
       on conflict (destination) do update set unmarked = $2, adopted_batch = 0 where s.store is null returning 1`,
      reason,
    );
    return rows.length > 0;
  }

  #query<Row>(sql: string, ...values: unknown[]): Promise<Row[]> {
    return this.source.work.query<Row>(sql, [this.destination.name, ...values]);
  }
}
