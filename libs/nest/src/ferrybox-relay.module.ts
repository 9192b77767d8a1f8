import { ConfigurableModuleBuilder, Module } from '@nestjs/common';
import { DiscoveryModule } from '@nestjs/core';
import { RELAY_HANDLE } from '#core';
import { parseConfig } from '#core/config';
import type { FerryboxOptions } from '#relay';
import { migrateEarly } from './migrate-early.js';
import { RelayHealth } from './relay-health.js';
import { RelayHost } from './relay-host.js';
import { RelayMetrics } from './relay-metrics.js';
import { type Claim, sameOptions } from './same-options.js';
import { EARLY_SCHEMA, RELAY_OPTIONS, STARTED_AT } from './tokens.js';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: RELAY_OPTIONS,
})
  .setClassMethodName('forRoot')
  .build();

const claimOf = (options: FerryboxOptions): Claim => ({
  twice: 'FerryboxRelayModule is imported twice',
  options,
  remedy: 'Import it once, with all the destinations. For a second outbox, call startRelay()',
});

/**
 * Runs the relay inside the application, with the methods marked `@Handles()`, and provides
 * `RelayHealth` and `RelayMetrics`. Import it last in the root module: Nest then stops it before
 * what handlers use.
 */
@Module({
  imports: [DiscoveryModule],
  providers: [
    // The relay starts last, when the handlers are known. Other modules' hooks may append before that.
    { provide: STARTED_AT, useFactory: () => performance.now() },
    { provide: EARLY_SCHEMA, inject: [RELAY_OPTIONS], useFactory: migrateEarly },
    sameOptions(RELAY_OPTIONS, (options) => [[RELAY_OPTIONS, claimOf(options)]]),
    RelayHost,
    RelayMetrics,
    {
      provide: RELAY_HANDLE,
      inject: [RelayHost],
      useFactory: (host: RelayHost) => () => host.relay,
    },
    {
      provide: RelayHealth,
      inject: [RELAY_OPTIONS, RelayHost],
      useFactory: (options: FerryboxOptions, host: RelayHost) =>
        // The destinations are checked when the relay starts, with their handlers in place.
        new RelayHealth(parseConfig({ ...options, destinations: {} }), host),
    },
  ],
  exports: [RelayHealth, RelayMetrics],
})
export class FerryboxRelayModule extends ConfigurableModuleClass {}
