import { type Outcome, threadOf } from './delivery.js';

const GATHER_MS = 10;
const ENOUGH_OUTCOMES = 100;

/** Gathers a trickle of confirmations into fewer commits, unless something is waiting for one of them. */
export class RecordingPace {
  #lastAt = -Infinity;
  #lastThreads = new Set<string>();

  waitMs(outcomes: readonly Outcome[], now: number): number {
    const urgent =
      outcomes.length >= ENOUGH_OUTCOMES ||
      // A key's next event is not read before this one is recorded, and a key that repeats may have one.
      outcomes.some(
        ({ delivery, setback }) =>
          setback ?? (delivery.sideEffect || this.#lastThreads.has(threadOf(delivery))),
      );
    return urgent ? 0 : Math.max(0, this.#lastAt + GATHER_MS - now);
  }

  begin(outcomes: readonly Outcome[], now: number): void {
    this.#lastAt = now;
    this.#lastThreads = new Set(
      outcomes.slice(-ENOUGH_OUTCOMES).map(({ delivery }) => threadOf(delivery)),
    );
  }
}
