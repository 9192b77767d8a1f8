import type { Contract } from '#core/events/define-event.js';
import type { Handler } from '#core/events/handler.js';
import { readEvent } from '#core/events/read-event.js';
import { inTraceOf } from '#core/events/tracing.js';
import { quote } from '#core/path.js';
import { type StoredEvent, UnknownEvent } from '#core/sink.js';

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
