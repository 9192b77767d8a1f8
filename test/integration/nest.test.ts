import { Controller, Get, Inject, Injectable, Module, Scope } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { defineEvent, Outage, transaction } from 'ferrybox';
import {
  FerryboxAdminModule,
  FerryboxInboxModule,
  FerryboxModule,
  FerryboxRelayModule,
  Handles,
  Outbox,
  OutboxHealth,
  RelayHealth,
} from 'ferrybox/nest';
import pg from 'pg';
import { z } from 'zod';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { get } from '../support/http.js';
import { proxyTo } from '../support/servers.js';
import { recorder, register } from '../support/relay.js';
import { eventually, gate } from '../support/wait.js';

const Greeted = defineEvent({ type: 'greeted', schema: z.object({ name: z.string() }) });
const mail = { mail: { sink: 'handler' as const, types: ['greeted'] } };
const greet = (db, name) => db.append('k', { name }, 'greeted');

async function boot(metadata) {
  @Module(metadata)
  class AppModule {}
  const app = await NestFactory.create(AppModule, { logger: false, abortOnError: false });
  defer(() => app.close());
  await app.listen(0, '127.0.0.1');
  return app;
}

test('forRootAsync configures both modules, and a decorated handler gets its dependencies', async () => {
  const db = await emptyDatabase();
  const sent = [];
  @Module({
    providers: [
      { provide: 'URL', useValue: db.url },
      { provide: 'SENT', useValue: sent },
    ],
    exports: ['URL', 'SENT'],
  })
  class Settings {}
  @Injectable()
  class Mailer {
    constructor(@Inject('SENT') private readonly sent) {}
    @Handles('mail', Greeted)
    send({ payload }, { destination }) {
      this.sent.push(`${destination} to ${payload.name}`);
    }
  }
  @Injectable()
  class Greeter {
    constructor(readonly outbox: Outbox) {}
  }
  @Module({ providers: [Greeter] })
  class Feature {}

  const options = {
    imports: [Settings],
    inject: ['URL'],
    useFactory: async (database) => ({
      database,
      schema: 'shop',
      migrate: true,
      destinations: mail,
    }),
  };
  const app = await boot({
    imports: [
      Settings,
      Feature,
      FerryboxModule.forRootAsync(options),
      FerryboxRelayModule.forRootAsync(options),
    ],
    providers: [Mailer, { provide: 'alias', useExisting: Mailer }],
  });
  await transaction(db.pool, (client) =>
    app.get(Greeter).outbox.append(client, Greeted.create({ name: 'Ada' })),
  );
  await eventually(() => expect(sent).toEqual(['mail to Ada']));
});

test.each([
  ['has no outbox yet', emptyDatabase, undefined],
  ['has events, and the destination without this type', outboxDatabase, ['other']],
])(
  'what hooks append before the relay starts reaches a side effect, in a database that %s',
  async (_, open, types) => {
    const [db, sink] = [await open(), recorder()];
    const effect = { sink, sideEffect: true, from: 'now' };
    if (types) {
      await register(db, { mail: { ...effect, types } });
      await greet(db, 'long ago');
    }
    @Injectable()
    class Seeder {
      onModuleInit = () => greet(db, 'init');
      onApplicationBootstrap = () => greet(db, 'bootstrap');
    }
    @Module({ providers: [Seeder] })
    class Seeds {}

    const destinations = { mail: { ...effect, types: ['greeted', 'other'] } };
    await boot({
      imports: [
        Seeds,
        FerryboxRelayModule.forRoot({ database: db.url, migrate: true, destinations }),
      ],
    });
    await db.drained();
    expect(sink.received.map(({ payloadJson }) => JSON.parse(payloadJson).name)).toEqual([
      'init',
      'bootstrap',
    ]);
  },
);

