import type pg from 'pg';
import { codeOf } from '#core';
import { type OwnedPool, openPool } from './pool.js';

export type Query = <Row = Record<string, unknown>>(
  sql: string,
  values?: unknown[],
  config?: Pick<pg.QueryConfig, 'types'> & { queryMode?: 'extended'; rowMode?: 'array' },
) => Promise<Row[]>;

export interface CallOptions {
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
}

export interface QueryOptions extends CallOptions {
  readonly rowMode?: 'array';
}

/** Follows each connection of a pool, from when it has been told its process id. */
export interface Listening {
  connected(pid: number): { notified(payload: string, from: number): void; ended(): void };
}

export interface DatabaseOptions {
  readonly listening?: Listening;
  /** Another pool on the same server, with which it shares what it learns of that. */
  readonly sibling?: Database;
  /** Lets `write()` take one round trip, if this version of pg can. It rules out cursors. */
  readonly pipeline?: boolean;
  /** `transaction()` and `write()` wait for the disk, even where `synchronous_commit` is off. */
  readonly durable?: boolean;
}

/** No connection could be made, so nothing was sent. */
export class Unreachable extends Error {
  constructor(cause: unknown) {
    super('Could not connect to PostgreSQL', { cause });
  }
}

// Short enough that delivery resumes within ten seconds of a connection going half-open.
const DEFAULT_TIMEOUT_MS = 6000;

// Any other value waits for the disk already, and may ask for more.
const DURABLY = `select set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off';`;

const READ_ONLY = '25006';

const list = (text: string): string[] => (text === '{}' ? [] : text.slice(1, -1).split(','));

// By type oid. The application may have replaced pg's global parsers, so these are used instead.
const PARSERS: Readonly<Record<number, (text: string) => unknown>> = {
  16: (text) => text === 't',
  21: Number,
  23: Number,
  114: (text): unknown => JSON.parse(text),
  701: Number,
  1005: (text) => list(text).map(Number),
  1016: list,
};
const types: pg.CustomTypesConfig = { getTypeParser: (oid: number) => PARSERS[oid] ?? String };

/**
 * PostgreSQL with a deadline on every call, at READ COMMITTED whatever the server's default. It
 * keeps no session state, so it works through a transaction pooler.
 */
export class Database {
  readonly #pool: OwnedPool;
  readonly #sessions = new WeakMap<pg.PoolClient, { era: number; readCommitted?: boolean }>();
  /** Counts the calls that cast doubt on every connection made before them, as a timeout does. */
  readonly #network: { era: number };
  /** SQL for each transaction that writes. It shares a round trip with the begin or the commit. */
  readonly #durably: string;

  constructor(
    url: string,
    connections: number,
    { sibling, pipeline, durable, listening }: DatabaseOptions = {},
  ) {
    this.#durably = durable ? DURABLY : '';
    this.#network = sibling ? sibling.#network : { era: 0 };
    this.#pool = openPool(url, { max: connections, types, pipeline });
    if (listening) this.#pool.pool.on('connect', (client) => follow(client, listening));
  }

