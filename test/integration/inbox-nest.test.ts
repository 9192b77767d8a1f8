import {
  BadRequestException,
  Catch,
  Controller,
  Module,
  Post,
  UnauthorizedException,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { defineEvent, LIMITS, Outage, Refusal } from 'ferrybox';
import { FerryboxInboxModule, Inbox, Webhook } from 'ferrybox/nest';
import { z } from 'zod';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { SECRET } from '../support/http.js';
import { node } from '../support/processes.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const Anything = defineEvent({ type: 'test', schema: z.unknown() });

let source, own;
beforeEach(async () => ([source, own] = [await outboxDatabase(), await emptyDatabase()]));

const hook = (url, options = {}) => ({
  sink: 'webhook',
  url,
  secret: SECRET,
  backoff: QUICK_BACKOFF,
  ...options,
});
const deliveries = (expected, destination?) =>
  eventually(async () => expect(await source.deliveries(destination)).toMatchObject(expected));
const retried = (reason) => ({
  processed: false,
  failed_at: null,
  last_error: expect.stringContaining(reason),
});

/** A module that is one consumer, at a path of that name. */
function feature(consumer, handle, secret = SECRET) {
  const entered = [];
  @Controller(consumer)
  class Hooks {
    constructor(private readonly inbox: Inbox) {}
    @Post()
    receive(@Webhook() message) {
      entered.push(message);
      return this.inbox.receive(message, this.inbox.handler(Anything, handle));
    }
  }
  @Module({
    imports: [
      FerryboxInboxModule.registerAsync({ useFactory: () => ({ db: own.pool, consumer, secret }) }),
    ],
    controllers: [Hooks],
  })
  class Feature {}
  return Object.assign(Feature, { entered });
}

async function boot(imports, options = {}, prepare: any = () => {}) {
  @Module({ imports })
  class AppModule {}
  const app = await NestFactory.create(AppModule, {
    logger: false,
    abortOnError: false,
    forceCloseConnections: true,
    ...options,
  });
  defer(() => app.close());
  prepare(app);
  await app.listen(0, '127.0.0.1');
  return app.getUrl();
}

test('an application with no special setup takes the largest event, with its metadata', async () => {
  const seen = [];
  const origin = await boot([feature('billing', (event) => seen.push(event))]);
  await runRelay(source, { main: hook(`${origin}/billing`) });
  const text = 'é'.repeat(LIMITS.payloadBytes / 2 - 1);
  const metadata = { correlationId: 'co', causationId: 'ca' };
  const id = await source.value(`select outbox.append('test', '日本', $1, metadata => $2)`, [
    JSON.stringify(text),
    metadata,
  ]);
  await source.drained();
  expect(seen.map((event) => ({ ...event, payload: event.payload === text }))).toMatchObject([
    { id, key: '日本', keyVersion: 1, payload: true, metadata },
  ]);
});

test('each module has its own consumer and secret, and a wrong one never reaches the method', async () => {
  const other = `whsec_${btoa('another secret of thirty-two b..')}`;
  const [billing, mail] = [feature('billing', () => {}), feature('mail', () => {}, other)];
  const origin = await boot([billing, mail]);
  await runRelay(source, { main: hook(`${origin}/billing`), wrong: hook(`${origin}/mail`) });
  await source.append('a');
  await deliveries([retried('401: No signature matches')], 'wrong');
  await source.drained('main');
  expect(mail.entered).toEqual([]);

  await runRelay(source, { rotating: hook(`${origin}/mail`, { secret: [SECRET, other] }) });
  await source.drained('rotating');
  expect(await own.column('select consumer from ferrybox_inbox order by 1')).toEqual([
    'billing',
    'mail',
  ]);
});

test("errors make the relay do the right thing, whatever the application's filters would answer", async () => {
  @Catch()
  class AlwaysFine {
    catch(_, host) {
      host.switchToHttp().getResponse().status(200).end();
    }
  }
  const errors = {
    refused: new Refusal('No such account'),
    bug: new Error('private'),
    http: new BadRequestException('private'),
    guard: new UnauthorizedException('Who are you?'),
    outage: new Outage('Closed for the night', { retryAfterMs: 500_000 }),
  };
  const logged = new Set();
  const logger = { log() {}, warn() {}, error: (error) => logged.add(error) };
  const origin = await boot(
    [feature('billing', ({ key }) => Promise.reject(errors[key]))],
    { logger },
    (app) => app.useGlobalFilters(new AlwaysFine()),
  );
  await runRelay(source, { main: hook(`${origin}/billing`) });
  for (const key of ['refused', 'bug', 'http', 'guard']) await source.append(key);
  await source.append('type', {}, 'other');
  await source.rows(`select outbox.append('test', 'version', '{}', 2)`);

  await deliveries([
    { failed_at: expect.anything(), last_error: 'The webhook answered 422: No such account' },
    retried('500: The event was not handled'),
    retried('500: The event was not handled'),
    retried('401: Who are you?'),
    retried('501: The inbox has no handler for "other"'),
    retried('501: The event is version 2'),
  ]);
  expect(logged).toEqual(new Set([errors.bug, errors.http]));

  await source.append('outage');
  const paused = `outbox.deliveries where last_error like '%503: Closed%' and retry_at > now() + '5 min'`;
  await eventually(async () => expect(await source.count(paused)).toBe(1));
});

test.each([
  [false, retried('pass { rawBody: true }')],
  [true, { processed: true }],
])("a body that Nest's parser takes, with rawBody: %s", async (rawBody, delivery) => {
  const origin = await boot([feature('billing', () => {})], { rawBody });
  const headers = { 'content-type': 'application/json' };
  await runRelay(source, { main: hook(`${origin}/billing`, { headers }) });
  await source.append('a');
  await deliveries([delivery]);
});

const RECEIVER = `
  import { Controller, Inject, Module, Post } from '@nestjs/common';
  import { NestFactory } from '@nestjs/core';
  import { defineEvent } from 'ferrybox';
  import { FerryboxInboxModule, Inbox, Webhook } from 'ferrybox/nest';
  import pg from 'pg';
  import { z } from 'zod';

  const { OWN_URL, PORT, SECRET, HANG_AT } = process.env;
  const Counted = defineEvent({ type: 'test', schema: z.object({ n: z.int() }) });
  class Hooks {
    constructor(inbox) {
      this.inbox = inbox;
    }
    receive(message) {
      return this.inbox.receive(message, this.inbox.handler(Counted, async ({ payload }, trx) => {
        await trx.query('update counter set total = total + $1', [payload.n]);
        if (payload.n === Number(HANG_AT)) await new Promise(() => console.log('mid-handler'));
      }));
    }
  }
  Inject(Inbox)(Hooks, undefined, 0);
  Webhook()(Hooks.prototype, 'receive', 0);
  Post()(Hooks.prototype, 'receive', Object.getOwnPropertyDescriptor(Hooks.prototype, 'receive'));
  Controller('in')(Hooks);
  class App {}
  const inbox = FerryboxInboxModule.register({ db: new pg.Pool({ connectionString: OWN_URL }), consumer: 'counter', secret: SECRET });
  Module({ imports: [inbox], controllers: [Hooks] })(App);
  await (await NestFactory.create(App, { logger: false })).listen(PORT, '127.0.0.1');`;

test('a counter stays right through concurrent duplicates, kill -9 mid-handler and a reset', async () => {
  await own.rows('create table counter as select 0 as total');
  const port = await freePort();
  const env = { OWN_URL: own.url, PORT: port, SECRET };
  const receiver = (more = {}) =>
    node(['--input-type=module', '-e', RECEIVER], { env: { ...env, ...more } });
  const doomed = receiver({ HANG_AT: 50 });

  // Two destinations send each event to the same consumer, at about the same time.
  const url = `http://127.0.0.1:${port}/in`;
  await runRelay(source, { main: hook(url), twin: hook(url) });
  await source.appendSeries(100, `'k' || n % 10`);
  await doomed.printed('mid-handler');
  doomed.kill('SIGKILL');
  await doomed.exited;
  expect(await own.count('ferrybox_inbox')).toBeLessThan(100);

  receiver();
  await source.drained();
  expect(await own.value('select total from counter')).toBe(5050);

  await source.rows('update outbox.deliveries set processed = false');
  await source.drained();
  expect(await own.value('select total from counter')).toBe(5050);
  expect(await own.count('ferrybox_inbox')).toBe(100);
});
