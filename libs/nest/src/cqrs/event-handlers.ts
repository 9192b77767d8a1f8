import type { OnModuleInit } from '@nestjs/common';
import type { DiscoveryService, ModuleRef } from '@nestjs/core';
import { derivedId } from '#core';
import { invalidConfig } from '#core/config';
import type { Handler, HandlerContext } from '#core/events';
import { instanceOf, type Provider, providersOf } from '../discover-handlers.js';
import { Handles } from '../handles.js';
import { leftToRelay } from './aggregate-events.js';
import { type CqrsOptions, fromStored } from './options.js';
import { sagasOf } from './sagas.js';

/** Where `@EventsHandler()` lists a class's events. The package does not export this name. */
const HANDLED_EVENTS = '__eventsHandler__';
/** Where it gives each of those an id, which a subclass without a handler of its own inherits. */
const EVENT_ID = '__event__';

type Handle = (this: unknown, event: object, context?: HandlerContext) => unknown;

const guards = new WeakSet<Handle>();

/**
 * Gives the relay a method for each class of events that has `@EventsHandler` classes or may have sagas. It calls those
 * itself, because the event bus neither waits for them nor tells of their errors.
 */
export class EventHandlers implements OnModuleInit {
  constructor(
    private readonly options: CqrsOptions,
    private readonly discovery: DiscoveryService,
    private readonly moduleRef: ModuleRef,
  ) {}

  // The relay looks for handlers in a later hook.
  onModuleInit(): void {
    const { events, destination } = this.options;
    if (destination === undefined) return;
    const providers = [...providersOf(this.discovery)];
    const sagas = providers.flatMap(([target, provider]) =>
      provider.isDependencyTreeStatic() ? sagasOf(target) : [],
    );
    for (const known of events) {
      const handlers = providers.filter(([target]) => handles(target, known.class));
      if (handlers.length + sagas.length === 0) continue;
      for (const [target, provider] of handlers) keepFromBus(target, provider);
      const names = handlers.map(([target]) => target.constructor.name);
      const value: Handler['handle'] = (received, context) =>
        untilAllEnd([
          ...sagas.map(async (saga) =>
            untilAllEnd(saga.hear(fromStored(known, received), received)),
          ),
          ...handlers.map(async ([target, provider]) => {
            const instance = await instanceOf(provider, this.moduleRef);
            // Two handlers of one event may call the same service.
            const { name } = target.constructor;
            const hasNamesake = names.indexOf(name) !== names.lastIndexOf(name);
            const own = hasNamesake ? `${provider.host?.name}.${name}` : name;
            await (instance.handle as Handle).call(instance, fromStored(known, received), {
              ...context,
              idempotencyKey: derivedId(context.idempotencyKey, own),
            });
          }),
        ]);
      const method = `of(${known.class.name}, ${known.contract.type})`;
      Reflect.set(this, method, value);
      Handles(destination, known.contract)(this, method, { value });
    }
  }
}

/** By the same rule as the event bus. */
function handles({ constructor }: { constructor?: unknown }, eventClass: object): boolean {
  if (typeof constructor !== 'function') return false;
  const listed = (Reflect.getMetadata(HANDLED_EVENTS, constructor) as object[] | undefined) ?? [];
  const id: unknown = Reflect.getMetadata(EVENT_ID, eventClass);
  return listed.some(
    (one) => one === eventClass || (id && Reflect.getMetadata(EVENT_ID, one) === id),
  );
}

/** `commit()` still publishes every event, for other subscribers. A handler passes over those that the relay will bring. */
function keepFromBus(target: object, provider: Provider): void {
  const owner = (provider.isDependencyTreeStatic() ? target : target.constructor.prototype) as {
    handle?: Handle;
  };
  const { handle } = owner;
  if (!handle) {
    throw invalidConfig(
      `${target.constructor.name} is made for each request, so its handle must be a method, and not a property`,
    );
  }
  if (guards.has(handle)) return;
  owner.handle = function (...given): unknown {
    return leftToRelay.has(given[0]) ? undefined : handle.apply(this, given);
  };
  guards.add(owner.handle);
}

/** A key's next try must not overtake a handler that is still running. One's refusal must not cost another its retry. */
async function untilAllEnd(calls: readonly Promise<unknown>[]): Promise<void> {
  const errors = (await Promise.allSettled(calls)).flatMap((result): unknown[] =>
    result.status === 'rejected' ? [result.reason] : [],
  );
  const passing = errors.filter((error) => (Object(error) as Error).name !== 'Refusal');
  if (errors.length > 0) throw [...passing, ...errors][0];
}
