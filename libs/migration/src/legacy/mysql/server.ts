import {
  createTable,
  errnoOf,
  KEY_TYPE,
  quoteTable,
  type Session,
  type Value,
} from '#clients/mysql';
import { quote } from '#core';
import { type DatabaseUrl, invalidConfig } from '#core/config';
import { Refusal } from '#core/sink';
import { briefly, LOCK_TIMEOUT_MS, patiently } from '../../locks.js';
import type { TextRow } from '../../row.js';
import {
  clausesOf,
  columnNamed,
  type Key,
  type KeyedTable,
  type Relation,
  type Selection,
  subquery,
} from '../selection.js';
import type { Server, TableWork } from '../server.js';
import type { LegacyCapture } from '../store.js';
import { type Columns, LegacyBusy } from '../table.js';
import { MysqlCapture } from './capture.js';
import { describe, type Shape } from './catalog.js';
import { Ddl, DDL_TIMEOUT_MS } from './ddl.js';
import { installFence, removeFence } from './fence.js';
import { fieldOf, keySyntax, textOf } from './fields.js';
import { type Call, Sessions } from './sessions.js';
import { MysqlTransaction, toText } from './transaction.js';
import { passOf } from './triggers.js';

const PAGE_TIMEOUT_MS = 60_000;
// An unknown or repeated column, bad syntax, an unknown table, the wrong number of values.
const MISTAKES = [1054, 1060, 1064, 1146, 1210];
const BAD_TIME = 1525;
// A wait that timed out, a deadlock, a table that is being altered, and NOWAIT.
const BUSY = [1205, 1213, 1684, 3572];
const PATIENCE = { ms: LOCK_TIMEOUT_MS, pauseMs: 20 };
const TURN = "'ferrybox legacy tables'";

const MARKS = `legacy_id ${KEY_TYPE} primary key, epoch integer not null default 0,
  version bigint not null default 0, floor bigint not null default 0`;

type Work<T> = (session: Session, shape: Shape) => Promise<T>;

export class MysqlServer implements Server {
  readonly #sessions: Sessions;

  constructor(url: DatabaseUrl) {
    this.#sessions = new Sessions(url);
  }

  select(relation: Relation, selection: Selection): Promise<TextRow[]> {
    return this.#sessions.run(
      (session) =>
        select(session, relation, selection).catch((error: unknown) => {
          if (!MISTAKES.includes(errnoOf(error))) throw error;
          const what = 'table' in relation ? 'table' : 'query';
          throw invalidConfig(`${(error as Error).message}. Check the ${what}`);
        }),
      'among' in selection ? {} : { timeoutMs: PAGE_TIMEOUT_MS },
    );
  }

  isBadValue(error: unknown): boolean {
    return error instanceof Refusal || errnoOf(error) === BAD_TIME;
  }

  installFence(table: KeyedTable): Promise<void> {
    return this.#alter(table, async (ddl) => {
      const shape = await describe(ddl.session, table);
      await createTable(ddl.session, shape.marks, MARKS);
      await installFence(ddl, shape, this.#sessions.lastingUser);
    });
  }

  removeFence(table: KeyedTable): Promise<void> {
    return this.#alter(table, async (ddl) => removeFence(ddl, await describe(ddl.session, table)));
  }

  capture(table: KeyedTable, id: string): LegacyCapture {
    return new MysqlCapture(this.#sessions, (work) => this.#alter(table, work), table, id);
  }

  /** AUTO_INCREMENT gives a number only to an insert, and does not take it back at a rollback. */
  drawKey(table: KeyedTable, columns: Columns): Promise<Key> {
    return this.#run(table, async (session, shape) => {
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
  transaction<T>(table: KeyedTable, work: TableWork<T>, signal?: AbortSignal): Promise<T> {
    const marked: Work<T> = async (session, shape) => {
      await createTable(session, shape.marks, MARKS);
      return work(new MysqlTransaction(session, shape));
    };
    const attempt = (): Promise<T> => this.#run(table, marked, signal);
    return patiently(PATIENCE, attempt, (error) => error instanceof LegacyBusy);
  }

  close(): Promise<void> {
    return this.#sessions.close();
  }

  /** One at a time, as each statement of these commits by itself. */
  #alter(table: KeyedTable, work: (ddl: Ddl) => Promise<void>): Promise<void> {
    return briefly(table.table, () =>
      this.#givingWay(
        async (session) => {
          const got = await session.run<unknown[]>(`select 1 from dual where get_lock(${TURN}, 0)`);
          if (got.length === 0) throw new LegacyBusy(undefined);
          try {
            await work(new Ddl(session, this.#sessions));
          } finally {
            await session.run(`do release_lock(${TURN})`).catch(() => session.retire());
          }
        },
        { timeoutMs: DDL_TIMEOUT_MS },
      ),
    );
  }

  #run<T>(table: KeyedTable, work: Work<T>, signal?: AbortSignal): Promise<T> {
    return this.#givingWay(
      async (session) => {
        try {
          const shape = await describe(session, table);
          await session.run('set @ferrybox_bridge = ?', [passOf(shape)]);
          return await work(session, shape);
        } finally {
          // A pooler may give this connection to the monolith next.
          await session.run('set @ferrybox_bridge = null').catch(() => session.retire());
        }
      },
      { signal },
    );
  }

  #givingWay<T>(work: (session: Session) => Promise<T>, call: Call): Promise<T> {
    const brief = async (session: Session): Promise<T> => {
      await session.run('set lock_wait_timeout = 1, innodb_lock_wait_timeout = 1');
      return work(session).catch((error: unknown) => {
        throw BUSY.includes(errnoOf(error)) ? new LegacyBusy(error) : error;
      });
    };
    return this.#sessions.run(brief, call);
  }
}

async function select(
  session: Session,
  relation: Relation,
  selection: Selection,
): Promise<TextRow[]> {
  const isTable = 'table' in relation;
  const from = `${isTable ? quoteTable(relation.table) : subquery(relation.query)} q`;
  const values: Value[] = isTable ? [] : [...relation.values];
  await session.run('set transaction read only');
  const fields = (await session.fields(`select * from ${from} limit 0`, values)).map(fieldOf);

  const key = relation.key.map((name) => columnNamed(fields, name));
  // No column can have a name that ends in a space, so none is hidden from ORDER BY.
  const texts = fields.map((field, place) => `${textOf(field, 'q')} as \`${place} \``);
  const rows = await session.run<Record<string, Value>[]>(
    `select ${texts.join(', ')} from ${from} ${clausesOf(selection, keySyntax(key, values))}`,
    values,
  );
  return rows.map((row) =>
    Object.fromEntries(fields.map(({ name }, place) => [name, row[`${place} `] ?? null])),
  );
}
