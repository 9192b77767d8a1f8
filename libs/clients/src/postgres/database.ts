import type pg from 'pg';
import { codeOf, offTheClock, within } from '#core';
import type { DatabaseUrl } from '#core/config';
import { CONNECT_TIMEOUT_MS } from '../link.js';
import { connectMsOf } from '../log-in.js';
import type { Turn, User } from './admission.js';
import { Call, Interrupted, type Query, type Work } from './call.js';
import {
  type Connection,
  Connections,
  Crowded,
  type Listening,
  type Manner,
  type Member,
  processIdOf,
  Unreachable,
} from './connections.js';
import { CLOSE_TIMEOUT_MS } from './pool.js';

export interface CallOptions {
  /** It begins when the call has a connection. */
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
}

export interface QueryOptions extends CallOptions {
  readonly rowMode?: 'array';
  /** In place of Ferrybox's parsers. */
  readonly types?: pg.CustomTypesConfig;
  /** For a statement that runs often, and whose plan does not depend on statistics. */
  readonly prepare?: boolean;
}

export interface DatabaseOptions {
  /**
   * Draws on the process's one pool for this database, where it would otherwise have its own. Unless
   * it is vital, a slow call may then be rolled back and made again, to let a quick one through.
   */
  readonly shared?: Omit<Member, 'cap'>;
  /** For a private pool: another on the same server, with which it shares what it learns of that. */
  readonly sibling?: Database;
  /** For a private pool. */
  readonly listening?: Listening;
  /** `transaction()` and `write()` wait for the disk, even where `synchronous_commit` is off. */
  readonly durable?: boolean;
  /** Its transactions run the user's SQL, whose `SET` must not reach the connection's next call. */
  readonly resets?: boolean;
}

// Short enough that delivery resumes within ten seconds of a connection going half-open.
const DEFAULT_TIMEOUT_MS = 6000;
// Slow calls queue behind each other, and each has a deadline, so their turn does come.
const LONGEST_WAIT_MS = 60_000;

// Any other value waits for the disk already, and may ask for more.
const DURABLY = `select set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off';`;

const READ_ONLY = '25006';
/** Each takes memory on the server for as long as its connection lasts. */
const MOST_PREPARED = 48;

/**
 * PostgreSQL with a deadline on every call, at READ COMMITTED whatever the server's default. It
 * keeps no session state in a transaction pooler, so it works through one.
 */
export class Database {
  readonly #connections: Connections;
  readonly #user: User;
  readonly #connectMs: number;
  /** SQL for each transaction that writes. It shares a round trip with the begin or the commit. */
  readonly #durably: string;
  readonly #commit: string;
  /** The calls that have a connection, and how to end each. */
  readonly #running = new Map<Promise<unknown>, (error: Error) => void>();
  #closed: Promise<void> | undefined;

