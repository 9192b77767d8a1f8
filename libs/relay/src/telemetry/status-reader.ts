import type { DestinationStatus } from '#admin/reports.js';
import type { Database, Query } from '#core/database/database.js';
import { describeError } from '#core/describe-error.js';
import type { Logger } from '#core/logger.js';
import { Trouble } from '../trouble.js';

/** Under the ten seconds after which Prometheus gives up on a scrape by default. */
export const STATUS_TIMEOUT_MS = 8000;

export interface DestinationRow extends Pick<
  DestinationStatus,
  | 'destination'
  | 'state'
  | 'reason'
  | 'owed'
  | 'failed'
  | 'held'
  | 'retrying'
  | 'scheduled'
  | 'lagSeconds'
  | 'relays'
  | 'differences'
  | 'divergence'
> {
  /** In seconds since 1970. */
  readonly verifiedAt: number | null;
}

export interface ScheduleRow {
  readonly schedule: string;
  readonly finishedAt: number;
  readonly failed: boolean;
}

export interface CaptureRow {
  readonly table: string;
  readonly stuck: boolean;
  readonly catchingUp: boolean;
}

export interface Status {
  readonly destinations: readonly DestinationRow[];
  readonly schedules: readonly ScheduleRow[];
  readonly captures: readonly CaptureRow[];
}

/** Counting a long backlog is slow, so those who ask meanwhile share the answer. */
export class StatusReader {
  readonly #trouble: Trouble;
  #reading: Promise<Status | undefined> | undefined;

  constructor(
    private readonly db: Database,
    private readonly schema: string,
    logger: Logger,
  ) {
    this.#trouble = new Trouble(logger, 'warn', 'cannot read the status view');
  }

  /** Gives nothing if the source does not answer in time. */
  read(): Promise<Status | undefined> {
    return (this.#reading ??= this.db
      .transaction((query) => this.#select(query), { timeoutMs: STATUS_TIMEOUT_MS })
      .catch((error: unknown) => {
        this.#trouble.report({ error: describeError(error) });
        return undefined;
      })
      .finally(() => (this.#reading = undefined)));
  }

  async #select(query: Query): Promise<Status> {
    return {
      destinations: await query<DestinationRow>(
        `select destination, state, reason, owed::float8, failed::float8, held::float8, retrying::float8,
           scheduled::float8, date_part('epoch', lag) as "lagSeconds", relays, differences::float8, divergence,
           date_part('epoch', verified_at) as "verifiedAt"
         from "${this.schema}".status order by destination`,
      ),
      schedules: await query<ScheduleRow>(
        `select schedule, date_part('epoch', finished_at) as "finishedAt", error is not null as failed
         from "${this.schema}".scheduled_runs where finished_at is not null order by schedule`,
      ),
      captures: await query<CaptureRow>(
        `select name as table, problem is not null as stuck, catching_up as "catchingUp"
         from "${this.schema}".capture_status order by name`,
      ),
    };
  }
}
