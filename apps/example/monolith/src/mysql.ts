import mysql, { type ResultSetHeader, type RowDataPacket } from 'mysql2/promise';
import { type Customer, type Customers, firstCustomers } from './customers.js';

const ROWS_AN_INSERT = 5000;

export async function open(url: string, count: number): Promise<Customers> {
  const pool = mysql.createPool(url);
  const write = async (sql: string, ...values: (string | null)[]): Promise<ResultSetHeader> =>
    (await pool.execute<ResultSetHeader>(sql, values))[0];
  async function find(id: string): Promise<Customer | undefined> {
    const sql = 'select id, full_name as name, e_mail as email from customers where id = ?';
    return (await pool.execute<(Customer & RowDataPacket)[]>(sql, [id]))[0][0];
  }

  await pool.query(`create table if not exists customers (
    id integer auto_increment primary key,
    full_name text not null,
    e_mail text not null,
    password_hash char(32) not null default 'unset'
  ) engine = InnoDB character set utf8mb4`);
  const [present] = await pool.query<RowDataPacket[]>('select 1 from customers limit 1');
  for (const rows = present.length > 0 ? [] : firstCustomers(count); rows.length > 0;)
    await pool.query('insert into customers (id, full_name, e_mail) values ?', [
      rows.splice(0, ROWS_AN_INSERT),
    ]);

  return {
    find,
    async create({ name = null, email = null }) {
      const { insertId } = await write(
        'insert into customers (full_name, e_mail) values (?, ?)',
        name,
        email,
      );
      return find(String(insertId));
    },
    async change(id, { name = null, email = null }) {
      await write(
        'update customers set full_name = coalesce(?, full_name), e_mail = coalesce(?, e_mail) where id = ?',
        name,
        email,
        id,
      );
      return find(id);
    },
    async remove(id) {
      const customer = await find(id);
      await write('delete from customers where id = ?', id);
      return customer;
    },
  };
}
