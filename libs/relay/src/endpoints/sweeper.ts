import { Alarm, describeError, pause } from '#core';
import type { Disabling, EndpointWork } from '#store/endpoints';
import { SweepPace } from '../sweep-pace.js';
import type { Family } from './endpoint-drain.js';
import type { Seats } from './seats.js';

const ERROR_PAUSE_MS = 500;
const TELL_AGAIN_MS = 60_000;
const MOST_MISSED_AT_ONCE = 200;

/**
 * Finds the work of a destination's endpoints. Its cost grows with those that are owed something, dead ones
 * included. So it runs beside the dispatcher's look and at its own pace, and new events do not wait for it.
 */
export class Sweeper {
  /** When the last sweep began. */
  sweptAt = -Infinity;
  readonly #alarm = new Alarm();
  readonly #pace = new SweepPace();
  /** The disablings that the application is being told of, or has just been. */
  readonly #telling = new Set<string>();
  #dueAt = Infinity;
  #rung = false;

  constructor(
    private readonly family: Family,
    private readonly seats: Seats,
    private readonly lanes: () => readonly number[],
  ) {
    family.source.stopping.addEventListener('abort', () => this.#alarm.ring());
  }

  want(rung: boolean): void {
    this.#rung ||= rung;
    this.#dueAt = 0;
    this.#alarm.ring();
  }

  async run(): Promise<void> {
    const { source, trouble } = this.family;
    while (!source.stopping.aborted) {
      const waitMs = Math.max(this.#dueAt, this.#pace.sweepAt) - performance.now();
      if (waitMs > 0) await this.#alarm.sleep(waitMs);
      else {
        await this.#sweep().catch((error: unknown) => {
          if (!source.stopping.aborted) trouble.report({ error: describeError(error) });
          this.want(true);
          return pause(ERROR_PAUSE_MS, source.stopping);
        });
      }
    }
  }

  async #sweep(): Promise<void> {
    const [lanes, rung] = [this.lanes(), this.#rung];
    this.#dueAt = Infinity;
    this.#rung = false;
    const { config, heartbeat } = this.family.source;
    const teller = config.onLifecycleEvent ? heartbeat.id : null;
    if (lanes.length === 0 && !teller) return;
    this.sweptAt = performance.now();
    const work = await this.family.records.findWork(lanes, teller);
    this.#pace.swept(performance.now(), work.spent_ms);
    this.#dueAt = Math.min(this.#dueAt, performance.now() + (work.wake_ms ?? Infinity));
    if (lanes.length > 0) this.#hand(work, rung);
    // A stop cuts short the pause between two tellings.
    if (!this.family.source.stopping.aborted)
      for (const one of work.untold ?? []) void this.#tell(one);
    await this.#miss(work.unwanted ?? []);
  }

  #hand({ due }: EndpointWork, rung: boolean): void {
    const { route, stir } = this.family;
    // The others are listed only for a failed delivery, which their keys may not pass.
    const continues = route.destination.onFailure === 'continue';
    const found = new Map(
      due
        ?.filter(
          (one) => one.queues ?? ((one.retry_ms ?? Infinity) <= 0 || one.to_free || continues),
        )
        .map((one) => [one.destination, one]),
    );
    for (const drain of this.seats.drains) {
      // A newer one has looked for itself, and may know more.
      if (drain.openedAt > this.sweptAt || drain.swept(found.get(drain.name), rung)) stir();
    }
    this.seats.forgetRefusals();
    for (const [name, one] of found) this.seats.claim(name, one);
  }

  /** The row stays marked until the listener has returned, so neither a crash nor its error loses the news. */
  async #tell(disabling: Disabling): Promise<void> {
    const { source, route, records, trouble } = this.family;
    const { at, ...rest } = disabling;
    const name = `${rest.endpointId} ${at}`;
    if (this.#telling.has(name)) return;
    this.#telling.add(name);
    const about = { destination: route.destination.name, ...rest };
    try {
      // If its row was only locked, the next sweep finds it again.
      if (!(await records.takeOn(disabling, source.heartbeat.id))) {
        await pause(ERROR_PAUSE_MS, source.stopping);
        this.#telling.delete(name);
        this.want(false);
        return;
      }
      if (await source.telemetry.tell({ type: 'endpoint.disabled', ...about })) {
        while (!(await records.told(disabling)) && !source.stopping.aborted)
          await pause(ERROR_PAUSE_MS, source.stopping);
      }
    } catch (error) {
      if (!source.stopping.aborted) trouble.report({ error: describeError(error) });
    }
    await pause(TELL_AGAIN_MS, source.stopping);
    this.#telling.delete(name);
  }

  /** Not under a call that is still going on, whose confirmation has yet to be recorded. */
  async #miss(unwanted: readonly string[]): Promise<void> {
    if (unwanted.length === 0) return;
    for (const name of unwanted) this.seats.get(name)?.stop();
    const quiet = unwanted.filter((name) => !this.seats.get(name));
    if (quiet.length < unwanted.length) this.family.stir();
    const some = quiet.slice(0, MOST_MISSED_AT_ONCE);
    if (some.length > 0 && (await this.family.records.miss(some)) > 0) this.family.stir();
  }
}
