import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { type Database, only } from '#core/database/database.js';
import { within } from '#core/deadline.js';
import { describeError } from '#core/describe-error.js';
import type { Logger } from '#core/logger.js';
import { Alarm } from '../alarm.js';
import { Trouble } from '../trouble.js';

const BUSY_MS = 1000;
const IDLE_MS = 3500;
const LEAVE_MS = 1000;
// It takes a pass over what is owed.
const FOLLOW_CLOCK_MS = 120_000;

interface Tally {
  readonly delivered: number;
  /** When the live event that had waited longest was recorded, in milliseconds since 1970. */
  readonly oldest: number;
}

const NOTHING: Tally = { delivered: 0, oldest: Infinity };

/** Tells the source that this relay is there, and what it delivers. The `status` view shows both. */
export class Reporter {
  readonly id: string = randomUUID();
  readonly #alarm = new Alarm();
  #tallies = new Map<string, Tally>();
  #reporting: Promise<void> | undefined;
  #leaving = false;

  constructor(
    private readonly db: Database,
    private readonly schema: string,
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
          const { stepped } = await this.#report(destinations);
          if (stepped) await this.#followClock();
          dueAt = performance.now() + IDLE_MS;
        }
      } catch (error) {
        trouble.report({ error: describeError(error) });
      }
      await this.#alarm.sleep(BUSY_MS);
    }
    if (this.#tallies.size > 0) await this.#report(destinations).catch(() => undefined);
    await this.db.query(`delete from "${this.schema}".relays where id = $1`, [this.id]);
  }

  async #followClock(): Promise<void> {
    const { seconds } = only(
      await this.db.query<{ seconds: number }>(
        `select "${this.schema}".follow_clock() as seconds`,
        [],
        {
          timeoutMs: FOLLOW_CLOCK_MS,
        },
      ),
    );
    if (seconds > 0) this.logger.warn({ seconds }, "the source's clock stepped back");
  }

  async #report(destinations: readonly string[]): Promise<{ stepped: boolean }> {
    const taken = this.#tallies;
    this.#tallies = new Map();
    const tallies = destinations.map((name) => taken.get(name) ?? NOTHING);
    try {
      const rows = await this.db.query<{ stepped: boolean }>(
        `select "${this.schema}".report_relay($1, $2, $3, $4, $5) as stepped`,
        [
          this.id,
          `${hostname()}:${process.pid}`,
          destinations,
          tallies.map(({ delivered }) => delivered),
          tallies.map(({ oldest }) => (oldest < Infinity ? new Date(oldest).toISOString() : null)),
        ],
      );
      return only(rows);
    } catch (error) {
      for (const [destination, tally] of taken) this.add(destination, tally);
      throw error;
    }
  }
}
