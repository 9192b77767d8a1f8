import { down } from '#clients/postgres';
import type { FerryboxOptions } from '#relay';
import { type IndicatorResult, OutboxHealth } from './outbox-health.js';
import type { Outboxes } from './outboxes.js';
import type { RelayHost } from './relay-host.js';

/** Terminus indicators for a process that runs the relay. */
export class RelayHealth extends OutboxHealth {
  /** @internal */
  constructor(
    options: FerryboxOptions,
    outboxes: Outboxes,
    private readonly host: RelayHost,
  ) {
    super(options, outboxes);
  }

  /**
   * A liveness check. It reports down only if the relay itself is stuck, never because of a database or
   * destination.
   */
  live(): IndicatorResult {
    return this.host.relay?.live() ?? { relay: { status: 'up' } };
  }

  /**
   * A readiness check. `source` is down if the source database does not answer, and `relay` is down if
   * the relay cannot work.
   */
  async ready(): Promise<IndicatorResult> {
    return (await this.host.relay?.ready()) ?? { relay: down('The relay is starting') };
  }
}
