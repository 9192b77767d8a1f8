const SHARED_BYTES = 8 * 1024 * 1024;
/** A destination can always hold this much, so that one which hangs cannot starve the others. */
const OWN_BYTES = 512 * 1024;
// Large events in slow calls must not stop their destination's other keys, up to a point.
const SLOW_MS = 1000;
const MOST_SLOW_BYTES = 16 * 1024 * 1024;

interface Holder {
  readonly heldBytes: number;
  readonly grewAt: number;
}

/** Bounds the payloads that a relay has in memory, for all of its destinations together. */
export class ByteBudget {
  /** With what each one's read may yet bring. */
  readonly #holders = new Map<Holder, number>();

  /** Gives `read` half of the room, which it may pass by one event, or does not call it if there is none. */
  async spend<T>(holder: Holder, read: (bytes: number) => Promise<T>): Promise<T | undefined> {
    this.#holders.set(holder, 0);
    let shared = SHARED_BYTES;
    for (const [{ heldBytes }, promised] of this.#holders) shared -= heldBytes + promised;
    const slow = performance.now() - holder.grewAt > SLOW_MS && holder.heldBytes < MOST_SLOW_BYTES;
    const bytes = Math.ceil(Math.max(shared, OWN_BYTES - (slow ? 0 : holder.heldBytes)) / 2);
    if (bytes <= 0) return undefined;

    this.#holders.set(holder, bytes);
    try {
      return await read(bytes);
    } finally {
      this.#holders.set(holder, 0);
    }
  }
}
