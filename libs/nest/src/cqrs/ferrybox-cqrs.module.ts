import { ConfigurableModuleBuilder, Global, Module } from '@nestjs/common';
import { DiscoveryModule, DiscoveryService, ModuleRef } from '@nestjs/core';
import { sameOptions } from '../same-options.js';
import { AggregateEvents } from './aggregate-events.js';
import { EventHandlers } from './event-handlers.js';
import { checkCqrsOptions, type CqrsOptions } from './options.js';

const OPTIONS = Symbol('FerryboxCqrsModule options');

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<CqrsOptions>({
  optionsInjectionToken: OPTIONS,
})
  .setClassMethodName('forRoot')
  .build();

const TWICE = {
  twice: 'FerryboxCqrsModule is global, and is imported twice',
  remedy: 'Import it once, with all the events',
};

/** Provides `AggregateEvents` to every module, and lets a relay in this application call the `@EventsHandler` classes. */
@Global()
@Module({
  imports: [DiscoveryModule],
  providers: [
    sameOptions(OPTIONS, (options) => [[OPTIONS, { ...TWICE, options }]]),
    {
      provide: AggregateEvents,
      inject: [OPTIONS],
      useFactory: (options: CqrsOptions) => new AggregateEvents(checkCqrsOptions(options)),
    },
    {
      provide: EventHandlers,
      inject: [OPTIONS, DiscoveryService, ModuleRef],
      useFactory: (...given: ConstructorParameters<typeof EventHandlers>) =>
        new EventHandlers(...given),
    },
  ],
  exports: [AggregateEvents],
})
export class FerryboxCqrsModule extends ConfigurableModuleClass {}
