import { setMaxListeners } from 'node:events';
import { Alarm, Trouble, UUID } from '#core';
import type { EndpointCaller } from '#core/sink';
import type { Due } from '#store/delivering';
import { EndpointRecords } from '#store/endpoints';
import { laneOf } from '../drain/delivery.js';
import type { Shared } from '../drain/drain.js';
import { OutcomeLog } from '../drain/outcome-log.js';
import type { Shaper } from '../drain/shaper.js';
import type { Share } from '../lease.js';
import type { Route, Source } from '../source.js';
import type { Keeper } from '../stores/keeper.js';
import { Meter } from '../telemetry/meter.js';
import type { Family } from './endpoint-drain.js';
import { Seats } from './seats.js';
import { Sweeper } from './sweeper.js';

/** After this many events have erred in a row, the fault is taken to be the endpoint's. */
const STRIKES = 5;
/** Each delivery's back-off grows over days. An endpoint's rest stays short, so that a new event finds out when it is back. */
const LONGEST_REST_MS = 600_000;
const SLOW_CALL_MS = 250;
/** A stopping relay waits no longer for an endpoint, as the other tenants of its lane wait too. */
const GRACE_MS = 3000;
const TIDY_MS = { calm: 1000, pressed: 50 };
/** For what the dispatcher's look does not show, such as the failed deliveries of an endpoint that was removed. */
const SWEEP_ANYWAY_MS = 60_000;

/** Stands in for the drain of a destination whose events go to customers' endpoints. It holds the lanes for them all. */
export class FanOut {
  readonly #family: Family;
  readonly #share: Share;
  readonly #seats: Seats;
  readonly #sweeper: Sweeper;
  readonly #alarm = new Alarm();
  readonly #cutOff = new AbortController();
  /** They are about to go to another relay. */
  #leaving: readonly number[] = [];
  #paused = false;

  constructor(
    source: Source,
    route: Route,
    caller: EndpointCaller,
    parts: Shared & { keeper: Keeper; shaper: Shaper },
  ) {
    const { name: destination, backoff } = route.destination;
    setMaxListeners(Infinity, this.#cutOff.signal);
    this.#family = {
      ...parts,
      source,
      cutOff: this.#cutOff.signal,
      route,
      caller,
      records: new EndpointRecords(source.work, source.control, destination, {
        strikes: STRIKES,
        initialMs: backoff.initialMs,
        maxMs: Math.min(backoff.maxMs, LONGEST_REST_MS),
        disableAfterMs: caller.disableAfterMs,
      }),
      log: new OutcomeLog(source.logger, destination),
      trouble: new Trouble(source.logger, 'warn', 'cannot read or record deliveries', {
        destination,
      }),
    };
    this.#seats = new Seats(
      this.#family,
      (lane) => this.#mayUse(lane),
      () => this.#alarm.ring(),
    );
    this.#sweeper = new Sweeper(this.#family, this.#seats, () =>
      this.#paused ? [] : this.#share.lanes,
    );
    this.#share = parts.lease.shareOf(destination, () => {
      this.#alarm.ring();
      this.#sweeper.want(true);
    });

    const cutOff = (): void => this.#cutOff.abort(new Error('The relay is shutting down'));
    source.overdue.addEventListener('abort', cutOff);
    source.stopping.addEventListener('abort', () => {
      setTimeout(cutOff, GRACE_MS).unref();
      this.#alarm.ring();
    });
    // Its series begin now, and not with the first endpoint that has work.
    new Meter(source, destination);
  }

  /** Why it cannot work with the source at present, if it cannot. */
  get error(): string | undefined {
    return this.#seats.drains.find((drain) => drain.error)?.error;
  }

  /** A delivery for the endpoint of that name has become ready, in any relay's lane. */
  arrived(queue: number, seq: number, name: string): void {
    const drain = this.#seats.get(name);
    if (drain) drain.arrived(queue, seq);
    else if (this.#paused) this.#family.stir();
    // Any role may ring, so the name is not taken on trust.
    else if (UUID.test(name.split('/')[1] ?? ''))
      this.#seats.claim(name, { lane: laneOf(queue), failing: false });
  }

  /** The dispatcher's look shows only whether any endpoint has something. */
  looked(due: Due | undefined, swept: boolean, rung: boolean): boolean {
    if (due || swept) this.#paused = due?.open === false;
    const overdue = performance.now() - this.#sweeper.sweptAt > SWEEP_ANYWAY_MS;
    if (due || rung || overdue) this.#sweeper.want(rung);
    return false;
  }

  /** Works until the relay stops, and then hands its lanes back. */
  async run(): Promise<void> {
    const { source, lease, route } = this.#family;
    void this.#sweeper.run();
    for (;;) {
      const ending = source.stopping.aborted;
      const surplus = this.#share.lanes.length - (ending ? 0 : this.#share.fair);
      this.#chooseLeaving(surplus);
      this.#seats.tidy();

      const { drains, crowded } = this.#seats;
      const free = this.#leaving.filter((lane) => !drains.some((drain) => drain.lane === lane));
      // If this fails it is tried again, or they go with the lease.
      const giving = free.length > 0 && lease.giveUp(route.destination.name, free);
      await Promise.resolve(giving).catch(() => undefined);
      if (ending && drains.length === 0) return;
      const calmMs = drains.length > 0 ? TIDY_MS.calm : Infinity;
      await this.#alarm.sleep(surplus > 0 || crowded || ending ? TIDY_MS.pressed : calmMs);
    }
  }

  #mayUse(lane: number): boolean {
    const open = !this.#paused && !this.#family.source.stopping.aborted;
    return open && this.#share.lanes.includes(lane) && !this.#leaving.includes(lane);
  }

  /**
   * A lane changes hands only when nothing of it is in flight. One with a slow call stays open
   * for its other endpoints until that has ended, or they would all wait for it.
   */
  #chooseLeaving(surplus: number): void {
    const slowBefore = performance.now() - SLOW_CALL_MS;
    const slow =
      surplus > 0 ? this.#seats.drains.filter((one) => one.callingSince < slowBefore) : [];
    const before = this.#leaving;
    this.#leaving = this.#share.lanes
      .filter((lane) => !slow.some((drain) => drain.lane === lane))
      .slice(0, Math.max(0, surplus));
    if (this.#leaving.length < surplus) for (const drain of slow) drain.stop();
    if (before.some((lane) => this.#mayUse(lane))) this.#sweeper.want(true);
  }
}
