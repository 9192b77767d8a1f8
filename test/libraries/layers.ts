// Each data layer, behind the few things that the shared suite asks of it. `within(work)` opens a
// transaction, and gives `work` what a user would pass to append(). `root` is what Ferrybox opens its own from.
import { defer } from '../support/cleanup.js';

const onPg = (db, { PostgresDialect }) => new PostgresDialect({ pool: db.pool });

/** postgres.js queries each new connection by itself, and nothing could catch the error of cutting that off. */
const GRACE = { timeout: 2 };

const onPostgresJs = (optionsOf) => async (db) => {
  const { default: postgres } = await import('postgres');
  const { PostgresJSDialect } = await import('kysely-postgres-js');
  const sql = postgres(db.url, { onnotice: () => {}, ...optionsOf(postgres) });
  defer(() => sql.end(GRACE));
  return new PostgresJSDialect({ postgres: sql });
};

const kysely =
  (name, dialectOf: any = onPg) =>
  async (db) => {
    const library = await import(name);
    const { CamelCasePlugin, Kysely, ParseJSONResultsPlugin, sql } = library;
    const plugins = [new CamelCasePlugin(), new ParseJSONResultsPlugin()];
    const root = new Kysely({ dialect: await dialectOf(db, library), plugins });
    return {
      root,
      outside: [root],
      within: (work) => root.transaction().execute(work),
      raw: (trx, text) => sql.raw(text).execute(trx),
      insert: (trx, id) => trx.insertInto('orders').values({ id }).execute(),
      savepoint: (trx, work) =>
        byHand(
          (text) => sql.raw(text).execute(trx),
          () => work(trx),
        ),
    };
  };

async function pg(db) {
  const { transaction } = await import('ferrybox');
  return {
    root: db.pool,
    outside: [db.pool, await db.session()],
    within: (work) => transaction(db.pool, work),
    raw: (client, text) => client.query(text),
    insert: (client, id) => client.query('insert into orders values ($1)', [id]),
    savepoint: (client, work) =>
      byHand(
        (text) => client.query(text),
        () => work(client),
      ),
  };
}

async function byHand(run, work) {
  await run('savepoint here');
  await work().catch(async (error) => {
    await run('rollback to here');
    throw error;
  });
}

const typeOrm = (name) => async (db) => {
  const { DataSource, EntitySchema } = await import(name);
  const columns = { id: { type: 'text', primary: true } };
  const Order = new EntitySchema({ name: 'Order', tableName: 'orders', columns });
  const root = new DataSource({ type: 'postgres', url: db.url, entities: [Order] });
  await root.initialize();
  defer(() => root.destroy());
  return {
    root,
    outside: [root, root.manager, root.getRepository(Order), root.createQueryRunner()],
    within: (work) => root.transaction(work),
    raw: (manager, text) => manager.query(text),
    insert: (manager, id) => manager.insert(Order, { id }),
    savepoint: (manager, work) => manager.transaction(work),
  };
};

async function typeOrmRunner(db) {
  const layer = await typeOrm('typeorm')(db);
  return {
    ...layer,
    within: (work) => layer.within((manager) => work(manager.queryRunner)),
    insert: (runner, id) => layer.insert(runner.manager, id),
    savepoint: (runner, work) => runner.manager.transaction(() => work(runner)),
  };
}

const drizzle = (connect) => async (db) => {
  const { pgTable, text } = await import('drizzle-orm/pg-core');
  const orders = pgTable('orders', { id: text() });
  const root = await connect(db, { schema: { orders } });
  return {
    root,
    outside: [root],
    within: (work) => root.transaction(work),
    raw: (tx, text) => tx.execute(text),
    insert: (tx, id) => tx.insert(orders).values({ id }),
    savepoint: (tx, work) => tx.transaction(work),
  };
};

const drizzleOnPg = drizzle(async (db, options) =>
  (await import('drizzle-orm/node-postgres')).drizzle(db.pool, options),
);

const drizzleOnPostgresJs = drizzle(async (db, options) => {
  const root = (await import('drizzle-orm/postgres-js')).drizzle(db.url, options);
  defer(() => root.$client.end(GRACE));
  return root;
});

async function prisma(db, options = {}) {
  const { PrismaPg } = await import('@prisma/adapter-pg');
  const { PrismaClient } = await import('./generated/client.js');
  const root = new PrismaClient({
    adapter: new PrismaPg({ connectionString: db.url }),
    ...options,
  });
  defer(() => root.$disconnect());
  return {
    root,
    outside: [root, root.$extends({})],
    within: (work) => root.$transaction(work, { maxWait: 30_000, timeout: 30_000 }),
    raw: (tx, text) => tx.$executeRawUnsafe(text),
    insert: (tx, id) => tx.order.create({ data: { id } }),
    savepoint: (tx, work) => tx.$transaction(work),
  };
}

/** Its postProcessResponse, which is also given the results of raw(), leaves only the rows. */
async function knex(db) {
  const { default: connect } = await import('knex');
  const root = connect({
    client: 'pg',
    connection: db.url,
    log: { warn() {} },
    postProcessResponse: (result) => result?.rows ?? result,
  });
  defer(() => root.destroy());
  return {
    root,
    outside: [root],
    within: (work) => root.transaction(work),
    raw: (trx, text) => trx.raw(text),
    insert: (trx, id) => trx('orders').insert({ id }),
    savepoint: (trx, work) => trx.transaction(work),
  };
}

