import { askedMs, backoffMs } from '#core';
import type { Destination } from '#core/config';
import { Interlude } from '#core/sink';
import type { Setback } from './delivery.js';

export type RetryPolicy = Pick<Destination, 'backoff' | 'maxAttempts'>;

// The column is a 32-bit integer, and a confirmation adds one more.
const MAX_COUNTED_ATTEMPTS = 2_000_000_000;

/** By name, because a sink may come with its own copy of these classes. */
export function isKind(
  error: unknown,
  kind:
    | 'Refusal'
    | 'Outage'
    | 'Misfit'
    | 'RetryLater'
    | 'UnknownEvent'
    | 'StoreChanged'
    | 'Unmarkable'
    | 'Unanswered',
): boolean {
  return (Object(error) as Error).name === kind;
}

/** Whether it is a `PresumedRefusal`, or `Gone`. */
export function isMarked(error: unknown, mark: 'presumed' | 'gone'): boolean {
  return (Object(error) as Record<string, unknown>)[mark] === true;
}

/** What an error means for a delivery that had `earlier` attempts before this one. */
export function decide(
  error: unknown,
  earlier: number,
  policy: RetryPolicy,
  chance: number,
): Omit<Setback, 'error'> {
  if (isKind(error, 'UnknownEvent')) {
    return {
      attempts: earlier,
      retryMs: backoffMs(policy.backoff, Infinity, chance),
      outage: false,
    };
  }
  if (error instanceof Interlude)
    return { attempts: earlier, retryMs: backoffMs(policy.backoff, 1, chance), outage: true };
  const attempts = Math.min(earlier + 1, MAX_COUNTED_ATTEMPTS);
  if (isKind(error, 'Refusal') || attempts >= (policy.maxAttempts ?? Infinity)) {
    return { attempts, retryMs: null, outage: false };
  }
  const outage = isKind(error, 'Outage');
  const asked = askedMs(error, isKind(error, 'RetryLater') ? 'one event' : 'all');
  return {
    attempts,
    retryMs: Math.max(backoffMs(policy.backoff, attempts, chance), asked),
    outage,
  };
}
