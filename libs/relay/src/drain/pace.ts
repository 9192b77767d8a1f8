const FIRST_PAUSE_MS = 1;
// In a stream of events the pause grows slowly at first, so that a short gap adds little to the next one.
const STREAM_GAP_MS = 20;
const ERRORS_BEFORE_SLOWING = 50;
const SLOW_RETRIES_MS = 1000;

/** Decides when a drain reads next, and which retries that read includes. */
export class Pace {
  /** Infinity once only the dispatcher's word can bring another read. */
  readAt = 0;
  #foundAt = -Infinity;
  #streaming = false;
  #errorsInARow = 0;
  #retriedAt = 0;

  constructor(private readonly pollMs: number) {}

  readNow(): void {
    this.readAt = 0;
  }

  /** Call it as the read begins, so that a reason to read again that comes meanwhile is kept. */
  beginRead(now: number): 'all' | 'seldom erred' {
    this.readAt = Infinity;
    // When nothing gets through, each event still has its first few attempts, but later ones trickle.
    const all =
      this.#errorsInARow < ERRORS_BEFORE_SLOWING || now - this.#retriedAt >= SLOW_RETRIES_MS;
    if (all) this.#retriedAt = now;
    return all ? 'all' : 'seldom erred';
  }

  /** One event tends to follow another, so it looks again soon, and then less and less often. */
  endRead(now: number, foundWork: boolean): void {
    if (foundWork) {
      this.#streaming = now - this.#foundAt < STREAM_GAP_MS;
      this.#foundAt = now;
      this.readAt = 0;
      return;
    }
    const quietMs = now - this.#foundAt;
    const pauseMs = Math.max(
      FIRST_PAUSE_MS,
      this.#streaming && quietMs < STREAM_GAP_MS ? quietMs / 8 : quietMs,
    );
    if (pauseMs < this.pollMs) this.readAt = Math.min(this.readAt, now + pauseMs);
  }

  count(confirmed: boolean): void {
    this.#errorsInARow = confirmed ? 0 : this.#errorsInARow + 1;
  }
}
