import { ConfigurableModuleBuilder, Module } from '@nestjs/common';
import { DiscoveryModule } from '@nestjs/core';
import { Database } from '#clients/postgres';
import { RELAY_HANDLE, Turnstile, within } from '#core';
import { type Config, parseConfig, PerOutbox, sourceUrl, withDestinations } from '#core/config';
import type { FerryboxOptions } from '#relay';
import { migrateSchema } from '#store/schema';
import { Outboxes, outboxesProvider } from './outboxes.js';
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
  remedy:
    'Import it once, with all the destinations. For a second outbox, list both under the option outboxes',
});

const EARLY_PATIENCE_MS = 2000;
/** One of several outboxes holds up the application's start no longer than this. Its migration goes on. */
const LONGEST_EARLY_MS = 10_000;

/** With `migrate: true`, makes the schemas while Nest creates providers, so that any hook can append. */
async function migrateEarly(options: FerryboxOptions): Promise<void> {
  // The destinations are checked when the relay starts, with their handlers in place.
  const configs = new PerOutbox(options, (own) => parseConfig(withDestinations(own))).all.filter(
    ({ migrate }) => migrate,
  );
  const turns = new Turnstile(2, EARLY_PATIENCE_MS);
  const early = (config: Config): Promise<void> =>
    config.outbox === undefined
      ? migrateOne(config)
      : within(LONGEST_EARLY_MS, migrateOne(config)).catch(() => undefined);
  await Promise.all(configs.map((config) => turns.pass(() => early(config))));
}

async function migrateOne(config: Config): Promise<void> {
  const db = new Database(sourceUrl(config), 1);
  // The relay tries again, and knows which errors to wait out and which to stop for.
  await migrateSchema(db, config.schema).catch(() => undefined);
  await db.close();
}

/**
 * Runs the relay inside the application, calls the methods marked `@Handles()`, and provides
 * `RelayHealth` and `RelayMetrics`. Import it last in the root module, so that Nest stops the relay
 * before the providers that handlers use.
 */
@Module({
  imports: [DiscoveryModule],
  providers: [
    // The relay starts last, when the handlers are known. Other modules' hooks may append before that.
    { provide: STARTED_AT, useFactory: () => performance.now() },
    { provide: EARLY_SCHEMA, inject: [RELAY_OPTIONS], useFactory: migrateEarly },
    sameOptions(RELAY_OPTIONS, (options) => [[RELAY_OPTIONS, claimOf(options)]]),
    outboxesProvider,
    RelayHost,
    RelayMetrics,
    {
      provide: RELAY_HANDLE,
      inject: [RelayHost],
      useFactory: (host: RelayHost) => () => host.relay,
    },
    {
      provide: RelayHealth,
      inject: [RELAY_OPTIONS, Outboxes, RelayHost],
      useFactory: (options: FerryboxOptions, outboxes: Outboxes, host: RelayHost) =>
        new RelayHealth(options, outboxes, host),
    },
  ],
  exports: [Outboxes, RelayHealth, RelayMetrics],
})
export class FerryboxRelayModule extends ConfigurableModuleClass {}
