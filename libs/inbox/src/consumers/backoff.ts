import { askedMs, type Backoff, backoffMs } from '#core';
import { answerTo } from '../answer.js';

/** While a server is away. It is short, so that work resumes soon after the server returns. */
const OUTAGE: Backoff = { initialMs: 100, maxMs: 5000 };

/** By name, because a handler may come with its own copy of the class. */
export function isOutage(error: unknown): boolean {
  return (Object(error) as Error).name === 'Outage';
}

/** The wait before everything is tried again, after so many failures in a row. */
export function outageMs(error: unknown, failures: number, chance = Math.random()): number {
  return Math.max(backoffMs(OUTAGE, failures, chance), askedMs(error, 'all'));
}

/** The wait before a parked message is tried again, or null if it waits for an operator. */
export function retryMs(
  error: unknown,
  attempts: number,
  backoff: Backoff,
  chance = Math.random(),
): number | null {
  if (!answerTo(error).retry) return null;
  return Math.max(backoffMs(backoff, attempts, chance), askedMs(error, 'one event'));
}
