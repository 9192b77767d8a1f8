const SHARED_BYTES = 8 * 1024 * 1024;
/** A destination can always hold this much, so that one which hangs cannot starve the others. */
const OWN_BYTES = 512 * 1024;
// Large events in slow calls must not stop their destination's other keys, up to a point.
const SLOW_MS = 1000;
const MOST_SLOW_BYTES = 16 * 1024 * 1024;
const ALL_SLOW_BYTES = 64 * 1024 * 1024;

interface Holder {
  readonly heldBytes: number;
  readonly heldSince: number;
}

/** Bounds the payloads that a relay has in memory, for all of its destinations together. */
export class ByteBudget {
  /** With what each one's read may yet bring. */
  readonly #holders = new Map<Holder, number>();

  /** Gives `read` half of the room, which it may pass by one event, or does not call it if there is none. */
  async spend<T>(holder: Holder, read: (bytes: number) => Promise<T>): Promise<T | undefined> {
    this.#holders.set(holder, 0);
    const bytes = Math.ceil(this.#roomFor(holder) / 2);
    if (bytes <= 0) return undefined;

    this.#holders.set(holder, bytes);
    try {
      return await read(bytes);
    } finally {
      this.#holders.set(holder, 0);
    }
  }

  /** Destinations whose calls are slow have room of their own, and take from the shared room only what exceeds that. */
  #roomFor(holder: Holder): number {
    const slowBefore = performance.now() - SLOW_MS;
    let [shared, slow] = [SHARED_BYTES, ALL_SLOW_BYTES];
    for (const [other, promised] of this.#holders) {
      const bytes = other.heldBytes + promised;
      if (bytes === 0 && other !== holder) this.#holders.delete(other);
      else if (other.heldSince >= slowBefore) shared -= bytes;
      else slow -= bytes;
    }
    if (holder.heldSince < slowBefore)
      return holder.heldBytes < MOST_SLOW_BYTES && slow > 0 ? OWN_BYTES : 0;
    return Math.max(shared + Math.min(0, slow), OWN_BYTES - holder.heldBytes);
  }
}
