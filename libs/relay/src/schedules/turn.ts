import { randomUUID } from 'node:crypto';
import { beginRun, endRun, renewRun, type ScheduledRun } from '#store/delivering';
import type { Source } from '../source.js';

const RENEWALS_PER_LEASE = 4;

/** The right to run a schedule, which one relay has at a time. It is a lease on a row of `scheduled_runs`. */
export class Turn {
  readonly #over = new AbortController();
  readonly #run: ScheduledRun;
  readonly #abort = (): void => this.#over.abort();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly source: Source,
    schedule: string,
  ) {
    this.#run = { schedule, run: randomUUID() };
  }

  /** Aborted when the relay stops, or another has taken over because this one was silent. */
  get signal(): AbortSignal {
    return this.#over.signal;
  }

  /** False if a run is under way, or has begun since the tick. */
  async take(tick: string): Promise<boolean> {
    const { config, stopping, telemetry } = this.source;
    if (
      !(await beginRun(telemetry.outbox, this.#run, config.leaseMs, Date.now() - Date.parse(tick)))
    )
      return false;
    stopping.addEventListener('abort', this.#abort);
    if (stopping.aborted) this.#abort();
    this.#timer = setInterval(() => void this.#renew(), config.leaseMs / RENEWALS_PER_LEASE);
    return true;
  }

  /** Without a result, the last one stands. If this fails, the turn runs out by itself. */
  async end(result?: { error: string | null }): Promise<void> {
    if (!this.#timer) return;
    clearInterval(this.#timer);
    this.source.stopping.removeEventListener('abort', this.#abort);
    await endRun(this.source.telemetry.outbox, this.#run, result).catch(() => undefined);
  }

  async #renew(): Promise<void> {
    const { config, telemetry } = this.source;
    if (!(await renewRun(telemetry.outbox, this.#run, config.leaseMs).catch(() => true)))
      this.#abort();
  }
}
