import type {} from 'reflect-metadata';
import type { Contract } from '#core/events';

/** The options of `@Receives()`. */
export interface ReceivesOptions {
  /** What the sender's `pattern` is. Over Kafka, that is the topic. Default: the contract's type. */
  readonly pattern?: string | RegExp | Readonly<Record<string, unknown>>;
  /** As for `@MessagePattern`, in an application that has several. Default: each of them. */
  readonly transport?: number | symbol;
}

/** One use of `@Receives`. */
export interface Binding {
  readonly prototype: object;
  readonly method: string | symbol;
  readonly contract: Contract;
  readonly pattern: NonNullable<ReceivesOptions['pattern']>;
}

/** Nest passes a handler's extras on to each server. */
export interface Extras {
  readonly ferrybox?: readonly Binding[];
}

const BINDINGS = 'ferrybox:receives';

export function bind(binding: Binding): void {
  const { prototype } = binding;
  Reflect.defineMetadata(BINDINGS, [...bindingsOf({ prototype }), binding], prototype);
}

/** Those of a class, inherited ones included. */
export function bindingsOf(type: { readonly prototype: unknown } | null): readonly Binding[] {
  return (Reflect.getMetadata(BINDINGS, Object(type?.prototype) as object) ?? []) as Binding[];
}

export function nameOf({ prototype, method }: Binding): string {
  return `${prototype.constructor.name}.${String(method)}`;
}
