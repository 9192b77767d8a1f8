import { once } from 'node:events';
import { createServer } from 'node:http';
import { Admin, adminRoutes } from 'ferrybox/admin';
import { tokenAccess } from '../../libs/admin/src/http/access.js';
import { defer } from './cleanup.js';
import { outboxDatabase } from './database.js';
import { register } from './relay.js';

export function adminOf(db, destinations = {}, options = {}) {
  const admin = new Admin({ database: db.url, destinations, ...options }, { actor: 'tester' });
  defer(() => admin.close());
  return admin;
}

/** A database in which these destinations are registered, and its admin. */
export async function administered(destinations) {
  const db = await outboxDatabase();
  await register(db, destinations);
  return { db, admin: adminOf(db, destinations) };
}

/** Marks all that is owed as delivered, as a relay would. */
export const confirmAll = (db, where = 'true') =>
  db.rows(
    `update outbox.deliveries set processed = true, confirmations = confirmations + 1, delivered_at = now(),
       confirmed_generation = generation where not processed and ${where}`,
  );

export const auditOf = (db) =>
  db.rows('select action, destination, count::int, actor from outbox.audit order by id');

export const TOKENS = { token: 'an-operators-token', viewerToken: 'a-viewers-own-token' };

/** Serves the admin routes with no relay, and returns their address. */
export async function serve(admin) {
  const routes = adminRoutes(admin, tokenAccess({ admin: TOKENS }));
  const server = createServer((request, response) =>
    routes(request, response, request.url.split('?')[0]),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as any).port}`;
}

/** Calls the admin routes that are mounted at `base`. A change's last line is spread into its answer. */
export function client(base, token?, headers = {}) {
  async function call(route, init: any = {}) {
    const response = await fetch(`${base}/api/${route}`, {
      ...init,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...init.headers, ...headers },
    });
    const text = await response.text();
    const body = JSON.parse(text.trimEnd().split('\n').at(-1));
    return { status: response.status, headers: response.headers, text, body, result: body.result };
  }
  return {
    get: (route) => call(route),
    post: (route, body, { signal }: any = {}) =>
      call(route, {
        method: 'POST',
        signal,
        headers: { 'content-type': 'application/json', 'x-ferrybox-request': '1' },
        body: typeof body === 'string' ? body : JSON.stringify(body),
      }),
  };
}
