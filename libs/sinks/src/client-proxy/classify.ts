import { describeError } from '#core';
import { Outage, Refusal } from '#core/sink';

/**
 * A receiver's error comes as plain data, and says what it is by its `name`. Any other error may be
 * about one event, a lost connection included: if the server is gone, the next call says so.
 */
export function classify(cause: unknown): Error {
  const { name, retryAfterMs: asked } = Object(cause) as { name?: unknown; retryAfterMs?: unknown };
  const retryAfterMs = typeof asked === 'number' ? asked : undefined;
  const reason = describeError(cause);
  if (name === 'Refusal') return new Refusal(`The receiver refused the event: ${reason}`);
  if (name === 'Outage') {
    return new Outage(`The receiver takes no events for now: ${reason}`, { retryAfterMs });
  }
  return Object.assign(new Error(`The event was not confirmed: ${reason}`), { retryAfterMs });
}