test.each([Scope.REQUEST, Scope.TRANSIENT])(
  'a handler of scope %i is made afresh for each event',
  async (scope) => {
    const db = await outboxDatabase();
    const instances = new Set<any>();
    @Injectable({ scope })
    class Mailer {
      constructor(readonly outbox: Outbox) {}
      @Handles('mail', Greeted)
      send() {
        instances.add(this);
      }
    }
    await boot({
      imports: [
        FerryboxModule.forRoot(),
        FerryboxRelayModule.forRoot({ database: db.url, destinations: mail }),
      ],
      providers: [Mailer],
    });
    for (const name of ['a', 'b']) await greet(db, name);
    await db.drained();
    expect([...instances].map(({ outbox }) => outbox instanceof Outbox)).toEqual([true, true]);
  },
);

test('closing the application lets a handler finish before the modules that it uses are destroyed', async () => {
  const db = await outboxDatabase();
  const [steps, answer] = [[], gate()];
  @Injectable()
  class Mailer {
    @Handles('mail', Greeted)
    async send() {
      steps.push('begun');
      await answer.opened;
      steps.push('sent');
    }
    onModuleDestroy() {
      steps.push('destroyed');
    }
  }
  @Module({ providers: [Mailer] })
  class MailModule {}
  const app = await boot({
    imports: [MailModule, FerryboxRelayModule.forRoot({ database: db.url, destinations: mail })],
  });
  await greet(db, 'a');
  await eventually(() => expect(steps).toEqual(['begun']));

  const closed = app.close();
  await eventually(async () =>
    expect((await app.get(RelayHealth).ready()).relay.status).toBe('down'),
  );
  answer.open();
  await closed;
  expect(steps).toEqual(['begun', 'sent', 'destroyed']);
  expect(await db.deliveries('mail')).toMatchObject([{ processed: true }]);
});

test('a handler for a destination that is not declared, or a wrong option, stops the start', async () => {
  const db = await outboxDatabase();
  @Injectable()
  class Mailer {
    @Handles('male', Greeted)
    send() {}
  }
  const relay = FerryboxRelayModule.forRoot({ database: db.url, destinations: mail });
  await expect(boot({ imports: [relay], providers: [Mailer] })).rejects.toThrow(
    'Mailer.send handles the destination "male". Declare that',
  );
  await expect(boot({ imports: [FerryboxModule.forRoot({ shema: 'x' } as any)] })).rejects.toThrow(
    'unknown option "shema"',
  );
  expect(await db.count('outbox.destinations')).toBe(0);
});

describe('terminus', () => {
  @Controller()
  class Health {
    constructor(
      private health: HealthCheckService,
      private relay: RelayHealth,
      private outbox: OutboxHealth,
    ) {}
    @Get('live')
    live() {
      return this.health.check([() => this.relay.live()]);
    }
    @Get('ready')
    ready() {
      return this.health.check([() => this.relay.ready(), () => this.outbox.source('writer')]);
    }
    @Get('lag')
    lag() {
      return this.health.check([() => this.relay.lag('main', { maxSeconds: 0.2 })]);
    }
  }

  async function bootBehindProxy(sink, fault?) {
    const db = await outboxDatabase();
    const proxy = await proxyTo(db.url);
    if (fault) proxy[fault]();
    const options = { database: proxy.url, destinations: { main: { sink } } };
    const app = await boot({
      imports: [
        TerminusModule,
        FerryboxModule.forRoot(options),
        FerryboxRelayModule.forRoot(options),
      ],
      controllers: [Health],
    });
    const origin = await app.getUrl();
    return { db, proxy, check: (path) => get(`${origin}/${path}`) };
  }

  test.each(['refuse', 'silence'])(
    'when the source is cut off (%s), readiness fails by name and liveness does not',
    async (fault) => {
      const { proxy, check } = await bootBehindProxy(recorder());
      expect((await check('ready')).status).toBe(200);

      proxy[fault]();
      const down = { status: 'down', message: expect.stringMatching(/\w/) };
      expect(await check('ready')).toMatchObject({
        status: 503,
        body: { error: { source: down, writer: down } },
      });
      expect((await check('live')).status).toBe(200);

      proxy.restore();
      await eventually(async () => expect((await check('ready')).status).toBe(200));
    },
  );

  test('an application that starts while the source is down is live, and delivers once it is up', async () => {
    const sink = recorder();
    const { db, proxy, check } = await bootBehindProxy(sink, 'refuse');
    expect([(await check('live')).status, (await check('ready')).status]).toEqual([200, 503]);

    await db.append('a');
    proxy.restore();
    await eventually(() => expect(sink.labels()).toEqual(['a@1']));
  });

  test('a destination that is down shows in its lag, and in neither probe', async () => {
    let up = false;
    const { db, check } = await bootBehindProxy(
      recorder({ before: () => up || Promise.reject(new Outage('down')) }),
    );
    expect(await check('lag')).toMatchObject({
      status: 200,
      body: { info: { 'lag:main': { owed: 0, seconds: 0 } } },
    });

    await db.appendSeries(2);
    await eventually(async () =>
      expect(await check('lag')).toMatchObject({
        status: 503,
        body: { error: { 'lag:main': { owed: 2 } } },
      }),
    );
    expect([(await check('live')).status, (await check('ready')).status]).toEqual([200, 200]);

    up = true;
    await eventually(async () => expect((await check('lag')).status).toBe(200));
  });
});

