import { only, type Query } from '#core/database/database.js';
import { type DueEvent, Outage } from '#core/sink.js';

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

export interface Refill {
  readonly id: string;
  readonly store: string | null;
  readonly build: string;
  readonly batches: number;
  readonly whole: boolean;
  /** The outbox that this one was copied from. */
  readonly parentId: string | null;
}

/** What the source keeps for one projection. The SQL is in `db/functions/refills.sql`. */
export class ProjectionSource {
  constructor(
    private readonly query: Query,
    private readonly schema: string,
    private readonly destination: string,
  ) {}

  async checkBatch(events: readonly DueEvent[]): Promise<BatchState> {
    return only(
      await this.query<BatchState>(
        `select build, batches::float8, stale, catching_up as "catchingUp", delivered_before as "deliveredBefore", inherited
         from "${this.schema}".check_batch($1, $2, $3, $4)`,
        [
          this.destination,
          events.map(({ seq }) => seq),
          events.map(({ id }) => id),
          events.map(({ generation }) => generation),
        ],
      ),
    );
  }

  async requestRebuild(allowPruned: boolean): Promise<void> {
    const [refused] = await this.query<{ reason: string }>(
      `select "${this.schema}".pruned_for($1, -1) as reason where not "${this.schema}".request_refill($1, -1, $2)`,
      [this.destination, allowPruned],
    );
    if (refused) throw new Outage(refused.reason);
  }

  async pendingRefill(): Promise<Refill | undefined> {
    const [refill] = await this.query<Refill>(
      `select refill as id, store, build, batches::float8, kept_batch < 0 as whole,
         (select parent from "${this.schema}".identity) as "parentId"
       from "${this.schema}".stores where destination = $1 and reset_seq is not null`,
      [this.destination],
    );
    return refill;
  }

  /** After an operator's rebuild, which leaves the projection to the first store that is readied. */
  async settleOn(store: string): Promise<void> {
    await this.query(
      `update "${this.schema}".stores set store = $2 where destination = $1 and store is null`,
      [this.destination, store],
    );
  }
}
