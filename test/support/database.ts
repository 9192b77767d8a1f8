import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { defer } from './cleanup.js';
import { eventually } from './wait.js';

const { FERRYBOX_TEST_SERVER: SERVER, FERRYBOX_TEST_TEMPLATE: TEMPLATE } = process.env;

export async function onServer(statement) {
  const client = new pg.Client(SERVER);
  await client.connect();
  await client.query(statement).finally(() => client.end());
}

export const uniqueName = () => `${TEMPLATE}_${randomBytes(5).toString('hex')}`;

/** A database with the outbox schema, for this test alone. */
export const outboxDatabase = () => createDatabase(TEMPLATE);

export const emptyDatabase = () => createDatabase('template0');

export const encodedDatabase = (encoding) =>
  createDatabase(`template0 encoding '${encoding}' locale_provider libc locale 'C'`);

async function createDatabase(template) {
  const name = uniqueName();
  // For a database this small, copying its files costs less than logging its pages.
  await onServer(`create database ${name} template ${template} strategy file_copy`);
  defer(() => onServer(`drop database ${name} with (force)`));
  const url = new URL(SERVER);
  url.pathname = `/${name}`;
  return { name, ...connectTo(url.href) };
}

/** Copies a database, cutting its connections. Returns a function that gives a new one as it was then. */
export async function backUp({ name }) {
  await onServer(`alter database ${name} allow_connections false`);
  const backup = await eventually(async () => {
    await onServer(
      `select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = '${name}'`,
    );
    return createDatabase(name);
  });
  await onServer(`alter database ${name} allow_connections true`);
  return () => createDatabase(backup.name);
}

export function openPool(url, options = {}) {
  const pool = new pg.Pool({ connectionString: url, ...options });
  pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  defer(() => pool.ending || pool.end());
  return pool;
}

export function connectTo(url) {
  const pool = openPool(url);
  const rows = async (text, values?) => (await pool.query(text, values)).rows;
  const column = async (text, values?) =>
    (await rows(text, values)).map((row) => Object.values(row)[0]);
  const value = async (text, values?) => (await column(text, values))[0];
  const count = async (from, values?) =>
    Number(await value(`select count(*) from ${from}`, values));

  async function session() {
    const client = new pg.Client(url);
    client.on('error', () => {});
    await client.connect();
    defer(() => client.end());
    return client;
  }

  return {
    url,
    pool,
    rows,
    column,
    value,
    count,
    session,

    /** A session of its own, inside a transaction. */
    async begin(mode = '') {
      const client = await session();
      await client.query(`begin ${mode}`);
      return client;
    },

    /** Appends in SQL, and commits. */
    append: (key, payload = {}, type = 'test') =>
      value('select outbox.append($1, $2, $3)', [type, key, JSON.stringify(payload)]),

    /** Appends `{ n }` for n from 1 to `total`, under the key that an SQL expression makes of n. */
    appendSeries: (total, key = `'k' || n`) =>
      rows(
        `select count(outbox.append('test', ${key}, jsonb_build_object('n', n))) from generate_series(1, ${total}) n`,
      ),

    deliveries: (destination = 'main') =>
      rows(
        `select d.*, e.key, e.key_version::int from outbox.deliveries d join outbox.events e on e.seq = d.event_seq
         where destination = $1 order by event_seq`,
        [destination],
      ),

    /** Waits until nothing is owed, to one destination or to any. */
    drained: (destination?, timeoutMs?) =>
      eventually(async () => {
        const owed = await rows(
          `select destination, null::bigint as event_seq, null as last_error from outbox.backfills where destination = coalesce($1, destination)
           union all
           select destination, null, last_error from outbox.stores where reset_seq is not null and destination = coalesce($1, destination)
           union all
           (select destination, event_seq, last_error from outbox.deliveries
            where not processed and destination = coalesce($1, destination) limit 5)`,
          [destination],
        );
        expect(owed).toEqual([]);
      }, timeoutMs),
  };
}
