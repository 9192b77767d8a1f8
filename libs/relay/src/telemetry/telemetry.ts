import { describeError, type Logger, Trouble, type Turnstile } from '#core';
import type { Config, LifecycleEvent } from '#core/config';
import { type OutboxStore, shareStore } from '#store';
import { Metrics } from './metrics.js';
import { StatusReader } from './status-reader.js';
import { watchForStuck } from './stuck-watch.js';

// One each for the status, the schedules' records and the captures.
const CONNECTIONS = 3;

/** All that a relay tells of itself. Delivery waits for none of it. */
export class Telemetry {
  /** It cannot take the connections that are kept for delivery. */
  readonly outbox: OutboxStore;
  readonly metrics: Metrics;
  readonly #status: StatusReader;
  readonly #listenerErrors: Trouble;

  constructor(
    private readonly config: Config,
    logger: Logger,
    statusReads: Turnstile,
  ) {
    this.outbox = shareStore(config, CONNECTIONS, { brief: true });
    this.#status = new StatusReader(this.outbox, logger, statusReads);
    this.metrics = new Metrics(this.#status, config.outbox);
    this.#listenerErrors = new Trouble(logger, 'warn', 'onLifecycleEvent failed');
  }

  start(destinations: readonly string[], stopping: AbortSignal): void {
    const { onLifecycleEvent, stuckAfterMs } = this.config;
    void this.tell({ type: 'relay.started', destinations: [...destinations] });
    if (!onLifecycleEvent) return;
    const tell = (event: LifecycleEvent): void => void this.tell(event);
    void watchForStuck(this.#status, { destinations, stuckAfterMs, stopping, tell });
  }

  /** Resolves when the listener is done, which may be never. It gives false if the listener threw. */
  async tell(event: LifecycleEvent): Promise<boolean> {
    const { onLifecycleEvent, outbox } = this.config;
    try {
      // Never within its caller's step.
      await Promise.resolve(outbox === undefined ? event : { ...event, outbox }).then(
        onLifecycleEvent,
      );
      return true;
    } catch (error) {
      this.#listenerErrors.report({ event: event.type, error: describeError(error) });
      return false;
    }
  }
}
