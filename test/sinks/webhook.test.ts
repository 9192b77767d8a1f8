import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { Refusal } from 'ferrybox';
import { webhookSink } from 'ferrybox/sinks/webhook';
import { Webhook } from 'standardwebhooks';
import { describeError } from '../../libs/core/src/describe-error.js';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { SECRET } from '../support/http.js';
import { folder } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { proxyTo } from '../support/servers.js';
import { decoded } from '../support/sinks.js';
import { gate, range } from '../support/wait.js';

const secretOf = (text) => `whsec_${btoa(text.padEnd(32, '.'))}`;

/** Keeps each request with its bytes and its socket. `answer` gives a status, or responds by itself. */
async function serve(answer: any = () => 204, tls?) {
  const requests = [];
  const server = (tls ? https.createServer(tls) : http.createServer()) as http.Server;
  server.on('request', async (incoming, response) => {
    const body = await buffer(incoming).catch(() => undefined);
    if (!body) return;
    const request = { headers: incoming.headers, body, socket: incoming.socket };
    requests.push(request);
    const status = await answer(request, response);
    if (typeof status === 'number') response.writeHead(status).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as any;
  const stop = async () => void server.close().closeAllConnections();
  defer(stop);
  return {
    url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}/in`,
    requests,
    connections: () => new Set(requests.map(({ socket }) => socket)).size,
    stop,
    start: () => once(server.listen(port, '127.0.0.1'), 'listening'),
  };
}

/** `send` makes one call, and gives `confirmed` or the error as the relay would store it. */
function open(options) {
  const sink = webhookSink(options);
  defer(() => sink.close());
  function send(changes = {}, signal = new AbortController().signal) {
    const event = {
      seq: '1',
      id: randomUUID(),
      type: 'order.placed',
      schemaVersion: 1,
      key: 'order/1',
      keyVersion: '1',
      payloadJson: '{"total": 900}',
      metadataJson: '{}',
      tombstone: false,
      origin: null,
      occurredAt: '2026-01-31T12:00:00.000000Z',
      recordedAt: '2026-01-31T12:00:00.000000Z',
      attempt: 1,
      generation: 0,
      ...changes,
    };
    return sink
      .write([event], { destination: 'd', firstName: 'd', outboxId: 'o', timeoutMs: 1, signal })
      .then(
        () => 'confirmed',
        (error) => `${error.name}: ${describeError(error, sink.secrets)}`,
      );
  }
  return { sink, send };
}

function setEnv(name, value) {
  process.env[name] = value;
  defer(() => delete process.env[name]);
  return { env: name };
}

describe('webhook', () => {
  let hook, proxy;
  conforms('webhook', {
    keeps: 'messages',
    async open() {
      const copies = [];
      hook = await serve(({ headers, body }) => {
        if (body.length > 1_000_000) return 413;
        const event: any = new Webhook(SECRET).verify(body, headers);
        if (event.data === 'refused') return 422;
        const {
          id,
          type,
          tombstone,
          subject: key = null,
          keyversion: keyVersion = null,
        } = decoded(event);
        const payloadJson = body.toString().match(/,"data":(.*)}$/s)[1];
        copies.push({ id, type, tombstone, key, keyVersion, payloadJson });
        return 204;
      });
      proxy = await proxyTo(hook.url);
      const direct = expect.getState().currentTestName.includes('goes away');
      return {
        sink: webhookSink({ url: direct ? hook.url : proxy.url, secret: SECRET }),
        read: async () => copies,
        empty: async () => copies.splice(0),
      };
    },
    refuses: { payloadJson: '"refused"' },
    requestBytes: 1_000_000,
    server: { stop: () => hook.stop(), start: () => hook.start() },
    network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
  });
});

describe('headers', () => {
  test('are sent, from the environment too, and may replace the content type', async () => {
    const { url, requests } = await serve();
    const headers = {
      Authorization: setEnv('HOOK_TOKEN', 'Bearer a%20b'),
      'Content-Type': 'application/json',
    };
    await open({ url, headers }).send();
    expect(requests[0].headers).toMatchObject({
      authorization: 'Bearer a%20b',
      'content-type': 'application/json',
      'user-agent': 'ferrybox',
    });
  });

  test('from a function, text that a header cannot hold is percent-encoded', async () => {
    const { url, requests } = await serve();
    const { send } = open({
      url,
      headers: async ({ key }) => ({ 'x-key': key }),
    });
    const awkward = ['a\r\nX-Evil: 1', '日本/🎉 100%', 'ab ', 'é'];
    for (const key of [...awkward, 'order/1 "a"', null]) await send({ key });

    const keys = requests.map(({ headers }) => headers['x-key']);
    expect(keys.slice(0, 4).map(decodeURIComponent)).toEqual(awkward);
    expect(keys.slice(4)).toEqual(['order/1 "a"', undefined]);
    expect(requests[0].headers['x-evil']).toBeUndefined();
  });

  const given = { authorization: 'Token opensesame', 'x-api': 'quo"ted-key' };
  test.each([
    ['fixed', given],
    ['computed', () => given],
  ])('stay out of an error that repeats them: %s', async (_, headers) => {
    const { url } = await serve(({ headers }, response) => {
      const said = [headers.authorization.split(' ')[1], headers['x-api']];
      response.writeHead(403).end(JSON.stringify(said));
    });
    expect(await open({ url, headers }).send()).toBe(
      'Error: The webhook answered 403: ["***","***"]',
    );
  });

  test.each([
    [() => ({ 'Webhook-Signature': 'v1,x' }), 'headers.Webhook-Signature is set by the sink'],
    [() => ({ 'a\r\nb': 'x' }), 'is not a valid header name'],
    [() => ({ n: { env: 'HOME' } }), 'headers.n must be text'],
    [() => undefined, 'headers must return an object'],
  ])('a function that is wrong sends nothing and fails no event: %#', async (headers, reason) => {
    const { url, requests } = await serve();
    const result = await open({ url, headers }).send();
    expect(result).toMatch(/^FerryboxError: /);
    expect(result).toContain(reason);
    expect(requests).toEqual([]);
  });
});

describe('a body of your own', () => {
  test.each([
    [({ payload }) => ({ text: `€${payload.total}` }), Buffer.from('{"text":"€900"}')],
    [async ({ payloadJson }) => payloadJson, Buffer.from('{"total": 900}')],
    [() => new Uint8Array([0xff, 0, 0xfe]), Buffer.from([0xff, 0, 0xfe])],
  ])('is what is sent and what is signed: %#', async (body, bytes) => {
    const { url, requests } = await serve();
    await open({ url, body, secret: SECRET }).send();
    const [{ headers, body: sent }] = requests;
    expect(sent).toEqual(bytes);
    expect(headers['content-type']).toBe('application/json');
    const time = new Date(headers['webhook-timestamp'] * 1000);
    expect(headers['webhook-signature']).toBe(
      new Webhook(SECRET).sign(headers['webhook-id'], time, bytes),
    );
  });

  test('keeps every digit through payloadJson, and refuses to round one', async () => {
    const { url, requests } = await serve();
    const big = { payloadJson: '9007199254740993' };
    expect(await open({ url, body: ({ payload }) => [payload] }).send(big)).toMatch(
      /^Refusal: .*9007199254740993.*payloadJson/,
    );
    await open({ url, body: ({ payloadJson }) => payloadJson }).send(big);
    expect(requests.map(({ body }) => String(body))).toEqual(['9007199254740993']);
  });

  test('can refuse its event, and must return something', async () => {
    const { url } = await serve();
    const refuse = () => Promise.reject(new Refusal('No address'));
    expect(await open({ url, body: refuse }).send()).toBe('Refusal: No address');
    expect(await open({ url, body() {} }).send()).toMatch(/^FerryboxError: .*body must return/);
  });

  test('that is ready only after the deadline is not sent', async () => {
    const { url, requests } = await serve();
    const [ready, controller] = [gate(), new AbortController()];
    const { send } = open({ url, body: ({ key }) => ready.opened.then(() => key) });
    const call = send({ key: 'late' }, controller.signal);
    controller.abort(new Error('too slow'));
    expect(await call).toBe('Error: too slow');
    ready.open();
    await send({ key: 'next' });
    expect(requests.map(({ body }) => String(body))).toEqual(['next']);
  });
});

describe('statuses', () => {
  test('a status wins over its class, and both over the defaults', async () => {
    const { url } = await serve(({ body }) => JSON.parse(body).data);
    const statuses = { 409: 'confirm', 410: 'refuse', 202: 'retry', 500: 'retry', '5xx': 'outage' };
    const { send } = open({ url, statuses });
    const read = async (status) => (await send({ payloadJson: `${status}` })).split(':')[0];
    expect(await Promise.all([409, 410, 202, 500, 502, 200, 422, 404].map(read))).toEqual([
      ...['confirmed', 'Refusal', 'Error', 'Error', 'Outage'],
      ...['confirmed', 'Refusal', 'Error'],
    ]);
  });

  test('a function sees the answer and the event, and may leave it to the defaults', async () => {
    const { url } = await serve(({ body }, response) => {
      const { data } = JSON.parse(body);
      response.writeHead(200, { 'X-Id': '7' }).end(data === 'long' ? 'x'.repeat(70_000) : data);
    });
    const seen = [];
    const { send } = open({
      url,
      statuses({ status, headers, body, complete }, { key }) {
        seen.push([status, headers['x-id'], body.length, complete, key]);
        return { bad: 'refuse', typo: 'confirmed' }[body];
      },
    });
    expect(await send({ payloadJson: '"bad"' })).toBe('Refusal: The webhook answered 200: bad');
    expect(await send({ payloadJson: '"long"' })).toBe('confirmed');
    expect(seen).toEqual([
      [200, '7', 3, true, 'order/1'],
      [200, '7', 65_536, false, 'order/1'],
    ]);
    expect(await send({ payloadJson: '"typo"' })).toMatch(/^FerryboxError: .*statuses must return/);
  });
});

test('each of several secrets signs, and none signs without one', async () => {
  const { url, requests } = await serve();
  const { sink, send } = open({ url, secret: [setEnv('HOOK_NEW', secretOf('new')), SECRET] });
  await send();
  await open({ url }).send();

  const [{ body, headers }, unsigned] = requests;
  for (const secret of [secretOf('new'), SECRET]) {
    expect(new Webhook(secret).verify(body, headers)).toMatchObject({ type: 'order.placed' });
    expect(sink.secrets).toContain(secret.slice('whsec_'.length));
  }
  expect(() => new Webhook(secretOf('other')).verify(body, headers)).toThrow();
  expect(unsigned.headers['webhook-signature']).toBeUndefined();
});

describe('connections', () => {
  test.each([
    [undefined, 1],
    [false, 5],
  ])('keepAlive: %s makes five calls over %i', async (keepAlive, connections) => {
    const hook = await serve((_, response) => void response.end('thanks'));
    const { send } = open({ url: hook.url, keepAlive });
    for (let call = 0; call < 5; call++) expect(await send()).toBe('confirmed');
    expect(hook.connections()).toBe(connections);
  });

  test('those that the server closes just as one is reused cost no error', async () => {
    const all = gate();
    const hook = await serve(async () => {
      if (hook.requests.length === 3) all.open();
      return all.opened.then(() => 204);
    });
    const { send } = open({ url: hook.url });
    await Promise.all(range(3).map(() => send()));
    // In the same tick, so the sink cannot have heard of it.
    for (const { socket } of hook.requests) socket.destroy();
    expect(await send()).toBe('confirmed');
    expect(hook.connections()).toBe(4);
  });

  test('a request is sent again only once, and never if its connection was new', async () => {
    const hook = await serve(({ socket }) => (hook.requests.length > 1 ? socket.destroy() : 204));
    const { send } = open({ url: hook.url });
    await send();
    expect(await send({ id: 'twice' })).toBe('Error: socket hang up');
    expect(await send({ id: 'once' })).toBe('Error: socket hang up');
    const ids = hook.requests.slice(1).map(({ headers }) => headers['webhook-id']);
    expect(ids).toEqual(['twice', 'twice', 'once']);
  });

  test('close() ends a call, and does not send it again', async () => {
    const hook = await serve(() => (hook.requests.length > 1 ? sink.close() : 204));
    const { sink, send } = open({ url: hook.url });
    await send();
    expect(await send()).toBe('Outage: The sink is closed');
    expect(hook.requests).toHaveLength(2);
  });

  test('client.maxSockets makes calls take turns on a connection', async () => {
    const hook = await serve();
    const { send } = open({ url: hook.url, client: { maxSockets: 1 } });
    expect(await Promise.all(range(4).map(() => send()))).toEqual(Array(4).fill('confirmed'));
    expect(hook.connections()).toBe(1);
  });
});

const openssl = findProgram('openssl');

describeWith({ openssl }, 'webhook over TLS', () => {
  test('client takes a CA and a certificate, and any mistake in them is an outage', async () => {
    const cwd = folder();
    const args = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=hook
      -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert`;
    execFileSync(openssl, args.split(/\s+/), { cwd, stdio: 'ignore' });
    const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name), 'utf8'));
    const { url, requests } = await serve(undefined, { key, cert, ca: cert, requestCert: true });
    const send = (client) => open({ url, client }).send();

    expect(await send({})).toMatch(/^Outage: .*self.signed/);
    expect(await send({ ca: cert })).toMatch(/^Outage: .*certificate required/);
    expect(await send({ ca: cert, cert, key: 'no key' })).toMatch(/^Outage: /);
    expect(requests).toEqual([]);
    expect(await send({ ca: cert, cert, key: setEnv('HOOK_KEY', key) })).toBe('confirmed');
  });
});

test.each([
  [{ headers: { 'Webhook-Id': 'x' } }, 'headers.Webhook-Id: is set by the sink'],
  [{ headers: { 'content-length': '1' } }, 'headers.content-length: is set by the sink'],
  [{ headers: { 'a b': 'x' } }, 'is not a valid header name'],
  [{ headers: { a: 'x\r\nb: y' } }, 'headers.a: must be printable ASCII'],
  [{ headers: { a: 1 } }, 'headers: must map names to text'],
  [{ headers: { a: { env: 'HOOK_UNSET' } } }, '"HOOK_UNSET", which is not set'],
  [{ body: 'text' }, 'body: must be a function'],
  [{ statuses: { 409: 'ok' } }, 'statuses: must map statuses to "confirm"'],
  [{ statuses: { '40x': 'retry' } }, 'must be a status from 200 to 599'],
  [{ secret: [] }, 'must list a secret'],
  [{ secret: [SECRET, 'hunter2'] }, 'must be "whsec_"'],
  [{ client: { keepAlive: false } }, 'client.keepAlive: cannot be set'],
])('the options %j are refused', (options, reason) => {
  expect(() => webhookSink({ url: 'http://127.0.0.1/in', ...options } as any)).toThrow(reason);
});
