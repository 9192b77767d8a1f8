import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { createServer as createTlsServer } from 'node:tls';
import { defineEvent } from 'ferrybox';
import { kafkaConsumer } from 'ferrybox/consumers/kafka';
import { natsConsumer } from 'ferrybox/consumers/nats';
import { rabbitmqConsumer } from 'ferrybox/consumers/rabbitmq';
import { redisConsumer } from 'ferrybox/consumers/redis';
import { Inbox } from 'ferrybox/inbox';
import { kafkaSink } from 'ferrybox/sinks/kafka';
import { natsSink } from 'ferrybox/sinks/nats';
import { rabbitmqSink } from 'ferrybox/sinks/rabbitmq';
import { redisSink } from 'ferrybox/sinks/redis';
import { webhookSink } from 'ferrybox/sinks/webhook';
import pg from 'pg';
import { z } from 'zod';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { folder } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { outcome } from '../support/sinks.js';
import { programs as kafkaPrograms } from './servers/kafka.js';

const Ping = defineEvent({ type: 'ping', schema: z.object({}) });
const inbox = new Inbox({ db: new pg.Pool(), consumer: 'billing' });
const into = { inbox, handlers: [inbox.handler(Ping, () => {})] };

const SINKS = {
  rabbitmq: (options) => rabbitmqSink({ exchange: 'x', ...options }),
  nats: (options) => natsSink({ prefix: 'p', ...options }),
  redis: (options) => redisSink({ stream: 's', ...options }),
  kafka: (options) => kafkaSink({ topic: 't', ...options }),
  webhook: webhookSink,
};

const CONSUMERS = {
  rabbitmq: (options) => rabbitmqConsumer({ ...into, queue: 'q', ...options }),
  nats: (options) => natsConsumer({ ...into, stream: 's', ...options }),
  redis: (options) => redisConsumer({ ...into, stream: 's', ...options }),
  kafka: (options) => kafkaConsumer({ ...into, topic: 't', ...options }),
};

function refuses(kind, options, message) {
  expect(() => SINKS[kind](options)).toThrow(message);
  if (kind in CONSUMERS) expect(() => CONSUMERS[kind](options)).toThrow(message);
}

describe('a wish for TLS that would end in clear text stops the start', () => {
  test.each([
    ['rabbitmq', 'amqp://127.0.0.1:1', { ca: 'x' }, '"ca" is for TLS'],
    ['rabbitmq', 'amqp://127.0.0.1:1', { tls: true }, '"tls" is for TLS'],
    ['rabbitmq', 'amqp://127.0.0.1:1', { protocol: 'amqps' }, 'client.protocol: cannot be set'],
    ['rabbitmq', 'amqp://127.0.0.1:1?ssl=true', {}, '"ssl" is for TLS'],
    ['rabbitmq', 'amqp://127.0.0.1:1?cacertfile=ca.pem', {}, '"cacertfile" is for TLS'],
    ['rabbitmq', 'amqp://127.0.0.1:1?verify=verify_peer', {}, '"verify" is for TLS'],
    ['nats', 'nats://127.0.0.1:1,nats://127.0.0.1:2?tls=true', {}, '"tls" is for TLS'],
    ['nats', 'nats://127.0.0.1:1', { caFile: 'ca.pem' }, '"caFile" is for TLS'],
    ['nats', 'nats://127.0.0.1:1', { secure: true }, '"secure" is for TLS'],
    ['nats', 'nats://127.0.0.1:1', { servers: 'tls://127.0.0.1:1' }, 'servers: cannot be set'],
    ['redis', 'redis://127.0.0.1:1', { socket: { ca: 'x' } }, 'socket.ca: is for TLS'],
    ['redis', 'redis://127.0.0.1:1', { url: 'rediss://127.0.0.1:1' }, 'url: cannot be set'],
    ['webhook', 'http://127.0.0.1:1', { cert: 'x', key: 'y' }, '"cert" is for TLS'],
  ])('%s at %s with %j', (kind, url, client, message) => refuses(kind, { url, client }, message));

  describeWith(kafkaPrograms, 'kafka', () => {
    test.each([{}, { 'security.protocol': 'SASL_PLAINTEXT' }])('with %j', (protocol) => {
      const client = { ...protocol, 'ssl.ca.location': 'ca.pem' };
      refuses('kafka', { brokers: '127.0.0.1:1', client }, '"ssl.ca.location" is for TLS');
    });
  });
});

test.each([
  ['rabbitmq', 'amqp://127.0.0.1:1?heartbeat=9&ssl=false', { ca: undefined }],
  ['nats', 'nats://127.0.0.1:1', { tls: null }],
  ['nats', 'nats://127.0.0.1:1', { tls: { ca: 'x' } }],
  ['webhook', 'HTTPS://127.0.0.1:1', { ca: 'x' }],
])('%s starts at %s with %j', (kind, url, client) => SINKS[kind]({ url, client }).close());

describeWith({ openssl: findProgram('openssl') }, 'the name in a trusted certificate', () => {
  /** Tries to deliver to 127.0.0.1, and gives the outcome and whether the client spoke under TLS. */
  async function deliver(name, kind, scheme, clientWith) {
    const cwd = folder();
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=${name}`;
    execFileSync('openssl', request.split(' '), { cwd, stdio: 'ignore' });
    const [key, cert] = ['key', 'cert'].map((file) => readFileSync(join(cwd, file), 'utf8'));
    let spoke = false;
    const secured = createTlsServer({ key, cert }, (socket) => {
      socket
        .on('error', () => {})
        .once('data', () => {
          spoke = true;
          socket.destroy();
        });
    });
    const server = createServer((socket) => {
      const greeting =
        kind === 'nats' ? 'INFO {"version":"2.9.10","proto":1,"tls_required":true}\r\n' : '';
      socket.write(greeting, () => secured.emit('connection', socket));
    });
    defer(() => server.close());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const url = `${scheme}://127.0.0.1:${(server.address() as any).port}`;
    const sink = SINKS[kind]({ url, client: clientWith(cert) });
    defer(() => sink.close());
    const result = await outcome(new Trial({ keeps: 'messages' } as any, { sink } as any));
    return { result, spoke };
  }

  test.each([
    ['nats', 'tls', (ca) => ({ tls: { ca } })],
    ['rabbitmq', 'amqps', (ca) => ({ ca })],
    ['redis', 'rediss', (ca) => ({ socket: { ca } })],
  ])('must be the address that the %s url has', async (...target) => {
    expect(await deliver('DNS:localhost', ...target)).toEqual({
      result: expect.stringMatching(/^Outage: .*does not match/),
      spoke: false,
    });
    expect(await deliver('IP:127.0.0.1', ...target)).toMatchObject({ spoke: true });
  });
});
