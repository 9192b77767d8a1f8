import type {} from 'reflect-metadata';
import type { Contract } from '#core/events/define-event.js';
import type { HandlerContext } from '#core/events/handler.js';
import type { EventOf } from '#core/events/read-event.js';

export interface Binding {
  readonly destination: string;
  readonly contract: Contract;
  readonly method: string | symbol;
}

// On the class, not the method: another decorator may replace the method with a wrapper.
const BINDINGS = 'ferrybox:bindings';

/**
 * Makes a provider's method the handler of one contract, for a destination that the relay module
 * declares with `sink: 'handler'`. A method that takes another event's type does not compile.
 */
export function Handles<C extends Contract>(destination: string, contract: C) {
  return <Method extends (event: EventOf<C>, context: HandlerContext) => unknown>(
    target: object,
    method: string | symbol,
    // eslint-disable-next-line @typescript-eslint/no-unused-vars -- it carries the method's type
    _descriptor: TypedPropertyDescriptor<Method>,
  ): void => {
    const others = bindingsOf(target).filter(
      (one) =>
        !(one.method === method && one.destination === destination && one.contract === contract),
    );
    Reflect.defineMetadata(BINDINGS, [...others, { destination, contract, method }], target);
  };
}

/** The bindings of an instance or a prototype, inherited ones included. */
export function bindingsOf(target: object): readonly Binding[] {
  return (Reflect.getMetadata(BINDINGS, target) as Binding[] | undefined) ?? [];
}
