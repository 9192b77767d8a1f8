import { Injectable } from '@nestjs/common';
import { RelayHost } from './relay-host.js';

/** The relay's metrics, for an application that has its own Prometheus route. */
@Injectable()
export class RelayMetrics {
  /** @internal */
  constructor(private readonly host: RelayHost) {}

  /** Returns the metrics in Prometheus's text format. The text is empty until the relay has started. */
  async text(): Promise<string> {
    return (await this.host.relay?.metrics()) ?? '';
  }
}
