import { hasMethod } from '../is-a.js';
import { drizzleSender } from './drizzle.js';
import { type DriverTransaction, notInTransaction, type PgTransaction } from './executor.js';

// Taken by shape, so that Ferrybox imports none of these libraries.

/** A TypeORM `QueryRunner` after `startTransaction()`. */
export interface TypeOrmRunner {
  readonly isTransactionActive: boolean;
  query(sql: string, values?: unknown[]): Promise<unknown>;
}

/** The `manager` of TypeORM's `dataSource.transaction()`. */
export interface TypeOrmManager {
  readonly queryRunner?: TypeOrmRunner;
  getRepository(target: never): unknown;
}

/** The `tx` of Drizzle's `db.transaction()`, on node-postgres or postgres.js. */
export interface DrizzleTransaction {
  rollback(): never;
  execute(query: never): unknown;
}

/** The `tx` of Prisma's `$transaction()`. */
export interface PrismaTransaction {
  $queryRawUnsafe(sql: string, ...values: unknown[]): PromiseLike<unknown>;
}

/** The `TransactionHost` of `@nestjs-cls/transactional`, inside `@Transactional()`. */
export interface TransactionHost {
  readonly tx: unknown;
  isTransactionActive(): boolean;
}

/** The open transaction that writes your state, in any of the data layers that `append()` joins. */
export type Transaction =
  | DriverTransaction
  | TypeOrmManager
  | TypeOrmRunner
  | DrizzleTransaction
  | PrismaTransaction
  | TransactionHost;

/** Something that runs statements on the same connection. It refuses what is plainly no transaction. */
export function joinTransaction(given: unknown): DriverTransaction {
  const has = (method: string): boolean => hasMethod(given, method);

  // First, as a Prisma client has a property for each of the user's models.
  if (has('$queryRawUnsafe')) {
    const tx = given as PrismaTransaction;
    if (!has('$connect')) return running((sql, values) => tx.$queryRawUnsafe(sql, ...values));
    throw notInTransaction(
      'the root Prisma client',
      'Pass the tx of prisma.$transaction(async (tx) => ...)',
    );
  }
  if (has('isTransactionActive')) {
    const host = given as TransactionHost;
    if (host.isTransactionActive()) return joinTransaction(host.tx);
    throw notInTransaction(
      'a TransactionHost with no active transaction',
      'Mark the method @Transactional(), or call it inside withTransaction()',
    );
  }
  if (has('getRepository')) return typeOrm((given as TypeOrmManager).queryRunner);
  if (has('startTransaction') && has('query')) return typeOrm(given as TypeOrmRunner);
  // A repository has query() too, but is no pg client.
  if (has('createQueryBuilder')) return typeOrm(undefined);
  if (has('selectDistinctOn')) {
    if (has('rollback')) return running(drizzleSender(given));
    throw notInTransaction(
      'the root Drizzle instance',
      'Pass the tx of db.transaction(async (tx) => ...)',
    );
  }
  return given as DriverTransaction;
}

/** It is taken for open, as the statement that appends checks that itself. */
function running(run: (sql: string, values: unknown[]) => PromiseLike<unknown>): PgTransaction {
  return {
    query: async (sql, values = []) => ({ rows: (await run(sql, values)) as unknown[] }),
    getTransactionStatus: () => 'T',
  };
}

function typeOrm(runner: TypeOrmRunner | undefined): PgTransaction {
  if (runner?.isTransactionActive) return running((sql, values) => runner.query(sql, values));
  throw notInTransaction(
    'something of TypeORM that has no open transaction',
    'Pass the manager of dataSource.transaction(), or a QueryRunner after startTransaction()',
  );
}
