import { sql } from 'kysely';
import { codeOf, FerryboxError } from '#core';
import { type DueEvent, Outage } from '#core/sink';
import { db } from '../builder.js';
import type { Session } from '../session.js';
import { identitiesOf } from './row.js';

/** What the source knows of the projection, and of a batch. */
export interface BatchState {
  /** New with each rebuild. */
  readonly build: string;
  readonly batches: number;
  readonly stale: boolean;
  readonly catchingUp: boolean;
  /** The seqs of the batch that the projection has confirmed at some time. */
  readonly deliveredBefore: readonly string[];
  /** Those whose events are from before it took them. */
  readonly inherited: readonly string[];
}

/** The progress that `rebuild()` yields. */
export interface RebuildProgress {
  /**
   * `waiting` for a relay to empty the tables, `resetting` the flags, `replaying`, and then `done`,
   * or `failed` if all that is left has failed or is held behind a failure.
   */
  readonly state: 'waiting' | 'resetting' | 'replaying' | 'done' | 'failed';
  /** The events to replay, and how many of them have been. */
  readonly total: number;
  readonly replayed: number;
  /** Why something does not move. */
  readonly error: string | null;
}

// Counting a long history is slow, and is no call that recovery waits for.
const COUNT_TIMEOUT_MS = 120_000;

/** The code with which `request_rebuild()` refuses. */
const HISTORY_PRUNED = 'FB005';

/** What the source keeps for one projection. The SQL is in `db/functions/refills.sql`. */
export class ProjectionSource {
  constructor(
    private readonly on: Session,
    private readonly destination: string,
  ) {}

  checkBatch(events: readonly DueEvent[]): Promise<BatchState> {
    return this.on.one(
      sql`select build, batches::float8, stale, catching_up as "catchingUp", delivered_before as "deliveredBefore", inherited
        from @schema@.check_batch(${this.destination}, ${sql.join(identitiesOf(events))})`,
    );
  }

  /** For a relay that has found the tables to be from another build. */
  async requestRefill(allowPruned: boolean): Promise<void> {
    const refused = await this.on.first(
      sql<{ reason: string }>`select @schema@.pruned_for(${this.destination}, -1) as reason
        where not @schema@.request_refill(${this.destination}, -1, ${allowPruned})`,
    );
    if (refused) throw new Outage(refused.reason);
  }

  /** For an operator. False if the destination is not registered. */
  requestRebuild(allowPruned: boolean): Promise<boolean> {
    return this.on
      .finds(
        sql`select @schema@.request_rebuild(name, ${allowPruned}) from @schema@.destinations where name = ${this.destination}`,
      )
      .catch((error: unknown) => {
        throw codeOf(error) === HISTORY_PRUNED
          ? new FerryboxError('history_pruned', (error as Error).message)
          : error;
      });
  }

  /** After an operator's rebuild, which leaves the projection to the first store that is readied. */
  async settleOn(store: string): Promise<void> {
    await this.on.rows(
      db
        .updateTable('stores')
        .set({ store })
        .where('destination', '=', this.destination)
        .where('store', 'is', null),
    );
  }

  /** `holds` says that a failure holds the rest of its key. `total` spares counting it again. */
  async rebuildProgress(holds: boolean, total: number | undefined): Promise<RebuildProgress> {
    const name = this.destination;
    const resetting = db
      .selectFrom('stores')
      .select(['last_seq', 'last_error'])
      .where('destination', '=', name)
      .where('reset_seq', 'is not', null);
    const replay = await this.on.first(resetting);
    if (replay) {
      const state = replay.last_seq === null ? 'waiting' : 'resetting';
      return { state, error: replay.last_error, total: 0, replayed: 0 };
    }

    const counts = await this.on.one(
      sql<{
        total: number;
        owed: number;
        moving: boolean;
        error: string | null;
      }>`with replayed as not materialized (
          select d.* from @schema@.deliveries d join @schema@.stores p using (destination)
          where destination = ${name} and event_seq <= coalesce(p.last_seq, event_seq)
        ), owed as (
          select last_error, failed_at is not null or ${holds} and key_id is not null
            and bool_or(failed_at is not null) over (partition by key_id order by event_seq) as stopped
          from replayed where not processed and (retry_at is null or due_at > now() is not true)
        )
        select coalesce(${total}::float8, (select count(*) from replayed where skipped_at is null and cancelled_at is null)) as total,
          count(*)::float8 as owed, min(last_error) as error,
          count(*) filter (where not stopped) > 0 or exists (select from @schema@.backfills where destination = ${name})
            or exists ${resetting} as moving
        from owed`,
      { timeoutMs: COUNT_TIMEOUT_MS },
    );
    const ended = counts.owed === 0 ? 'done' : 'failed';
    return {
      state: counts.moving ? 'replaying' : ended,
      total: counts.total,
      replayed: Math.max(0, counts.total - counts.owed),
      error: counts.error,
    };
  }
}