  /** It holds at most `cap` connections at once. */
  constructor(
    url: DatabaseUrl,
    cap: number,
    { shared, sibling, listening, durable, resets }: DatabaseOptions = {},
  ) {
    this.#connectMs = connectMsOf(url);
    this.#durably = durable ? DURABLY : '';
    this.#commit = `${this.#durably}commit${resets ? '; reset role; reset all' : ''}`;
    this.#connections = shared
      ? Connections.sharedFor(url)
      : new Connections(url, sibling ? sibling.#connections.network : undefined);
    if (listening) this.#connections.follow(listening);
    this.#user = this.#connections.join({ cap, ...(shared ?? { vital: true }) });
  }

  /** Runs one statement in a transaction of its own. */
  query<Row = Record<string, unknown>>(
    sql: string,
    values: unknown[] = [],
    { rowMode, types, prepare, ...options }: QueryOptions = {},
  ): Promise<Row[]> {
    return this.#call(options, async (call, connection) => {
      const manner = (connection.manner ??= await mannerOf(call, connection));
      const name = prepare ? nameFor(sql, manner) : undefined;
      const run = (query: Query): Promise<Row[]> =>
        query<Row>(sql, values, { rowMode, types, name });
      return manner.readCommitted ? run(call.query) : call.transaction(run);
    });
  }

  /** For a statement that no transaction may hold, such as a concurrent build of an index. */
  async outsideTransaction(sql: string, options: CallOptions): Promise<void> {
    await this.#call(options, (call) => call.query(sql));
  }

  transaction<T>(work: Work<T>, options: CallOptions = {}): Promise<T> {
    return this.#call(options, (call) => call.transaction(work, this.#commit));
  }

  /** Runs one prepared statement under the server's deadline too, as a transaction does. It may take effect twice. */
  write<Row>(sql: string, values: unknown[], options: CallOptions = {}): Promise<Row[]> {
    return this.#call(options, async (call, connection) => {
      const manner = (connection.manner ??= await mannerOf(call, connection));
      return call.write<Row>(sql, values, this.#durably, nameFor(sql, manner));
    });
  }

  /** If so, a transaction on one must not wait for a call on the other. */
  sharesPoolWith(other: Database): boolean {
    return this.#connections === other.#connections;
  }

  close(): Promise<void> {
    return (this.#closed ??= this.#close());
  }

  async #close(): Promise<void> {
    await Promise.all([
      this.#connections.leave(this.#user, closed()),
      within(CLOSE_TIMEOUT_MS, Promise.allSettled(this.#running.keys())).catch(() => {
        for (const end of this.#running.values()) end(new Error('The connection was closed'));
      }),
    ]);
  }

  async #call<T>(
    options: CallOptions,
    work: (call: Call, connection: Connection) => Promise<T>,
  ): Promise<T> {
    const { signal } = options;
    for (let again = false; ; again = true) {
      signal?.throwIfAborted();
      if (this.#closed) throw closed();
      const turn =
        (!again && this.#connections.admission.tryEnter(this.#user)) ||
        (await offTheClock(signal, this.#queue(signal)));
      try {
        const connecting = this.#connections.connect(turn);
        // A slow credentials function must not use up the call's deadline.
        const connection = await (this.#connectMs > CONNECT_TIMEOUT_MS
          ? offTheClock(signal, connecting)
          : connecting);
        return await this.#run(turn, connection, options, work);
      } catch (error) {
        if (!(error instanceof Interrupted)) throw error;
      }
    }
  }

  async #queue(signal: AbortSignal | undefined): Promise<Turn> {
    const over = new AbortController();
    const onAbort = (): void => over.abort(signal?.reason);
    const waitMs = this.#user.terms.vital ? this.#connectMs : LONGEST_WAIT_MS;
    const timer = setTimeout(() => over.abort(new Crowded()), waitMs);
    signal?.addEventListener('abort', onAbort);
    try {
      return await this.#connections.admission.enter(this.#user, over.signal);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', onAbort);
    }
  }

  async #run<T>(
    turn: Turn,
    connection: Connection,
    { timeoutMs = DEFAULT_TIMEOUT_MS, signal }: CallOptions,
    work: (call: Call, connection: Connection) => Promise<T>,
  ): Promise<T> {
    const { network } = this.#connections;
    const release = (sound: boolean): void => this.#connections.release(turn, connection, sound);
    if (this.#closed || signal?.aborted) {
      release(true);
      throw signal?.aborted ? signal.reason : closed();
    }

    const call = new Call(connection.client, timeoutMs);
    if (!this.#user.terms.vital) turn.giveWay = (): boolean => call.interrupt();
    const startedAt = performance.now();
    let abandon: (error: Error) => void = () => undefined;
    const answer = new Promise<T>((resolve, reject) => {
      abandon = (error): void => {
        call.abandoned = true;
        // Or the server would go on waiting for its lock, on a connection that is no longer counted.
        turn.giveWay?.();
        reject(error);
      };
      call.run(() => work(call, connection)).then(resolve, reject);
    });
    const giveUp = (): void => {
      // A connection that has answered well into this wait is sound, so a lock costs the others none.
      network.silentAt = Math.max(network.silentAt, (startedAt + performance.now()) / 2);
      abandon(new Error('PostgreSQL did not answer in time'));
    };
    const timer = setTimeout(giveUp, timeoutMs);
    signal?.addEventListener('abort', giveUp);
    this.#running.set(answer, abandon);
    try {
      return await answer;
    } catch (error) {
      // After a failover the address leads to the new primary, and these connections to the old one.
      if (codeOf(error) === READ_ONLY) network.movedAt = performance.now();
      throw error;
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', giveUp);
      this.#running.delete(answer);
      if (call.abandoned && call.cancelled) void call.cancelled.then(() => release(false));
      else release(call.sound && !call.abandoned);
    }
  }
}

const closed = (): Error => new Unreachable(new Error('Its connections have been closed'));

/** A pooler gives its clients a process id of its own invention. */
async function mannerOf(call: Call, { client }: Connection): Promise<Manner> {
  const { isolation, pid } = only(
    await call.query(
      `select current_setting('default_transaction_isolation') as isolation, pg_backend_pid() as pid`,
    ),
  );
  return {
    readCommitted: isolation === 'read committed',
    ...(pid === processIdOf(client) && { prepared: new Map() }),
  };
}

function nameFor(sql: string, { prepared }: Manner): string | undefined {
  if (prepared && prepared.size < MOST_PREPARED && !prepared.has(sql))
    prepared.set(sql, `ferrybox_${prepared.size}`);
  return prepared?.get(sql);
}

/** The row of a statement that always returns one. */
export function only<Row>(rows: Row[]): Row {
  if (rows[0] === undefined) throw new Error('PostgreSQL returned no row where one was expected');
  return rows[0];
}