describe('a module that is imported twice', () => {
  const database = 'postgres://app:hunter2@127.0.0.1:1/shop';
  const admin = { token: 'a-token-of-16-signs' };
  const feature = (...imports) => {
    @Module({ imports })
    class Feature {}
    return Feature;
  };
  const later = (options) => ({ useFactory: async () => options });
  const inbox = { db: new pg.Pool({ connectionString: database }), consumer: 'a' };
  class Guard {}

  test.each([
    [
      'FerryboxModule is global, and is imported twice with different options (schema)',
      () => [FerryboxModule.forRoot(), feature(FerryboxModule.forRoot({ schema: 'billing' }))],
    ],
    [
      'FerryboxModule is global, and is imported twice with different options (database)',
      () => [FerryboxModule.forRoot(), FerryboxModule.forRootAsync(later({ database }))],
    ],
    [
      'FerryboxRelayModule is imported twice with different options (destinations)',
      () => [
        FerryboxRelayModule.forRoot({ database }),
        feature(FerryboxRelayModule.forRootAsync(later({ database, destinations: mail }))),
      ],
    ],
    [
      'FerryboxAdminModule is mounted twice at /console, with different options (guards)',
      () => [
        FerryboxAdminModule.forRoot({ database, admin }),
        FerryboxAdminModule.forRootAsync({
          ...later({ database, admin }),
          path: '/console/',
          guards: [Guard as any],
        }),
      ],
    ],
    [
      'Feature imports FerryboxInboxModule twice, with different options (consumer)',
      () => [
        feature(
          FerryboxInboxModule.register(inbox),
          FerryboxInboxModule.registerAsync(later({ ...inbox, consumer: 'b' })),
        ),
      ],
    ],
  ])('stops the start: %s', async (cause, imports) => {
    const error = await boot({ imports: imports() }).catch((error) => error);
    expect(error).toMatchObject({
      code: 'invalid_config',
      message: expect.stringContaining(cause),
    });
    expect(error.message).not.toContain('hunter2');
  });

  test('starts if the two agree or keep apart', async () => {
    const db = await outboxDatabase();
    const sink = recorder();
    const options = () => ({ database: db.url, destinations: { main: { sink, types: ['test'] } } });
    await boot({
      imports: [
        FerryboxModule.forRoot(options()),
        feature(FerryboxModule.forRoot({ database: db.url, schema: 'outbox' })),
        FerryboxAdminModule.forRoot({ database: db.url, admin }),
        FerryboxAdminModule.forRoot({
          database: db.url,
          schema: 'billing',
          admin,
          path: 'billing',
        }),
        feature(FerryboxInboxModule.register(inbox)),
        feature(FerryboxInboxModule.register({ ...inbox, consumer: 'b' })),
        FerryboxRelayModule.forRoot(options()),
        FerryboxRelayModule.forRootAsync(later(options())),
      ],
    });
    await db.append('a');
    await eventually(() => expect(sink.labels()).toEqual(['a@1']));
  });
});
