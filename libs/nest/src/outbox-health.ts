import { type Check, checkSource, Database, down } from '#clients/postgres';
import { describeError, quote, within } from '#core';
import { type Config, sourceUrl } from '#core/config';

/** What a terminus indicator returns. */
export type Indicator = Record<string, Check & Record<string, unknown>>;

export interface LagLimits {
  /** The indicator is down when the oldest owed event was recorded longer ago than this. */
  readonly maxSeconds: number;
}

const LAG_TIMEOUT_MS = 3000;

/** Terminus indicators for a process that writes. It connects only once one is asked for. */
export class OutboxHealth {
  #db: Database | undefined;

  /** @internal */
  constructor(private readonly config: Config) {}

  /** For readiness: down, within two seconds, when the source database does not answer. */
  async source(key = 'source'): Promise<Indicator> {
    return { [key]: await checkSource(this.#database()) };
  }

  /** Down when a destination has fallen behind. For alerts: a restart would not help. */
  async lag(
    destination: string,
    { maxSeconds }: LagLimits,
    key = `lag:${destination}`,
  ): Promise<Indicator> {
    try {
      const db = this.#database();
      // Only now, so that a process which only writes does not load the query builder.
      const { measureLag, OutboxStore } = await import('#store');
      const outbox = new OutboxStore(db, this.config.schema);
      const lag = await within(LAG_TIMEOUT_MS, measureLag(outbox, destination));
      if (!lag) return { [key]: down(`No destination is registered as ${quote(destination)}`) };
      if (lag.seconds <= maxSeconds) return { [key]: { status: 'up', ...lag } };
      return { [key]: { ...down(`The oldest owed event is over ${maxSeconds} s old`), ...lag } };
    } catch (error) {
      return { [key]: down(describeError(error)) };
    }
  }

  async onApplicationShutdown(): Promise<void> {
    await this.#db?.close();
  }

  #database(): Database {
    return (this.#db ??= new Database(sourceUrl(this.config), 2));
  }
}
