import { Unrouted } from '#clients/rabbitmq';
import { Outage } from '#core/sink';

/** Long enough for a node and its consumers to restart. After it, the binding is taken to be gone for good. */
const RECOVERY_MS = 60_000;
const MOST_REMEMBERED = 10_000;

/**
 * Tells a type that nobody has bound from a route that the server has lost, as RabbitMQ 3 can in a
 * crash, and that its owner may be about to declare again. The message is returned in both cases.
 */
export class Routes {
  /** Each routing key that has reached a queue, and since when it has not. */
  readonly #missingSince = new Map<string, number | undefined>();

  /** Notes what became of a message, and gives the error to report for it. */
  judge(routingKey: string, error: Error | undefined, now = performance.now()): Error | undefined {
    const known = this.#missingSince.has(routingKey);
    if (!error && (known || this.#missingSince.size < MOST_REMEMBERED))
      this.#missingSince.set(routingKey, undefined);
    if (!known || !(error instanceof Unrouted)) return error;

    const since = this.#missingSince.get(routingKey) ?? now;
    this.#missingSince.set(routingKey, since);
    if (now - since > RECOVERY_MS) return error;
    return new Outage('A route that worked is gone, as can happen when RabbitMQ restarts', {
      cause: error,
    });
  }
}
