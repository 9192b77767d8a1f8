import { ConfigurableModuleBuilder, Module } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { Inbox, type InboxOptions } from '#inbox';
import type { Tuning } from './receiving/routes.js';
import { type Claim, sameOptions } from './same-options.js';
import { INBOX_TUNING } from './tokens.js';

/** The options of `FerryboxInboxModule`. */
export interface InboxModuleOptions extends InboxOptions {
  /** For `@Receives` methods that get their events from RabbitMQ or Kafka. */
  consuming?: Tuning;
}

const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<InboxModuleOptions>().build();

/** Each module that imports this one has a single `Inbox`. */
function claimsOf(options: InboxOptions, modules: ModulesContainer): [unknown, Claim][] {
  return [...modules.values()]
    .filter(({ imports }) =>
      [...imports].some(
        ({ providers }) => providers.get(MODULE_OPTIONS_TOKEN)?.instance === options,
      ),
    )
    .map((importer) => [
      importer,
      {
        twice: `${importer.name} imports FerryboxInboxModule twice,`,
        options,
        remedy: 'Give each consumer a module of its own',
      },
    ]);
}

/** Provides an `Inbox` to the module that imports it, so each module can be a consumer of its own. */
@Module({
  providers: [
    sameOptions(MODULE_OPTIONS_TOKEN, claimsOf),
    {
      provide: Inbox,
      inject: [MODULE_OPTIONS_TOKEN],
      useFactory(options: InboxModuleOptions) {
        const own = { ...options };
        delete own.consuming;
        return new Inbox(own);
      },
    },
    {
      provide: INBOX_TUNING,
      inject: [MODULE_OPTIONS_TOKEN],
      useFactory: ({ consuming = {} }: InboxModuleOptions) => consuming,
    },
  ],
  exports: [Inbox, INBOX_TUNING],
})
export class FerryboxInboxModule extends ConfigurableModuleClass {}
