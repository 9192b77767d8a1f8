import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Catch, Logger, Module, UseFilters, applyDecorators } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientGrpcProxy,
  ClientProxyFactory,
  ClientsModule,
  EventPattern,
  MessagePattern,
  NatsRecordBuilder,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { Refusal } from 'ferrybox';
import { FerryboxRelayModule } from 'ferrybox/nest';
import { clientProxySink } from 'ferrybox/sinks/client-proxy';
import { concat, of, throwError } from 'rxjs';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { defer } from '../support/cleanup.js';
import { clientOf, confirm, outcome, receiver, trialOf } from '../support/client-proxy.js';
import { conforms } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { folder } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { QUICK_BACKOFF } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { eventually, gate, range } from '../support/wait.js';
import { startClientProxy, tcp } from './servers/client-proxy.js';
import { programs as natsPrograms, startNats } from './servers/nats.js';

Logger.overrideLogger(false);

const LOSSY = { allowDataLoss: true };
const anyTcp = async () => `tcp://127.0.0.1:${await freePort()}`;

async function overTcp(handle?, options = {}) {
  const url = await anyTcp();
  const received = await receiver(tcp(url), MessagePattern('thing.changed'), handle);
  const proxy = await proxyTo(url);
  const client = clientOf(tcp(proxy.url));
  return { trial: trialOf(client, options, received), client, proxy, received };
}

