import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Controller, Logger, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientGrpcProxy,
  ClientProxyFactory,
  ClientsModule,
  Ctx,
  EventPattern,
  MessagePattern,
  NatsRecordBuilder,
  Payload,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { Refusal } from 'ferrybox';
import { FerryboxRelayModule } from 'ferrybox/nest';
import { clientProxySink } from 'ferrybox/sinks/client-proxy';
import { concat, of, throwError } from 'rxjs';
import { describeError } from '#core/describe-error.js';
import { freePort } from '../../apps/dev/src/ports.js';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { serverFolder, startDaemon } from '../support/daemon.js';
import { outboxDatabase } from '../support/database.js';
import { folder } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { QUICK_BACKOFF } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { eventually, gate, range } from '../support/wait.js';
import { copyOf, startClientProxy, startMicroservice, tcp } from './servers/client-proxy.js';

Logger.overrideLogger(false);

const REQUEST = { mode: 'request' } as const;
const anyTcp = async () => `tcp://127.0.0.1:${await freePort()}`;

/** A microservice whose one handler keeps the event, and then does as `handle` does. */
async function receiver(transport, binding, handle: any = () => {}) {
  const received = [];
  @Controller()
  class Receiver {
    @binding
    take(@Payload() event, @Ctx() context) {
      received.push(event);
      return handle(event, context);
    }
  }
  const app = await startMicroservice(Receiver, transport);
  defer(() => app.close());
  return received;
}

function clientOf(transport) {
  const client = ClientProxyFactory.create(transport);
  defer(() => client.close());
  return client;
}

/** A sink, with the means to make events and to check what was `received`. */
function trialOf(client, options = {}, received = []) {
  const read = async () => received.map(copyOf);
  const fixture = { sink: clientProxySink(client, options), read };
  return new Trial({ keeps: 'messages' } as any, fixture as any);
}

/** How a call ends: `Outage: why`. */
const outcome = (trial, events = [trial.event('a')], timeoutMs?) =>
  trial.write(events, timeoutMs).then(
    () => 'confirmed',
    (error) => `${error.name}: ${describeError(error)}`,
  );

