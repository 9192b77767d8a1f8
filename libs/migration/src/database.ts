import type { Pool, PoolClient } from 'pg';
import { codeOf, FerryboxError } from '#core/errors.js';
import { execute, type DriverTransaction } from '#core/writer/executor.js';
import { transaction } from '#core/writer/transaction.js';

/** The new service's database: a pg pool, or the root Kysely instance. */
export type Db = Pool | { transaction(): { execute(work: never): unknown } };

/** What a transaction of that database hands to its callback. */
export type TrxOf<D extends Db> = D extends {
  transaction(): { execute<T>(work: (trx: infer Trx) => Promise<T>): Promise<T> };
}
  ? Trx & DriverTransaction
  : PoolClient;

const MISSING_OBJECT = ['3F000', '42883', '42P01'];

/** At READ COMMITTED, where a statement sees what the last holder of a lock has written. */
export function inTransaction<D extends Db, T>(
  db: D,
  work: (trx: TrxOf<D>) => Promise<T>,
): Promise<T> {
  return transaction(db as Pool, work as never, { isolationLevel: 'read committed' });
}

/** Runs a statement on the outbox. A driver may put columns in camel case, so alias them that way. */
export async function select<Row>(
  trx: DriverTransaction,
  schema: string,
  sql: string,
  values: unknown[],
): Promise<Row[]> {
  try {
    return (await execute(trx, sql, values)) as Row[];
  } catch (cause) {
    if (!MISSING_OBJECT.includes(codeOf(cause))) throw cause;
    throw new FerryboxError(
      'schema_mismatch',
      `The outbox in schema "${schema}" is missing or out of date. Run "ferrybox migrate".`,
      { cause },
    );
  }
}

/** Calls a function of the outbox that returns JSON. It comes as text, which no driver rewrites. */
export async function call<T>(
  trx: DriverTransaction,
  schema: string,
  name: string,
  values: unknown[],
): Promise<T> {
  const parameters = values.map((_, index) => `$${index + 1}`).join(', ');
  const sql = `select "${schema}".${name}(${parameters})::text as result`;
  const [row] = await select<{ result: string | null }>(trx, schema, sql, values);
  return JSON.parse(row?.result || 'null') as T;
}
