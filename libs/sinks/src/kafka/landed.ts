import type { DueEvent } from '#core/sink.js';

const MAX_REMEMBERED = 20_000;

// With the generation, so that a reset sends the event again.
const nameOf = ({ id, generation }: DueEvent): string => `${id}:${generation}`;

/**
 * The events that Kafka confirmed in a call that then failed. The relay brings them again, and while
 * one partition is away each retry would add another copy to all the others.
 */
export class Landed {
  readonly #names = new Set<string>();

  has(event: DueEvent): boolean {
    return this.#names.has(nameOf(event));
  }

  add(event: DueEvent): void {
    // Those that another relay went on to deliver are never removed. Forgetting only costs repeats.
    if (this.#names.size >= MAX_REMEMBERED) this.#names.clear();
    this.#names.add(nameOf(event));
  }

  remove(events: readonly DueEvent[]): void {
    for (const event of events) this.#names.delete(nameOf(event));
  }
}
