const FIRST_PAUSE_MS = 1;
/** With no event for this long, a stream has ended. Until then the pause grows slowly, so that a short gap adds little to the next event. */
const STREAM_GAP_MS = 20;
/** While it is rung for every change, a relay looks only this seldom, in case one did not ring. */
const POLLS_ASLEEP = 64;
/** Sooner than the pool would close its last connection, which the next event would then wait for. */
const LONGEST_SLEEP_MS = 8000;
/** Rings that come faster share a look. */
const RING_PAUSE_MS = 5;

/**
 * Decides when the dispatcher looks next. A glance finds new events, and is made only while the doorbell
 * is off. A full look finds everything else.
 */
export class LookPace {
  #lookedAt = -Infinity;
  #glancedAt = -Infinity;
  #arrivedAt = -Infinity;
  #dueAt = Infinity;
  #rung = false;
  #stirring = false;

  constructor(private readonly pollMs: number) {}

  /** It is to look at once. */
  ring(): void {
    this.#rung = true;
  }

  /** Something is going on that no ring will tell of, so it is to look within a poll. False if that was known. */
  stir(): boolean {
    const news = !this.#stirring;
    this.#stirring = true;
    return news;
  }

  arrived(now: number): void {
    this.#arrivedAt = now;
  }

  /** It is to look by then. */
  expect(at: number): void {
    this.#dueAt = Math.min(this.#dueAt, at);
  }

  isQuiet(now: number): boolean {
    return now - this.#arrivedAt >= STREAM_GAP_MS;
  }

  /** `leastMs` stands in for a poll if it is longer. It delays no ring, retry or glance. */
  next(armed: boolean, leastMs = 0): { at: number; full: boolean } {
    const asleepMs = Math.max(this.pollMs, Math.min(POLLS_ASLEEP * this.pollMs, LONGEST_SLEEP_MS));
    const lookAt = Math.min(
      this.#lookedAt + (armed && !this.#stirring ? asleepMs : Math.max(this.pollMs, leastMs)),
      Math.max(this.#rung ? -Infinity : this.#dueAt, this.#lookedAt + RING_PAUSE_MS),
    );
    const quietMs = this.#glancedAt - this.#arrivedAt;
    const pauseMs = Math.max(FIRST_PAUSE_MS, quietMs < STREAM_GAP_MS ? quietMs / 8 : quietMs);
    const glanceAt = armed || !(pauseMs < this.pollMs) ? Infinity : this.#glancedAt + pauseMs;
    return { at: Math.min(lookAt, glanceAt), full: lookAt <= glanceAt };
  }

  /** Call it as a look begins, so that a reason to look again that comes meanwhile is kept. */
  begin(now: number, full: boolean): void {
    this.#glancedAt = now;
    if (!full) return;
    this.#lookedAt = now;
    this.#dueAt = Infinity;
    this.#rung = this.#stirring = false;
  }
}
