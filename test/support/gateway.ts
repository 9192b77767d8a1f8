import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { defer } from './cleanup.js';

/** An HTTP proxy on loopback in front of a test's own server. It can answer a request itself, or pass it on late. */
export async function gatewayTo(url) {
  const rules = [];
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (!body) return;
    const { method, headers } = request;
    async function pass() {
      const answer = await fetch(url + request.url, {
        method,
        headers: {
          'content-type': headers['content-type'] ?? 'application/json',
          ...(headers.authorization && { authorization: headers.authorization }),
        },
        body: body.length > 0 ? body : undefined,
      });
      return [answer.status, await answer.text()];
    }
    const rule = rules.find(({ pattern }) => pattern.test(`${method} ${request.url}`));
    if (rule) rules.splice(rules.indexOf(rule), 1);
    const [status, text] = await (rule ? rule.answer(pass, headers) : pass()).catch(() => [
      502,
      '',
    ]);
    response.writeHead(status, { 'content-type': 'application/json' }).end(text);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => (server.close(), server.closeAllConnections()));

  /** For the next request whose method and path match. */
  const next = (pattern, answer) => void rules.push({ pattern, answer });
  return {
    url: `http://127.0.0.1:${(server.address() as any).port}`,
    next,
    /** Keeps the next such request. Resolves once that has come, with what passes it on. */
    hold: (pattern) =>
      new Promise<() => Promise<unknown[]>>((resolve) =>
        next(
          pattern,
          (pass) =>
            new Promise((answer) => resolve(() => pass().then((end) => (answer(end), end)))),
        ),
      ),
  };
}
