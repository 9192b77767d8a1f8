import { ConfigurableModuleBuilder, type DynamicModule, Global, Module } from '@nestjs/common';
import { parseConfig } from '#core/config';
import { Outbox } from '#core/writer';
import type { FerryboxOptions } from '#relay';
import { OutboxHealth } from './outbox-health.js';
import { type Claim, sameOptions } from './same-options.js';
import { WRITER_OPTIONS } from './tokens.js';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: WRITER_OPTIONS,
})
  .setClassMethodName('forRoot')
  .build();

/** It uses no other option, so two imports may differ in those. */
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

/** For a process that writes: provides `Outbox` and `OutboxHealth` to every module. */
@Global()
@Module({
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
  ],
  exports: [Outbox, OutboxHealth],
})
export class FerryboxModule extends ConfigurableModuleClass {
  static override forRoot(options: FerryboxOptions = {}): DynamicModule {
    return super.forRoot(options);
  }
}
