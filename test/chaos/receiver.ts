import { once } from 'node:events';
import { createServer } from 'node:http';
import { fingerprint } from './checker.js';
import { numberOf } from './ledger.js';
import { seeded } from './random.js';

/** The webhooks' other end, at /<destination>/<relay>. It errs now and then, and is sometimes slow. */
export async function startReceiver({ seed, errorRate, slowRate }) {
  const random = seeded(seed + 7);
  const arrivals = { hook: [], mail: [] };
  const hooked = new Set();
  let trap;

  const server = createServer({ keepAliveTimeout: 30_000 }, (request, response) => {
    const chunks = [];
    request.on('error', () => {}).on('data', (chunk) => chunks.push(chunk));
    request.on('end', () => {
      if (random.chance(errorRate)) return void response.writeHead(500).end();
      const [, destination, relay] = request.url.split('/');
      const { id, type, subject, keyversion, time, data, tombstone, schemaversion, origin } =
        JSON.parse(Buffer.concat(chunks).toString());
      if (destination === 'hook') hooked.add(numberOf(id));
      arrivals[destination].push({
        n: numberOf(id),
        at: Date.now(),
        begunAt: Number(request.headers['webhook-timestamp']) * 1000,
        relay: Number(relay),
        content: fingerprint({
          type,
          key: subject,
          version: keyversion,
          occurredAt: time,
          payload: data,
          schemaVersion: schemaversion,
          origin,
          tombstone,
        }),
      });
      const answer = () => response.writeHead(204).end();
      if (destination === 'hook' && trap?.numbers.has(numberOf(id)))
        trap.spring({ n: numberOf(id), answer });
      else if (random.chance(slowRate)) setTimeout(answer, 300);
      else answer();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as any).port}`,
    arrivals,
    /** Gives the next call to `hook` with one of these events, unanswered, or nothing if none comes in time. */
    catchCall: (numbers, withinMs) =>
      new Promise((resolve) => {
        const spring = (call?) => (clearTimeout(timer), (trap = undefined), resolve(call));
        const timer = setTimeout(spring, withinMs);
        trap = { numbers: new Set(numbers), spring };
      }),
    distinct: () => hooked.size,
    close: () => server.close().closeAllConnections(),
  };
}