/** Its replica is a database that has none of the tables, and its defaults would reshape our rows. */
async function sequelize(db) {
  const { DataTypes, Sequelize } = await import('sequelize');
  const { hostname, port, username, password, pathname } = new URL(db.url);
  const write = { host: hostname, port, username, password, database: pathname.slice(1) };
  const root = new Sequelize({
    dialect: 'postgres',
    logging: false,
    query: { nest: true },
    replication: { write, read: [{ ...write, database: 'postgres' }] },
  });
  defer(() => root.close());
  const columns = { id: { type: DataTypes.TEXT, primaryKey: true } };
  const Order = root.define('Order', columns, { tableName: 'orders', timestamps: false });
  return {
    root,
    outside: [root, Order],
    within: (work) => root.transaction(work),
    raw: (transaction, text) => root.query(text, { transaction }),
    insert: (transaction, id) => Order.create({ id }, { transaction }),
    savepoint: (transaction, work) => root.transaction({ transaction }, work),
  };
}

const mikroOrm =
  (insert, options = {}) =>
  async (db) => {
    const { EntitySchema, MikroORM } = await import('@mikro-orm/postgresql');
    const properties = { id: { type: 'text', primary: true } };
    const Order = new EntitySchema({ name: 'Order', tableName: 'orders', properties });
    const orm = await MikroORM.init({
      clientUrl: db.url,
      entities: [Order],
      ensureDatabase: false,
      driverOptions: { log: { warn() {} } },
      ...options,
    });
    defer(() => orm.close());
    return {
      root: orm.em,
      outside: [orm.em, orm.em.fork(), orm.em.getRepository(Order)],
      within: (work) => orm.em.fork().transactional(work),
      raw: (em, text) => em.execute(text),
      insert: async (em, id) => insert(em, { id }),
      savepoint: (em, work) => em.transactional(work),
    };
  };

/** It only notes the entity, and leaves the writing to a flush. */
export const unitOfWork = (options?) => mikroOrm((em, order) => em.create('Order', order), options);

/** The same layer under @nestjs-cls/transactional, where append() is given the host. */
const ambient = (open, adapterOf) => async (db) => {
  const { Global, Module } = await import('@nestjs/common');
  const { NestFactory } = await import('@nestjs/core');
  const { ClsModule } = await import('nestjs-cls');
  const { ClsPluginTransactional, Propagation, TransactionHost } =
    await import('@nestjs-cls/transactional');
  const layer = await open(db);

  @Global()
  @Module({ providers: [{ provide: 'db', useValue: layer.root }], exports: ['db'] })
  class DatabaseModule {}
  const plugin = new ClsPluginTransactional({
    imports: [DatabaseModule],
    adapter: await adapterOf(),
  });
  @Module({ imports: [ClsModule.forRoot({ plugins: [plugin] })] })
  class AppModule {}

  const app = await NestFactory.createApplicationContext(AppModule, {
    logger: false,
    abortOnError: false,
  });
  defer(() => app.close());
  const host = app.get(TransactionHost);
  return {
    root: host,
    outside: [host, host.tx],
    within: (work) => host.withTransaction(() => work(host)),
    raw: layer.raw,
    insert: (given, id) => layer.insert(given === host ? host.tx : given, id),
    savepoint: (_, work) => host.withTransaction(Propagation.Nested, () => work(host)),
  };
};

/** Before 0.28.11, Kysely's own transactions do not know that they have ended. */
async function earlyKysely(db) {
  const { transaction } = await import('ferrybox');
  const layer = await kysely('kysely-0.28.0')(db);
  return { ...layer, within: (work) => transaction(layer.root, work) };
}

export const LAYERS = {
  pg,
  'Kysely 0.28.0, in transaction()': earlyKysely,
  'Kysely 0.28': kysely('kysely'),
  'Kysely 0.29': kysely('kysely-0.29'),
  'Kysely on postgres.js': kysely(
    'kysely',
    onPostgresJs(() => ({})),
  ),
  'Kysely on postgres.js with camel case': kysely(
    'kysely',
    onPostgresJs(({ camel }) => ({ transform: camel })),
  ),
  'TypeORM 0.3': typeOrm('typeorm-0.3'),
  'TypeORM 1': typeOrm('typeorm'),
  "TypeORM's QueryRunner": typeOrmRunner,
  'Drizzle on pg': drizzleOnPg,
  'Drizzle on postgres.js': drizzleOnPostgresJs,
  Prisma: prisma,
  MikroORM: mikroOrm((em, order) => em.insert('Order', order)),
  "MikroORM's unit of work": unitOfWork(),
  Knex: knex,
  Sequelize: sequelize,
  'nestjs-cls with TypeORM': ambient(typeOrm('typeorm'), async () => {
    const { TransactionalAdapterTypeOrm } =
      await import('@nestjs-cls/transactional-adapter-typeorm');
    return new TransactionalAdapterTypeOrm({ dataSourceToken: 'db' });
  }),
  'nestjs-cls with Drizzle': ambient(drizzleOnPg, async () => {
    const { TransactionalAdapterDrizzleOrm } =
      await import('@nestjs-cls/transactional-adapter-drizzle-orm');
    return new TransactionalAdapterDrizzleOrm({ drizzleInstanceToken: 'db' });
  }),
  'nestjs-cls with Prisma': ambient(prisma, async () => {
    const { TransactionalAdapterPrisma } = await import('@nestjs-cls/transactional-adapter-prisma');
    const defaultTxOptions = { maxWait: 30_000, timeout: 30_000 };
    return new TransactionalAdapterPrisma({
      prismaInjectionToken: 'db',
      sqlFlavor: 'postgresql',
      defaultTxOptions,
    });
  }),
};
