import { ConfigurableModuleBuilder, type DynamicModule, Global, Module } from '@nestjs/common';
import { DiscoveryModule } from '@nestjs/core';
import { parseConfig } from '#core/config';
import { Outbox } from '#core/writer';
import { Live } from '#live';
import type { FerryboxOptions } from '#relay';
import { LiveHost } from './live-host.js';
import { OutboxHealth } from './outbox-health.js';
import { type Claim, sameOptions } from './same-options.js';
import { WRITER_OPTIONS } from './tokens.js';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: WRITER_OPTIONS,
})
  .setClassMethodName('forRoot')
  .build();

/** No other option changes what it does, so two imports may differ in those. */
function claimOf(given: unknown): Claim {
  const { schema, database } = parseConfig(given);
  const url = typeof database === 'string' ? database : (process.env[database.env] ?? database);
  return {
    twice: 'FerryboxModule is global, and is imported twice',
    options: { schema, database: url },
    remedy:
      'Import it once. For a second outbox, provide new Outbox({ schema }) under a token of your own',
  };
}

/** For a process that writes: provides `Outbox`, `OutboxHealth` and `Live` to every module. */
@Global()
@Module({
  imports: [DiscoveryModule],
  providers: [
    sameOptions(WRITER_OPTIONS, (options) => [[WRITER_OPTIONS, claimOf(options)]]),
    {
      provide: Outbox,
      inject: [WRITER_OPTIONS],
      useFactory: (options: unknown) => new Outbox({ schema: parseConfig(options).schema }),
    },
    {
      provide: OutboxHealth,
      inject: [WRITER_OPTIONS],
      useFactory: (options: unknown) => new OutboxHealth(parseConfig(options)),
    },
    {
      provide: Live,
      inject: [WRITER_OPTIONS],
      useFactory: (options: FerryboxOptions) => new Live(options),
    },
    LiveHost,
  ],
  exports: [Outbox, OutboxHealth, Live],
})
export class FerryboxModule extends ConfigurableModuleClass {
  static override forRoot(options: FerryboxOptions = {}): DynamicModule {
    return super.forRoot(options);
  }
}
