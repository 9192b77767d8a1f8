import { describeError, type Logger, Trouble, type Turnstile } from '#core';
import { type OutboxStore, readCaptures, readStatus, type Session } from '#store';
import { type FinishedRun, readFinishedRuns } from '#store/delivering';
import type { CaptureStatus, DestinationStatus } from '#store/reports';

/** Under the ten seconds after which Prometheus gives up on a scrape by default. */
export const STATUS_TIMEOUT_MS = 8000;

export interface Status {
  readonly destinations: readonly DestinationStatus[];
  readonly schedules: readonly FinishedRun[];
  readonly captures: readonly CaptureStatus[];
}

/** Counting a long backlog is slow, so those who ask meanwhile share the answer. */
export class StatusReader {
  readonly #trouble: Trouble;
  #reading: Promise<Status | undefined> | undefined;

  constructor(
    private readonly outbox: OutboxStore,
    logger: Logger,
    /** So that a scrape of many outboxes leaves connections for delivery. */
    private readonly turns: Turnstile,
  ) {
    this.#trouble = new Trouble(logger, 'warn', 'cannot read the status view');
  }

  /** Gives nothing if the source does not answer in time. */
  read(): Promise<Status | undefined> {
    return (this.#reading ??= this.turns
      .pass(() => this.outbox.transaction(select, { timeoutMs: STATUS_TIMEOUT_MS }))
      .catch((error: unknown) => {
        this.#trouble.report({ error: describeError(error) });
        return undefined;
      })
      .finally(() => (this.#reading = undefined)));
  }
}

async function select(trx: Session): Promise<Status> {
  return {
    destinations: await readStatus(trx),
    schedules: await readFinishedRuns(trx),
    captures: await readCaptures(trx),
  };
}
