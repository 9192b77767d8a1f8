import { type Logger, Trouble } from '#core';
import type { Outcome } from './delivery.js';

/** Logs a destination's errors and failures without flooding, and nothing while all is well. */
export class OutcomeLog {
  readonly #errors: Trouble;
  readonly #failures: Trouble;

  constructor(logger: Logger, destination: string) {
    this.#errors = new Trouble(logger, 'warn', 'delivery will be retried', { destination });
    this.#failures = new Trouble(logger, 'error', 'delivery failed', { destination });
  }

  add({ delivery: { event, attempts }, setback }: Outcome): void {
    if (!setback) {
      if (attempts > 0) this.#errors.end('delivery succeeded on a retry');
      return;
    }
    (setback.retryMs === null ? this.#failures : this.#errors).report({
      seq: event.seq,
      type: event.type,
      key: event.key,
      attempts: setback.attempts,
      error: setback.error,
    });
  }
}
