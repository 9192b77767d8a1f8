import type { CallOptions } from '#clients/postgres';
import { db } from '../builder.js';
import type { Session } from '../session.js';

// It takes a pass over what is owed.
const FOLLOW_CLOCK_MS = 120_000;

export interface Tally {
  readonly delivered: number;
  /** When the live event that had waited longest was recorded, in milliseconds since 1970. */
  readonly oldest: number;
}

/** How a lease stands that a beat has renewed. */
export interface Standing {
  readonly share: number;
  readonly owned: readonly number[];
  /** Lanes are free for it, or another lease on its destination is out of date. */
  readonly mayClaim: boolean;
}

interface Holdings {
  readonly leases: readonly { id: string }[];
  readonly runs: readonly { id: string }[];
  /** What was delivered since the last report, by destination. */
  readonly tallies: ReadonlyMap<string, Tally>;
}

/** What `heartbeat()` says. A part that failed, or had nothing to do, gives null. */
interface Beat {
  standings: Partial<Record<string, Standing>> | null;
  lost: string[] | null;
  stepped_back: boolean | null;
  report_error: string | null;
}

const renewing = (leaseMs: number): CallOptions => ({ timeoutMs: Math.max(2000, leaseMs / 2) });

/** Notes that a relay is there and what it has delivered, and renews its leases and scheduled runs. */
export function beat(
  on: Session,
  { id, name, destinations }: { id: string; name: string; destinations: readonly string[] },
  { leases, runs, tallies }: Holdings,
  leaseMs: number,
): Promise<Beat> {
  const counts = destinations.map((destination) => tallies.get(destination));
  const values = [
    id,
    name,
    destinations,
    counts.map((tally) => tally?.delivered ?? 0),
    counts.map((tally) =>
      tally && tally.oldest < Infinity ? new Date(tally.oldest).toISOString() : null,
    ),
    leases.map((lease) => lease.id),
    runs.map((run) => run.id),
    leaseMs,
  ];
  return on.row('heartbeat', values, renewing(leaseMs));
}

interface Renewal {
  renewed: boolean;
  share: number;
  owned: number[];
  after_crash: boolean;
}

/** Takes or renews a lease, hands back the lanes `giveUp`, and claims free ones up to its share. */
export function renewLease(
  on: Session,
  id: string,
  destination: string,
  leaseMs: number,
  giveUp: readonly number[],
): Promise<Renewal> {
  return on.row('renew_lease', [id, destination, leaseMs, giveUp], renewing(leaseMs));
}

export async function endLease(on: Session, id: string): Promise<void> {
  await on.call('end_lease', [id]);
}

export async function removeRelay(on: Session, id: string): Promise<void> {
  await on.rows(db.deleteFrom('relays').where('id', '=', id));
}

/** Moves back-offs and rate limits back as far as the clock has stepped, and returns that in seconds. */
export function followClock(on: Session): Promise<number> {
  return on.value('follow_clock', [], { timeoutMs: FOLLOW_CLOCK_MS });
}
