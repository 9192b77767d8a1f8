import { Injectable, Logger, Module, Scope } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  AggregateRoot,
  CommandHandler,
  CqrsModule,
  EventBus,
  EventPublisher,
  EventsHandler,
  ofType,
  Saga,
} from '@nestjs/cqrs';
import { defineEvent, Outbox, Refusal, transaction } from 'ferrybox';
import { Admin } from 'ferrybox/admin';
import {
  AggregateEvents,
  defineCqrsEvent,
  FerryboxCqrsModule,
  FerryboxRelayModule,
} from 'ferrybox/nest';
import { MemoryOutbox } from 'ferrybox/testing';
import { delay, ignoreElements, map, mergeMap, tap } from 'rxjs';
import { z } from 'zod';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { QUICK_BACKOFF } from '../support/relay.js';
import { eventually, gate } from '../support/wait.js';

const Paid = defineEvent({
  type: 'paid',
  schema: z.object({ amount: z.int(), at: z.date() }),
  key: () => 'account/1',
});
class PaidEvent {
  at = new Date(0);
  constructor(readonly amount: number) {}
}
class Looked {}
class Account extends AggregateRoot {
  pay(amount) {
    this.apply(new PaidEvent(amount));
    return this;
  }
}

const OPTIONS = { events: [defineCqrsEvent(PaidEvent, Paid)], local: [Looked] };
const outbox = new Outbox();
const amounts = (db) =>
  db.column(`select (payload->'amount')::int from outbox.events order by seq`);

async function prune(db) {
  const admin = new Admin({ database: db.url });
  defer(() => admin.close());
  await admin.prune({ olderThan: '0s' });
}

async function boot(options, providers = [], imports = []) {
  @Module({
    providers,
    imports: [CqrsModule.forRoot(), FerryboxCqrsModule.forRoot(options), ...imports],
  })
  class App {}
  const app = await NestFactory.createApplicationContext(App, {
    logger: false,
    abortOnError: false,
  });
  defer(() => app.close());
  return { app, events: app.get(AggregateEvents) };
}

describe('appending', () => {
  test.each(['nothing', 'commit', 'uncommit'])(
    'a retried transaction has each event once, when it also calls %s',
    async (method) => {
      const [db, { events }] = [await outboxDatabase(), await boot(OPTIONS)];
      const account = new Account().pay(1).pay(1);
      let tries = 0;
      await transaction(db.pool, async (trx) => {
        await events.append(outbox, trx, account);
        await events.append(outbox, trx, [account, account]);
        account[method]?.();
        if (++tries < 3) await trx.query(`do $$ begin raise sqlstate '40001'; end $$`);
      });
      expect([tries, await amounts(db)]).toEqual([3, [1, 1]]);

      await transaction(db.pool, (trx) => events.append(outbox, trx, account.pay(2)));
      expect(await amounts(db)).toEqual([1, 1, 2]);
    },
  );

  test.each(['nothing', 'commit'])(
    'what a savepoint undid comes with the next save, after %s',
    async (method) => {
      const [db, { events }] = [await outboxDatabase(), await boot(OPTIONS)];
      const account = new Account().pay(1);
      await transaction(db.pool, async (trx) => {
        await trx.query('savepoint a');
        await events.append(outbox, trx, account);
        account[method]?.();
        await trx.query('rollback to a');
      });
      expect(await amounts(db)).toEqual([]);
      await transaction(db.pool, (trx) => events.append(outbox, trx, account));
      expect(await amounts(db)).toEqual([1]);
    },
  );

  test.each(['nothing', 'commit'])(
    'a later save does not bring back what was pruned, after %s',
    async (method) => {
      const [db, { events }] = [await outboxDatabase(), await boot(OPTIONS)];
      const account = new Account().pay(1);
      await transaction(db.pool, async (trx) => {
        await events.append(outbox, trx, account);
        await trx.query('savepoint a');
        await events.append(outbox, trx, account.pay(2));
        await trx.query('release a; savepoint b');
        await events.append(outbox, trx, account.pay(3));
        await trx.query('rollback to b');
      });
      account[method]?.();
      await prune(db);
      expect(await amounts(db)).toEqual([]);
      for (const amount of [4, 5])
        await transaction(db.pool, (trx) => events.append(outbox, trx, account.pay(amount)));
      expect(await amounts(db)).toEqual([3, 4, 5]);
    },
  );

  test('a long-lived aggregate forgets what has committed, and may apply one object again', async () => {
    const [db, { events }] = [await outboxDatabase(), await boot(OPTIONS)];
    const [account, event, sizes] = [new Account(), new PaidEvent(1), []];
    const counting: any = new Outbox();
    counting.append = (trx, batch) => (sizes.push(batch.length), outbox.append(trx, batch));
    for (let round = 0; round < 3; round++) {
      account.apply(event);
      await transaction(db.pool, (trx) => events.append(counting, trx, account));
      account.commit();
    }
    expect([sizes, await amounts(db)]).toEqual([
      [1, 1, 1],
      [1, 1, 1],
    ]);
  });

  test('refuses what would lose an event or a field', async () => {
    const { events } = await boot({ ...OPTIONS, destination: 'domain' });
    const memory = new MemoryOutbox();
    const append = (...applied) => {
      const account = new Account();
      for (const event of applied) account.apply(event);
      return events.append(memory, {} as any, account, { metadata: { by: 'me' } });
    };
    await expect(append(new PaidEvent(1), new (class Closed {})())).rejects.toThrow(
      'Closed, which has no contract',
    );
    await expect(append(Object.assign(new PaidEvent(1), { note: 'x' }))).rejects.toThrow(
      'leaves out "note"',
    );
    const auto = Object.assign(new Account(), { autoCommit: true });
    await expect(events.append(memory, {} as any, auto)).rejects.toThrow('autoCommit');
    await expect(
      events.append(outbox, (await outboxDatabase()).pool as any, new Account().pay(1)),
    ).rejects.toMatchObject({ code: 'not_in_transaction' });
    await append(new Looked(), new PaidEvent(2));
    expect(memory.events.map(({ metadataJson }) => JSON.parse(metadataJson))).toEqual([
      { by: 'me' },
    ]);
  });

  test.each([
    [{ events: [...OPTIONS.events, ...OPTIONS.events] }, 'twice'],
    [{ events: [PaidEvent] }, 'must be made by defineCqrsEvent()'],
    [
      { events: [defineCqrsEvent(PaidEvent, Paid, { toPayload: (e) => e })], destination: 'd' },
      'Add toEvent',
    ],
  ])('wrong options stop the start (%#)', (options, message) =>
    expect(boot(options)).rejects.toThrow(message),
  );
});

