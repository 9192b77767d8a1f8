const PAUSE_FACTOR = 20;
const MAX_PAUSE_MS = 2000;
const TIMEOUT_MS = 4000;
const MAX_TIMEOUT_MS = 60_000;

/**
 * Decides which polls sweep, and how long each may take. A sweep is slow while an old snapshot keeps
 * vacuum from the delivered rows. It is then made less often, and given more time.
 */
export class SweepPace {
  #sweepAt = 0;
  #sweepTimeoutMs = TIMEOUT_MS;
  #lastSpentMs = 0;
  #timedOut = false;

  get sweepAt(): number {
    return this.#sweepAt;
  }

  next(now: number): { sweeps: boolean; timeoutMs: number } {
    const sweeps = now >= this.#sweepAt;
    return { sweeps, timeoutMs: sweeps ? this.#sweepTimeoutMs : TIMEOUT_MS };
  }

  swept(now: number, spentMs: number): void {
    this.#pause(now, spentMs);
    this.#timedOut = false;
    this.#sweepTimeoutMs = Math.min(Math.max(TIMEOUT_MS, 3 * spentMs), MAX_TIMEOUT_MS);
  }

  sweepFailed(now: number, spentMs: number): void {
    this.#pause(now, spentMs);
    this.#timedOut = spentMs > this.#sweepTimeoutMs / 2;
  }

  /** A poll that does not sweep was answered, so a timeout before it was not the connection's fault. */
  polled(): void {
    if (this.#timedOut) this.#sweepTimeoutMs = Math.min(2 * this.#sweepTimeoutMs, MAX_TIMEOUT_MS);
    this.#timedOut = false;
  }

  #pause(now: number, spentMs: number): void {
    // One slow sweep may be only a stall of the machine.
    const usualMs = Math.min(spentMs, this.#lastSpentMs);
    this.#lastSpentMs = spentMs;
    this.#sweepAt = now + Math.min(PAUSE_FACTOR * usualMs, MAX_PAUSE_MS);
  }
}
