import {
  Catch,
  Controller,
  Injectable,
  Module,
  Scope,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { APP_FILTER, APP_INTERCEPTOR, NestFactory } from '@nestjs/core';
import { MessagePattern } from '@nestjs/microservices';
import { Outage, Refusal, RetryLater } from 'ferrybox';
import { Receives } from 'ferrybox/nest';
import { catchError, of } from 'rxjs';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { tcp } from '../sinks/servers/client-proxy.js';
import { defer } from '../support/cleanup.js';
import { clientOf, outcome, trialOf } from '../support/client-proxy.js';
import { emptyDatabase } from '../support/database.js';
import { Other, receiving } from './nest-support.js';
import { Thing } from './support.js';

async function setUp(options?) {
  const db = await emptyDatabase();
  const transport = tcp(`tcp://127.0.0.1:${await freePort()}`);
  return { db, transport, app: await receiving(db), trial: trialOf(clientOf(transport), options) };
}

test('the sender learns how each event ended, whatever filters and interceptors make of errors', async () => {
  const { db, app, transport, trial } = await setUp({ pattern: 'things' });
  @Catch()
  class Swallow {
    async catch() {}
  }
  const cheerful = { intercept: (_, next) => next.handle().pipe(catchError(() => of('fine'))) };
  const providers = [
    { provide: APP_FILTER, useClass: Swallow },
    { provide: APP_INTERCEPTOR, useValue: cheerful },
  ];
  await app.start(transport, { pattern: 'things', providers });
  const events = [trial.event('a')];
  const failWith = (error) => (app.before = () => Promise.reject(error));

  failWith(new Error('A secret'));
  expect(await outcome(trial, events)).toMatch(/^Error: .*in the receiver's log/);
  failWith(new Refusal('No such user'));
  expect(await outcome(trial, events)).toMatch(/^Refusal: .*No such user/);
  failWith(new Outage('No mail server'));
  expect(await outcome(trial, events)).toMatch(/^Outage: .*No mail server/);
  failWith(new RetryLater(1234));
  await expect(trial.write(events)).rejects.toMatchObject({ name: 'Error', retryAfterMs: 1234 });
  expect(await outcome(trial, [trial.event('b', { type: 'new' })])).toMatch(/^Error: .*no handler/);
  expect(await outcome(trial, [trial.event('b', { payloadJson: '1' })])).toMatch(/^Refusal/);

  // The method returns, and then the commit fails.
  await db.rows('create table once (n int unique deferrable initially deferred)');
  app.before = (_, trx) => trx.query('insert into once values (1), (1)');
  expect(await outcome(trial, events)).toMatch(/^Error/);
  app.before = () => {};
  app.proxy.refuse();
  expect(await outcome(trial, events)).toMatch(/^Outage: .*database does not answer/);
  expect(await app.effects()).toEqual([]);

  app.proxy.restore();
  await trial.write(events);
  await trial.write(events);
  expect(await app.effects()).toEqual(['a@1']);
});

test("methods can share a pattern, and an event meets its own method's guards and interceptors", async () => {
  const { app, transport, trial } = await setUp({ pattern: { cmd: 'all' } });
  let [open, intercepted] = [false, 0];
  const decorators = [
    UseGuards({ canActivate: () => open }),
    UseInterceptors({ intercept: (_, next) => (intercepted++, next.handle()) }),
  ];
  await app.start(transport, { pattern: { cmd: 'all' }, other: true, decorators });

  expect(await outcome(trial, [trial.event('a', { type: Other.type })])).toBe('confirmed');
  expect(await outcome(trial, [trial.event('b')])).toMatch(/^Error: .*Forbidden/);
  open = true;
  expect(await outcome(trial, [trial.event('c')])).toBe('confirmed');
  expect([await app.effects(), intercepted]).toEqual([['a@1', 'c@1'], 1]);
});

test('in a hybrid application, each module is a consumer of its own, and may be request-scoped', async () => {
  const { db, app, transport, trial } = await setUp();
  const second = await receiving(db);
  const instances = new Set();
  @Controller({ scope: Scope.REQUEST })
  class Scoped {
    @Receives(Other)
    take() {
      instances.add(this);
    }
  }
  @Module({ imports: [app.moduleOf({ controllers: [Scoped] }), second.moduleOf()] })
  class Hybrid {}
  const nest = await NestFactory.create(Hybrid, { logger: false, abortOnError: false });
  defer(() => nest.close());
  nest.connectMicroservice(transport);
  await nest.startAllMicroservices();

  const events = [trial.event('a')];
  second.before = () => Promise.reject(new Error('Not yet'));
  expect(await outcome(trial, events)).toMatch(/^Error/);
  second.before = () => {};
  await trial.write(events);
  expect([await app.effects(), await second.effects()]).toEqual([['a@1'], ['a@1']]);
  await trial.deliverAll(['b', 'c'].map((key) => trial.event(key, { type: Other.type })));
  expect(instances.size).toBe(2);
});

test('a set-up in which a method would never run stops the start', async () => {
  const { app, transport } = await setUp();
  @Controller()
  class Plain {
    @MessagePattern(Thing.type)
    take() {}
  }
  @Controller()
  class Twice {
    @Receives(Thing)
    take() {}
  }
  @Injectable()
  class Provider {
    @Receives(Other)
    take() {}
  }
  const start = (settings) => expect(app.start(transport, settings)).rejects;
  await start({ controllers: [Plain] }).toThrow('which a method without it also handles');
  await start({ controllers: [Twice] }).toThrow('two handlers for "thing.changed"');
  await start({ providers: [Provider] }).toThrow('Provider.take has @Receives(), but Nest gives');
});
