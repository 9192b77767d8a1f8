import { randomUUID } from 'node:crypto';
import { inspect } from 'node:util';
import { invalidRequest, quote } from '#core';
import type { Handler, NewEvent } from '#core/events';
import { checkEvent } from '#core/writer';
import { callHandler, toStored } from './call-handler.js';

/**
 * Gives a handler one event twice, as after a crash, and throws if the second call changes what
 * `state` returns. It also throws if the first does not, as the check would then prove nothing.
 */
export async function assertIdempotent(
  handler: Handler,
  event: NewEvent,
  state: () => unknown,
): Promise<void> {
  const { type } = handler.contract;
  if (checkEvent(event).type !== type) {
    throw invalidRequest(
      `The handler takes ${quote(type)}, and the event is ${quote(event.type)}. Make it with the handler's contract.`,
    );
  }
  const stored = toStored(event, { id: event.id ?? randomUUID(), seq: 1, keyVersion: 1 });
  const who = `The handler of ${quote(type)}`;

  const before = snapshot(await state());
  await callHandler(handler, stored);
  const once = snapshot(await state());
  if (once === before) {
    throw new Error(
      `${who} left the state as it was: ${once}\nHave state() return the data that the handler changes.`,
    );
  }
  await callHandler(handler, stored).catch((cause: unknown) => {
    throw new Error(`${who} is not idempotent: it threw on the repeat. ${String(cause)}`, {
      cause,
    });
  });
  const twice = snapshot(await state());
  if (twice !== once) {
    throw new Error(
      `${who} is not idempotent.\nAfter one call: ${once}\nAfter the repeat: ${twice}`,
    );
  }
}

/** As text, which a later call cannot change. Unlike a clone, it takes any value. */
function snapshot(state: unknown): string {
  return inspect(state, {
    depth: Infinity,
    maxArrayLength: Infinity,
    maxStringLength: Infinity,
    sorted: true,
    getters: true,
  });
}
