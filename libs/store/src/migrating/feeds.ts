import { sql } from 'kysely';
import { only } from '#clients/postgres';
import type { Transaction } from '#core/writer';
import { type Session, sessionIn } from '../session.js';

/** How far the changes of a monolith without an outbox have been copied. */
export interface FeedState {
  readonly position: string;
  readonly pass: string | null;
}

/** A write that the monolith made to a record after it had handed the record over. */
export interface StrayWrite {
  readonly id: string;
  /** Null if changes were lost, so that any record may have had one. */
  readonly legacyId: string | null;
  /** Such as `changed "name"`. It holds no values. */
  readonly what: string;
  /** ISO 8601. */
  readonly noticedAt: string;
}

export interface Holder {
  readonly id: string;
  readonly leaseMs: number;
}

const LISTED_STRAYS = 1000;

/** One entity's row of `feeds`, and its stray writes. */
export class FeedRow {
  readonly #on: Session;

  constructor(
    trx: Transaction,
    schema: string,
    private readonly entity: string,
  ) {
    this.#on = sessionIn(trx, schema);
  }

  async outboxId(): Promise<string> {
    return only(await this.#on.column(sql`select id::text from @schema@.identity`));
  }

  /** `pass` begins if any record is in already, as it may have changed while nothing was captured. */
  async add(name: string, position: string, pass: string): Promise<void> {
    await this.#on.rows(sql`insert into @schema@.feeds as f (entity, name, position, pass)
      values (${this.entity}, ${name}, ${position}, (select ${pass}::text from @schema@.id_map where entity = ${this.entity} and imported limit 1))
      on conflict (entity) do update set name = excluded.name, pass = coalesce(excluded.pass, f.pass), removed = false, error = null,
        position = case when f.removed or f.position is null then excluded.position else f.position end,
        holder = null, held_until = now()`);
  }

  async remove(name: string): Promise<void> {
    await this.#on
      .rows(sql`insert into @schema@.feeds (entity, name, removed) values (${this.entity}, ${name}, true)
      on conflict (entity) do update set removed = true, pass = null, behind_since = null`);
  }

  /** Undefined if another relay is at it, or there is nothing to copy. A lease from the future is from before the clock stepped back. */
  async hold(name: string, { id, leaseMs }: Holder): Promise<FeedState | undefined> {
    const until = sql`now() + ${leaseMs} * interval '1 ms'`;
    await this.#on.rows(
      sql`insert into @schema@.feeds (entity, name) values (${this.entity}, ${name}) on conflict do nothing`,
    );
    const [state] = await this.#on
      .rows(sql<FeedState>`update @schema@.feeds set holder = ${id}, held_until = ${until}
      where entity = ${this.entity} and not removed and position is not null
        and (holder is null or holder = ${id} or held_until not between now() and ${until} + interval '1 minute')
      returning position, pass`);
    return state;
  }

  /** False if somebody else has moved it since it was `from`. The row stays locked. */
  async advance(
    from: FeedState,
    to: FeedState,
    { id, leaseMs }: Holder,
    behindMs: number | undefined,
  ): Promise<boolean> {
    const moved = await this.#on
      .column(sql`update @schema@.feeds set position = ${to.position}, pass = ${to.pass}, error = null,
        holder = ${id}, held_until = now() + ${leaseMs} * interval '1 ms', behind_since = now() - ${behindMs ?? null} * interval '1 ms'
      where entity = ${this.entity} and not removed and position = ${from.position} and pass is not distinct from ${from.pass}
      returning entity`);
    return moved.length > 0;
  }

  /** Lets another relay take over at once. An error is noted only by the relay that was at it. */
  async release({ id }: Holder, error: string | null): Promise<void> {
    await this.#on
      .rows(sql`update @schema@.feeds set holder = null, held_until = now(), error = coalesce(${error}, error)
      where entity = ${this.entity} and holder = ${id}`);
  }

  async noteStrays(strays: readonly Pick<StrayWrite, 'legacyId' | 'what'>[]): Promise<void> {
    if (strays.length === 0) return;
    await this.#on.rows(sql`insert into @schema@.stray_writes (entity, legacy_id, what, noticed_at)
      select ${this.entity}, *, clock_timestamp()
      from unnest(${strays.map(({ legacyId }) => legacyId)}::text[], ${strays.map(({ what }) => what)}::text[])`);
  }

  strays(): Promise<StrayWrite[]> {
    return this.#on.rows(sql<StrayWrite>`select id::text, legacy_id as "legacyId", what,
        to_char(noticed_at at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"') as "noticedAt"
      from @schema@.stray_writes where entity = ${this.entity} order by noticed_at limit ${LISTED_STRAYS}`);
  }

  async dismissStrays(ids: readonly string[]): Promise<void> {
    await this.#on.rows(
      sql`delete from @schema@.stray_writes where entity = ${this.entity} and id = any (${ids}::uuid[])`,
    );
  }
}
