import { ContextIdFactory, type DiscoveryService, type ModuleRef } from '@nestjs/core';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import type { Handler } from '#core/events';
import type { DestinationOptions, FerryboxOptions } from '#relay';
import { bindingsOf } from './handles.js';

export type Provider = ReturnType<DiscoveryService['getProviders']>[number];
type Methods = Record<string | symbol, Handler['handle']>;

/** The options, with every decorated method added to the handlers of its destination. */
export function withDiscoveredHandlers(
  options: FerryboxOptions,
  discovery: DiscoveryService,
  moduleRef: ModuleRef,
): FerryboxOptions {
  const destinations = { ...options.destinations };
  for (const [target, provider] of providersOf(discovery)) {
    for (const { sink, destination, contract, method } of bindingsOf(target)) {
      const declared = destinations[destination];
      if (declared?.sink !== sink) {
        throw invalidConfig(
          `${target.constructor.name}.${String(method)} handles the destination ${quote(destination)}. Declare that in the relay module's destinations, with sink: "${sink}"`,
        );
      }
      const handle: Handler['handle'] = async (event, context) => {
        const instance = await instanceOf(provider, moduleRef);
        return (instance[method] as Handler['handle']).call(instance, event, context);
      };
      destinations[destination] = {
        ...declared,
        handlers: [...(declared.handlers ?? []), { contract, sink, handle }],
      } as DestinationOptions;
    }
  }
  return { ...options, destinations };
}

/** By the instance or prototype that has their decorators. An alias made by useExisting shares that, and is left out. */
export function providersOf(discovery: DiscoveryService): Map<object, Provider> {
  const found = new Map<object, Provider>();
  for (const provider of [...discovery.getProviders(), ...discovery.getControllers()]) {
    const target = (provider.instance ?? provider.metatype?.prototype) as unknown;
    if (typeof target === 'object' && target !== null && !found.has(target))
      found.set(target, provider);
  }
  return found;
}

/** A request-scoped or transient provider is made afresh for each event. */
export async function instanceOf(provider: Provider, moduleRef: ModuleRef): Promise<Methods> {
  if (provider.isDependencyTreeStatic() && !provider.isTransient)
    return provider.instance as Methods;
  return moduleRef.resolve<unknown, Methods>(provider.token, ContextIdFactory.create(), {
    strict: false,
  });
}
