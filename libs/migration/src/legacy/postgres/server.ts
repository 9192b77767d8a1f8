import pg from 'pg';
import { classify, Database, only, type Query, quoteTable } from '#clients/postgres';
import { codeOf, quote } from '#core';
import { type DatabaseUrl, invalidConfig } from '#core/config';
import { briefly, LOCK_TIMEOUT_MS } from '../../locks.js';
import type { TextRow } from '../../row.js';
import {
  clausesOf,
  type Key,
  type KeyedTable,
  type KeySyntax,
  type Relation,
  type Selection,
  subquery,
} from '../selection.js';
import type { Server, TableWork } from '../server.js';
import { type Columns, LegacyBusy } from '../table.js';
import { describe, type Shape } from './catalog.js';
import { installFence, removeFence } from './fence.js';
import { setLocally } from './settings.js';
import { PostgresTransaction, recordOf } from './transaction.js';

const CONNECTIONS = 10;
const PAGE_TIMEOUT_MS = 60_000;
// The statement is wrong, or names what is not there.
const MISTAKE = /^(42(?!501)...|3F000|0A000|25006)$/;
const ONE_AT_A_TIME = `select pg_advisory_xact_lock(hashtextextended('ferrybox legacy tables', 0))`;

type Work<T> = (query: Query, shape: Shape) => Promise<T>;

export class PostgresServer implements Server {
  readonly #db: Database;

  constructor(url: DatabaseUrl) {
    this.#db = new Database(url, CONNECTIONS);
  }

  /** Each value is the text that JSON would give it, as in a capture's ids. */
  async select(relation: Relation, selection: Selection): Promise<TextRow[]> {
    const isTable = 'table' in relation;
    const values = isTable ? [] : [...relation.values];
    const syntax: KeySyntax = {
      columns: relation.key.map((column) => `q.${pg.escapeIdentifier(column)}`),
      parameter: (value) => `$${values.push(value)}`,
      comparesRows: true,
    };
    const from = isTable ? quoteTable(relation.table) : subquery(relation.query);
    const sql = `
      select texts.* from (select * from ${from} q ${clausesOf(selection, syntax)}) q, lateral (
        select json_object_agg(key, value) as row, count(*)::integer as width from json_each_text(to_json(q.*))) texts
      order by ${syntax.columns.join(', ')}`;

    const found = await this.#db
      .transaction(
        async (query) => {
          // A row that a policy hid would be taken for a deleted one, so that is an error.
          await query(
            setLocally('transaction_read_only = on', `row_security = ${String(!isTable)}`),
          );
          if (isTable && 'among' in selection) await refuseReplica(query);
          return query<{ row: TextRow; width: number }>(sql, values, { queryMode: 'extended' });
        },
        'among' in selection ? {} : { timeoutMs: PAGE_TIMEOUT_MS },
      )
      .catch((error: unknown) => {
        if (!MISTAKE.test(codeOf(error))) throw error;
        const problem = (error as Error).message.replace('column q.', 'column ');
        throw invalidConfig(`${problem}. Check the ${isTable ? 'table' : 'query'} and its key`);
      });
    if (found[0] && Object.keys(found[0].row).length < found[0].width)
      throw invalidConfig('the query has two columns of one name. Rename one with AS');
    return found.map(({ row }) => row);
  }

  isBadValue(error: unknown): boolean {
    return codeOf(error).startsWith('22');
  }

  installFence(table: KeyedTable): Promise<void> {
    return this.#alter(table, async (query, shape) => {
      await createMarks(query, shape);
      await installFence(query, shape);
    });
  }

  removeFence(table: KeyedTable): Promise<void> {
    return this.#alter(table, removeFence);
  }

  drawKey(table: KeyedTable, columns: Columns): Promise<Key> {
    return this.#run(table, async (query, shape) => {
      const given = shape.key.filter(({ name }) => (columns[name] ?? null) !== null);
      const texts = shape.key.map((column) => {
        const value = given.includes(column) ? `given.${column.sql}` : column.fresh;
        if (value !== null) return `to_json((${value})::${column.type}) #>> '{}'`;
        throw invalidConfig(
          `the key column ${quote(column.name)} has no default, so a new record cannot get a legacy id. Have bridge.map give it`,
        );
      });
      const [record, json] = recordOf(shape.key, columns);
      const sql = `select json_build_array(${texts.join(', ')}) as key from ${record}`;
      const drawn = await query<{ key: Key }>(sql, [json]).catch((error: unknown) => {
        throw classify(error);
      });
      return only(drawn).key;
    });
  }

  transaction<T>(table: KeyedTable, work: TableWork<T>, signal?: AbortSignal): Promise<T> {
    const pass: Work<T> = async (query, shape) => {
      await createMarks(query, shape);
      await query(`select set_config('ferrybox.bridge', $1, true)`, [shape.oid]);
      return work(new PostgresTransaction(query, shape));
    };
    return this.#run(table, pass, signal);
  }

  close(): Promise<void> {
    return this.#db.close();
  }

  #alter(table: KeyedTable, work: Work<void>): Promise<void> {
    return briefly(table.table, () =>
      this.#run(table, async (query, shape) => {
        await query(ONE_AT_A_TIME);
        await work(query, shape);
      }),
    );
  }

  #run<T>(table: KeyedTable, work: Work<T>, signal?: AbortSignal): Promise<T> {
    const described = async (query: Query): Promise<T> => {
      await query(setLocally(`lock_timeout = ${LOCK_TIMEOUT_MS}`, 'row_security = off'));
      return work(query, await describe(query, table));
    };
    return this.#db.transaction(described, { signal }).catch((error: unknown) => {
      throw ['55P03', '40P01'].includes(codeOf(error)) ? new LegacyBusy(error) : error;
    });
  }
}

async function createMarks(query: Query, { marks, hasMarks }: Shape): Promise<void> {
  if (hasMarks) return;
  await query(`${ONE_AT_A_TIME};
    create table if not exists ${marks} (
      legacy_id text collate "C" primary key,
      epoch integer not null default 0,
      version bigint not null default 0,
      floor bigint not null default 0)`);
}

async function refuseReplica(query: Query): Promise<void> {
  if ((await query('select where pg_is_in_recovery()')).length === 0) return;
  throw invalidConfig(
    "the monolith's server is a replica, on which a row that has not arrived looks deleted. Set legacy.url to the primary",
  );
}
