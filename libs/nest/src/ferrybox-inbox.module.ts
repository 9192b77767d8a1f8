import { ConfigurableModuleBuilder, Module } from '@nestjs/common';
import { Inbox, type InboxOptions } from '#inbox/index.js';

const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<InboxOptions>().build();

/** Provides an `Inbox` to the module that imports it, so each module can be a consumer of its own. */
@Module({
  providers: [
    {
      provide: Inbox,
      inject: [MODULE_OPTIONS_TOKEN],
      useFactory: (options: InboxOptions) => new Inbox(options),
    },
  ],
  exports: [Inbox],
})
export class FerryboxInboxModule extends ConfigurableModuleClass {}
