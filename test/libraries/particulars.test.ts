// What only one data layer has, and what is the same for all and so is tried with one.
import { AsyncLocalStorage } from 'node:async_hooks';
import { defineEvent, defineProjection, Outbox, transaction } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { FerryboxInboxModule } from 'ferrybox/nest';
import { deliverAll } from 'ferrybox/testing';
import { z } from 'zod';
// The copy that Ferrybox's modules use, and not this folder's.
import { Module } from '../../node_modules/@nestjs/common/index.js';
import { NestFactory } from '../../node_modules/@nestjs/core/index.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { describeWith } from '../support/programs.js';
import { QUICK_BACKOFF } from '../support/relay.js';
import { LIBRARIES } from './installed.js';
import { LAYERS, unitOfWork } from './layers.js';

const outbox = new Outbox();
const Placed = defineEvent({ type: 'placed', schema: z.string(), key: (id) => id });
const Echoed = defineEvent({ type: 'echoed', schema: z.any() });
const message = {
  body: { specversion: '1.0', id: '1', source: 'urn:shop', type: 'placed', data: 'a' },
};
const undo = new Error('undo');

async function setUp(open) {
  const db = await outboxDatabase();
  await db.rows('create table orders (id text primary key)');
  const layer = await open(db);
  const inbox = new Inbox<any>({ db: layer.root, consumer: 'billing' });
  return {
    ...layer,
    db,
    receive: (handle) => inbox.receive(message, inbox.handler(Placed, handle)),
    orders: () => db.column('select id from orders order by 1'),
  };
}

describeWith(LIBRARIES, 'MikroORM', () => {
  test("the global manager joins the handler's transaction, and keeps nothing of a failed try", async () => {
    const options = { allowGlobalContext: true, disableTransactions: true };
    const { root, receive, orders } = await setUp(unitOfWork(options));
    const failing = async () => {
      await root.insert('Order', { id: 'written' });
      root.create('Order', { id: 'pending' });
      throw undo;
    };
    await expect(receive(failing)).rejects.toBe(undo);
    await receive(() => void root.create('Order', { id: 'a' }));
    await root.flush();
    expect(await orders()).toEqual(['a']);
  });

  test('a change to an entity that was loaded before the transaction is refused', async () => {
    const { EntitySchema, RequestContext } = await import('@mikro-orm/postgresql');
    const id = { type: 'text', primary: true };
    const properties: any = {
      id,
      status: { type: 'text' },
      orders: { kind: 'm:n', entity: 'Order' },
    };
    const entities = [
      new EntitySchema({ name: 'Cart', properties }),
      new EntitySchema({ name: 'Order', tableName: 'orders', properties: { id } as any }),
    ];
    const { db, root } = await setUp(unitOfWork({ entities }));
    await db.rows(`create table cart as select 'a' id, 'new' status;
      create table cart_orders (cart_id text, order_id text)`);
    const inRequest = (change) =>
      RequestContext.create(root, async () => {
        const cart = await root.findOne('Cart', 'a', { populate: ['orders'] });
        await transaction(root, async (em: any) => {
          await outbox.append(em, Placed.create(cart.id));
          await change(cart, em);
        });
      });
    let races = 1;
    const pay = (cart) => void (cart.status = 'paid');
    const payAndLoseARace = (cart) => {
      pay(cart);
      if (races-- > 0) throw Object.assign(new Error('deadlock'), { code: '40P01' });
    };
    const link = (cart, em) => cart.orders.add(em.create('Order', { id: 'gift' }));
    for (const change of [pay, payAndLoseARace, link])
      await expect(inRequest(change)).rejects.toThrow(/Cart\.\w+ .*loaded before the transaction/);
    expect(await db.count('outbox.events')).toBe(0);

    await inRequest(async ({ id }, em) => pay(await em.findOne('Cart', id)));
    expect(await db.column('select status from cart')).toEqual(['paid']);
    expect(await db.count('outbox.events')).toBe(1);
  });

  test('a subscriber appends in the transaction of a plain flush', async () => {
    const afterCreate = async ({ em, entity }) => {
      await outbox.append(em, Placed.create(entity.id));
      if (entity.id === 'undone') throw undo;
    };
    const { db, root, orders } = await setUp(unitOfWork({ subscribers: [{ afterCreate }] }));
    const place = (id, em = root.fork()) => em.persist(em.create('Order', { id })).flush();
    await place('a');
    await expect(place('undone')).rejects.toBe(undo);
    expect(await orders()).toEqual(['a']);
    expect(await db.column('select key from outbox.events')).toEqual(['a']);
  });
});