describe('a ClientProxy over TCP', () => {
  let server, proxy;
  beforeAll(async () => (server = await startClientProxy()));
  afterAll(() => server?.remove());

  conforms('in request mode', {
    keeps: 'messages',
    async open() {
      const { options, read, empty } = await server.place();
      // The proxy accepts connections while the server is away, as a load balancer might.
      const direct = expect.getState().currentTestName.includes('goes away');
      proxy = await proxyTo(server.url);
      const client = server.client(direct ? server.url : proxy.url);
      return { sink: clientProxySink(client, options), read, empty };
    },
    refuses: { payloadJson: '"refused"' },
    requestBytes: 16 * 1024 * 1024,
    server: { stop: () => server.stop(), start: () => server.start() },
    network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
  });

  const tooLate = () => new RpcException('Too late');
  const rpc = (error) => () => Promise.reject(new RpcException(error));
  test.each([
    ['names the event', confirm, /^confirmed$/],
    ['has its reply wrapped', (event) => ({ ok: true, data: confirm(event) }), /^confirmed$/],
    ['names it among other values', (event) => of(1, confirm(event), 2), /^confirmed$/],
    ['returns nothing', () => {}, /^Error: The reply does not confirm/],
    ['returns true', () => true, /^Error: The reply does not confirm/],
    ['echoes the event', (event) => event, /^Error: The reply does not confirm/],
    ['names another event', () => confirm({ id: 'other' }), /^Error: The reply does not confirm/],
    [
      'confirms, then errs',
      (event) => concat(of(confirm(event)), throwError(tooLate)),
      /^Error: .*Too late/,
    ],
    ['refuses', rpc({ name: 'Refusal', message: 'No such user' }), /^Refusal: .*No such user/],
    ['has an outage', rpc({ name: 'Outage', message: 'No database' }), /^Outage: .*No database/],
    ['throws an RpcException', rpc('Try again'), /^Error: .*Try again/],
    ['throws what Nest hides', () => Promise.reject(new Refusal('x')), /^Error: .*Internal server/],
  ])('a handler that %s', async (_, handle, expected) => {
    expect(await outcome((await overTcp(handle)).trial)).toMatch(expected);
  });

  test.each(['Outage', undefined])(
    'a receiver can ask for a wait, with the name %s',
    async (name) => {
      const { trial } = await overTcp(rpc({ name, message: 'Busy', retryAfterMs: 1234 }));
      await expect(trial.write([trial.event('a')])).rejects.toMatchObject({ retryAfterMs: 1234 });
    },
  );

  test('a request that no handler takes is retried', async () => {
    const { trial } = await overTcp();
    const events = [trial.event('a', { type: 'other' })];
    expect(await outcome(trial, events)).toMatch(/^Error: .*no matching message handler/);
  });

  test('an exception filter that returns nothing confirms nothing', async () => {
    @Catch()
    class Swallow {
      async catch() {}
    }
    const transport = tcp(await anyTcp());
    const binding = applyDecorators(MessagePattern('thing.changed'), UseFilters(Swallow));
    await receiver(transport, binding, rpc('Broken'));
    expect(await outcome(trialOf(clientOf(transport)))).toMatch(/^Error: .*exception filter/);
  });

  test('an event handler that throws confirms nothing', async () => {
    const transport = tcp(await anyTcp());
    await receiver(transport, EventPattern('thing.changed'), rpc('Broken'));
    expect(await outcome(trialOf(clientOf(transport)))).toMatch(/^Error: .*Broken/);
  });

  test('allowDataLoss takes any reply to a request', async () => {
    const { trial } = await overTcp(() => {}, { mode: 'request', ...LOSSY });
    expect(await outcome(trial)).toBe('confirmed');
  });

  test('with allowDataLoss, each event is emitted under its type', async () => {
    const transport = tcp(await anyTcp());
    const received = await receiver(transport, EventPattern('thing.changed'));
    const trial = trialOf(clientOf(transport), LOSSY, received);
    const events = range(20).map((n) => trial.event(`thing/${n % 3}`));
    await trial.write(events);
    await eventually(() => trial.expect(events));
  });

  test('allowDataLoss confirms an event that never arrives', async () => {
    const { trial, proxy, received } = await overTcp(undefined, LOSSY);
    proxy.silence();
    expect(await outcome(trial)).toBe('confirmed');
    expect(received).toEqual([]);
  });

  test('a pattern can be an object, and its function can refuse', async () => {
    const transport = tcp(await anyTcp());
    const received = await receiver(transport, MessagePattern({ cmd: 'a' }));
    const client = clientOf(transport);
    function pattern({ subject }) {
      if (subject === 'b') throw new Refusal('No route');
      return { cmd: subject };
    }
    expect(await outcome(trialOf(client, { pattern: { cmd: 'a' } }))).toBe('confirmed');
    const trial = trialOf(client, { pattern });
    expect(await outcome(trial)).toBe('confirmed');
    expect(await outcome(trial, [trial.event('b')])).toBe('Refusal: No route');
    expect(received).toHaveLength(2);
  });

  test('a number that would be rounded is refused, before any of its batch is sent', async () => {
    const { trial, received } = await overTcp();
    const events = [trial.event('a'), trial.event('a', { payloadJson: '[9007199254740993]' })];
    expect(await outcome(trial, events)).toMatch(/^Refusal: .*9007199254740993.*as strings/);
    expect(received).toEqual([]);
  });

  test('an event does not pass an earlier one of its key that erred', async () => {
    const { trial, received } = await overTcp((event) =>
      event.subject === 'a' ? rpc('No')() : confirm(event),
    );
    const events = ['a', 'b', 'a'].map((key) => trial.event(key));
    expect(await outcome(trial, events)).toMatch(/^Error: /);
    expect(received.map(({ id }) => id)).toEqual([events[0].id, events[1].id]);
  });

  describe('at a deadline', () => {
    /** Starts a call whose handler never answers, and gives a function that ends its time. */
    async function stalled(options?) {
      const reached = gate();
      const stall = (event) =>
        event.subject === 'slow' ? new Promise(() => reached.open()) : confirm(event);
      const { trial, client } = await overTcp(stall, options);
      const deadline = new AbortController();
      const context = { outboxId: 'id', signal: deadline.signal } as any;
      const call = trial.fixture.sink.write([trial.event('slow')], context);
      await reached.opened;
      async function expire() {
        deadline.abort(new Error('Out of time'));
        await expect(call).rejects.toThrow('Out of time');
      }
      return { trial, socket: client.unwrap<any>(), expire };
    }

    test('a silent connection is destroyed', async () => {
      const { trial, socket, expire } = await stalled();
      await expire();
      expect(socket.destroyed).toBe(true);
      expect(await outcome(trial)).toBe('confirmed');
    });

    test('a connection that answered another call is kept', async () => {
      const { trial, socket, expire } = await stalled();
      expect(await outcome(trial)).toBe('confirmed');
      await expire();
      expect(socket.writable).toBe(true);
    });

    test('closeWhenSilent: false leaves the client alone', async () => {
      const { socket, expire } = await stalled({ closeWhenSilent: false });
      await expire();
      expect(socket.writable).toBe(true);
    });
  });

  test('in a Nest application, an injected client delivers, waits for its receiver, and is refused', async () => {
    const db = await outboxDatabase();
    const transport = tcp(await anyTcp());
    @Module({
      imports: [
        FerryboxRelayModule.forRootAsync({
          imports: [ClientsModule.register([{ name: 'BILLING', ...transport }])],
          inject: ['BILLING'],
          useFactory: (client) => ({
            database: db.url,
            pollMs: 25,
            destinations: {
              main: { sink: clientProxySink(client), backoff: QUICK_BACKOFF },
            },
          }),
        }),
      ],
    })
    class Worker {}
    const app = await NestFactory.createApplicationContext(Worker, {
      logger: false,
      abortOnError: false,
    });
    defer(() => app.close());

    const id = await db.append('good', { total: 1 });
    await eventually(async () =>
      expect((await db.deliveries())[0].last_error).toMatch(/could not connect.*ECONNREFUSED/),
    );
    for (const key of ['bad', 'bad', 'good']) await db.append(key);
    const refuse = rpc({ name: 'Refusal', message: 'No such account' });
    const received = await receiver(transport, MessagePattern('test'), (event) =>
      event.subject === 'bad' ? refuse() : confirm(event),
    );

    await eventually(async () =>
      expect(await db.deliveries()).toMatchObject([
        { processed: true },
        {
          failed_at: expect.anything(),
          last_error: 'The receiver refused the event: No such account',
        },
        { processed: false, attempts: 0 },
        { processed: true },
      ]),
    );
    expect(received.find((event) => event.id === id)).toEqual({
      specversion: '1.0',
      id,
      source: expect.stringMatching(/^urn:ferrybox:/),
      type: 'test',
      time: expect.any(String),
      datacontenttype: 'application/json',
      schemaversion: 1,
      subject: 'good',
      keyversion: '1',
      data: { total: 1 },
    });
  });
});

