import { down } from '#clients/postgres';
import type { FerryboxOptions } from '#relay';
import { type Indicator, OutboxHealth } from './outbox-health.js';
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

  /** For liveness: down only if the relay itself is stuck, never for a database or destination. */
  live(): Indicator {
    return this.host.relay?.live() ?? { relay: { status: 'up' } };
  }

  /** For readiness: `source` is down when that does not answer, `relay` when it cannot work. */
  async ready(): Promise<Indicator> {
    return (await this.host.relay?.ready()) ?? { relay: down('The relay is starting') };
  }
}
