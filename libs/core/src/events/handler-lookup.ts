import type { Contract } from './define-event.js';
import type { Handler } from './handler.js';
import { readEvent } from './read-event.js';
import { inTraceOf } from './tracing.js';
import { quote } from '../path.js';
import { type StoredEvent, UnknownEvent } from '../sink/sink.js';

/** Calls the handler of an event's type, with the event upgraded and validated. */
export function byType<Context>(
  handlers: readonly Handler<Contract, Context>[],
): (event: StoredEvent, context: Context) => Promise<void> {
  const known = new Map(handlers.map((handler) => [handler.contract.type, handler]));
  return async (event, context) => {
    const handler = known.get(event.type);
    if (!handler) {
      throw new UnknownEvent(
        `This process has no handler for ${quote(event.type)}. Deploy one, or skip the delivery.`,
      );
    }
    await inTraceOf(event, () => handler.handle(readEvent(handler.contract, event), context));
  };
}
