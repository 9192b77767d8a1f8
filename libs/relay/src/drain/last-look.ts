import type { Delivery, LeasedDeliveries } from '#store/delivering';

/** A nearer source is asked before every call. */
const FAR_MS = 5;
const LONGEST_VALID_MS = 50;
const MOST_AHEAD = 500;

type Source = Pick<LeasedDeliveries, 'maySend' | 'roundTripMs'>;

/**
 * Asks, just before a side effect is called, whether it is still to be sent. The answer of a distant source is
 * old when it arrives, so it is allowed to grow as old again, and serves all calls that begin within that time.
 */
export class LastLook {
  #answer = { allowed: new Map<Delivery, boolean>(), validUntil: 0 };
  /** One at a time, because each locks its rows, and another would take that for an operator's lock. */
  #looking: Promise<void> | undefined;
  readonly #passed = new WeakSet<Delivery>();

  /** `busy` gives all that has been read and is not settled yet. */
  constructor(
    private readonly source: Source,
    private readonly busy: () => readonly Delivery[],
  ) {}

  async allows(call: readonly Delivery[]): Promise<boolean> {
    for (;;) {
      const { allowed, validUntil } = this.#answer;
      const answered = performance.now() < validUntil && call.every((one) => allowed.has(one));
      if (!answered && (this.#looking ?? this.source.roundTripMs >= FAR_MS)) {
        await (this.#looking ??= this.#look(call).finally(() => (this.#looking = undefined)));
        continue;
      }
      for (const one of call) this.#passed.add(one);
      return answered
        ? call.every((one) => allowed.get(one))
        : (await this.source.maySend(call)).length === call.length;
    }
  }

  async #look(call: readonly Delivery[]): Promise<void> {
    const term = call[0]?.term.id;
    const ahead = this.busy().filter((one) => one.term.id === term && !this.#passed.has(one));
    const all = [...new Set([...call, ...ahead.slice(0, MOST_AHEAD)])];
    const seqs = new Set(await this.source.maySend(all));
    this.#answer = {
      allowed: new Map(all.map((one) => [one, seqs.has(one.event.seq)])),
      validUntil: performance.now() + Math.min(this.source.roundTripMs, LONGEST_VALID_MS),
    };
  }
}
