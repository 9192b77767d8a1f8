import { randomUUID } from 'node:crypto';
import { storable } from '#core/database/encoding.js';
import type { Source } from '../source.js';

const RENEWALS_PER_LEASE = 4;

/** The right to run a schedule, which one relay has at a time. It is a lease on a row of `scheduled_runs`. */
export class Turn {
  readonly #id = randomUUID();
  readonly #over = new AbortController();
  readonly #table: string;
  readonly #abort = (): void => this.#over.abort();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly source: Source,
    private readonly schedule: string,
  ) {
    this.#table = `"${source.config.schema}".scheduled_runs`;
  }

  /** Aborted when the relay stops, or another has taken over because this one was silent. */
  get signal(): AbortSignal {
    return this.#over.signal;
  }

  /**
   * False if a run is under way, or has begun since the tick. The tick goes by its age, as it is not
   * on the database's clock. A time in the future was written before that clock stepped back.
   */
  async take(tick: string): Promise<boolean> {
    const { config, stopping } = this.source;
    const taken = await this.#write(
      `insert into ${this.#table} as r (schedule, run, held_until) values ($1, $2, now() + $3 * interval '1 ms')
       on conflict (schedule) do update set run = $2, started_at = now(), renewed_at = now(), held_until = excluded.held_until
       where (r.held_until <= now() or r.renewed_at > clock_timestamp())
         and r.started_at not between now() - $4 * interval '1 ms' and clock_timestamp()`,
      [config.leaseMs, Date.now() - Date.parse(tick)],
    );
    if (!taken) return false;
    stopping.addEventListener('abort', this.#abort);
    if (stopping.aborted) this.#abort();
    this.#timer = setInterval(() => void this.#renew(), config.leaseMs / RENEWALS_PER_LEASE);
    return true;
  }

  /** Without a result, the last one stands. If this fails, the turn runs out by itself. */
  async end(result?: { error: string | null }): Promise<void> {
    if (!this.#timer) return;
    clearInterval(this.#timer);
    this.source.stopping.removeEventListener('abort', this.#abort);
    const finished = result ? ', finished_at = now(), error = $3' : '';
    const error =
      result?.error &&
      (await storable(this.source.telemetry.db, result.error).catch(() => result.error));
    // A new id, so that a renewal which is still on its way finds nothing to renew.
    await this.#write(
      `update ${this.#table} set run = gen_random_uuid(), renewed_at = now(), held_until = now()${finished} where schedule = $1 and run = $2`,
      result ? [error] : [],
    ).catch(() => undefined);
  }

  async #renew(): Promise<void> {
    const held = await this.#write(
      `update ${this.#table} set renewed_at = now(), held_until = now() + $3 * interval '1 ms' where schedule = $1 and run = $2`,
      [this.source.config.leaseMs],
    ).catch(() => true);
    if (!held) this.#abort();
  }

  async #write(sql: string, values: unknown[]): Promise<boolean> {
    const { db } = this.source.telemetry;
    const rows = await db.query(`${sql} returning true`, [this.schedule, this.#id, ...values]);
    return rows.length > 0;
  }
}
