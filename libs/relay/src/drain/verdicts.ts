import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Sink } from '#core/sink';
import type { Delivery } from '#store/delivering';
import type { Adopted, Verdict } from './shaper.js';

/** After this long, the other destinations get their turn. */
const TURN_MS = 10;

/** What a destination's rule has made of the deliveries of one parcel. Those that it was not shown go as they are. */
export class Verdicts {
  static readonly NONE: Verdicts = new Verdicts(0, '');

  readonly #verdicts = new Map<Delivery, Verdict>();
  readonly #errors = new Map<Delivery, { readonly error: unknown }>();
  /** The keys of which the parcel has an event to send. */
  readonly #keys = new Set<string | null>();

  /** `recipient` is the name of the deliveries, which for an endpoint is not its destination's. */
  constructor(
    readonly ruleId: number,
    private readonly recipient: string,
  ) {}

  async add(rule: Adopted, deliveries: readonly Delivery[]): Promise<void> {
    const tombstones = deliveries.filter(({ event }) => event.tombstone);
    const ofSentKeys = new Set(
      await rule.findSentKeys(
        this.recipient,
        tombstones.map(({ event }) => event.seq),
      ),
    );
    let pauseAt = performance.now() + TURN_MS;
    for (const delivery of deliveries) {
      const { event, leftOut } = delivery;
      const hasKey = this.#keys.has(event.key) || ofSentKeys.has(event.seq);
      const result = rule.judge(event, { leftOut, hasKey });
      if ('error' in result) this.#errors.set(delivery, result);
      else this.#verdicts.set(delivery, result);
      // One that erred may yet be sent, and its tombstone waits for it.
      if ('error' in result || !result.leftOut) this.#keys.add(event.key);
      if (performance.now() < pauseAt) continue;
      await nextTurn();
      pauseAt = performance.now() + TURN_MS;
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