describeWith(LIBRARIES, 'Sequelize', () => {
  test('with CLS, a query joins the transaction, and a late one does not commit on its own', async () => {
    const { root, insert, receive, orders } = await setUp(LAYERS.Sequelize);
    const storage = new AsyncLocalStorage<Map<string, unknown>>();
    root.Sequelize.useCLS({
      run: (work) => storage.run(new Map(storage.getStore()), work),
      bind: (work) => work,
      get: (key) => storage.getStore()?.get(key),
      set: (key, value) => storage.getStore()?.set(key, value),
    });
    defer(() => void delete root.Sequelize._cls);
    let late, goOn;
    const failing = async () => {
      await insert(undefined, 'undone');
      late = new Promise((resolve) => (goOn = resolve)).then(() => insert(undefined, 'late'));
      throw undo;
    };
    await expect(receive(failing)).rejects.toBe(undo);
    goOn();
    await expect(late).rejects.toThrow('rollback has been called');
    await receive((_, trx) => trx.afterCommit(() => insert(undefined, 'hook')));
    expect(await orders()).toEqual(['hook']);
  });

  test('an afterCommit hook runs only for the try that committed', async () => {
    const { db, root, insert } = await setUp(LAYERS.Sequelize);
    await db.rows(`create function race() returns trigger language plpgsql as
        $$ begin raise serialization_failure; end $$;
      create constraint trigger at_commit after insert on orders initially deferred
        for each row when (new.id = 'try 1') execute function race()`);
    const hooked = [];
    let tries = 0;
    await transaction(root, async (trx: any) => {
      const id = `try ${++tries}`;
      trx.afterCommit(() => hooked.push(id));
      await insert(trx, id);
    });
    expect(hooked).toEqual(['try 2']);
  });
});

describeWith(LIBRARIES, 'transaction()', () => {
  const onCommit = (hook) => ({ afterTransactionCommit: hook });
  test.each([
    ['Sequelize', (_, trx, hook) => trx.afterCommit(hook)],
    ['TypeORM 1', (root, _, hook) => root.subscribers.push(onCommit(hook))],
    ['MikroORM', (_, em, hook) => em.getEventManager().registerSubscriber(onCommit(hook))],
  ])('does not run again what has committed, if a hook of %s loses a race', async (name, add) => {
    const { root, insert, orders } = await setUp(LAYERS[name]);
    const deadlock = Object.assign(new Error('deadlock'), { code: '40P01' });
    let tries = 0;
    const work = async (trx) => {
      await insert(trx, `try ${++tries}`);
      add(root, trx, () => Promise.reject(deadlock));
    };
    await expect(transaction(root, work)).rejects.toBe(deadlock);
    expect(await orders()).toEqual(['try 1']);
  });
});

