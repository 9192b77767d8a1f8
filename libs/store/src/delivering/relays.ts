import { sql } from 'kysely';
import { type CallOptions, only } from '#clients/postgres';
import { db } from '../builder.js';
import type { Session } from '../session.js';
import { Line, ticker } from './gathering.js';

// It takes a pass over what is owed.
const FOLLOW_CLOCK_MS = 120_000;
// A beat has up to three subtransactions, and more than 64 in a transaction slow every snapshot.
const MOST_BEATS = 20;
const TICKS_PER_LEASE = 100;

export interface Tally {
  readonly delivered: number;
  /** When the live event that had waited longest was recorded, in milliseconds since 1970. */
  readonly oldest: number;
}

interface Holdings {
  readonly lease: { id: string } | undefined;
  readonly runs: readonly { id: string }[];
  /** What was delivered since the last report, by destination. */
  readonly tallies: ReadonlyMap<string, Tally>;
}

/** What `heartbeat()` says. A part that failed, or had nothing to do, gives null. */
export interface Beat {
  renewed: boolean | null;
  roster: string | null;
  lost: string[] | null;
  rings: boolean;
  stepped_back: boolean | null;
  report_error: string | null;
}

const renewing = (leaseMs: number): CallOptions => ({ timeoutMs: Math.max(2000, leaseMs / 2) });

/** Joins the beats of outboxes that share a connection. One by one, hundreds would take longer than a lease on a busy server. */
export class SharedBeats {
  readonly #line: Line;
  readonly #nextTick: () => Promise<void>;

  constructor(on: Session, leaseMs: number) {
    this.#line = new Line(on, 'heartbeat', 2, { ...renewing(leaseMs), mostCalls: MOST_BEATS });
    this.#nextTick = ticker(leaseMs / TICKS_PER_LEASE);
  }

  async beat({ schema, quoted }: Session, values: unknown[]): Promise<Beat> {
    await this.#nextTick();
    const row = only(await this.#line.call(schema, values, quoted));
    const [renewed, roster, lost, rings, stepped_back, report_error] = row;
    return { renewed, roster, lost, rings, stepped_back, report_error } as Beat;
  }
}

/** Notes that a relay is there and what it has delivered, and renews its lease and scheduled runs. */
export function beat(
  on: Session,
  { id, name, destinations }: { id: string; name: string; destinations: readonly string[] },
  { lease, runs, tallies }: Holdings,
  leaseMs: number,
  shared?: SharedBeats,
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
    lease?.id,
    runs.map((run) => run.id),
    leaseMs,
    shared !== undefined,
  ];
  return shared ? shared.beat(on, values) : on.row('heartbeat', values, renewing(leaseMs));
}

/** What a lease has of one destination. */
export interface Standing {
  readonly destination: string;
  /** How many lanes it should have, given the other relays. */
  readonly share: number;
  readonly lanes: readonly number[];
  /** It has just taken lanes from a relay that died. */
  readonly afterCrash: boolean;
}

interface Renewal {
  renewed: boolean;
  roster: string | null;
  shares: Standing[];
}

/** Takes or renews a lease, hands back the lanes `giveUp`, and claims free ones up to its shares. */
export function renewLease(
  on: Session,
  id: string,
  destinations: readonly string[],
  leaseMs: number,
  giveUp: readonly (readonly [destination: string, lane: number])[],
): Promise<Renewal> {
  const lanes = [giveUp.map(([destination]) => destination), giveUp.map(([, lane]) => lane)];
  return on.row('renew_lease', [id, destinations, leaseMs, ...lanes], renewing(leaseMs));
}

export type Bell = 'mine' | 'theirs' | 'busy' | 'never';

/**
 * `pid` is what the connection was told that it has, and `shared` says that other outboxes use it too.
 * The SQL is in `db/functions/doorbell.sql`.
 */
export function takeBell(
  on: Session,
  pid: number,
  leaseMs: number,
  shared: boolean,
): Promise<Bell> {
  return on.value('take_bell', [pid, shared], renewing(leaseMs));
}

export async function leaveBell(on: Session, leaseMs: number, shared: boolean): Promise<void> {
  await on.call('leave_bell', [shared], renewing(leaseMs));
}

/** What tells an outbox's bell from the others of its database. */
export interface BellName {
  readonly lock: string;
  readonly channel: string;
}

export function nameBell(on: Session, leaseMs: number): Promise<BellName> {
  return on.one(
    sql<BellName>`select @schema@.bell() as lock, @schema@.bell_channel() as channel`,
    renewing(leaseMs),
  );
}

/** Leaves nothing of an outbox on a connection that goes on. Its schema may have been dropped. */
export async function forgetBell(on: Session, { lock, channel }: BellName): Promise<void> {
  await Promise.all([
    on.rows(sql`select pg_advisory_unlock(${lock}::bigint) from pg_locks
      where pid = pg_backend_pid() and locktype = 'advisory' and (classid::bigint << 32 | objid::bigint) = ${lock}::bigint`),
    on.rows(sql`unlisten ${sql.id(channel)}`),
  ]);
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