describeWith({ openssl: findProgram('openssl') }, 'a ClientProxy over TLS', () => {
  test('a handshake that hangs is an outage, and the next call gets through', async () => {
    const cwd = folder();
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1
      -keyout key.pem -out cert.pem -subj /CN=receiver -addext subjectAltName=IP:127.0.0.1`;
    execFileSync('openssl', request.split(/\s+/), { cwd, stdio: 'ignore' });
    const [key, cert] = ['key.pem', 'cert.pem'].map((name) => readFileSync(join(cwd, name)));
    const tls = (url, tlsOptions) => ({
      ...tcp(url),
      options: { ...tcp(url).options, tlsOptions },
    });

    const url = await anyTcp();
    await receiver(tls(url, { key, cert }), MessagePattern('thing.changed'));
    const proxy = await proxyTo(url);
    const trial = trialOf(clientOf(tls(proxy.url, { ca: cert })));
    proxy.silence();
    expect(await outcome(trial)).toMatch(/^Outage: .*No answer/);
    proxy.restore();
    expect(await outcome(trial)).toBe('confirmed');
  });
});

describeWith(natsPrograms, 'a ClientProxy over NATS', () => {
  let daemon, url;
  const nats = (servers = url) => ({
    transport: Transport.NATS,
    options: { servers, reconnectTimeWait: 50, maxReconnectAttempts: -1 },
  });

  beforeAll(async () => {
    daemon = await startNats();
    url = daemon.url;
  });
  afterAll(() => daemon?.remove());

  /** NATS drops what is published before it has seen the subscription. */
  async function subscribed(client, received, type = 'thing.changed') {
    const probe = trialOf(client);
    await probe.deliverAll([probe.event(null, { type })]);
    received.length = 0;
  }

  test('emit sends each event under its type, in key order, wrapped as asked', async () => {
    const headers = [];
    const received = await receiver(nats(), EventPattern('thing.*'), (event, context) => {
      if (context.getHeaders())
        headers.push([context.getSubject(), context.getHeaders().get('id')]);
      return confirm(event);
    });
    const client = clientOf(nats());
    await subscribed(client, received);
    const message = (event) => new NatsRecordBuilder(event).setHeaders({ id: event.id }).build();
    const trial = trialOf(client, { message, ...LOSSY }, received);
    const events = range(250).map((n) => trial.event(`日本/${n % 7}`, { type: `thing.${n % 3}` }));
    await trial.deliverAll(events);
    await eventually(() => trial.expect(events));
    expect(headers.sort()).toEqual(events.map(({ type, id }) => [type, id]).sort());
  });

  test('with no receiver, nothing is confirmed', async () => {
    const client = clientOf(nats());
    expect(await outcome(trialOf(client))).toMatch(/^Error: .*(no responders|no subscribers)/i);
  });

  test("a stream's acknowledgement is no reply", async () => {
    const { options } = await daemon.place();
    const trial = trialOf(clientOf(nats()), { pattern: `${options.prefix}.a` });
    expect(await outcome(trial)).toMatch(/^Error: A JetStream stream answered/);
  });

  test('a type with a space is not sent, and a line end stays text', async () => {
    const trial = trialOf(clientOf(nats()));
    const end = (type) => outcome(trial, [trial.event('a', { type })]);
    expect(await end('a b')).toMatch(/^Error: .*subject/);
    expect(await end('a\r\nb')).toMatch(/^Error: .*no subscribers.*a%0D%0Ab/);
  });

  test('requests get through after a silent connection, and after a restart', async () => {
    const received = await receiver(nats(), MessagePattern('thing.changed'));
    const proxy = await proxyTo(url);
    const client = clientOf(nats(proxy.url));
    await subscribed(client, received);
    const trial = trialOf(client, {}, received);
    const events = [trial.event('a'), trial.event('a')];

    proxy.silence();
    expect(await outcome(trial, [events[0]], 300)).toMatch(/^Error: The call timed out/);
    proxy.restore();
    await trial.write([events[0]]);

    await daemon.stop();
    try {
      await eventually(async () =>
        expect(await outcome(trial, [events[1]], 300)).toMatch(/^Outage: /),
      );
    } finally {
      await daemon.start();
    }
    await trial.deliverAll([events[1]]);
    await trial.expect(events);
  });
});

test('a custom transport is sent requests, whatever it looks like', async () => {
  const client = { connect() {}, close() {}, emitBatch() {}, emit: () => of(1), send: () => of(1) };
  expect(await outcome(trialOf(client))).toMatch(/^Error: The reply does not confirm/);
});

const idle = { connect() {}, close() {}, emit() {}, send() {} };
test.each([
  ['no client', undefined, {}, 'takes a ClientProxy as its first argument'],
  ['a gRPC client', Object.create(ClientGrpcProxy.prototype), {}, 'can neither emit nor send'],
  [
    'an unknown mode',
    idle,
    { mode: 'send' },
    'mode: Invalid option: expected one of "emit"|"request"',
  ],
  [
    'a number as pattern',
    idle,
    { pattern: 1 },
    'pattern: must be a string, an object, or a function',
  ],
  ['an object as message', idle, { message: {} }, 'message: must be a function'],
  ['an emit that nothing confirms', idle, { mode: 'emit' }, 'Only RabbitMQ and Kafka confirm'],
  [
    'a queue that a restart empties',
    ClientProxyFactory.create({
      transport: Transport.RMQ,
      options: { queueOptions: { durable: false } },
    }),
    {},
    'would not keep its messages through a restart',
  ],
  [
    'Kafka with no topic',
    ClientProxyFactory.create({ transport: Transport.KAFKA }),
    {},
    "keeps a key's order only within one topic",
  ],
  ['an unknown option', idle, { topic: 'a' }, 'unknown option "topic"'],
])('clientProxySink rejects %s', (_, client, options, message) => {
  expect(() => clientProxySink(client, options as any)).toThrow(message);
});
