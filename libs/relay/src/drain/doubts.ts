import type { Delivery } from '#store/delivering';

/** How often an event is refused before it fails. */
const REFUSALS = 3;
/** How long it is retried while no other event shows whether the destination works. */
const ALONE_MS = 5000;
/** With more events refused than this and none accepted, the destination is at fault. */
const FEW = 3;
/** After it accepts what it had refused, as while its replicas are redeployed, its refusals prove nothing. */
const FICKLE_MS = 5000;
const MOST_KEPT = 100_000;

/** `unproven` fails the delivery until the destination next accepts an event. */
export type Verdict = 'retry' | 'proven' | 'unproven';

interface Doubt {
  readonly since: number;
  refusals: number;
}

/**
 * Tells an event that a destination will never take from a destination that takes nothing, where
 * both get the same answer. Forgetting all this, as at a restart, only costs a few more calls.
 */
export class Doubts {
  readonly #open = new Map<string, Doubt>();
  readonly #refusedInARow = new Set<string>();
  #witness = -Infinity;
  #acceptedAt = -Infinity;
  #recantedAt = -Infinity;

  /** When the latest call began that has been accepted. Read it before a call, for `refused`. */
  get witness(): number {
    return this.#witness;
  }

  accepted(call: readonly Delivery[], beganAt: number, now: number): void {
    this.#witness = Math.max(this.#witness, beganAt);
    this.#acceptedAt = now;
    if (this.#open.size === 0 && this.#refusedInARow.size === 0) return;
    this.#refusedInARow.clear();
    for (const { event } of call) if (this.#open.delete(event.id)) this.#recantedAt = now;
  }

  refused({ event: { id }, attempts }: Delivery, witness: number, now: number): Verdict {
    if (this.#open.size >= MOST_KEPT) this.#open.clear();
    const doubt = (attempts > 0 && this.#open.get(id)) || { since: now, refusals: 0 };
    this.#open.set(id, doubt);
    doubt.refusals++;
    if (this.#refusedInARow.size <= FEW) this.#refusedInARow.add(id);

    const verdict = this.#judge(doubt, witness, now);
    if (verdict !== 'retry') this.#open.delete(id);
    return verdict;
  }

  #judge({ since, refusals }: Doubt, witness: number, now: number): Verdict {
    if (refusals < REFUSALS || now - this.#recantedAt < FICKLE_MS) return 'retry';
    // Another event was sent and accepted between two refusals of this one.
    if (witness > since) return 'proven';
    const alone = now - Math.max(since, this.#acceptedAt) >= ALONE_MS;
    return alone && this.#refusedInARow.size <= FEW ? 'unproven' : 'retry';
  }
}
