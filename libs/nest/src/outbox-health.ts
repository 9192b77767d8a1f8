import { type Check, checkSource, Database, down, firstUp } from '#clients/postgres';
import { describeError, quote, within } from '#core';
import {
  type Config,
  loginKey,
  parseConfig,
  PerOutbox,
  sourceUrl,
  withDestinations,
} from '#core/config';
import type { FerryboxOptions } from '#relay';
import type { Outboxes } from './outboxes.js';

/** What the Terminus indicators of `OutboxHealth` and `RelayHealth` return. */
export type IndicatorResult = Record<string, Check & Record<string, unknown>>;

export interface LagLimits {
  /** The indicator is down when the oldest owed event was recorded longer ago than this. */
  readonly maxSeconds: number;
  /** Which of `outboxes` to look at. */
  readonly outbox?: string;
}

const LAG_TIMEOUT_MS = 3000;

/** It connects only once it is asked. */
class Probe {
  #db: Database | undefined;

  constructor(readonly config: Config) {}

  get db(): Database {
    const { outbox, poolSize } = this.config;
    const shared = outbox === undefined ? undefined : { poolSize };
    return (this.#db ??= new Database(sourceUrl(this.config), 2, { shared }));
  }

  async close(): Promise<void> {
    await this.#db?.close();
  }
}

/** Terminus health indicators for a process that appends events. It connects when an indicator is first used. */
export class OutboxHealth {
  readonly #probes: PerOutbox<Probe>;
  readonly #chosen: string | undefined;

  /** @internal */
  constructor(options: FerryboxOptions, outboxes?: Outboxes) {
    this.#chosen = options.outbox;
    // A relay's destinations are checked when it starts, with their handlers in place.
    const open = (own: FerryboxOptions): Probe => new Probe(parseConfig(withDestinations(own)));
    this.#probes = new PerOutbox(options, open, (probe) => probe.close());
    outboxes?.join(this.#probes);
  }

  /**
   * A readiness check. It reports down, within two seconds, if the source database does not answer. With
   * several sources, it reports down only if none answers.
   */
  async source(key = 'source'): Promise<IndicatorResult> {
    const checks = new Map<string, Promise<Check>>();
    for (const probe of this.#probes.all) {
      try {
        const url = loginKey(sourceUrl(probe.config));
        if (!checks.has(url)) checks.set(url, checkSource(probe.db));
      } catch (error) {
        checks.set('', Promise.resolve(down(describeError(error))));
      }
    }
    return { [key]: await firstUp([...checks.values()]) };
  }

  /**
   * Reports down when a destination has fallen behind. Use it for alerts and not for liveness, because a
   * restart would not help.
   */
  async lag(
    destination: string,
    { maxSeconds, outbox: name = this.#chosen }: LagLimits,
    key = `lag:${name === undefined ? '' : `${name}:`}${destination}`,
  ): Promise<IndicatorResult> {
    try {
      const { db, config } = this.#probes.get(name);
      // Only now, so that a process which only writes does not load the query builder.
      const { measureLag, OutboxStore } = await import('#store');
      const outbox = new OutboxStore(db, config.schema);
      const lag = await within(LAG_TIMEOUT_MS, measureLag(outbox, destination));
      if (!lag) return { [key]: down(`No destination is registered as ${quote(destination)}`) };
      if (lag.seconds <= maxSeconds) return { [key]: { status: 'up', ...lag } };
      return { [key]: { ...down(`The oldest owed event is over ${maxSeconds} s old`), ...lag } };
    } catch (error) {
      return { [key]: down(describeError(error)) };
    }
  }

  onApplicationShutdown(): Promise<void> {
    return this.#probes.close();
  }
}
