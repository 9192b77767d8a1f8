import { randomUUID } from 'node:crypto';
import { describeError } from '#core';
import { endLease, renewLease, type Standing } from '#store/delivering';
import type { HeldLease } from './heartbeat.js';
import { inTurn } from './in-turn.js';
import type { Source } from './source.js';

const WATCH_AFTER_CRASH_MS = 10_000;

/** What the relay's lease covers of one destination. */
export class Share {
  lanes: readonly number[] = [];
  /** How many lanes it should have, given the other relays. */
  fair = 0;
  #watchUntil = 0;

  constructor(
    readonly lease: Lease,
    readonly onChange: () => void,
  ) {}

  /** It has just taken lanes from a relay that died, perhaps of one of their events. */
  get followsCrash(): boolean {
    return performance.now() < this.#watchUntil;
  }

  /** After `lapsed`, the drain has to look again even if the lanes are the same. */
  update(standing: Omit<Standing, 'destination'> | undefined, lapsed: boolean): void {
    const { share = 0, lanes = [], afterCrash = false } = standing ?? {};
    const changed = lapsed || share !== this.fair || String(lanes) !== String(this.lanes);
    if (afterCrash) this.#watchUntil = performance.now() + WATCH_AFTER_CRASH_MS;
    this.fair = share;
    this.lanes = lanes;
    if (changed) this.onChange();
  }
}

/** This process's right to its lanes, of all destinations. The heartbeat renews it from `take()` until `end()`. */
export class Lease implements HeldLease {
  readonly id: string = randomUUID();
  /** Raised whenever the lease is taken anew. What was read in an earlier term may be stale. */
  term = 0;
  /** Why the last renewal failed, if it did. */
  error: string | undefined;

  readonly #shares = new Map<string, Share>();
  #validUntil = 0;
  /** As it was when the lanes were last shared out. */
  #roster: string | null = null;
  #giveUp: [destination: string, lane: number][] = [];
  /** The line in which its statements take turns. */
  readonly #changes = {};
  /** A renewal that has not begun. Joining it keeps renewals from piling up behind a slow one. */
  #waiting: Promise<void> | undefined;
  #renewing: Promise<void> | undefined;

  constructor(private readonly source: Source) {}

  /** By this process's own clock, so that it knows at once after being frozen. */
  get valid(): boolean {
    return performance.now() < this.#validUntil;
  }

  shareOf(destination: string, onChange: () => void): Share {
    const share = new Share(this, onChange);
    this.#shares.set(destination, share);
    return share;
  }

  take(): void {
    this.source.heartbeat.lease = this;
    this.compare(null);
  }

  /** Asks for its shares if they may have changed. */
  compare(roster: string | null): void {
    // Otherwise, while the source is slow, each renewal would be the reason for the next.
    if (roster !== null && this.#renewing) void this.#renewing.then(() => this.compare(roster));
    else if (this.source.heartbeat.lease === this && (roster === null || roster !== this.#roster))
      this.#keep().catch(() => undefined);
  }

  giveUp(destination: string, lanes: readonly number[]): Promise<void> {
    for (const lane of lanes) this.#giveUp.push([destination, lane]);
    return this.#keep();
  }

  /** Only a renewal changes the lanes, so a beat whose answer comes late can undo nothing. */
  beaten(renewed: boolean, roster: string | null, askedAt: number): void {
    if (renewed) {
      const lapsed = !this.valid;
      this.#validUntil = Math.max(this.#validUntil, askedAt + this.source.config.leaseMs);
      if (lapsed) for (const share of this.#shares.values()) share.onChange();
    }
    this.compare(renewed ? roster : null);
  }

  async end(): Promise<void> {
    this.source.heartbeat.lease = undefined;
    await inTurn(this.#changes, () => {
      this.#validUntil = 0;
      return endLease(this.source.control, this.id);
    });
  }

  #keep(): Promise<void> {
    return (this.#waiting ??= inTurn(this.#changes, () => {
      const renewal = this.#renew();
      const over = (): void => (this.#renewing = undefined);
      this.#renewing = renewal.then(over, over);
      return renewal;
    }));
  }

  async #renew(): Promise<void> {
    // So that the drains which give up lanes at one moment do so in one statement.
    await new Promise(setImmediate);
    const { control, logger, config, stopping } = this.source;
    const giveUp = this.#giveUp.splice(0);
    const served = stopping.aborted ? [] : [...this.#shares.keys()];
    this.#waiting = undefined;
    this.#roster = null;
    const askedAt = performance.now();
    const { renewed, roster, shares } = await renewLease(
      control,
      this.id,
      served,
      config.leaseMs,
      giveUp,
    ).catch((error: unknown) => {
      this.error = describeError(error);
      throw error;
    });

    if (!renewed && [...this.#shares.values()].some(({ lanes }) => lanes.length > 0))
      logger.warn({}, 'lease ran out, so the calls that were under way may be repeated');
    if (!renewed) this.term++;
    const lapsed = !this.valid || !renewed;
    this.error = undefined;
    this.#roster = roster;
    this.#validUntil = Math.max(this.#validUntil, askedAt + config.leaseMs);
    const standings = new Map(shares.map((one) => [one.destination, one]));
    for (const [destination, share] of this.#shares)
      share.update(standings.get(destination), lapsed);
  }
}
