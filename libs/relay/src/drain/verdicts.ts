import type { Sink } from '#core/sink';
import type { Delivery } from '#store/delivering';
import type { Adopted, Verdict } from './shaper.js';

/** What a destination's rule has made of the deliveries of one parcel. Those that it was not shown go as they are. */
export class Verdicts {
  static readonly NONE: Verdicts = new Verdicts();

  readonly #verdicts = new Map<Delivery, Verdict>();
  readonly #errors = new Map<Delivery, { readonly error: unknown }>();

  add(rule: Adopted, deliveries: readonly Delivery[]): void {
    for (const delivery of deliveries) {
      const result = rule.judge(delivery.event, delivery.leftOut);
      if ('error' in result) this.#errors.set(delivery, result);
      else this.#verdicts.set(delivery, result);
    }
  }

  of(delivery: Delivery): Verdict | undefined {
    return this.#verdicts.get(delivery);
  }

  errorOf(delivery: Delivery): { readonly error: unknown } | undefined {
    return this.#errors.get(delivery);
  }

  /** A store is told of an event that is left out, if it may have a row to remove. */
  needsCall(delivery: Delivery, { keeps, removes = false }: Sink): boolean {
    const mayHaveRow = delivery.revision > 1 || delivery.event.generation > 0;
    return !this.of(delivery)?.leftOut || keeps === 'mirror' || (removes && mayHaveRow);
  }
}
