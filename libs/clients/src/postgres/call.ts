import type pg from 'pg';
import { codeOf } from '#core';
import { cancelStatement } from './cancel.js';

export type Query = <Row = Record<string, unknown>>(
  sql: string,
  values?: unknown[],
  config?: Pick<pg.QueryConfig, 'name' | 'types'> & { queryMode?: 'extended'; rowMode?: 'array' },
) => Promise<Row[]>;

/** If the transaction gives way, `interrupted` aborts, and the work is begun again. */
export type Work<T> = (query: Query, interrupted: AbortSignal) => Promise<T>;

const CANCELLED = '57014';
/** A prepared statement is gone, or its result has changed shape. */
const UNPREPARED = ['26000', '0A000'];
/** A prepared plan that was made for an empty table must not go on sorting it once it is large. */
const PINNED = 'set local enable_sort = off; set local jit = off';

/** The call was interrupted, and can be made again. */
export class Interrupted extends Error {
  constructor() {
    super('The transaction was rolled back to free its connection');
  }
}

/** One use of a connection, which can be interrupted until it commits. */
export class Call {
  /** Set once it is interrupted. It says whether the server has heard of that. */
  cancelled: Promise<boolean> | undefined;
  /** Whether the connection can serve another call. */
  sound = true;
  /** Nobody waits for its end any more. */
  abandoned = false;
  #ending = false;
  #stopWaiting: (() => void) | undefined;

  constructor(
    private readonly client: pg.PoolClient,
    private readonly timeoutMs: number,
  ) {}

  readonly query: Query = async <Row>(...[text, values, config]: Parameters<Query>) => {
    this.#goOn();
    return (await this.client.query({ ...config, text, values })).rows as Row[];
  };

  /** Returns false if it is too late. A cancelled commit would not wait for a synchronous standby. */
  interrupt(): boolean {
    if (this.#ending || this.cancelled) return false;
    this.cancelled = cancelStatement(this.client);
    this.#stopWaiting?.();
    return true;
  }

  /** Rejects with `Interrupted` if that is why `work` did not get done. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (UNPREPARED.includes(codeOf(error))) this.sound = false;
      throw this.cancelled && codeOf(error) === CANCELLED ? new Interrupted() : error;
    } finally {
      this.#ending = true;
      if (this.cancelled) {
        // A request that is still on its way would hit the next call.
        this.sound = (await this.cancelled) && this.sound;
        await this.#rollBack();
      }
    }
  }

  async transaction<T>(work: Work<T>, commit = 'commit'): Promise<T> {
    try {
      await this.query(this.#begin);
      // The work may be waiting for something other than the server.
      const result = await new Promise<T>((resolve, reject) => {
        this.#goOn();
        const interruption = new AbortController();
        this.#stopWaiting = (): void => {
          reject(new Interrupted());
          interruption.abort(new Interrupted());
        };
        work(this.query, interruption.signal).then(resolve, reject);
      });
      this.#goOn();
      this.#ending = true;
      await this.client.query(commit);
      return result;
    } catch (error) {
      this.#ending = true;
      if (!this.cancelled) await this.#rollBack();
      throw error;
    }
  }

  /** A transaction of one statement, in one round trip if this version of pg can. */
  async write<Row>(sql: string, values: unknown[], setUp: string, name?: string): Promise<Row[]> {
    if (!this.client.pipeline)
      return this.transaction(async (query) => {
        await query(PINNED);
        return query<Row>(sql, values, { name });
      }, `${setUp}commit`);
    const { stream } = this.client.connection;
    stream.cork();
    // After an error, the commit rolls back.
    const steps = [
      this.query(`${this.#begin}; ${PINNED}; ${setUp}`),
      this.query<Row>(sql, values, { name }),
      this.query('commit'),
    ] as const;
    stream.uncork();
    const results = await Promise.allSettled(steps);
    // The request may have cut the commit's wait short.
    this.#goOn();
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    return steps[1];
  }

  /** The server keeps the same deadline, so a client that froze or vanished holds no lock for long. */
  get #begin(): string {
    return `begin isolation level read committed;
    set local statement_timeout = ${Math.ceil(this.timeoutMs)};
    set local idle_in_transaction_session_timeout = ${Math.ceil(Math.min(this.timeoutMs, 4000))}`;
  }

  #goOn(): void {
    if (this.cancelled) throw new Interrupted();
  }

  async #rollBack(): Promise<void> {
    await this.client.query('rollback').catch(() => (this.sound = false));
  }
}
