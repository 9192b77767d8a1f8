import { db } from '../builder.js';
import type { Session } from '../session.js';

// It takes a pass over what is owed.
const FOLLOW_CLOCK_MS = 120_000;

export interface Tally {
  readonly delivered: number;
  /** When the live event that had waited longest was recorded, in milliseconds since 1970. */
  readonly oldest: number;
}

/** Notes that a relay is there, and what it has delivered. Returns whether the source's clock has stepped back. */
export function reportRelay(
  on: Session,
  { id, name }: { id: string; name: string },
  destinations: readonly string[],
  tallies: readonly Tally[],
): Promise<boolean> {
  return on.value('report_relay', [
    id,
    name,
    destinations,
    tallies.map(({ delivered }) => delivered),
    tallies.map(({ oldest }) => (oldest < Infinity ? new Date(oldest).toISOString() : null)),
  ]);
}

export async function removeRelay(on: Session, id: string): Promise<void> {
  await on.rows(db.deleteFrom('relays').where('id', '=', id));
}

/** Moves back-offs and rate limits back as far as the clock has stepped, and returns that in seconds. */
export function followClock(on: Session): Promise<number> {
  return on.value('follow_clock', [], { timeoutMs: FOLLOW_CLOCK_MS });
}
