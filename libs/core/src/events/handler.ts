import type { Contract } from './define-event.js';
import type { EventOf } from './read-event.js';

export interface HandlerContext {
  readonly destination: string;
  /** Aborted when the call passes its timeout, or the relay its shutdown deadline. */
  readonly signal: AbortSignal;
}

export interface Handler<C extends Contract = Contract> {
  readonly contract: C;
  handle(event: EventOf<C>, context: HandlerContext): unknown;
}

/** Binds a function to a contract. Returning confirms the event; throwing has it tried again. */
export function defineHandler<C extends Contract>(
  contract: C,
  handle: (event: EventOf<C>, context: HandlerContext) => unknown,
): Handler<C> {
  return { contract, handle };
}
