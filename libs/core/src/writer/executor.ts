import { randomUUID } from 'node:crypto';
import { codeOf, FerryboxError } from '../errors.js';

// Transactions are taken by shape, never by class: an application can load two copies of a driver.

/** The `trx` of Kysely's `db.transaction()` or `db.startTransaction()`. */
export interface KyselyTransaction {
  readonly isTransaction: true;
  executeQuery(query: never): Promise<{ rows: unknown[] }>;
}

/** A pg client on which `BEGIN` has been run. */
export interface PgTransaction {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
  getTransactionStatus?(): string | null;
  /** Only a pool has this, and a pool is no transaction. */
  readonly totalCount?: undefined;
}

export type DriverTransaction = KyselyTransaction | PgTransaction;

/** Runs one statement in the caller's transaction, and refuses anything that is not one. */
export async function execute(
  trx: DriverTransaction,
  sql: string,
  values: unknown[] = [],
): Promise<unknown[]> {
  const shape = Object(trx) as Record<string, unknown>;

  if (typeof shape.executeQuery === 'function') {
    if (shape.isTransaction !== true) throw notInTransaction('the root Kysely instance');
    const compiled = {
      sql,
      parameters: values.map((value) => (Array.isArray(value) ? arrayLiteral(value) : value)),
      query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
      queryId: { queryId: randomUUID() },
    };
    // The application's plugins would rename the columns, or parse text that looks like JSON.
    const plain = (trx as { withoutPlugins?(): unknown }).withoutPlugins?.() ?? trx;
    return (await (plain as KyselyTransaction).executeQuery(compiled as never)).rows;
  }

  if (typeof shape.query !== 'function')
    throw notInTransaction(
      'something else',
      'Pass a transaction of Kysely, pg, TypeORM, Drizzle or Prisma, or a TransactionHost',
    );
  if (shape.totalCount !== undefined) throw notInTransaction('a pool');
  const client = trx as PgTransaction;
  if (client.getTransactionStatus?.() !== 'T') await askServer(client);
  return (await client.query(sql, values)).rows;
}

/** Kysely hands arrays to its driver, and postgres.js encodes their elements again or mistakes their type. */
function arrayLiteral(values: readonly (string | number | boolean | null)[]): string {
  const element = (value: (typeof values)[number]): string =>
    value === null ? 'null' : `"${String(value).replace(/["\\]/g, '\\$&')}"`;
  return `{${values.map(element).join(',')}}`;
}

/** A pg client with nothing under way. A statement that is sent at once is sure to be in its transaction. */
export function isIdleInTransaction(trx: DriverTransaction): boolean {
  const client = Object(trx) as Partial<PgTransaction> & Record<string, unknown>;
  return (
    client.readyForQuery === true && !client.pipeline && client.getTransactionStatus?.() === 'T'
  );
}

const NO_ACTIVE_TRANSACTION = '25P01';

/** For a version of pg that does not track the status, or a BEGIN that is still on its way. */
async function askServer(client: PgTransaction): Promise<void> {
  try {
    await client.query('savepoint ferrybox; release savepoint ferrybox');
  } catch (error) {
    if (codeOf(error) !== NO_ACTIVE_TRANSACTION) throw error;
    throw notInTransaction('a client with no open transaction');
  }
}

export function notInTransaction(
  given: string,
  remedy = 'Pass the trx of db.transaction().execute(), or a pg client after BEGIN',
): FerryboxError {
  return new FerryboxError(
    'not_in_transaction',
    `append() needs the transaction that writes your state, but was given ${given}. ${remedy}.`,
  );
}