describeWith(LIBRARIES, 'the inbox', () => {
  test.each(['Knex', 'Sequelize', "MikroORM's unit of work"])(
    'confirms nothing if the handler rolls back through %s',
    async (name) => {
      const { db, insert, receive, orders } = await setUp(LAYERS[name]);
      const handle = async (_, trx) => {
        await trx.rollback();
        await insert(trx, 'late');
      };
      await expect(receive(handle)).rejects.toThrow(/transaction/i);
      expect([await orders(), await db.count('ferrybox_inbox')]).toEqual([[], 0]);
    },
  );

  test("outlasts Prisma's limit on an interactive transaction", async () => {
    const { receive } = await setUp((db) =>
      LAYERS.Prisma(db, { transactionOptions: { timeout: 1 } }),
    );
    expect(await receive((_, tx) => tx.$executeRaw`select pg_sleep(0.05)`)).toBe('handled');
  });

  test('refuses a Prisma client whose extension takes statements out of their transaction', async () => {
    const { db, receive } = await setUp(async (db) => {
      const { root } = await LAYERS.Prisma(db);
      const $allOperations = async ({ args, query }) =>
        (await root.$transaction([root.$executeRaw`set local app.tenant = 1`, query(args)]))[1];
      return { root: root.$extends({ query: { $allOperations } }) };
    });
    await expect(receive(() => {})).rejects.toThrow('without that extension');
    expect(await db.column(`select to_regclass('ferrybox_inbox')`)).toEqual([null]);
  });

  describe('a Prisma extension of models', () => {
    const extended = (hooks) => async (db) => {
      const layer = await LAYERS.Prisma(db);
      return { ...layer, root: layer.root.$extends({ query: hooks(layer.root) }) };
    };
    const inBatch =
      (base) =>
      async ({ args, query }) =>
        (await base.$transaction([base.$executeRaw`set local app.tenant = 1`, query(args)]))[1];
    const forTenant = (base) => ({ $allModels: { $allOperations: inBatch(base) } });

    test.each([
      ['wraps each operation in a batch', forTenant],
      ['wraps one operation of one model', (base) => ({ order: { create: inBatch(base) } })],
      [
        'repeats it in a transaction of its own',
        (base) => ({
          order: { create: ({ args }) => base.$transaction((own) => own.order.create(args)) },
        }),
      ],
      [
        'replaces it with another write',
        (base) => ({ order: { create: ({ args }) => base.order.createMany(args) } }),
      ],
    ])('is refused before the write if it %s', async (_, hooks) => {
      const { root, insert, receive, orders } = await setUp(extended(hooks));
      await expect(receive((_, tx) => insert(tx, 'a'))).rejects.toThrow(
        /Order\.create.*without that extension/,
      );
      await insert(root, 'outside');
      expect(await orders()).toEqual(['outside']);
    });

    test("is refused in the application's own transactions, from the first append on", async () => {
      const { root, insert, orders } = await setUp(extended(forTenant));
      const [append, write] = [
        (tx) => outbox.append(tx, Placed.create('a')),
        (tx) => insert(tx, 'a'),
      ];
      for (const steps of [
        [append, write],
        [write, append],
      ]) {
        const work = async (tx) => {
          for (const step of steps) await step(tx);
        };
        await expect(root.$transaction(work, { maxWait: 30_000, timeout: 30_000 })).rejects.toThrow(
          'without that extension',
        );
      }
      expect(await orders()).toEqual([]);
    });

    test('works if it leaves the operation in its transaction', async () => {
      const { root, insert, receive, orders } = await setUp(
        extended((base) => ({
          order: { create: async ({ args, query }) => (await base.order.count(), query(args)) },
        })),
      );
      await expect(
        receive((_, tx) => insert(tx, 'undone').then(() => Promise.reject(undo))),
      ).rejects.toBe(undo);
      await receive((_, tx) => tx.$transaction((inner) => insert(inner, 'a')));
      await root.$transaction([insert(root, 'b')]);
      expect(await orders()).toEqual(['a', 'b']);
    });
  });

  test('refuses Drizzle on a single client, where two messages would share a transaction', async () => {
    const { drizzle } = await import('drizzle-orm/node-postgres');
    const db = drizzle(await (await outboxDatabase()).session());
    expect(() => new Inbox({ db, consumer: 'billing' })).toThrow('Drizzle (on a pool)');
  });

  test('lets a service join through its TransactionHost', async () => {
    const { root, insert, receive, orders } = await setUp(LAYERS['nestjs-cls with TypeORM']);
    const service = (id) => root.withTransaction(() => insert(root, id));
    await expect(receive(() => service('undone').then(() => Promise.reject(undo)))).rejects.toBe(
      undo,
    );
    await receive(() => service('a'));
    expect([await orders(), root.isTransactionActive()]).toEqual([['a'], false]);
  });

  test("is given TypeORM's root manager in Nest, whose subscribers can write before the commit", async () => {
    const { root, insert, orders } = await setUp(LAYERS['TypeORM 1']);
    const useFactory = () => ({ db: root.manager, consumer: 'billing' });
    @Module({ imports: [FerryboxInboxModule.registerAsync({ useFactory })] })
    class AppModule {}
    const app = await NestFactory.createApplicationContext(AppModule, {
      logger: false,
      abortOnError: false,
    });
    defer(() => app.close());
    const inbox: Inbox<any> = app.get(Inbox);
    const handler = inbox.handler(Placed, async ({ payload }, manager: any) => {
      await manager.getRepository('Order').save({ id: payload });
      root.subscribers.push({ beforeTransactionCommit: ({ manager }) => insert(manager, 'hook') });
    });
    await inbox.receive(message, handler);
    expect(await orders()).toEqual(['a', 'hook']);
  });
});

