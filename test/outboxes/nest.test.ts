import { Controller, Injectable, Module, Post, UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { defineEvent, transaction } from 'ferrybox';
import {
  FerryboxAdminModule,
  FerryboxEndpointsModule,
  FerryboxModule,
  FerryboxPullModule,
  FerryboxRelayModule,
  Handles,
  InjectOutbox,
  Live,
  Outbox,
  Outboxes,
  OutboxHealth,
} from 'ferrybox/nest';
import { deliverAll } from 'ferrybox/testing';
import { z } from 'zod';
import { HOOKS } from '../endpoints/support.js';
import { client } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { twoDatabases, twoSchemas } from '../support/outboxes.js';

const Test = defineEvent({
  type: 'test',
  schema: z.object({ key: z.string() }),
  key: ({ key }) => key,
});
const TWO = { outboxes: { acme: { schema: 'acme' }, globex: { schema: 'globex' } } };

async function boot(metadata) {
  @Module(metadata)
  class AppModule {}
  const app = await NestFactory.create(AppModule, { logger: false, abortOnError: false });
  defer(() => app.close());
  await app.listen(0, '127.0.0.1');
  return app;
}

test('an outbox is injected by name, or resolved for each request once the guards have run', async () => {
  const { db, outboxes } = await twoSchemas();
  const append = (outbox, key) =>
    transaction(db.pool, (trx) => outbox.append(trx, Test.create({ key })));
  const signIn = {
    canActivate(context) {
      const request = context.switchToHttp().getRequest();
      request.user = { tenant: request.headers['x-tenant'] };
      return true;
    },
  };
  @Controller()
  class Orders {
    constructor(
      private readonly outbox: Outbox,
      @InjectOutbox('globex') private readonly globex: Outbox,
    ) {}
    @Post()
    @UseGuards(signIn)
    async place() {
      await append(this.outbox, 'resolved');
      await append(this.globex, 'named');
    }
  }
  const app = await boot({
    imports: [
      FerryboxModule.forRootAsync({
        useFactory: () => ({ outboxes }),
        names: ['globex'],
        outboxOf: (request: any) => request.user.tenant,
      }),
    ],
    controllers: [Orders],
  });
  const place = async (headers) => {
    const response = await fetch(await app.getUrl(), { method: 'POST', headers });
    await response.text();
    return response.status;
  };

  expect([await place({}), await place({ 'x-tenant': 'nobody' })]).toEqual([500, 500]);
  expect(await place({ 'x-tenant': 'acme' })).toBe(201);
  expect(await db.column('select key from outbox.events')).toEqual(['resolved']);
  expect(await db.column('select key from globex.events')).toEqual(['named']);
});

test('none is picked by default', async () => {
  @Injectable()
  class Careless {
    constructor(readonly outbox: Outbox) {}
  }
  @Injectable()
  class Careful {
    constructor(@InjectOutbox('acme') readonly outbox: Outbox) {}
  }
  const imports = [FerryboxModule.forRoot(TWO)];
  await expect(boot({ imports, providers: [Careless] })).rejects.toThrow(
    'Careless injects Outbox, but with "outboxes" none is the default',
  );

  const app = await boot({ imports, providers: [Careful] });
  expect(app.get(Careful).outbox).toBe(app.get(Outboxes).get('acme'));
  await expect(app.get(Outbox).append({} as any, Test.create({ key: 'k' }))).rejects.toThrow(
    'none is the default',
  );
  await expect(app.get(Live).listen(['*'])).rejects.toThrow('Use Outboxes.live(name)');
  expect(() => app.get(Outboxes).get(undefined)).toThrow('Name an outbox');
});

test('an outbox that is added reaches the writer, the relay, the health checks and the console', async () => {
  const { acme, globex } = await twoDatabases();
  const seen = [];
  @Injectable()
  class Mailer {
    @Handles('mail', Test)
    send({ key }, { outbox }) {
      seen.push(`${outbox} ${key}`);
    }
  }
  const outboxes = { acme: { ...acme.entry, destinations: { mail: { concurrency: 1 } } } };
  const options = {
    outboxes,
    destinations: { mail: { sink: 'handler' as const, types: ['test'] } },
  };
  const visitor = ({ headers }: any) => ({
    role: 'viewer' as const,
    outboxes: headers.sees.split(' '),
  });
  const app = await boot({
    imports: [
      FerryboxModule.forRoot({ outboxes }),
      FerryboxAdminModule.forRoot({ ...options, visitor }),
      FerryboxRelayModule.forRoot({ ...options, logLevel: 'silent' }),
    ],
    providers: [Mailer],
  });
  const all = app.get(Outboxes);

  await expect(all.add('bad', { ...acme.entry, schema: 'missing' })).rejects.toThrow(
    'holds no outbox',
  );
  await all.add('globex', globex.entry);
  expect(all.names).toEqual(['acme', 'globex']);
  const listener = await all.live('globex').listen([Test]);
  await transaction(globex.db.pool, (trx) =>
    all.get('globex').append(trx, Test.create({ key: 'g' })),
  );
  await deliverAll(app);
  expect(seen).toEqual(['globex g']);
  expect((await listener[Symbol.asyncIterator]().next()).value.event.key).toBe('g');
  expect(
    await app.get(OutboxHealth).lag('mail', { maxSeconds: 60, outbox: 'globex' }),
  ).toMatchObject({
    'lag:globex:mail': { status: 'up' },
  });

  const base = `${await app.getUrl()}/console`;
  const [ofAcme, ofGlobex] = ['acme', 'globex'].map((sees) => client(base, undefined, { sees }));
  expect((await ofGlobex.get('events?outbox=globex')).body.events).toHaveLength(1);
  expect((await ofAcme.get('overview')).body.outboxes).toMatchObject([{ outbox: 'acme' }]);
  expect((await ofAcme.get('events?outbox=globex')).body.detail).toBe(
    'There is no outbox "globex". There are: acme.',
  );

  await all.remove('globex');
  expect((await ofGlobex.get('events?outbox=globex')).status).toBe(400);
  expect(() => all.get('globex')).toThrow('There is no outbox "globex"');
});

test('every module starts, and serves the others, beside an outbox whose variable is not set', async () => {
  const { acme } = await twoDatabases();
  const token = 'a-token-for-any-outbox';
  const options: any = {
    outboxes: { late: { database: { env: 'NOT_SET' } }, acme: acme.entry },
    destinations: { hooks: HOOKS, feed: { sink: 'pull', token } },
    admin: { token: 'a-token-for-the-console' },
    migrate: true,
  };
  const outboxOf = (request) => request.headers['x-outbox'];
  const app = await boot({
    imports: [
      FerryboxModule.forRoot(options),
      FerryboxAdminModule.forRoot(options),
      FerryboxPullModule.forRoot(options),
      FerryboxEndpointsModule.forRoot({
        ...options,
        destination: 'hooks',
        path: 'webhooks',
        guards: [],
        tenant: () => 'one',
        outboxOf,
      }),
      FerryboxRelayModule.forRoot(options),
    ],
  });
  const url = await app.getUrl();
  await acme.append('a');
  const pulled = await fetch(`${url}/pull/feed/receive`, {
    method: 'POST',
    headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
    body: '{"waitMs":20000}',
  });
  expect(await pulled.json()).toMatchObject({ messages: [{ event: { subject: 'a' } }] });
  const list = (outbox) => fetch(`${url}/webhooks`, { headers: { 'x-outbox': outbox } });
  expect((await list('acme')).status).toBe(200);
  expect(await (await list('late')).text()).not.toContain('NOT_SET');
  expect(await app.get(OutboxHealth).source()).toEqual({ source: { status: 'up' } });
});
