import type { Delivery } from '#store/delivering';

/** More than a read would take. */
const MOST_NAMED = 1000;

/** Why a drain has to read, so that it makes no read that could bring nothing. */
export class Reasons {
  /** Infinity while there is none. */
  readAt = Infinity;
  /** The last read did not bring what it should have, so the recording that it waits for should not wait. */
  starved = false;

  /** The deliveries that it was told of by seq. Any other reason is vague. */
  #named = new Set<number>();
  #vague = false;
  #expects = false;
  /** A read may have left out deliveries because their keys were busy. */
  #passedOver = false;
  #settlements = 0;

  name(seq: number): void {
    if (this.#named.size < MOST_NAMED) this.#named.add(seq);
    else this.#vague = true;
    this.readAt = 0;
    this.#expects = true;
  }

  /** There may be anything to read, from this time on. */
  suspect(at = 0): void {
    this.readAt = Math.min(this.readAt, at);
    this.#vague = true;
  }

  /** Some keys are no longer busy. */
  settled(): void {
    this.#settlements++;
    if (this.#passedOver) this.suspect();
  }

  /** Call it as a read begins, so that a reason that comes meanwhile is kept. What it returns takes the result. */
  begin(busy: ReadonlySet<number>): (batch: readonly Delivery[], progressed: boolean) => void {
    const [named, vague, expected] = [this.#named, this.#vague, this.#expects];
    const [besideBusy, passedBefore] = [busy.size > 0, this.#passedOver];
    for (const seq of named) if (busy.has(seq)) named.delete(seq);
    this.#named = new Set();
    this.#vague = this.#expects = false;
    this.readAt = Infinity;
    const settlements = this.#settlements;

    return (batch, progressed) => {
      for (const { event } of batch) named.delete(Number(event.seq));
      const complete = !vague && named.size === 0;
      this.#passedOver = besideBusy && (passedBefore || !complete);
      this.starved = expected && besideBusy && !complete && batch.length === 0;
      if (!complete && progressed) this.#expects = true;
      // A recording that ended during the read came too late for it.
      if (!complete && (progressed || settlements !== this.#settlements)) this.suspect();
    };
  }
}
