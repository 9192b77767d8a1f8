// The old application of docs/guides/leaving-a-monolith.md. It has none of Ferrybox's code.
import { createServer, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import { z } from 'zod';
import { environment } from '../../shared/src/environment.js';
import type { Fields } from './customers.js';

const { LEGACY_DATABASE_URL, MONOLITH_PORT, CUSTOMERS } = environment({
  LEGACY_DATABASE_URL: z.string('must be set to the URL of a database for the monolith'),
  MONOLITH_PORT: z.coerce.number().int().min(0).max(65_535).default(3002),
  CUSTOMERS: z.coerce.number().int().min(0).max(1_000_000).default(5000),
});
const { open } = await (LEGACY_DATABASE_URL.startsWith('mysql')
  ? import('./mysql.js')
  : LEGACY_DATABASE_URL.startsWith('mongodb')
    ? import('./mongodb.js')
    : import('./postgres.js'));
const customers = await open(LEGACY_DATABASE_URL, CUSTOMERS);

const Body = z.object({ name: z.string(), email: z.string() }).partial();

async function answer(request: IncomingMessage): Promise<unknown> {
  const [path, id] = /^\/customers(?:\/(\d{1,9}|[\da-f]{24}))?$/.exec(request.url ?? '') ?? [];
  const fields = async (): Promise<Fields> => Body.parse(await json(request));
  if (path && request.method === 'POST') return customers.create(await fields());
  if (id === undefined) return undefined;
  if (request.method === 'GET') return customers.find(id);
  return request.method === 'DELETE' ? customers.remove(id) : customers.change(id, await fields());
}

createServer((request, response) => {
  const send = (status: number, body: unknown): void =>
    void response
      .writeHead(status, { 'content-type': 'application/json' })
      .end(JSON.stringify(body));
  answer(request).then(
    (customer) => send(customer ? 200 : 404, customer ?? { error: 'Not found' }),
    (error: unknown) => send(500, { error: (error as Error).message }),
  );
}).listen(MONOLITH_PORT, '127.0.0.1', () =>
  console.log(`The monolith is listening on port ${MONOLITH_PORT}.`),
);
