// While DDL waits for a table's lock, a transaction that has read the table and then writes it is in a
// deadlock with that DDL, and the server always rolls back the transaction. So DDL does not wait in the server.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { errnoOf, isDenied, type Session, splitTable } from '#clients/mysql';
import { LegacyBusy } from '../table.js';
import type { Sessions } from './sessions.js';

/** For all the statements of one change, each of which may look for its moment for `ROUND_MS`. */
export const DDL_TIMEOUT_MS = 18_000;

const ROUND_MS = 1000;
const PAUSE_MS = 5;
const LOCK_TIMEOUT = 1205;
const INTERRUPTED = 1317;

/** Runs the statements that need a table of the monolith's to themselves, each at a moment when nobody uses it. */
export class Ddl {
  constructor(
    readonly session: Session,
    private readonly sessions: Sessions,
  ) {}

  /** It throws `LegacyBusy` if it has found no such moment. */
  async run(table: string, sql: string): Promise<void> {
    for (const giveUpAt = performance.now() + ROUND_MS; performance.now() < giveUpAt;) {
      // This session may have read the table too.
      await this.session.run('commit');
      if (await (this.session.isMariaDb ? this.#withoutWaiting(sql) : this.#watched(table, sql)))
        return;
      await sleep(PAUSE_MS);
    }
    throw new LegacyBusy(undefined);
  }

  async #withoutWaiting(sql: string): Promise<boolean> {
    await this.session.run('set lock_wait_timeout = 0');
    try {
      return await succeeds(this.session.run(sql), LOCK_TIMEOUT);
    } finally {
      await this.session.run('set lock_wait_timeout = 1');
    }
  }

  /** MySQL waits for a second at least. So this looks first, and a second session cancels a statement that waits anyway. */
  async #watched(table: string, sql: string): Promise<boolean> {
    const tag = `/* ${randomUUID()} */`;
    let isUsed: boolean | undefined;
    let outcome = Promise.resolve(false);
    const attempt = async (watcher: Session): Promise<void> => {
      isUsed = await isInUse(watcher, table);
      if (isUsed) return;
      outcome = succeeds(this.session.run(`${tag} ${sql}`), INTERRUPTED);
      await cancelIfWaiting(watcher, tag, outcome);
    };
    await this.sessions.run(attempt, { timeoutMs: DDL_TIMEOUT_MS });
    if (await outcome) return true;
    // Each blind try is a small risk to the monolith, so the next comes after the caller's longer pause.
    if (isUsed === undefined) throw new LegacyBusy(undefined);
    return false;
  }
}

async function succeeds(statement: Promise<unknown>, unless: number): Promise<boolean> {
  try {
    await statement;
    return true;
  } catch (error) {
    if (errnoOf(error) !== unless) throw error;
    return false;
  }
}

/** Undefined if the server does not tell. If it does, it also lists the lock that this query takes. */
async function isInUse(session: Session, table: string): Promise<boolean | undefined> {
  try {
    const locks = await session.run<{ place: string }[]>(
      `select distinct object_schema as place from performance_schema.metadata_locks
       where object_type = 'TABLE' and (object_schema = 'performance_schema'
         or lower(object_schema) = lower(coalesce(?, database())) and lower(object_name) = lower(?))`,
      splitTable(table),
    );
    if (locks.length === 0) return undefined;
    return locks.some(({ place }) => place !== 'performance_schema');
  } catch (error) {
    if (!isDenied(error)) throw error;
    return undefined;
  }
}

/** Any user may see and cancel their own statements. */
async function cancelIfWaiting(
  watcher: Session,
  tag: string,
  statement: Promise<unknown>,
): Promise<void> {
  const ended = new AbortController();
  const end = (): void => ended.abort();
  statement.then(end, end);
  while (!ended.signal.aborted) {
    const [waiting] = await watcher.run<{ id: string }[]>(
      `select id as id from information_schema.processlist
       where state = 'Waiting for table metadata lock' and info like '${tag}%'`,
    );
    if (!waiting) continue;
    await watcher.run(`kill query ${BigInt(waiting.id)}`);
    return;
  }
}
