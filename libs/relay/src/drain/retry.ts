import type { Destination } from '#core/config';
import { Interlude } from '#core/sink';
import type { Setback } from './delivery.js';

export type RetryPolicy = Pick<Destination, 'backoff' | 'maxAttempts'>;

/** The longest that a destination can ask to be left alone. */
const MAX_RETRY_AFTER_MS = 600_000;
/** One event can ask for longer, as it holds up nothing but its key. */
const MAX_RETRY_LATER_MS = 30 * 86_400_000;

// The column is a 32-bit integer, and a confirmation adds one more.
const MAX_COUNTED_ATTEMPTS = 2_000_000_000;

/** By name, because a sink may come with its own copy of these classes. */
export function isKind(
  error: unknown,
  kind:
    'Refusal' | 'Outage' | 'Misfit' | 'RetryLater' | 'UnknownEvent' | 'StoreChanged' | 'Unmarkable',
): boolean {
  return (Object(error) as Error).name === kind;
}

/** Whether it is a `PresumedRefusal`, or `Gone`. */
export function isMarked(error: unknown, mark: 'presumed' | 'gone'): boolean {
  return (Object(error) as Record<string, unknown>)[mark] === true;
}

/** Doubles up to the cap. `chance`, from 0 to 1, takes off up to a quarter so that retries spread. */
function backoffMs({ backoff }: RetryPolicy, attempts: number, chance: number): number {
  return Math.min(backoff.maxMs, backoff.initialMs * 2 ** (attempts - 1)) * (1 - chance / 4);
}

/** What an error means for a delivery that had `earlier` attempts before this one. */
export function decide(
  error: unknown,
  earlier: number,
  policy: RetryPolicy,
  chance: number,
): Omit<Setback, 'error'> {
  if (isKind(error, 'UnknownEvent')) {
    return { attempts: earlier, retryMs: backoffMs(policy, Infinity, chance), outage: false };
  }
  if (error instanceof Interlude)
    return { attempts: earlier, retryMs: backoffMs(policy, 1, chance), outage: true };
  const attempts = Math.min(earlier + 1, MAX_COUNTED_ATTEMPTS);
  if (isKind(error, 'Refusal') || attempts >= (policy.maxAttempts ?? Infinity)) {
    return { attempts, retryMs: null, outage: false };
  }
  const outage = isKind(error, 'Outage');
  const askedMs = Number((Object(error) as { retryAfterMs?: unknown }).retryAfterMs) || 0;
  const retryMs = Math.max(
    backoffMs(policy, attempts, chance),
    Math.min(askedMs, isKind(error, 'RetryLater') ? MAX_RETRY_LATER_MS : MAX_RETRY_AFTER_MS),
  );
  return { attempts, retryMs, outage };
}
