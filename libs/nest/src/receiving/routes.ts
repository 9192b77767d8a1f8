import type { Type } from '@nestjs/common';
import type { ModuleRef, ModulesContainer } from '@nestjs/core';
import { invalidConfig } from '#core/config';
import type { Inbox, InboxHandler } from '#inbox';
import type { ConsumerOptions } from '#inbox/consumers';
import { instanceOf, type Provider } from '../discover-handlers.js';
import type { Pipeline } from './admit.js';
import { type Binding, bindingsOf, nameOf } from './binding.js';

export type Tuning = Pick<ConsumerOptions, 'concurrency' | 'backoff' | 'shutdownTimeoutMs'>;

/** What a module gives its `@Receives` methods. */
export interface Host {
  readonly inbox: Inbox;
  readonly moduleRef: ModuleRef;
  readonly tuning: Tuning | undefined;
}

/** A `@Receives` method, found in its controller. */
export interface Receiver {
  readonly binding: Binding;
  readonly host: Host;
  readonly handler: InboxHandler<unknown>;
}

/** The same on one server. */
export interface Route extends Receiver {
  readonly pipeline: Pipeline;
}

const INTERCEPTORS = '__interceptors__';

/** It has to run before Nest reads the controllers' decorators. */
export function findReceivers(
  modules: ModulesContainer,
  hostClass: Type<Host>,
): Map<Binding, Receiver> {
  const found = new Map<Binding, Receiver>();
  for (const { providers, controllers, injectables } of modules.values()) {
    for (const { metatype, token } of providers.values()) {
      const [stray] = controllers.has(token) ? [] : bindingsOf(metatype);
      if (stray) refuse(stray, 'Nest gives messages only to controllers. Move it to one');
    }
    for (const controller of controllers.values()) {
      for (const binding of bindingsOf(controller.metatype)) {
        if (found.has(binding))
          refuse(binding, 'two controllers have it. Give each its own method');
        const host = injectables.get(hostClass)?.instance as Host;
        found.set(binding, { binding, host, handler: handlerOf(binding, controller, host) });
        putLast(hostClass, binding);
      }
    }
  }
  return found;
}

/** Those that take a message: by its type and pattern, or else by whichever of the two is known. */
export function routesFor(
  routes: readonly Route[],
  onPattern: readonly Route[],
  type: string | undefined,
): Route[] {
  const ofType = ({ binding }: Route): boolean => binding.contract.type === type;
  // For a type with no method, any route will do: its inbox retries or ignores the event.
  const choices = [onPattern.filter(ofType), routes.filter(ofType), onPattern.slice(0, 1)];
  return choices.find(({ length }) => length > 0) ?? routes.slice(0, 1);
}

function handlerOf(
  { contract, method }: Binding,
  controller: Provider,
  { moduleRef }: Host,
): InboxHandler<unknown> {
  return {
    contract,
    async handle(event, trx): Promise<unknown> {
      const instance = await instanceOf(controller, moduleRef);
      return Reflect.apply(instance[method] as () => unknown, instance, [event, trx]);
    },
  };
}

/** Ours ends the pipeline, so the method's other interceptors must come first, in whatever order they were written. */
function putLast(ours: Type<Host>, { prototype, method }: Binding): void {
  const handler = Reflect.get(prototype, method) as object;
  const all = (Reflect.getMetadata(INTERCEPTORS, handler) ?? []) as unknown[];
  Reflect.defineMetadata(INTERCEPTORS, [...all.filter((one) => one !== ours), ours], handler);
}

function refuse(binding: Binding, problem: string): never {
  throw invalidConfig(`${nameOf(binding)} has @Receives(), but ${problem}`);
}
