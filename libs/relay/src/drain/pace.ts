const FIRST_PAUSE_MS = 2;
const ERRORS_BEFORE_SLOWING = 50;
const SLOW_RETRIES_MS = 1000;

/** Decides when a drain reads next, and whether that read includes retries. */
export class Pace {
  /** Infinity once only the dispatcher's word can bring another read. */
  readAt = 0;
  #pauseMs = FIRST_PAUSE_MS;
  #errorsInARow = 0;
  #retriedAt = 0;

  constructor(private readonly pollMs: number) {}

  readNow(): void {
    this.readAt = 0;
  }

  /** Call it as the read begins, so that a reason to read again that comes meanwhile is kept. */
  beginRead(now: number): { retries: boolean } {
    this.readAt = Infinity;
    // When nothing gets through, each new event still has its first attempt, but retries trickle.
    const retries =
      this.#errorsInARow < ERRORS_BEFORE_SLOWING || now - this.#retriedAt >= SLOW_RETRIES_MS;
    if (retries) this.#retriedAt = now;
    return { retries };
  }

  /** One event tends to follow another, so it looks again soon, and then less and less often. */
  endRead(now: number, foundWork: boolean): void {
    if (foundWork) this.readAt = 0;
    else if (this.#pauseMs < this.pollMs) this.readAt = Math.min(this.readAt, now + this.#pauseMs);
    this.#pauseMs = foundWork ? FIRST_PAUSE_MS : Math.min(this.#pauseMs * 2, this.pollMs);
  }

  count(confirmed: boolean): void {
    this.#errorsInARow = confirmed ? 0 : this.#errorsInARow + 1;
  }
}
