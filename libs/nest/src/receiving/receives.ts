import { UseInterceptors } from '@nestjs/common';
import type {} from 'reflect-metadata';
import type { Contract } from '#core/events';
import type { InboxEvent } from '#inbox';
import { bind, type Binding, type Extras, type ReceivesOptions } from './binding.js';
import { InboxInterceptor } from './inbox.interceptor.js';

// What @MessagePattern records. Its package is not imported, as most applications do without it.
const PATTERNS = 'microservices:pattern';
const EXTRAS = 'microservices:pattern_extras';
const TRANSPORT = 'microservices:transport';
const HANDLER_TYPE = 'microservices:handler_type';
const MESSAGE_HANDLER = 1;

type Receiver<C extends Contract> = <Method extends (event: InboxEvent<C>, trx: never) => unknown>(
  target: object,
  method: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/**
 * Makes a microservice controller's method the inbox's handler of one contract, in place of
 * `@MessagePattern` or `@EventPattern`. It is given the event and the inbox's transaction.
 */
export function Receives<C extends Contract>(
  contract: C,
  { pattern = contract.type, transport }: ReceivesOptions = {},
): Receiver<C> {
  return (prototype, method, descriptor) => {
    const handler = descriptor.value as object;
    const extras = Reflect.getMetadata(EXTRAS, handler) as Extras | undefined;
    const binding: Binding = { prototype, method, contract, pattern };
    const bindings = [...(extras?.ferrybox ?? []), binding];

    bind(binding);
    Reflect.defineMetadata(EXTRAS, { ...extras, ferrybox: bindings }, handler);
    Reflect.defineMetadata(PATTERNS, [...new Set(bindings.map((one) => one.pattern))], handler);
    Reflect.defineMetadata(HANDLER_TYPE, MESSAGE_HANDLER, handler);
    if (transport !== undefined) Reflect.defineMetadata(TRANSPORT, transport, handler);
    if (bindings.length === 1) UseInterceptors(InboxInterceptor)(prototype, method, descriptor);
  };
}
