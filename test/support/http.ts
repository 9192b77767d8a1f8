import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { defer } from './cleanup.js';

export const SECRET = `whsec_${Buffer.from('a secret of thirty-two bytes....').toString('base64')}`;

/** A server on loopback that keeps each request. `answer` gives a status, or responds by itself. */
export async function receiver(answer: any = () => 204, port = 0) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const body = await text(incoming).catch(() => undefined);
    if (body === undefined) return;
    const request = {
      path: incoming.url,
      headers: incoming.headers,
      body,
      event: body && JSON.parse(body),
      at: performance.now(),
    };
    requests.push(request);
    const status = await answer(request, response);
    if (typeof status === 'number') response.writeHead(status).end();
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const close = () => void server.close().closeAllConnections();
  defer(close);
  const address = server.address() as any;
  return { url: `http://127.0.0.1:${address.port}/in`, port: address.port, requests, close };
}

export async function get(url) {
  const response = await fetch(url);
  return { status: response.status, body: (await response.json()) as any };
}
