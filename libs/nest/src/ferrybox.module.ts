import { ConfigurableModuleBuilder, type DynamicModule, Global, Module } from '@nestjs/common';
import { parseConfig } from '#core/config/config.js';
import { Outbox } from '#core/writer/outbox.js';
import type { FerryboxOptions } from '#relay/index.js';
import { OutboxHealth } from './outbox-health.js';
import { WRITER_OPTIONS } from './tokens.js';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: WRITER_OPTIONS,
})
  .setClassMethodName('forRoot')
  .build();

/** For a process that writes: provides `Outbox` and `OutboxHealth` to every module. */
@Global()
@Module({
  providers: [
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