async function overTcp(handle?, options = {}) {
  const url = await anyTcp();
  const received = await receiver(tcp(url), MessagePattern('thing.changed'), handle);
  const proxy = await proxyTo(url);
  const client = clientOf(tcp(proxy.url));
  return { trial: trialOf(client, { ...REQUEST, ...options }, received), client, proxy, received };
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
    ['returns nothing', () => {}, /^confirmed$/],
    ['returns false', () => false, /^confirmed$/],
    ['emits twice', () => of(1, 2), /^confirmed$/],
    ['emits, then errs', () => concat(of(1), throwError(tooLate)), /^Error: .*Too late/],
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

  test('by default, each event is emitted under its type', async () => {
    const transport = tcp(await anyTcp());
    const received = await receiver(transport, EventPattern('thing.changed'));
    const trial = trialOf(clientOf(transport), undefined, received);
    const events = range(20).map((n) => trial.event(`thing/${n % 3}`));
    await trial.write(events);
    await eventually(() => trial.expect(events));
  });

  test('emit confirms an event that never arrives', async () => {
    const { trial, proxy, received } = await overTcp(undefined, { mode: 'emit' });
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
    expect(await outcome(trialOf(client, { ...REQUEST, pattern: { cmd: 'a' } }))).toBe('confirmed');
    const trial = trialOf(client, { ...REQUEST, pattern });
    expect(await outcome(trial)).toBe('confirmed');
    expect(await outcome(trial, [trial.event('b')])).toBe('Refusal: No route');
    expect(received).toHaveLength(2);
  });

  test('W6: a number that would be rounded is refused, before any of its batch is sent', async () => {
    const { trial, received } = await overTcp();
    const events = [trial.event('a'), trial.event('a', { payloadJson: '[9007199254740993]' })];
    expect(await outcome(trial, events)).toMatch(/^Refusal: .*9007199254740993.*as strings/);
    expect(received).toEqual([]);
  });

  test('an event does not pass an earlier one of its key that erred', async () => {
    const { trial, received } = await overTcp(({ subject }) => subject === 'a' && rpc('No')());
    const events = ['a', 'b', 'a'].map((key) => trial.event(key));
    expect(await outcome(trial, events)).toMatch(/^Error: /);
    expect(received.map(({ id }) => id)).toEqual([events[0].id, events[1].id]);
  });

  describe('at a deadline', () => {
    /** Starts a call whose handler never answers, and gives a function that ends its time. */
    async function stalled(options?) {
      const reached = gate();
      const stall = ({ subject }) => subject === 'slow' && new Promise(() => reached.open());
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
              main: { sink: clientProxySink(client, REQUEST), backoff: QUICK_BACKOFF },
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
    const received = await receiver(
      transport,
      MessagePattern('test'),
      ({ subject }) => subject === 'bad' && refuse(),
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
    const trial = trialOf(clientOf(tls(proxy.url, { ca: cert })), REQUEST);
    proxy.silence();
    expect(await outcome(trial)).toMatch(/^Outage: .*No answer/);
    proxy.restore();
    expect(await outcome(trial)).toBe('confirmed');
  });
});

const NATS = findProgram('nats-server');

describeWith({ 'nats-server': NATS }, 'a ClientProxy over NATS', () => {
  let daemon, url;
  const nats = (servers = url) => ({
    transport: Transport.NATS,
    options: { servers, reconnectTimeWait: 50, maxReconnectAttempts: -1 },
  });

  beforeAll(async () => {
    const port = await freePort();
    url = `nats://127.0.0.1:${port}`;
    daemon = await startDaemon({
      command: NATS,
      args: ['-a', '127.0.0.1', '-p', String(port)],
      home: serverFolder('nats'),
      async ready() {
        const client = ClientProxyFactory.create(nats() as any);
        await client.connect().finally(() => client.close());
      },
    });
  });
  afterAll(() => daemon?.remove());

  /** NATS drops what is published before it has seen the subscription. */
  async function subscribed(client, received, type = 'thing.changed') {
    const probe = trialOf(client, REQUEST);
    await probe.deliverAll([probe.event(null, { type })]);
    received.length = 0;
  }

  test('emit sends each event under its type, in key order, wrapped as asked', async () => {
    const headers = [];
    const received = await receiver(nats(), EventPattern('thing.*'), (_, context) => {
      if (context.getHeaders())
        headers.push([context.getSubject(), context.getHeaders().get('id')]);
    });
    const client = clientOf(nats());
    await subscribed(client, received);
    const message = (event) => new NatsRecordBuilder(event).setHeaders({ id: event.id }).build();
    const trial = trialOf(client, { message }, received);
    const events = range(250).map((n) => trial.event(`日本/${n % 7}`, { type: `thing.${n % 3}` }));
    await trial.deliverAll(events);
    await eventually(() => trial.expect(events));
    expect(headers.sort()).toEqual(events.map(({ type, id }) => [type, id]).sort());
  });

  test('with no receiver, emit confirms and a request does not', async () => {
    const client = clientOf(nats());
    expect(await outcome(trialOf(client))).toBe('confirmed');
    expect(await outcome(trialOf(client, REQUEST))).toMatch(
      /^Error: .*(no responders|no subscribers)/i,
    );
  });

  test('S8: a type that is no subject is not sent', async () => {
    const trial = trialOf(clientOf(nats()));
    for (const type of ['a b', 'a\r\nb'])
      expect(await outcome(trial, [trial.event('a', { type })])).toMatch(/^Error: .*subject/);
  });

  test('requests get through after a silent connection, and after a restart', async () => {
    const received = await receiver(nats(), MessagePattern('thing.changed'));
    const proxy = await proxyTo(url);
    const client = clientOf(nats(proxy.url));
    await subscribed(client, received);
    const trial = trialOf(client, REQUEST, received);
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
  ['an unknown option', idle, { topic: 'a' }, 'unknown option "topic"'],
])('clientProxySink rejects %s', (_, client, options, message) => {
  expect(() => clientProxySink(client, options as any)).toThrow(message);
});
