import { randomUUID } from 'node:crypto';
import { endLease, renewLease, type Standing } from '#store/delivering';
import type { HeldLease } from '../heartbeat.js';
import { inTurn } from '../in-turn.js';
import type { Source } from '../source.js';

const WATCH_AFTER_CRASH_MS = 10_000;

/** This process's share of one destination's lanes. The heartbeat renews it from `keep()` until `end()`. */
export class Lease implements HeldLease {
  readonly id: string = randomUUID();
  lanes: readonly number[] = [];
  /** How many lanes it should have, given the other relays. */
  share = 0;
  /** Raised whenever the lease is taken anew. What was read in an earlier term may be stale. */
  term = 0;

  #validUntil = 0;
  #watchUntil = 0;
  /** The line in which its statements take turns. */
  readonly #changes = {};
  /** A renewal that has not begun. Joining it keeps renewals from piling up behind a slow one. */
  #waiting: Promise<void> | undefined;

  constructor(
    private readonly source: Source,
    private readonly destination: string,
    private readonly onChange: () => void,
  ) {}

  get taken(): boolean {
    return this.source.heartbeat.leases.has(this);
  }

  /** By this process's own clock, so that it knows at once after being frozen. */
  get valid(): boolean {
    return performance.now() < this.#validUntil;
  }

  /** It has just taken lanes from a relay that died, perhaps of one of their events. */
  get followsCrash(): boolean {
    return performance.now() < this.#watchUntil;
  }

  /** Takes or renews the lease, hands back `giveUp`, and claims free lanes up to its share. */
  keep(giveUp: readonly number[] = []): Promise<void> {
    this.source.heartbeat.leases.add(this);
    if (giveUp.length === 0 && this.#waiting) return this.#waiting;
    return (this.#waiting = inTurn(this.#changes, () => this.#renew(giveUp)));
  }

  /** Only `keep()` changes the lanes, so a beat whose answer comes late can undo nothing. */
  beaten(standing: Standing | undefined, askedAt: number): void {
    const same = standing && String(standing.owned) === String(this.lanes);
    if (same) {
      const lapsed = !this.valid;
      this.#validUntil = Math.max(this.#validUntil, askedAt + this.source.config.leaseMs);
      if (lapsed) this.onChange();
    }
    // The dispatcher reports a source that is down, and `valid` shows what it means here.
    if (!same || standing.share !== this.share || standing.mayClaim)
      this.keep().catch(() => undefined);
  }

  async end(): Promise<void> {
    if (!this.source.heartbeat.leases.delete(this)) return;
    await inTurn(this.#changes, () => {
      this.#validUntil = 0;
      this.lanes = [];
      return endLease(this.source.control, this.id);
    });
  }

  async #renew(giveUp: readonly number[]): Promise<void> {
    this.#waiting = undefined;
    const { control, logger, config } = this.source;
    const { leaseMs } = config;
    const askedAt = performance.now();
    const answer = await renewLease(control, this.id, this.destination, leaseMs, giveUp);
    const { renewed, share, owned, after_crash } = answer;
    const changed = !this.valid || share !== this.share || String(owned) !== String(this.lanes);
    if (!renewed && this.lanes.length > 0) {
      logger.warn(
        { destination: this.destination },
        'lease ran out, so the calls that were under way may be repeated',
      );
    }
    if (!renewed) this.term++;
    if (after_crash) this.#watchUntil = performance.now() + WATCH_AFTER_CRASH_MS;
    this.#validUntil = askedAt + leaseMs;
    this.share = share;
    this.lanes = owned;
    if (changed) this.onChange();
  }
}
