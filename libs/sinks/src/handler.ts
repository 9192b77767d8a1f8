import { derivedId } from '#core';
import { byType, type Handler } from '#core/events';
import type { Sink } from '#core/sink';

/** Calls the application's own code, an event at a time. */
export function handlerSink(handlers: readonly Handler[]): Sink {
  const handle = byType(handlers);
  return {
    batchSize: 1,
    concurrency: 8,
    async write(events, { destination, firstName, outbox, signal }) {
      for (const event of events) {
        const idempotencyKey = derivedId(event.id, firstName);
        await handle(event, {
          destination,
          outbox,
          idempotencyKey,
          attempt: event.attempt,
          signal,
        });
      }
    },
  };
}
