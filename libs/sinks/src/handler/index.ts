import type { Handler } from '#core/events/handler.js';
import { readEvent } from '#core/events/read-event.js';
import { quote } from '#core/path.js';
import { type Sink, UnknownEvent } from '#core/sink.js';

/** Calls the handler of each event's type, with the event upgraded and validated. */
export function handlerSink(handlers: readonly Handler[]): Sink {
  const byType = new Map(handlers.map((handler) => [handler.contract.type, handler]));
  return {
    batchSize: 1,
    concurrency: 8,
    async write(events, { destination, signal }) {
      for (const event of events) {
        const handler = byType.get(event.type);
        if (!handler) {
          throw new UnknownEvent(
            `This process has no handler for ${quote(event.type)}. Deploy one, or skip the delivery.`,
          );
        }
        await handler.handle(readEvent(handler.contract, event), { destination, signal });
      }
    },
  };
}
