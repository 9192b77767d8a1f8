import { z } from 'zod';
import { DEFAULT_SCHEMA, SCHEMA_NAME, SCHEMA_NAME_RULE } from '#core';
import {
  DATA_LAYER_RULE,
  type DataLayer,
  isDataLayer,
  type Transaction,
  transaction,
  type TransactionOf,
} from '#core/writer';

/** The new service's database, in any supported data layer. */
export type Db = DataLayer;

export const dbOption = z.custom<Db>(isDataLayer, DATA_LAYER_RULE);

export const schemaOption = z.string().regex(SCHEMA_NAME, SCHEMA_NAME_RULE).default(DEFAULT_SCHEMA);

/** What a transaction of that database hands to its callback. */
export type TrxOf<D extends Db> = Known<TransactionOf<D>>;

type Known<Trx> = [Trx] extends [Transaction] ? Trx : Transaction;

/** At READ COMMITTED, where a statement sees what the last holder of a lock has written. */
export function inTransaction<D extends Db, T>(
  db: D,
  work: (trx: TrxOf<D>) => Promise<T>,
): Promise<T> {
  return transaction(db, (trx) => work(trx as TrxOf<D>), { isolationLevel: 'read committed' });
}
