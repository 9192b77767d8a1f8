// Every name here resolves to loopback, where this test's own servers listen.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { folder } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { hooksOn } from './support.js';

const GUARDED = { allowPrivateAddresses: false };

describeWith({ openssl: findProgram('openssl') }, 'the address guard', () => {
  let db, tls;
  beforeEach(async () => {
    db = await outboxDatabase();
    const cwd = folder();
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1
      -keyout key -out cert -subj /CN=hooks.test -addext subjectAltName=DNS:hooks.test`;
    execFileSync('openssl', request.split(/\s+/), { cwd, stdio: 'ignore' });
    const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name), 'utf8'));
    tls = { key, cert };
  });

  /** It ends each connection after one answer. */
  async function secure(host, port = 0, status = 204, headers = {}) {
    const server = createServer(tls, (request, response) => {
      request.resume();
      response.writeHead(status, { ...headers, connection: 'close' }).end();
    });
    await once(server.listen(port, host), 'listening');
    defer(() => server.close().closeAllConnections());
    const seen = { connections: 0, port: (server.address() as any).port };
    server.on('connection', () => seen.connections++);
    return seen;
  }

  test('a name that resolves to a private address gets no connection, from a relay or a test event', async () => {
    const server = await secure('127.0.0.1');
    const { add, endpoints, invoice, reaches, start } = await hooksOn(db, {
      ...GUARDED,
      ca: tls.cert,
      resolve: async () => ['127.0.0.1'],
    });
    const { ref } = await add(`https://hooks.test:${server.port}/`);
    const error = `Could not connect to hooks.test:${server.port}: its name has no public address`;
    expect(await endpoints.test(ref)).toMatchObject({ ok: false, status: null, error });
    await start();
    await invoice('a');
    await reaches(ref, { state: 'failing', lastError: error });
    expect(server.connections).toBe(0);

    for (const url of [`https://127.0.0.1:${server.port}/`, `http://hooks.test:${server.port}/`])
      await expect(endpoints.update({ ...ref, url })).rejects.toThrow('Invalid request: url: must');
  });

  test('each connection is checked, so a name that moves after a good call is stopped', async () => {
    const allowed = await secure('127.0.0.1');
    const inner = await secure('127.0.0.2', allowed.port);
    let addresses = ['127.0.0.2', '127.0.0.1'];
    const { add, invoice, reaches, start } = await hooksOn(db, {
      ...GUARDED,
      allowedRanges: ['127.0.0.1/32'],
      ca: tls.cert,
      resolve: async () => addresses,
    });
    const { ref } = await add(`https://hooks.test:${allowed.port}/`);
    await start();
    await invoice('a');
    await db.drained();

    addresses = ['127.0.0.2'];
    await invoice('a');
    await reaches(ref, { lastError: expect.stringContaining('no public address') });
    expect([allowed.connections, inner.connections]).toEqual([1, 0]);
  });

  test('a redirect is not followed, a certificate is checked, and a URL from laxer days is not called', async () => {
    const inner = await receiver();
    const moved = await secure('127.0.0.1', 0, 307, { location: inner.url });
    const old = await (await hooksOn(db)).add(inner.url);
    const { add, endpoints } = await hooksOn(db, {
      ...GUARDED,
      allowedRanges: ['127.0.0.1/32'],
      ca: tls.cert,
      resolve: async () => ['127.0.0.1'],
    });
    const errorOf = async ({ ref }) => (await endpoints.test(ref)).error;
    expect(await errorOf(await add(`https://hooks.test:${moved.port}/`))).toContain(
      'redirects are not followed',
    );
    expect(await errorOf(await add(`https://other.test:${moved.port}/`))).toContain('altnames');
    expect(await errorOf(old)).toBe('The URL must start with https://');
    expect(inner.requests).toEqual([]);
  });
});
