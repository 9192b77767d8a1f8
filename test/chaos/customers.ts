import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { Endpoints } from 'ferrybox/endpoints';
import { Webhook } from 'standardwebhooks';
import { ENDPOINT_TYPES, TENANTS } from './ledger.js';
import { persist } from './persist.js';
import { seeded } from './random.js';
import { arrivalOf } from './receiver.js';

const MOST_ENDPOINTS = 16;
const LONGEST_HANG_MS = 8000;

export const CUSTOMERS = {
  sink: 'endpoints',
  tenant: 'metadata.tenant',
  types: ENDPOINT_TYPES,
  encryptionKey: 'the key of the chaos run, which hides nothing',
  allowPrivateAddresses: true,
  timeoutMs: 5000,
  backoff: { initialMs: 200, maxMs: 2000 },
};

/**
 * Customers whose endpoints come, go, hang, and are disabled and catch up, all through the run. Each tenant's
 * first endpoint stays to the end. One more hangs from the start until it is removed at the end.
 */
export async function startCustomers(world, { ledger }, { seed, errorRate }, cleanUps) {
  const random = seeded(seed + 11);
  const all = [];
  const server = createServer({ keepAliveTimeout: 30_000 }, async (request, response) => {
    const endpoint = all[Number(request.url.slice(1))];
    const body = await text(request).catch(() => undefined);
    if (body === undefined) return;
    if (Date.now() < endpoint.hangsUntil) return void endpoint.hungCalls++;
    if (random.chance(errorRate)) return void response.writeHead(500).end();
    try {
      const event: any = new Webhook(endpoint.secret).verify(body, request.headers as any);
      endpoint.arrivals.push({ ...arrivalOf(event), at: Date.now() });
    } catch (error) {
      world.problems.push(`a call to an endpoint was not signed for it: ${error.message}`);
    }
    response.writeHead(204).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const origin = `http://127.0.0.1:${(server.address() as any).port}`;
  const destinations: any = { customers: CUSTOMERS };
  const endpoints = new Endpoints(
    { database: world.source.cluster.url, destinations },
    'customers',
  );
  cleanUps.push(
    () => server.close().closeAllConnections(),
    () => endpoints.close(),
  );

  async function come(tenant, hangsUntil = 0) {
    const types = random.chance(0.5) ? ENDPOINT_TYPES : [random.pick(ENDPOINT_TYPES)];
    const secret = `whsec_${randomBytes(32).toString('base64')}`;
    const endpoint: any = { tenant, types, secret, hangsUntil, hungCalls: 0, arrivals: [] };
    const url = `${origin}/${all.push(endpoint) - 1}`;
    // The answer to an earlier try may have been lost.
    const { id } = await persist(
      async () =>
        (await endpoints.list({ tenant })).find((one) => one.url === url) ??
        endpoints.create({ tenant, url, types, secret }),
    );
    // An event that is planned from here on is appended after the endpoint is there.
    Object.assign(endpoint, { ref: { tenant, id }, owedFrom: ledger.length });
  }
  async function go(endpoint) {
    endpoint.removed = true;
    await persist(() =>
      endpoints
        .remove(endpoint.ref)
        .catch((error) => error.code === 'not_found' || Promise.reject(error)),
    );
  }
  async function toggle(endpoint) {
    endpoint.disabled = !endpoint.disabled;
    await persist(() =>
      endpoint.disabled
        ? endpoints.disable(endpoint.ref)
        : endpoints.enable({ ...endpoint.ref, catchUp: true }),
    );
  }

  for (const tenant of TENANTS) await come(tenant);
  await come(TENANTS[0], Infinity);
  const [staying, dead] = [all.slice(0, -1), all.at(-1)];

  function step() {
    const present = all.filter((one) => !one.removed && one !== dead);
    const endpoint = random.pick(present);
    const act = random.pick(['come', 'go', 'hang', 'toggle']);
    if (act === 'come' && present.length < MOST_ENDPOINTS) return come(random.pick(TENANTS));
    if (act === 'go') return staying.includes(endpoint) ? undefined : go(endpoint);
    if (act === 'toggle') return toggle(present.find(({ disabled }) => disabled) ?? endpoint);
    return void (endpoint.hangsUntil = Date.now() + random.between(500, LONGEST_HANG_MS));
  }
  let ended = false;
  const churn = (async () => {
    // A change that a failover loses would leave this process wrong about what is owed.
    for (; !ended; await sleep(500)) if (!world.lagging) await (world.managing = step());
  })();

  return {
    all,
    async finish() {
      ended = true;
      await churn;
      await go(dead);
      for (const endpoint of all.filter(({ removed }) => !removed)) {
        endpoint.hangsUntil = 0;
        if (endpoint.disabled) await toggle(endpoint);
      }
    },
  };
}
