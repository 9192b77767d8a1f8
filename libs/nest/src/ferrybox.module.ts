import { ConfigurableModuleBuilder, type DynamicModule, Global, Module } from '@nestjs/common';
import { DiscoveryModule, DiscoveryService } from '@nestjs/core';
import { parseConfig, parseDeployment } from '#core/config';
import { Outbox } from '#core/writer';
import { Live } from '#live';
import type { FerryboxOptions } from '#relay';
import { LiveHost, noLive } from './live-host.js';
import { OutboxHealth } from './outbox-health.js';
import { Outboxes, outboxesProvider } from './outboxes.js';
import { type Claim, sameOptions } from './same-options.js';
import { WRITER_OPTIONS, WRITERS } from './tokens.js';
import {
  chosenOutbox,
  chosenProviders,
  onlyWriter,
  openWriters,
  type OutboxChoice,
  refuseDefault,
  refuseToChoose,
  type Writers,
} from './writers.js';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: WRITER_OPTIONS,
})
  .setClassMethodName('forRoot')
  .setExtras<OutboxChoice>({ names: undefined, outboxOf: undefined }, (definition, choice) => {
    const chosen = chosenProviders(choice);
    return {
      ...definition,
      providers: [
        ...(definition.providers ?? []),
        ...(choice.outboxOf ? [] : [defaultOutbox]),
        ...chosen,
      ],
      exports: [Outbox, ...chosen.map(({ provide }) => provide)],
    };
  })
  .build();

const defaultOutbox = {
  provide: Outbox,
  inject: [WRITERS, WRITER_OPTIONS, DiscoveryService],
  useFactory(writers: Writers, options: FerryboxOptions, discovery: DiscoveryService): Outbox {
    const only = onlyWriter(writers, options);
    if (!only) refuseDefault(discovery, Outbox);
    return only?.outbox ?? chosenOutbox(refuseToChoose);
  },
};

/** No other option changes what it does, so two imports may differ in those. */
function claimOf(given: FerryboxOptions): Claim {
  const { outboxes } = parseDeployment(given);
  const claim = {
    twice: 'FerryboxModule is global, and is imported twice',
    remedy: 'Import it once. For a second outbox, list both under the option outboxes',
  };
  if (outboxes) return { ...claim, options: { outboxes: Object.fromEntries(outboxes) } };
  const { schema, database } = parseConfig(given);
  const url =
    typeof database === 'object' && 'env' in database
      ? (process.env[database.env] ?? database)
      : database;
  return { ...claim, options: { schema, database: url } };
}

/** For a process that writes: provides `Outbox`, `Outboxes`, `OutboxHealth` and `Live` to every module. */
@Global()
@Module({
  imports: [DiscoveryModule],
  providers: [
    sameOptions(WRITER_OPTIONS, (options) => [[WRITER_OPTIONS, claimOf(options)]]),
    outboxesProvider,
    {
      provide: WRITERS,
      inject: [WRITER_OPTIONS, Outboxes],
      useFactory: (options: FerryboxOptions, outboxes: Outboxes) =>
        outboxes.writersFor(() => openWriters(options)),
    },
    {
      provide: OutboxHealth,
      inject: [WRITER_OPTIONS, Outboxes],
      useFactory: (options: FerryboxOptions, outboxes: Outboxes) =>
        new OutboxHealth(options, outboxes),
    },
    {
      provide: Live,
      inject: [WRITERS, WRITER_OPTIONS],
      useFactory: (writers: Writers, options: FerryboxOptions) =>
        onlyWriter(writers, options)?.live ?? noLive(),
    },
    LiveHost,
  ],
  exports: [Outboxes, OutboxHealth, Live],
})
export class FerryboxModule extends ConfigurableModuleClass {
  /** Configures the module with fixed options. */
  static override forRoot(options: FerryboxOptions & OutboxChoice = {}): DynamicModule {
    const { outboxes = {}, outbox } = options;
    return super.forRoot({
      names: outbox === undefined ? Object.keys(outboxes) : [outbox],
      ...options,
    });
  }
}
