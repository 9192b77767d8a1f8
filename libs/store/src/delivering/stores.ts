import { sql } from 'kysely';
import { storable } from '#clients/postgres';
import type { Destination } from '#core/config';
import { db } from '../builder.js';
import type { OutboxStore } from '../session.js';
import type { Gathering } from './gathering.js';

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
  readonly #name: string;
  readonly #allowPruned: boolean;

  constructor(
    private readonly outbox: OutboxStore,
    { name, allowPruned }: Destination,
    /** The store holds messages, which are neither a log, a mirror nor a projection. */
    readonly isStream: boolean,
  ) {
    this.#name = name;
    this.#allowPruned = allowPruned;
  }

  read(): Promise<Known> {
    return this.outbox.one(
      sql`select store, coalesce(batches, 0)::float8 as batches, term, coalesce(losses, 0) as losses,
          case when kept_batch >= 0 then refill end as refill, coalesce(kept_batch, -1)::float8 as kept,
          reset_seq is not null as resetting, diverged is not null as diverged, made,
          last_error as error, @schema@.is_stopped(${this.#name}) as stopped
        from (select) one left join @schema@.stores on destination = ${this.#name}`,
    );
  }

  /** Has the source judge a mark, which is JSON, and act on any difference. */
  take(
    relayId: string,
    term: string,
    known: Known,
    mark: string,
    empty: boolean,
  ): Promise<Verdict> {
    const seen = JSON.stringify({ store: known.store, batches: known.batches, term: known.term });
    const values = [relayId, term, seen, mark, empty, this.#allowPruned, this.isStream];
    return this.outbox.value('take_store', [this.#name, ...values]);
  }

  count(on: Gathering, term: string, store: string, batches: readonly number[]): Promise<boolean> {
    return on.counts.value(this.#name, [this.#name, term, store, batches, this.#allowPruned]);
  }

  /** The store has been looked at in this term. */
  async noteTerm(term: string): Promise<void> {
    await this.outbox.rows(
      sql`insert into @schema@.stores (destination, term) select ${this.#name}, ${term}::bigint
        where @schema@.is_term(${term}) and not @schema@.is_stopped(${this.#name})
        on conflict (destination) do update set term = excluded.term`,
    );
  }

  /** Null once a look has succeeded. */
  async noteUnreachable(reason: string | null): Promise<void> {
    const stored = reason && (await storable(this.outbox.db, reason));
    await this.outbox.rows(
      sql`insert into @schema@.stores (destination, unreachable) select ${this.#name}, ${stored}
        where not @schema@.is_stopped(${this.#name}) on conflict (destination) do update set unreachable = excluded.unreachable`,
    );
  }

  /** Ends the report of what a stream has lost, once that has been re-driven. */
  async narrowGap(): Promise<void> {
    await this.outbox.call('narrow_gap', [this.#name, this.#allowPruned]);
  }

  async noteMade(made: string): Promise<void> {
    await this.outbox.rows(
      db.updateTable('stores').set({ made }).where('destination', '=', this.#name),
    );
  }

  async noteLoss(): Promise<void> {
    await this.outbox.call('note_divergence', [this.#name, 'lost', 0]);
  }

  /** False if the destination has had a mark. */
  noteUnmarked(reason: string): Promise<boolean> {
    return this.outbox.finds(
      sql`insert into @schema@.stores as s (destination, unmarked, adopted_batch)
        select ${this.#name}, ${reason}, 0 where not @schema@.is_stopped(${this.#name})
        on conflict (destination) do update set unmarked = excluded.unmarked, adopted_batch = 0 where s.store is null returning 1`,
    );
  }
}
