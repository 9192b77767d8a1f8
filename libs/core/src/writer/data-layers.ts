import type { Pool, PoolClient } from 'pg';
import { driverError } from '../driver-error.js';
import { drizzle, type DrizzleDatabase, type DrizzleTransaction } from './layers/drizzle.js';
import { hostOver, type TransactionHost } from './layers/host.js';
import { knex, type KnexDatabase, type KnexTransaction } from './layers/knex.js';
import { kysely, type KyselyDatabase, type KyselyTransaction } from './layers/kysely.js';
import { type Layer, notInTransaction, type Run } from './layers/layer.js';
import { mikroOrm, type MikroOrmManager } from './layers/mikro-orm.js';
import { pg, type PgTransaction } from './layers/pg.js';
import { prisma, type PrismaDatabase, type PrismaTransaction } from './layers/prisma.js';
import {
  sequelize,
  type SequelizeDatabase,
  type SequelizeTransaction,
} from './layers/sequelize.js';
import {
  typeOrm,
  type TypeOrmDatabase,
  type TypeOrmManager,
  type TypeOrmRunner,
} from './layers/typeorm.js';

/** The open transaction that writes your state, in any of the data layers. */
export type Transaction =
  | KyselyTransaction
  | PgTransaction
  | TypeOrmManager
  | TypeOrmRunner
  | DrizzleTransaction
  | PrismaTransaction
  | MikroOrmManager
  | KnexTransaction
  | SequelizeTransaction
  | TransactionHost;

/** What begins transactions in any of the data layers, such as a pg pool or a TypeORM `DataSource`. */
export type DataLayer =
  | KyselyDatabase
  | Pool
  | TypeOrmDatabase
  | DrizzleDatabase
  | PrismaDatabase
  | MikroOrmManager
  | KnexDatabase
  | SequelizeDatabase
  | TransactionHost;

/** The type that this data layer has for its own transactions. */
// prettier-ignore
export type TransactionOf<Db> =
  Db extends { $transaction(work: (tx: infer Tx) => never): unknown } ? Tx
  : Db extends TransactionHost ? Db['tx']
  : Db extends MikroOrmManager ? Db
  : Db extends TypeOrmDatabase ? (Db extends { manager: infer Manager } ? Manager : Db)
  : Db extends SequelizeDatabase ? Awaited<ReturnType<Db['transaction']>>
  : Db extends KyselyDatabase<infer Trx> ? Trx
  : Db extends { transaction(work: (trx: infer Trx) => never): unknown } ? Trx
  : PoolClient;

export const DATA_LAYER_RULE =
  "must be a pg pool, a root instance of Kysely, Knex, Sequelize, Prisma or Drizzle (on a pool), TypeORM's DataSource, MikroORM's EntityManager or a TransactionHost, and not a transaction";

// The order matters. A Prisma client has a property for each of the user's models, MikroORM's
// manager has TypeORM's methods, and most of them have pg's query().
const LAYERS: readonly Layer[] = [
  prisma,
  hostOver(layerOf),
  mikroOrm,
  knex,
  sequelize,
  kysely,
  drizzle,
  typeOrm,
  pg,
];

function refuse(): never {
  throw notInTransaction(
    'something else',
    'Pass a transaction of Kysely, pg, TypeORM, Drizzle, Prisma, MikroORM, Knex or Sequelize, or a TransactionHost',
  );
}

const UNKNOWN: Layer = { owns: () => true, opens: () => false, open: refuse, join: refuse };

export function layerOf(given: unknown): Layer {
  return LAYERS.find((layer) => layer.owns(given)) ?? UNKNOWN;
}

export function isDataLayer(given: unknown): given is DataLayer {
  return layerOf(given).opens(given);
}

/** Only pg itself takes a value in PostgreSQL's binary format. */
export function takesBinary(trx: Transaction): boolean {
  return layerOf(trx) === pg;
}

/** Runs statements in the caller's transaction, and refuses what is plainly none. */
export function join(trx: Transaction): Run {
  return layerOf(trx).join(trx);
}

/** Runs one statement there. It throws the driver's error, as a layer's own may repeat the values. */
export async function execute(
  trx: Transaction,
  sql: string,
  values: unknown[] = [],
): Promise<unknown[]> {
  try {
    return await join(trx)(sql, values);
  } catch (error) {
    throw driverError(error);
  }
}

/** The same for any number of statements that have no values. */
export async function executeScript(trx: Transaction, sql: string): Promise<void> {
  try {
    await (layerOf(trx).script?.(trx, sql) ?? execute(trx, sql));
  } catch (error) {
    throw driverError(error);
  }
}

/** If `work` throws, only what it did is undone. */
export async function savepoint(
  trx: Transaction,
  work: (inner: Transaction) => Promise<unknown>,
): Promise<unknown> {
  const layer = layerOf(trx);
  if (layer.savepoint) return layer.savepoint(trx, (inner) => work(inner as Transaction));
  await execute(trx, 'savepoint ferrybox_step');
  try {
    await work(trx);
  } catch (error) {
    await executeScript(trx, 'rollback to ferrybox_step; release ferrybox_step');
    throw error;
  }
  return execute(trx, 'release ferrybox_step');
}

/** Writes what a unit of work still holds. With `forget`, later code reads the rows afresh. */
export async function flush(trx: Transaction, { forget = false } = {}): Promise<void> {
  await layerOf(trx).flush?.(trx, forget);
}
