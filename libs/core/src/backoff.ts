import { setTimeout as sleep } from 'node:timers/promises';

export interface Backoff {
  readonly initialMs: number;
  readonly maxMs: number;
}

/** The longest that an error can ask to wait. One event may ask for longer, as it holds up nothing but its key. */
const MOST_ASKED_MS = { all: 600_000, 'one event': 30 * 86_400_000 };

/** Doubles up to the cap. `chance`, from 0 to 1, takes off up to a quarter so that retries spread. */
export function backoffMs({ initialMs, maxMs }: Backoff, failures: number, chance: number): number {
  return Math.min(maxMs, initialMs * 2 ** (failures - 1)) * (1 - chance / 4);
}

/** The `retryAfterMs` of an error, within the limit for what it holds up, or 0. */
export function askedMs(error: unknown, holds: keyof typeof MOST_ASKED_MS): number {
  const asked = Number((Object(error) as { retryAfterMs?: unknown }).retryAfterMs) || 0;
  return Math.min(asked, MOST_ASKED_MS[holds]);
}

/** Ends early, and without an error, when the signal is aborted. */
export async function pause(ms: number, signal: AbortSignal): Promise<void> {
  await sleep(Math.max(0, ms), undefined, { signal }).catch(() => undefined);
}
