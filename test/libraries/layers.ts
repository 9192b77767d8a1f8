// Each data layer, behind the few things that the shared suite asks of it. `within(work)` opens a
// transaction, and gives `work` what a user would pass to append().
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

async function prisma(db) {
  const { PrismaPg } = await import('@prisma/adapter-pg');
  const { PrismaClient } = await import('./generated/client.js');
  const root = new PrismaClient({ adapter: new PrismaPg({ connectionString: db.url }) });
  defer(() => root.$disconnect());
  return {
    root,
    outside: [root, root.$extends({})],
    within: (work) => root.$transaction(work, { maxWait: 30_000, timeout: 30_000 }),
    insert: (tx, id) => tx.order.create({ data: { id } }),
    savepoint: (tx, work) => tx.$transaction(work),
  };
}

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
    outside: [host, host.tx],
    within: (work) => host.withTransaction(() => work(host)),
    insert: (_, id) => layer.insert(host.tx, id),
    savepoint: (_, work) => host.withTransaction(Propagation.Nested, () => work(host)),
  };
};

/** Before 0.28.11, Kysely's own transactions do not know that they have ended. */
async function earlyKysely(db) {
  const { transaction } = await import('ferrybox');
  const layer = await kysely('kysely-0.28.0')(db);
  return { ...layer, within: (work) => transaction(layer.root, work) };
}

/** Those whose `root` the helper, the inbox and the migration library take. */
export const DRIVERS = {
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
};

export const LAYERS = {
  ...DRIVERS,
  'TypeORM 0.3': typeOrm('typeorm-0.3'),
  'TypeORM 1': typeOrm('typeorm'),
  "TypeORM's QueryRunner": typeOrmRunner,
  'Drizzle on pg': drizzleOnPg,
  'Drizzle on postgres.js': drizzleOnPostgresJs,
  Prisma: prisma,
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
