// The old application of docs/migration.md. It knows nothing of Ferrybox, and nobody may change it.
import { createServer, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import pg from 'pg';
import { z } from 'zod';
import { environment } from '../../shared/src/environment.js';

const { LEGACY_DATABASE_URL, MONOLITH_PORT, CUSTOMERS } = environment({
  LEGACY_DATABASE_URL: z.string('must be set to the URL of a database for the monolith'),
  MONOLITH_PORT: z.coerce.number().int().min(0).max(65_535).default(3002),
  CUSTOMERS: z.coerce.number().int().min(0).max(1_000_000).default(5000),
});
const pool = new pg.Pool({ connectionString: LEGACY_DATABASE_URL });
pool.on('error', ({ message }) => console.error(message));

await pool.query(`create table if not exists customers (
  id serial primary key,
  full_name text not null,
  e_mail text not null,
  password_hash text not null default md5(random()::text)
)`);
await pool.query(
  `insert into customers (full_name, e_mail)
   select 'Customer ' || n, 'customer' || n || '@example.com' from generate_series(1, $1) n
   where not exists (select from customers)`,
  [CUSTOMERS],
);

const SHOWN = 'id, full_name as name, e_mail as email';

async function answer(request: IncomingMessage): Promise<unknown> {
  const [path, id] = /^\/customers(?:\/(\d{1,9}))?$/.exec(request.url ?? '') ?? [];
  if (!path) return undefined;
  const first = async (sql: string, ...values: unknown[]): Promise<unknown> =>
    (await pool.query(sql, values)).rows[0];

  if (request.method === 'GET') return first(`select ${SHOWN} from customers where id = $1`, id);
  if (request.method === 'DELETE')
    return first(`delete from customers where id = $1 returning ${SHOWN}`, id);
  const { name, email } = (await json(request)) as Record<string, unknown>;
  if (request.method === 'POST')
    return first(
      `insert into customers (full_name, e_mail) values ($1, $2) returning ${SHOWN}`,
      name,
      email,
    );
  return first(
    `update customers set full_name = coalesce($1, full_name), e_mail = coalesce($2, e_mail) where id = $3 returning ${SHOWN}`,
    name,
    email,
    id,
  );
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
