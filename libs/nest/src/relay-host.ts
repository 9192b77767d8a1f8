import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { DiscoveryService, ModuleRef } from '@nestjs/core';
import type { FerryboxOptions, Relay } from '#relay';
import { withDiscoveredHandlers } from './discover-handlers.js';
import { nestLogger } from './nest-logger.js';
import { RELAY_OPTIONS, STARTED_AT } from './tokens.js';

/** Runs the relay for as long as the application does. */
@Injectable()
export class RelayHost implements OnApplicationBootstrap, OnModuleDestroy {
  relay: Relay | undefined;

  constructor(
    @Inject(RELAY_OPTIONS) private readonly options: FerryboxOptions,
    @Inject(STARTED_AT) private readonly startedAt: number,
    private readonly discovery: DiscoveryService,
    private readonly moduleRef: ModuleRef,
  ) {}

  async onApplicationBootstrap(): Promise<void> {
    const options = withDiscoveredHandlers(this.options, this.discovery, this.moduleRef);
    // Loaded here, so that a process which only writes never loads it.
    const { startRelaySince } = await import('#relay/start');
    const logger = options.logger ?? nestLogger(options.logLevel);
    this.relay = await startRelaySince({ ...options, logger }, this.startedAt);
  }

  // The first of the shutdown hooks, so that handlers finish while what they use is still open.
  async onModuleDestroy(): Promise<void> {
    await this.relay?.stop();
  }
}
