import { only, type Query } from '#core/database/database.js';
import { HISTORY_PRUNED } from '#core/destinations/pruned.js';
import { codeOf } from '#core/errors.js';
import { type DueEvent, Outage } from '#core/sink.js';
import type { SourceState } from './verdict.js';

export interface BatchState extends Omit<SourceState, 'outboxId'> {
  readonly catchingUp: boolean;
  /** The seqs of the batch that the projection has confirmed at some time. */
  readonly deliveredBefore: readonly string[];
}

export interface Replay {
  readonly store: string | null;
  readonly epoch: string;
  readonly batches: string;
}

/** What the source keeps for one projection. The SQL is in `db/functions/replays.sql`. */
export class ProjectionSource {
  constructor(
    private readonly query: Query,
    private readonly schema: string,
    private readonly destination: string,
  ) {}

  async checkBatch(events: readonly DueEvent[]): Promise<BatchState> {
    const { batches, ...state } = only(
      await this.query<Omit<BatchState, 'batches'> & { batches: string }>(
        `select store, epoch, batches, stale, catching_up as "catchingUp", delivered_before as "deliveredBefore"
         from "${this.schema}".check_batch($1, $2, $3)`,
        [
          this.destination,
          events.map(({ seq }) => seq),
          events.map(({ generation }) => generation),
        ],
      ),
    );
    return { ...state, batches: BigInt(batches) };
  }

  /** False if the projection has passed to another store. */
  async recordBatch(store: string, batches: string): Promise<boolean> {
    const rows = await this.query<{ recorded: boolean }>(
      `select "${this.schema}".record_batch($1, $2, $3) as recorded`,
      [this.destination, store, batches],
    );
    return only(rows).recorded;
  }

  /** Refuses if the store would need pruned events that were delivered after `hasUntil`, unless that is null. */
  async requestReplay(store: string, rebuild: boolean, hasUntil: string | null): Promise<void> {
    await this.query(`select "${this.schema}".request_replay($1, $2, $3, $4)`, [
      this.destination,
      rebuild,
      store,
      hasUntil,
    ]).catch((error: unknown) => {
      throw codeOf(error) === HISTORY_PRUNED ? new Outage((error as Error).message) : error;
    });
  }

  async pendingReplay(): Promise<Replay | undefined> {
    const [replay] = await this.query<Replay>(
      `select store, epoch, batches from "${this.schema}".projections where destination = $1 and reset_seq is not null`,
      [this.destination],
    );
    return replay;
  }
}
