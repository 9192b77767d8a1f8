import { classify, type Database, only, type Query } from '#clients/postgres';
import { codeOf, quote } from '#core';
import { invalidConfig } from '#core/config';
import { briefly, LOCK_TIMEOUT_MS } from '../../locks.js';
import type { Key } from '../selection.js';
import type { TableDriver, TableTransaction } from '../server.js';
import { type Columns, LegacyBusy } from '../table.js';
import { describe, type Shape } from './catalog.js';
import { installFence, removeFence } from './fence.js';
import { setLocally } from './settings.js';
import { PostgresTransaction, recordOf } from './transaction.js';

const ONE_AT_A_TIME = `select pg_advisory_xact_lock(hashtextextended('ferrybox legacy tables', 0))`;

export class PostgresTable implements TableDriver {
  constructor(
    private readonly db: Database,
    private readonly name: string,
    private readonly key: readonly string[],
  ) {}

  installFence(): Promise<void> {
    return this.#alter(async (query, shape) => {
      await createMarks(query, shape);
      await installFence(query, shape);
    });
  }

  removeFence(): Promise<void> {
    return this.#alter(removeFence);
  }

  drawKey(columns: Columns): Promise<Key> {
    return this.#run(async (query, shape) => {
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

  transaction<T>(work: (trx: TableTransaction) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#run(async (query, shape) => {
      await createMarks(query, shape);
      await query(`select set_config('ferrybox.bridge', $1, true)`, [shape.oid]);
      return work(new PostgresTransaction(query, shape));
    }, signal);
  }

  #alter(work: (query: Query, shape: Shape) => Promise<void>): Promise<void> {
    return briefly(this.name, () =>
      this.#run(async (query, shape) => {
        await query(ONE_AT_A_TIME);
        await work(query, shape);
      }),
    );
  }

  async #run<T>(
    work: (query: Query, shape: Shape) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    try {
      return await this.db.transaction(
        async (query) => {
          await query(setLocally(`lock_timeout = ${LOCK_TIMEOUT_MS}`, 'row_security = off'));
          return work(query, await describe(query, this.name, this.key));
        },
        { signal },
      );
    } catch (error) {
      throw ['55P03', '40P01'].includes(codeOf(error)) ? new LegacyBusy(error) : error;
    }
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
