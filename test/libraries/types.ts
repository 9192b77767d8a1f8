// Compiled by types.test.ts against the built package. Nothing here runs, and each @ts-expect-error must be needed.
import type { EntityManager as MikroManager } from '@mikro-orm/postgresql';
import type { TransactionHost } from '@nestjs-cls/transactional';
import type { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js';
import {
  defineEvent,
  defineProjection,
  type EventOf,
  type Outbox,
  type ProjectionContext,
  transaction,
} from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { importRows, Migration } from 'ferrybox/migration';
import { FerryboxInboxModule, Projects } from 'ferrybox/nest';
import { defineConfig } from 'ferrybox/relay';
import type { Knex } from 'knex';
import type { Kysely, Transaction as KyselyTransaction } from 'kysely';
import type { Pool, PoolClient } from 'pg';
import type { Sequelize, Transaction as SequelizeTransaction } from 'sequelize';
import type { DataSource, EntityManager } from 'typeorm';
import type { DataSource as OldDataSource, EntityManager as OldManager } from 'typeorm-0.3';
import { z } from 'zod';
import type { PrismaClient } from './generated/client.js';

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** `is<Wanted>()(value, true)` compiles only if the value has exactly that type. */
declare function is<Wanted>(): <Given>(value: Given, same: Same<Given, Wanted>) => void;
type Given<Open extends (work: never) => unknown> = Open extends (
  work: (tx: infer Tx) => never,
) => unknown
  ? Tx
  : never;

declare const outbox: Outbox;
const Placed = defineEvent({ type: 'placed', schema: z.string() });
const consumer = 'billing';
const rows = { source: [''], contract: Placed };
const view = { sink: 'projection', tables: ['orders'] } as const;

export async function pg(db: Pool) {
  const own = is<PoolClient>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function kysely(db: Kysely<{ orders: { id: string } }>) {
  const own = is<KyselyTransaction<{ orders: { id: string } }>>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function typeOrm(db: DataSource) {
  const own = is<EntityManager>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function typeOrmManager(db: EntityManager) {
  const own = is<EntityManager>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function oldTypeOrm(db: OldDataSource) {
  const own = is<OldManager>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function drizzle(db: NodePgDatabase) {
  const own = is<Given<NodePgDatabase['transaction']>>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function drizzleOnPostgresJs(db: PostgresJsDatabase) {
  const own = is<Given<PostgresJsDatabase['transaction']>>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function prisma(db: PrismaClient) {
  const own = is<Given<PrismaClient['$transaction']>>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function mikroOrm(db: MikroManager) {
  const own = is<MikroManager>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function knex(db: Knex) {
  const own = is<Knex.Transaction>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function sequelize(db: Sequelize) {
  const own = is<SequelizeTransaction>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function host(db: TransactionHost<TransactionalAdapterTypeOrm>) {
  const own = is<EntityManager>();
  await transaction(db, (trx) => (own(trx, true), outbox.append(trx, Placed.create(''))));
  new Inbox({ db, consumer }).handler(Placed, (_, trx) => own(trx, true));
  await importRows({ db, ...rows, apply: (trx) => own(trx, true) });
  defineProjection(Placed, (_, { trx }: ProjectionContext<typeof db>) => own(trx, true));
}

export async function others(prisma: PrismaClient, knex: Knex, sequelize: Sequelize) {
  await transaction(prisma, (tx) => tx.order.create({ data: { id: '' } }));
  const extended = prisma.$extends({ client: { mine: (): number => 1 } });
  is<number>()(await transaction(extended, async (tx) => tx.mine()), true);
  // @ts-expect-error -- the transaction keeps the client's models
  await transaction(prisma, (tx) => tx.nothing.create({}));
  // @ts-expect-error -- the root instance is no transaction
  await outbox.append(knex, Placed.create(''));
  // @ts-expect-error -- nor is this one
  await outbox.append(sequelize, Placed.create(''));
  // @ts-expect-error -- a URL is no data layer
  new Inbox({ db: 'postgres://', consumer });
  // @ts-expect-error -- without a db there is no trx
  defineProjection(Placed, (_, { trx }) => trx);

  await transaction(knex, (trx) => new Migration({ db: knex }).ids.toNew('order', [1], trx));
  FerryboxInboxModule.register({ db: sequelize, consumer });
  const handlers = [
    defineProjection(Placed, (_, { trx }: ProjectionContext<Knex>) => trx('orders')),
  ];
  return defineConfig({ destinations: { orders: { ...view, db: knex, handlers } } });
}

export class Orders {
  @Projects('orders', Placed)
  async placed({ payload }: EventOf<typeof Placed>, { trx }: ProjectionContext<DataSource>) {
    await trx.insert('orders', { id: payload });
  }
}
