import { codeOf, describeError } from '#core';

/** What to tell the sender of a message that was not handled. */
export interface Answer {
  /** False if the message will never be taken as it is. */
  readonly retry: boolean;
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  /** Safe to send: it does not repeat an unexpected error. */
  readonly message: string;
}

const STATUSES = new Map([
  ['invalid_message', 400],
  ['invalid_signature', 401],
  ['message_too_large', 413],
  ['Refusal', 422],
  ['invalid_config', 500],
  ['schema_mismatch', 500],
  ['RetryLater', 500],
  ['UnknownEvent', 501],
  ['Outage', 503],
]);
const REFUSALS = [400, 413, 422];

/** Turns an error from an inbox into the HTTP response that a Ferrybox sender expects for it. */
export function answerTo(error: unknown): Answer {
  // By name, because a handler may come with its own copy of these classes.
  const { name, retryAfterMs } = Object(error) as { name?: string; retryAfterMs?: number };
  const known = STATUSES.get(name === 'FerryboxError' ? codeOf(error) : String(name));
  const status = known ?? 500;
  const seconds = Math.max(1, Math.ceil((retryAfterMs ?? 0) / 1000));
  return {
    retry: !REFUSALS.includes(status),
    status,
    // Only with this header does a 503 pause the whole destination.
    headers: status === 503 || name === 'RetryLater' ? { 'retry-after': String(seconds) } : {},
    message: known
      ? describeError(error)
      : "The event was not handled. The cause is in the receiver's log.",
  };
}
