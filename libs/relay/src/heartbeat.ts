import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { Alarm, describeError, type Logger, Trouble, within } from '#core';
import type { Session } from '#store';
import { beat, followClock, removeRelay, type SharedBeats, type Tally } from '#store/delivering';
import type { Doorbell } from './doorbell.js';

const BEATS_PER_LEASE = 4;
const BUSY_MS = 1000;
const IDLE_BEATS_PER_LEASE = 3;
const IDLE_MS = 4000;
const LEAVE_MS = 1000;

export interface HeldLease {
  readonly id: string;
  beaten(renewed: boolean, roster: string | null, askedAt: number): void;
}

export interface HeldRun {
  readonly id: string;
  /** Another relay has taken over. */
  lost(): void;
}

/**
 * Keeps alive all that this relay holds, with one timer and one statement: its lease, its scheduled
 * runs, and its row in `relays`. It also carries what was delivered, for the `status` view.
 */
export class Heartbeat {
  readonly id: string = randomUUID();
  /** What is in these is renewed until its owner takes it out. */
  lease: HeldLease | undefined;
  readonly runs: Set<HeldRun> = new Set();

  readonly #alarm = new Alarm();
  readonly #trouble: Trouble;
  #tallies = new Map<string, Tally>();
  #beating: Promise<void> | undefined;
  #followingClock = false;
  #leaving = false;
  /** Its last beat failed, so the next would hold up the outboxes that share its connection. */
  #apart = false;

  constructor(
    /** A connection of its own, so that a beat queues behind nothing. */
    private readonly own: Session,
    /** For what can take long, such as following the clock. */
    private readonly aside: Session,
    private readonly doorbell: Doorbell,
    private readonly leaseMs: number,
    private readonly logger: Logger,
    /** Set if other outboxes use `own` too. */
    private readonly shared?: SharedBeats,
  ) {
    this.#trouble = new Trouble(
      logger,
      'warn',
      "cannot record this relay's heartbeat, so status may show its destinations as unserved",
    );
  }

  start(destinations: readonly string[]): void {
    this.#beating = this.#keepBeating(destinations).catch(() => undefined);
  }

  count(destination: string, { delivered, oldest }: Tally): void {
    const earlier = this.#tallies.get(destination);
    this.#tallies.set(destination, {
      delivered: (earlier?.delivered ?? 0) + delivered,
      oldest: Math.min(earlier?.oldest ?? Infinity, oldest),
    });
  }

  /** Reports the rest, and removes the relay's row. If that fails, the row runs out by itself. */
  async leave(): Promise<void> {
    this.#leaving = true;
    this.#alarm.ring();
    await within(LEAVE_MS, Promise.resolve(this.#beating)).catch(() => undefined);
  }

  #isIdle(): boolean {
    return !this.#leaving && this.runs.size + this.#tallies.size === 0;
  }

  async #keepBeating(destinations: readonly string[]): Promise<void> {
    const busyMs = Math.min(BUSY_MS, this.leaseMs / BEATS_PER_LEASE);
    const idleMs = Math.min(IDLE_MS, this.leaseMs / IDLE_BEATS_PER_LEASE);
    while (!this.#leaving) {
      const beganAt = performance.now();
      const reported = await this.#beat(destinations);
      await this.#alarm.sleep(beganAt + busyMs - performance.now());
      if (reported && this.#isIdle()) await this.#alarm.sleep(beganAt + idleMs - performance.now());
    }
    await this.doorbell.leave();
    if (this.#tallies.size > 0) await this.#beat(destinations);
    await removeRelay(this.shared ? this.aside : this.own, this.id);
  }

  /** False if the report has to be made again. */
  async #beat(destinations: readonly string[]): Promise<boolean> {
    if (!this.shared) return this.#beatOn(this.own, destinations);
    if (!this.#apart && (await this.#beatOn(this.own, destinations, this.shared))) return true;
    this.#apart = !(await this.#beatOn(this.aside, destinations));
    return !this.#apart;
  }

  /** A beat on a `shared` connection is only a first try, whose failure is not worth a line in the log. */
  async #beatOn(
    on: Session,
    destinations: readonly string[],
    shared?: SharedBeats,
  ): Promise<boolean> {
    const [lease, runs, tallies] = [this.lease, [...this.runs], this.#tallies];
    this.#tallies = new Map();
    const relay = { id: this.id, name: `${hostname()}:${process.pid}`, destinations };
    const askedAt = performance.now();
    try {
      const answer = await beat(on, relay, { lease, runs, tallies }, this.leaseMs, shared);
      if (lease === this.lease) lease?.beaten(answer.renewed === true, answer.roster, askedAt);
      this.doorbell.beaten(answer.rings);
      for (const run of runs) if (this.runs.has(run) && answer.lost?.includes(run.id)) run.lost();
      if (answer.stepped_back) void this.#followClock();
      if (answer.report_error === null) return true;
      if (!shared) this.#trouble.report({ error: answer.report_error });
    } catch (error) {
      if (!shared) this.#trouble.report({ error: describeError(error) });
    }
    for (const [destination, tally] of tallies) this.count(destination, tally);
    return false;
  }

  async #followClock(): Promise<void> {
    if (this.#followingClock) return;
    this.#followingClock = true;
    try {
      const seconds = await followClock(this.aside);
      if (seconds > 0) this.logger.warn({ seconds }, "the source's clock stepped back");
    } catch (error) {
      this.#trouble.report({ error: describeError(error) });
    }
    this.#followingClock = false;
  }
}