describeWith(LIBRARIES, 'a projection', () => {
  async function project(source, options, handle) {
    const handlers = [defineProjection(Placed, handle)];
    const view = {
      sink: 'projection',
      tables: ['orders'],
      handlers,
      backoff: QUICK_BACKOFF,
      ...options,
    };
    await deliverAll({ database: source.url, destinations: { view } });
  }
  const place = (db, id) =>
    transaction(db.pool, (client) => outbox.append(client, Placed.create(id)));

  test('in another database that was restored keeps the follow-ups that are there', async () => {
    const { db, root, insert, orders } = await setUp(LAYERS['Drizzle on postgres.js']);
    const source = await outboxDatabase();
    const run = () =>
      project(source, { db: root }, async ({ key }, { trx, append }) => {
        await insert(trx, key);
        await append(Echoed.create(Math.random()));
      });
    await place(source, 'a');
    await run();
    await db.rows(
      `create table backup as table ferrybox_projections; create table done as table ferrybox_projected`,
    );
    await place(source, 'b');
    await run();
    await db.rows(`truncate ferrybox_projections, ferrybox_projected; delete from orders where id = 'b';
      insert into ferrybox_projections table backup; insert into ferrybox_projected table done`);
    await place(source, 'c');
    await run();
    expect(await orders()).toEqual(['a', 'b', 'c']);
    expect([await db.count('outbox.events'), await source.count('outbox.events')]).toEqual([3, 3]);
  });

  test('rolls back a handler that hangs, and frees its connection', async () => {
    const { db, root, insert, orders } = await setUp(LAYERS.Knex);
    await place(db, 'a');
    let hangs = 1;
    await project(db, { db: root, timeoutMs: 2000 }, async ({ key }, { trx }) => {
      await insert(trx, key);
      if (hangs-- > 0) await new Promise(() => {});
    });
    expect(await orders()).toEqual(['a']);
    expect(root.client.pool.numUsed()).toBe(0);
  });

  test('takes a Prisma client in a relay of many outboxes', async () => {
    const { db, root, insert, orders } = await setUp(LAYERS.Prisma);
    await place(db, 'a');
    const handlers = [defineProjection(Placed, ({ key }, { trx }: any) => insert(trx, key))];
    await deliverAll({
      outboxes: { acme: { database: db.url } },
      destinations: { view: { sink: 'projection', db: root, tables: ['orders'], handlers } },
    });
    expect(await orders()).toEqual(['a']);
  });

  test('says what is wrong with its db', async () => {
    const { db, root, insert } = await setUp(LAYERS.Knex);
    await place(db, 'a');
    const handle = ({ key }, { trx }) => insert(trx, key);
    await expect(project(db, {}, handle)).rejects.toThrow('its destination has no db');
    await expect(project(db, { db: db.url }, handle)).rejects.toThrow('db: must be a pg pool');
    const { root: lost } = await LAYERS.Knex({ url: `${db.url}_none` });
    await expect(project(db, { db: lost }, handle)).rejects.toThrow(
      /could not begin.*does not exist/,
    );
    await expect(project(db, { db: root, url: db.url }, handle)).rejects.toThrow('both db and url');
  });
});
