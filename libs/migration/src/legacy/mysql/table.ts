import { createTable, errnoOf, KEY_TYPE, type Session } from '#clients/mysql';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { briefly, LOCK_TIMEOUT_MS, patiently } from '../../locks.js';
import type { Key } from '../selection.js';
import type { TableDriver, TableTransaction } from '../server.js';
import { type Columns, LegacyBusy } from '../table.js';
import { describe, type Shape } from './catalog.js';
import { installFence, passOf, removeFence } from './fence.js';
import type { Sessions } from './sessions.js';
import { MysqlTransaction, toText } from './transaction.js';

// A wait that timed out, a deadlock, a table that is being altered, and NOWAIT.
const BUSY = [1205, 1213, 1684, 3572];
const PATIENCE = { ms: LOCK_TIMEOUT_MS, pauseMs: 20 };
const TURN = "'ferrybox legacy tables'";

const MARKS = `legacy_id ${KEY_TYPE} primary key, epoch integer not null default 0,
  version bigint not null default 0, floor bigint not null default 0`;

export class MysqlTable implements TableDriver {
  constructor(
    private readonly sessions: Sessions,
    private readonly name: string,
    private readonly key: readonly string[],
  ) {}

  installFence(): Promise<void> {
    return this.#alter(async (session, shape) => {
      await createTable(session, shape.marks, MARKS);
      await installFence(session, shape);
    });
  }

  removeFence(): Promise<void> {
    return this.#alter(removeFence);
  }

  /** AUTO_INCREMENT gives a number only to an insert, and does not take it back at a rollback. */
  drawKey(columns: Columns): Promise<Key> {
    return this.#run(async (session, shape) => {
      const given = shape.key.map((column) => toText(column, columns[column.name]));
      const lacking = shape.key.find(({ counts }, place) => given[place] === null && !counts);
      if (lacking) {
        throw invalidConfig(
          `the key column ${quote(lacking.name)} is not AUTO_INCREMENT, so a new record cannot get a legacy id. Have bridge.map give it`,
        );
      }
      const drawn =
        given.includes(null) && (await new MysqlTransaction(session, shape).add(columns));
      await session.run('rollback');
      return given.map((text) => text ?? String(drawn));
    });
  }

  /** It waits between tries, holding nothing: InnoDB could make the monolith a deadlock's victim at once. */
  transaction<T>(work: (trx: TableTransaction) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const attempt = (): Promise<T> =>
      this.#run(async (session, shape) => {
        await createTable(session, shape.marks, MARKS);
        return work(new MysqlTransaction(session, shape));
      }, signal);
    return patiently(PATIENCE, attempt, (error) => error instanceof LegacyBusy);
  }

  /** One at a time, as each statement of these commits by itself. */
  #alter(work: (session: Session, shape: Shape) => Promise<void>): Promise<void> {
    return briefly(this.name, () =>
      this.#run(async (session, shape) => {
        const got = await session.run<unknown[]>(`select 1 from dual where get_lock(${TURN}, 0)`);
        if (got.length === 0) throw new LegacyBusy(undefined);
        try {
          await work(session, shape);
        } finally {
          await session.run(`do release_lock(${TURN})`).catch(() => session.retire());
        }
      }),
    );
  }

  #run<T>(work: (session: Session, shape: Shape) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.sessions.run(
      async (session) => {
        try {
          const shape = await describe(session, this.name, this.key);
          await session.run(
            'set lock_wait_timeout = 1, innodb_lock_wait_timeout = 1, @ferrybox_bridge = ?',
            [passOf(shape)],
          );
          return await work(session, shape);
        } catch (error) {
          throw BUSY.includes(errnoOf(error)) ? new LegacyBusy(error) : error;
        } finally {
          // A pooler may give this connection to the monolith next.
          await session.run('set @ferrybox_bridge = null').catch(() => session.retire());
        }
      },
      { signal },
    );
  }
}