describe('handlers', () => {
  async function delivering(providers, options = {}, imports = []) {
    const db = await outboxDatabase();
    const relay = FerryboxRelayModule.forRoot({
      database: db.url,
      migrate: true,
      destinations: { domain: { sink: 'handler', types: ['paid'], backoff: QUICK_BACKOFF } },
    });
    const { app, events } = await boot(
      { ...OPTIONS, destination: 'domain', ...options },
      providers,
      [...imports, relay],
    );
    async function save(account) {
      await transaction(db.pool, (trx) => events.append(outbox, trx, account));
      app.get(EventPublisher).mergeObjectContext(account).commit();
    }
    return { app, db, events, save };
  }

  function bookingAfter(later, eventClass) {
    const done = [];
    class Book {
      constructor(readonly amount) {}
    }
    @CommandHandler(Book)
    class Booking {
      execute = async ({ amount }) => void done.push(amount);
    }
    @Injectable()
    class Sagas {
      @Saga()
      paid = (events) =>
        events.pipe(
          ofType(eventClass),
          later,
          map(({ amount }) => new Book(amount)),
        );
    }
    return { Booking, Sagas, done };
  }

  test('the flag waits for every handler, an error is retried, and the bus serves only local events', async () => {
    const [slow, calls, keys, heard] = [gate(), [], new Set(), []];
    @EventsHandler(PaidEvent, Looked)
    class Slow {
      async handle(event, context) {
        if (!context) return heard.push(event);
        keys.add(context.idempotencyKey);
        await slow.opened;
        calls.push(`slow ${event.amount}`);
      }
    }
    @EventsHandler(PaidEvent, { scope: Scope.REQUEST })
    class Failing {
      handle(event, { attempt, idempotencyKey }) {
        keys.add(idempotencyKey);
        calls.push(event);
        if (attempt === 1) throw new Error('not yet');
      }
    }
    @Injectable()
    class Sagas {
      @Saga()
      paid = (events) =>
        events.pipe(
          ofType(PaidEvent),
          tap(() => heard.push('saga')),
          ignoreElements(),
        );
    }
    const { db, save } = await delivering([Slow, Failing, Sagas]);
    const account = new Account().pay(5);
    account.apply(new Looked());
    await save(account);
    expect(heard.filter((one) => one !== 'saga')).toStrictEqual([new Looked()]);

    await eventually(() => expect(calls).toHaveLength(1));
    expect(await db.deliveries('domain')).toMatchObject([{ processed: false, attempts: 0 }]);
    slow.open();
    await db.drained();
    const named = calls.map((call) => (typeof call === 'string' ? call : 'failing'));
    expect(named.toSorted()).toEqual(['failing', 'failing', 'slow 5', 'slow 5']);
    expect(calls[0]).toBeInstanceOf(PaidEvent);
    expect(calls[0]).toEqual({ amount: 5, at: new Date(0) });
    expect(keys.size).toBe(2);
    expect(heard.filter((one) => one === 'saga')).toHaveLength(2);
  });

  test('a saga hears only what committed, the flag waits for its command, and errors are retried', async () => {
    const [slow, heard, done] = [gate(), [], []];
    class Book {
      constructor(readonly amount) {}
    }
    @CommandHandler(Book)
    class Booking {
      async execute({ amount }) {
        if (heard.length === 2) throw new Error('the command fails');
        await slow.opened;
        done.push(amount);
      }
    }
    @Injectable()
    class Sagas {
      @Saga()
      paid = (events) =>
        events.pipe(
          ofType(PaidEvent, Looked),
          map(({ amount = 'local' }) => {
            if (heard.push(amount) === 1) throw new Error('the saga fails');
            return new Book(amount);
          }),
        );
    }
    const { app, db, events, save } = await delivering([Booking, Sagas]);
    const undone = transaction(db.pool, async (trx) => {
      const account = app.get(EventPublisher).mergeObjectContext(new Account()).pay(9);
      await events.append(outbox, trx, account);
      account.commit();
      throw new Error('undo');
    });
    await expect(undone).rejects.toThrow('undo');
    await save(new Account().pay(5));

    await eventually(() => expect(heard).toEqual([5, 5, 5]));
    expect(await db.deliveries('domain')).toMatchObject([{ processed: false }]);
    slow.open();
    await db.drained();
    const account = new Account();
    account.apply(new Looked());
    await save(account);
    await eventually(() => expect(done).toEqual([5, 'local']));
  });

  test.each([
    ['a command after a timer', delay(1), [1]],
    ['a command after a promise', mergeMap(async (event) => event), [1]],
    ['an error after a promise', mergeMap(() => Promise.reject(new Error('no'))), []],
  ])('%s is reported, and no more flags are set for that saga', async (_, later, wanted) => {
    const logged = [];
    const { error } = Logger.prototype;
    Logger.prototype.error = (...given) => void logged.push(JSON.stringify(given));
    defer(() => (Logger.prototype.error = error));
    const { Booking, Sagas, done } = bookingAfter(later, PaidEvent);
    const { db, save } = await delivering([Booking, Sagas]);
    await save(new Account().pay(1));
    const [id] = await db.column('select id from outbox.events');
    await eventually(() => expect(logged.join()).toMatch(new RegExp(`${id}.*Sagas.paid`)));

    await save(new Account().pay(2));
    await eventually(async () =>
      expect((await db.deliveries('domain'))[1]).toMatchObject({
        processed: false,
        last_error: expect.stringMatching(/Sagas.paid.*command's handler/),
      }),
    );
    expect(done).toEqual(wanted);
  });

  test('a saga may answer a local event later, also one that a delivery has published', async () => {
    const { Booking, Sagas, done } = bookingAfter(delay(1), Looked);
    @EventsHandler(PaidEvent)
    class Looking {
      handle = () => app.get(EventBus).publish(new Looked());
    }
    const { app, db, save } = await delivering([Booking, Sagas, Looking]);
    for (const count of [1, 2]) {
      await save(new Account().pay(count));
      await eventually(() => expect(done).toHaveLength(count));
    }
    await db.drained();
  });

  test("a parent class's handler is called, and namesakes get different keys", async () => {
    class Parent {}
    class Child extends Parent {
      amount = 1;
      at = new Date(0);
    }
    const keys = new Set();
    const handler = () => {
      @EventsHandler(Parent)
      class Notify {
        handle = (_, context) => keys.add(context?.idempotencyKey);
      }
      return Notify;
    };
    @Module({ providers: [handler()] })
    class Shipping {}
    const events = [defineCqrsEvent(Child, Paid)];
    const { db, save } = await delivering([handler()], { events }, [Shipping]);
    const account = new Account();
    account.apply(new Child());
    await save(account);
    await db.drained();
    expect([...keys]).toEqual([expect.any(String), expect.any(String)]);
  });

  test("one handler's refusal waits for another's retry, and a mapping makes the event", async () => {
    const got = [];
    @EventsHandler(PaidEvent)
    class Refusing {
      handle = () => Promise.reject(new Refusal('never'));
    }
    @EventsHandler(PaidEvent)
    class Retried {
      handle({ amount }, { attempt }) {
        if (attempt === 1) throw new Error('not yet');
        got.push(amount);
      }
    }
    const mapped = defineCqrsEvent(PaidEvent, Paid, {
      toPayload: ({ amount, at }) => ({ amount: amount * 100, at }),
      toEvent: ({ payload }) => new PaidEvent(payload.amount / 100),
    });
    const { db, save } = await delivering([Refusing, Retried], { events: [mapped] });
    await save(new Account().pay(1.5));
    await eventually(async () =>
      expect((await db.deliveries('domain'))[0].failed_at).not.toBeNull(),
    );
    expect([got, await amounts(db)]).toEqual([[1.5], [150]]);
  });

  test('without a destination, commit() calls them as before', async () => {
    const got = [];
    @EventsHandler(PaidEvent)
    class Handler {
      handle = ({ amount }) => got.push(amount);
    }
    const { app, events } = await boot(OPTIONS, [Handler]);
    const account = app.get(EventPublisher).mergeObjectContext(new Account()).pay(3);
    await events.append(new MemoryOutbox(), {} as any, account);
    account.commit();
    expect(got).toEqual([3]);
  });
});
