import type {} from 'reflect-metadata';
import type { Contract, EventOf } from '#core/events';
import type { MissedNotice } from '#live';

export interface Ear {
  /** None for a method that is told of what was missed. */
  readonly contract?: Contract;
  readonly method: string | symbol;
}

const EARS = 'ferrybox:ears';

type Binder<Argument> = <Method extends (argument: Argument) => unknown>(
  target: object,
  method: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/** Calls a provider's method with each event of the contract as it commits, in every process. It is never retried. */
export function Listens<C extends Contract>(contract: C): Binder<EventOf<C>> {
  return (target, method) => add(target, { contract, method });
}

/** Calls a method when its provider's `@Listens` methods may have missed events. */
export function OnMissed(): Binder<MissedNotice> {
  return (target, method) => add(target, { method });
}

function add(target: object, ear: Ear): void {
  const others = earsOf(target).filter(
    ({ method, contract }) => method !== ear.method || contract !== ear.contract,
  );
  Reflect.defineMetadata(EARS, [...others, ear], target);
}

export function earsOf(target: object): readonly Ear[] {
  return (Reflect.getMetadata(EARS, target) as Ear[] | undefined) ?? [];
}
