import pg from 'pg';
import type { Customer, Customers } from './customers.js';

const SHOWN = 'id, full_name as name, e_mail as email';

export async function open(url: string, count: number): Promise<Customers> {
  const pool = new pg.Pool({ connectionString: url });
  pool.on('error', ({ message }) => console.error(message));
  const first = async (sql: string, ...values: unknown[]): Promise<Customer | undefined> =>
    (await pool.query<Customer>(sql, values)).rows[0];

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
    [count],
  );

  return {
    find: (id) => first(`select ${SHOWN} from customers where id = $1`, id),
    create: ({ name, email }) =>
      first(
        `insert into customers (full_name, e_mail) values ($1, $2) returning ${SHOWN}`,
        name,
        email,
      ),
    change: (id, { name, email }) =>
      first(
        `update customers set full_name = coalesce($1, full_name), e_mail = coalesce($2, e_mail) where id = $3 returning ${SHOWN}`,
        name,
        email,
        id,
      ),
    remove: (id) => first(`delete from customers where id = $1 returning ${SHOWN}`, id),
  };
}
