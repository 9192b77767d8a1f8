import type {} from 'reflect-metadata';
import type { Contract, EventOf, Handler, HandlerContext, ProjectionContext } from '#core/events';

export interface Binding {
  readonly sink: Handler['sink'];
  readonly destination: string;
  readonly contract: Contract;
  readonly method: string | symbol;
}

// On the class, not the method: another decorator may replace the method with a wrapper.
const BINDINGS = 'ferrybox:bindings';

type Binder<C extends Contract, Context> = <
  Method extends (event: EventOf<C>, context: Context) => unknown,
>(
  target: object,
  method: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/**
 * Makes a provider's method the handler of one contract, for a destination that the relay module
 * declares with `sink: 'handler'`. A method that takes another event's type does not compile.
 */
export function Handles<C extends Contract>(
  destination: string,
  contract: C,
): Binder<C, HandlerContext> {
  return (target, method) => bind(target, { sink: 'handler', destination, contract, method });
}

/**
 * Makes a provider's method the handler of one contract, for a destination with `sink: 'projection'`.
 * Each event takes effect exactly once.
 */
export function Projects<C extends Contract>(
  destination: string,
  contract: C,
): Binder<C, ProjectionContext & { readonly trx: never }> {
  return (target, method) => bind(target, { sink: 'projection', destination, contract, method });
}

function bind(target: object, binding: Binding): void {
  const { destination, contract, method } = binding;
  const others = bindingsOf(target).filter(
    (one) =>
      !(one.method === method && one.destination === destination && one.contract === contract),
  );
  Reflect.defineMetadata(BINDINGS, [...others, binding], target);
}

/** The bindings of an instance or a prototype, inherited ones included. */
export function bindingsOf(target: object): readonly Binding[] {
  return (Reflect.getMetadata(BINDINGS, target) as Binding[] | undefined) ?? [];
}
