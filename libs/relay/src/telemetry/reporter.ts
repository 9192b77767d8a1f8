import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { describeError, type Logger, Trouble, within } from '#core';
import type { Session } from '#store';
import { followClock, removeRelay, reportRelay, type Tally } from '#store/delivering';
import { Alarm } from '../alarm.js';

const BUSY_MS = 1000;
const IDLE_MS = 3500;
const LEAVE_MS = 1000;
const NOTHING: Tally = { delivered: 0, oldest: Infinity };

/** Tells the source that this relay is there, and what it delivers. The `status` view shows both. */
export class Reporter {
  readonly id: string = randomUUID();
  readonly #alarm = new Alarm();
  #tallies = new Map<string, Tally>();
  #reporting: Promise<void> | undefined;
  #leaving = false;

  constructor(
    private readonly outbox: Session,
    private readonly logger: Logger,
  ) {}

  start(destinations: readonly string[]): void {
    this.#reporting = this.#keepReporting(destinations).catch(() => undefined);
  }

  add(destination: string, { delivered, oldest }: Tally): void {
    const earlier = this.#tallies.get(destination) ?? NOTHING;
    this.#tallies.set(destination, {
      delivered: earlier.delivered + delivered,
      oldest: Math.min(earlier.oldest, oldest),
    });
  }

  /** Reports the rest, and removes the relay's row. If that fails, the row runs out by itself. */
  async leave(): Promise<void> {
    this.#leaving = true;
    this.#alarm.ring();
    await within(LEAVE_MS, Promise.resolve(this.#reporting)).catch(() => undefined);
  }

  async #keepReporting(destinations: readonly string[]): Promise<void> {
    const trouble = new Trouble(this.logger, 'warn', 'cannot report to the status view');
    for (let dueAt = 0; !this.#leaving;) {
      try {
        if (this.#tallies.size > 0 || performance.now() >= dueAt) {
          if (await this.#report(destinations)) await this.#followClock();
          dueAt = performance.now() + IDLE_MS;
        }
      } catch (error) {
        trouble.report({ error: describeError(error) });
      }
      await this.#alarm.sleep(BUSY_MS);
    }
    if (this.#tallies.size > 0) await this.#report(destinations).catch(() => undefined);
    await removeRelay(this.outbox, this.id);
  }

  async #followClock(): Promise<void> {
    const seconds = await followClock(this.outbox);
    if (seconds > 0) this.logger.warn({ seconds }, "the source's clock stepped back");
  }

  async #report(destinations: readonly string[]): Promise<boolean> {
    const taken = this.#tallies;
    this.#tallies = new Map();
    const tallies = destinations.map((name) => taken.get(name) ?? NOTHING);
    try {
      const relay = { id: this.id, name: `${hostname()}:${process.pid}` };
      return await reportRelay(this.outbox, relay, destinations, tallies);
    } catch (error) {
      for (const [destination, tally] of taken) this.add(destination, tally);
      throw error;
    }
  }
}
