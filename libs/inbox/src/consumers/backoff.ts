import { setTimeout as sleep } from 'node:timers/promises';
import { answerTo } from '../answer.js';

export interface Backoff {
  readonly initialMs: number;
  readonly maxMs: number;
}

/** While a server is away. It is short, so that work resumes soon after the server returns. */
const OUTAGE: Backoff = { initialMs: 100, maxMs: 5000 };
const MAX_OUTAGE_MS = 600_000;
const MAX_RETRY_LATER_MS = 30 * 86_400_000;

/** By name, because a handler may come with its own copy of the class. */
export function isOutage(error: unknown): boolean {
  return (Object(error) as Error).name === 'Outage';
}

/** The wait before everything is tried again, after so many failures in a row. */
export function outageMs(error: unknown, failures: number, chance = Math.random()): number {
  return Math.max(doubling(OUTAGE, failures, chance), Math.min(askedMs(error), MAX_OUTAGE_MS));
}

/** The wait before a parked message is tried again, or null if it waits for an operator. */
export function retryMs(
  error: unknown,
  attempts: number,
  backoff: Backoff,
  chance = Math.random(),
): number | null {
  if (!answerTo(error).retry) return null;
  const asked = Math.min(askedMs(error), MAX_RETRY_LATER_MS);
  return Math.max(doubling(backoff, attempts, chance), asked);
}

/** Ends early, and without an error, when the signal is aborted. */
export async function pause(ms: number, signal: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => undefined);
}

/** `chance`, from 0 to 1, takes off up to a quarter so that retries spread. */
function doubling({ initialMs, maxMs }: Backoff, failures: number, chance: number): number {
  return Math.min(maxMs, initialMs * 2 ** (failures - 1)) * (1 - chance / 4);
}

function askedMs(error: unknown): number {
  return Number((Object(error) as { retryAfterMs?: unknown }).retryAfterMs) || 0;
}