  /** Runs one statement in a transaction of its own. */
  query<Row = Record<string, unknown>>(
    sql: string,
    values: unknown[] = [],
    { rowMode, ...options }: QueryOptions = {},
  ): Promise<Row[]> {
    return this.#withClient(options, async (client) => {
      if (await this.#isReadCommitted(client))
        return queryOn(client)<Row>(sql, values, { rowMode });
      return inTransaction(client, options, (query) => query<Row>(sql, values, { rowMode }));
    });
  }

  transaction<T>(work: (query: Query) => Promise<T>, options: CallOptions = {}): Promise<T> {
    return this.#withClient(options, (client) =>
      inTransaction(client, options, work, this.#durably),
    );
  }

  /** Runs one statement under the server's deadline too, as a transaction does. */
  write<Row>(sql: string, values: unknown[], options: CallOptions = {}): Promise<Row[]> {
    return this.#withClient(options, async (client) => {
      if (!client.pipeline)
        return inTransaction(client, options, (query) => query<Row>(sql, values), this.#durably);
      // After an error, the commit rolls back.
      const steps = [
        client.query(`${begin(options)}; ${this.#durably}`),
        queryOn(client)<Row>(sql, values),
        client.query('commit'),
      ] as const;
      for (const result of await Promise.allSettled(steps))
        if (result.status === 'rejected') throw result.reason;
      return steps[1];
    });
  }

  close(): Promise<void> {
    return this.#pool.close();
  }

  async #withClient<T>(
    { timeoutMs = DEFAULT_TIMEOUT_MS, signal }: CallOptions,
    work: (client: pg.PoolClient) => Promise<T>,
  ): Promise<T> {
    const client = await this.#connect();
    let giveUp = (): void => undefined;
    let abandoned = false;
    const deadline = new Promise<never>((_, reject) => {
      giveUp = (): void => {
        abandoned = true;
        this.#network.era++;
        // pg would wait for a pipeline's answers before it closes the connection.
        if (client.pipeline) client.connection.stream.destroy();
        reject(new Error('PostgreSQL did not answer in time'));
      };
    });
    const timer = setTimeout(giveUp, timeoutMs);
    signal?.addEventListener('abort', giveUp);
    try {
      signal?.throwIfAborted();
      return await Promise.race([work(client), deadline]);
    } catch (error) {
      // After a failover the address leads to the new primary, and these connections to the old one.
      if (codeOf(error) === READ_ONLY) this.#network.era++;
      throw error;
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', giveUp);
      client.release(abandoned);
    }
  }

  async #connect(): Promise<pg.PoolClient> {
    for (;;) {
      const client = await this.#pool.pool.connect().catch((error: unknown) => {
        throw new Unreachable(error);
      });
      const session = this.#sessions.get(client) ?? { era: this.#network.era };
      this.#sessions.set(client, session);
      if (session.era === this.#network.era) return client;
      client.release(true);
    }
  }

  async #isReadCommitted(client: pg.PoolClient): Promise<boolean> {
    const session = this.#sessions.get(client) ?? { era: this.#network.era };
    if (session.readCommitted === undefined) {
      const [row] = await queryOn(client)('show default_transaction_isolation');
      session.readCommitted = row?.default_transaction_isolation === 'read committed';
    }
    return session.readCommitted;
  }
}

function follow(client: pg.PoolClient, listening: Listening): void {
  const follower = listening.connected((client as unknown as { processID: number }).processID);
  client.on('notification', ({ payload = '', processId }) => follower.notified(payload, processId));
  client.on('end', () => follower.ended());
}

function queryOn(client: pg.PoolClient): Query {
  return async <Row>(...[text, values, config]: Parameters<Query>) =>
    (await client.query({ ...config, text, values })).rows as Row[];
}

/** The server keeps the same deadline, so a client that froze or vanished holds no lock for long. */
function begin({ timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions): string {
  return `begin isolation level read committed;
    set local statement_timeout = ${Math.ceil(timeoutMs)};
    set local idle_in_transaction_session_timeout = ${Math.ceil(Math.min(timeoutMs, 4000))}`;
}

async function inTransaction<T>(
  client: pg.PoolClient,
  options: CallOptions,
  work: (query: Query) => Promise<T>,
  last = '',
): Promise<T> {
  try {
    await client.query(begin(options));
    const result = await work(queryOn(client));
    await client.query(`${last}commit`);
    return result;
  } catch (error) {
    await client.query('rollback').catch(() => undefined);
    throw error;
  }
}

/** The row of a statement that always returns one. */
export function only<Row>(rows: Row[]): Row {
  if (rows[0] === undefined) throw new Error('PostgreSQL returned no row where one was expected');
  return rows[0];
}
