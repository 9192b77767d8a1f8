import { describeError, type Logger } from '#core';
import type { Destination } from '#core/config';
import type { DueEvent } from '#core/sink';
import type { LeasedDeliveries } from '#store/delivering';
import type { Outcome } from './delivery.js';

/** Records outcomes, and does what follows from them. */
export class Recorder {
  /** Failures that get another try when the destination next accepts an event. */
  readonly #unproven = new Map<string, DueEvent>();

  constructor(
    private readonly deliveries: LeasedDeliveries,
    private readonly destination: Destination,
    private readonly logger: Logger,
  ) {}

  /** Returns the outcomes that could not be recorded yet, because their rows were locked. */
  async record(outcomes: readonly Outcome[]): Promise<Outcome[]> {
    const left: Outcome[] = [];
    for (const term of new Set(outcomes.map(({ delivery }) => delivery.term.id))) {
      const some = outcomes.filter(({ delivery }) => delivery.term.id === term);
      const confirmed = some.filter(({ setback }) => !setback);
      const errors = some.flatMap(({ delivery, setback }) =>
        setback ? [[delivery.event, setback] as const] : [],
      );
      const locked = new Set([
        ...(await this.deliveries.confirm(term, confirmed)),
        ...((await this.deliveries.recordErrors(term, errors)) ?? []),
      ]);
      for (const outcome of some) if (locked.has(outcome.delivery.event.seq)) left.push(outcome);
    }
    await this.#followUp(outcomes);
    return left;
  }

  /** It must not throw: the outcomes would be recorded twice. A later outcome brings it back here. */
  async #followUp(outcomes: readonly Outcome[]): Promise<void> {
    const { name, onFailure } = this.destination;
    for (const { delivery, setback } of outcomes) {
      // Where the key has gone on without it, another try would arrive out of order.
      if (setback?.unproven && onFailure !== 'continue')
        this.#unproven.set(delivery.event.id, delivery.event);
    }
    try {
      if (outcomes.some(({ setback }) => setback?.stops)) await this.deliveries.stop();
      if (
        this.#unproven.size === 0 ||
        outcomes.every(({ setback, uncalled }) => setback ?? uncalled)
      )
        return;
      await this.deliveries.tryAgain([...this.#unproven.values()]);
      this.#unproven.clear();
    } catch (error) {
      this.logger.warn(
        { destination: name, error: describeError(error) },
        'cannot read or record deliveries',
      );
    }
  }
}
