import { randomUUID } from 'node:crypto';
import { beginRun, endRun } from '#store/delivering';
import type { HeldRun } from '../heartbeat.js';
import type { Source } from '../source.js';

/** The right to run a schedule, which one relay has at a time. It is a row of `scheduled_runs`, which the heartbeat renews. */
export class Turn implements HeldRun {
  readonly id: string = randomUUID();
  readonly #over = new AbortController();
  /** Aborted when the relay stops, or another has taken over because this one was silent. */
  readonly signal: AbortSignal = this.#over.signal;
  readonly lost = (): void => this.#over.abort();

  constructor(
    private readonly source: Source,
    readonly schedule: string,
  ) {}

  /** False if a run is under way, or has begun since the tick. */
  async take(tick: string): Promise<boolean> {
    const { config, heartbeat, stopping, telemetry } = this.source;
    const tickAgeMs = Date.now() - Date.parse(tick);
    if (!(await beginRun(telemetry.outbox, this, config.leaseMs, tickAgeMs))) return false;
    stopping.addEventListener('abort', this.lost);
    if (stopping.aborted) this.lost();
    heartbeat.runs.add(this);
    return true;
  }

  /** Without a result, the last one stands. If this fails, the turn runs out by itself. */
  async end(result?: { error: string | null }): Promise<void> {
    const { heartbeat, stopping, telemetry } = this.source;
    if (!heartbeat.runs.delete(this)) return;
    stopping.removeEventListener('abort', this.lost);
    await endRun(telemetry.outbox, this, result).catch(() => undefined);
  }
}
