import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { DiscoveryService, ModuleRef } from '@nestjs/core';
import type { FerryboxOptions, Relay } from '#relay/index.js';
import { withDiscoveredHandlers } from './discover-handlers.js';
import { nestLogger } from './nest-logger.js';
import { RELAY_OPTIONS } from './tokens.js';

/** Runs the relay for as long as the application does. */
@Injectable()
export class RelayHost implements OnApplicationBootstrap, OnModuleDestroy {
  relay: Relay | undefined;

  constructor(
    @Inject(RELAY_OPTIONS) private readonly options: FerryboxOptions,
    private readonly discovery: DiscoveryService,
    private readonly moduleRef: ModuleRef,
  ) {}

  async onApplicationBootstrap(): Promise<void> {
    const options = withDiscoveredHandlers(this.options, this.discovery, this.moduleRef);
    // Loaded here, so that a process which only writes never loads it.
    const { startRelay } = await import('#relay/index.js');
    this.relay = await startRelay({
      ...options,
      logger: options.logger ?? nestLogger(options.logLevel),
    });
  }

  // The first of the shutdown hooks, so that handlers finish while what they use is still open.
  async onModuleDestroy(): Promise<void> {
    await this.relay?.stop();
  }
}
