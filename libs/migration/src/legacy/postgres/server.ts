import pg from 'pg';
import { Database, type Query, quoteTable } from '#clients/postgres';
import { codeOf } from '#core';
import { invalidConfig } from '#core/config';
import type { TextRow } from '../../row.js';
import {
  clausesOf,
  type KeySyntax,
  type Relation,
  type Selection,
  subquery,
} from '../selection.js';
import type { Server, TableDriver } from '../server.js';
import { setLocally } from './settings.js';
import { PostgresTable } from './table.js';

const CONNECTIONS = 10;
const PAGE_TIMEOUT_MS = 60_000;
// The statement is wrong, or names what is not there.
const MISTAKE = /^(42(?!501)...|3F000|0A000|25006)$/;

export class PostgresServer implements Server {
  readonly #db: Database;

  constructor(url: string) {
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

  table(name: string, key: readonly string[]): TableDriver {
    return new PostgresTable(this.#db, name, key);
  }

  close(): Promise<void> {
    return this.#db.close();
  }
}

async function refuseReplica(query: Query): Promise<void> {
  if ((await query('select where pg_is_in_recovery()')).length === 0) return;
  throw invalidConfig(
    "the monolith's server is a replica, on which a row that has not arrived looks deleted. Set legacy.url to the primary",
  );
}
