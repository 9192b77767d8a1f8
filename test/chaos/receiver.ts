import { once } from 'node:events';
import { createServer } from 'node:http';
import { fingerprint } from './checker.js';
import { numberOf } from './ledger.js';
import { seeded } from './random.js';

/** What the checker needs of a CloudEvent. */
export function arrivalOf(event) {
  const { id, type, subject, keyversion, time, data, tombstone, schemaversion, origin, epoch } =
    event;
  const content = fingerprint({
    type,
    key: subject,
    version: keyversion,
    occurredAt: time,
    payload: data,
    schemaVersion: schemaversion,
    origin,
    tombstone,
  });
  return { n: numberOf(id), epoch: Number(epoch ?? 0), content };
}

/** The webhooks' other end, at /<destination>/<relay>. It errs now and then, and is sometimes slow. */
export async function startReceiver({ seed, errorRate, slowRate }) {
  const random = seeded(seed + 7);
  const arrivals = { hook: [], mail: [] };
  const hooked = new Set();
  const traps = new Set<any>();

  const server = createServer({ keepAliveTimeout: 30_000 }, (request, response) => {
    const chunks = [];
    request.on('error', () => {}).on('data', (chunk) => chunks.push(chunk));
    request.on('end', () => {
      if (random.chance(errorRate)) return void response.writeHead(500).end();
      const [, destination, relay] = request.url.split('/');
      const arrival = arrivalOf(JSON.parse(Buffer.concat(chunks).toString()));
      const { n } = arrival;
      if (destination === 'hook') hooked.add(n);
      arrivals[destination].push({
        ...arrival,
        at: Date.now(),
        begunAt: Number(request.headers['webhook-timestamp']) * 1000,
        relay: Number(relay),
      });
      const answer = () => response.writeHead(204).end();
      const trap = destination === 'hook' && [...traps].find(({ wants }) => wants(n));
      if (trap) trap.spring({ n, answer });
      else if (random.chance(slowRate)) setTimeout(answer, 300);
      else answer();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as any).port}`,
    arrivals,
    /** Gives the next call to `hook` with a wanted event, unanswered, or nothing if none comes in time. */
    catchCall: (wants, withinMs): Promise<any> =>
      new Promise((resolve) => {
        const spring = (call?) => (clearTimeout(timer), traps.delete(trap), resolve(call));
        const timer = setTimeout(spring, withinMs);
        const trap = { wants, spring };
        traps.add(trap);
      }),
    distinct: () => hooked.size,
    /** Leaves events that a failover lost out of that count. */
    discount: (numbers) => numbers.forEach((n) => hooked.delete(n)),
    close: () => server.close().closeAllConnections(),
  };
}
