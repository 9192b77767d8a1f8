import type { Pool, PoolClient } from 'pg';
import { z } from 'zod';
import { DEFAULT_SCHEMA, SCHEMA_NAME, SCHEMA_NAME_RULE } from '#core';
import { type DriverTransaction, transaction } from '#core/writer';

/** The new service's database: a pg pool, or the root Kysely instance. */
export type Db = Pool | { transaction(): { execute(work: never): unknown } };

export const dbOption = z.custom<Db>((db) => {
  const { isTransaction, totalCount } = Object(db) as Record<string, unknown>;
  return isTransaction === false || totalCount !== undefined;
}, 'must be a pg pool or the root Kysely instance');

export const schemaOption = z.string().regex(SCHEMA_NAME, SCHEMA_NAME_RULE).default(DEFAULT_SCHEMA);

/** What a transaction of that database hands to its callback. */
export type TrxOf<D extends Db> = D extends {
  transaction(): { execute<T>(work: (trx: infer Trx) => Promise<T>): Promise<T> };
}
  ? Trx & DriverTransaction
  : PoolClient;

/** At READ COMMITTED, where a statement sees what the last holder of a lock has written. */
export function inTransaction<D extends Db, T>(
  db: D,
  work: (trx: TrxOf<D>) => Promise<T>,
): Promise<T> {
  return transaction(db as Pool, work as never, { isolationLevel: 'read committed' });
}
