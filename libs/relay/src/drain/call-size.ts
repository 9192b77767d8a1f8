/** For a first call, of which nothing is known. */
const FIRST_SIZE = 250;
/** A call should take this share of its time at most. */
const SHARE = 0.25;

/** Keeps a slow destination's calls so small that they end well before their deadline. */
export class CallSize {
  most: number = FIRST_SIZE;

  constructor(private readonly timeoutMs: number) {}

  took(events: number, ms: number): void {
    const fits = Math.max(1, Math.floor((events * SHARE * this.timeoutMs) / ms));
    if (fits >= events) this.most = Math.max(this.most, fits);
    // One slow event says nothing of the others.
    else if (events > 1) this.most = fits;
  }
}
