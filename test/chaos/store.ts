import { fingerprint } from './checker.js';
import { numberOf } from './ledger.js';

const logTable = (name) => `
  create table ${name} (seq bigint, id uuid primary key, type text, schema_version integer, key text, key_version bigint,
    payload jsonb, metadata jsonb, tombstone boolean, origin text, occurred_at timestamptz, recorded_at timestamptz);
  create trigger note_arrival after insert on ${name} referencing new table as added
  for each statement execute function note_arrival();`;

/** The stores' tables, with triggers that note what a finished table would not show. */
export const STORE_TABLES = `
  create table arrivals (position bigserial primary key, destination text, id uuid, at timestamptz default clock_timestamp());
  create function note_arrival() returns trigger language plpgsql as
    'begin insert into arrivals (destination, id) select tg_table_name, id from added; return null; end';
  ${logTable('log')}
  ${logTable('late')}

  create table mirror (key text primary key, key_version bigint, payload jsonb);
  create table highest (key text primary key, version bigint);
  create table steps_back (key text);
  create function note_version() returns trigger language plpgsql as $$
    declare best bigint;
    begin
      insert into highest values (new.key, new.key_version)
      on conflict (key) do update set version = greatest(highest.version, new.key_version) returning version into best;
      insert into steps_back select new.key where best > new.key_version;
      return null;
    end $$;
  create trigger note_version after insert or update on mirror for each row execute function note_version()`;

/** Calls `visit` with each row of a query, a page at a time. */
async function eachRow(pool, query, visit) {
  const client = await pool.connect();
  await client.query(`begin; declare page cursor for ${query}`);
  for (let rows; (rows = (await client.query('fetch 20000 from page')).rows).length > 0;)
    rows.forEach(visit);
  await client.query('commit');
  client.release();
}

/** The rows of a log, or of outbox.events. */
export async function readRows(pool, table) {
  const copies = [];
  await eachRow(
    pool,
    `select id, type, key, key_version as version, occurred_at as "occurredAt", payload, tombstone,
       schema_version as "schemaVersion", origin, metadata from ${table}`,
    (row) => copies.push({ n: numberOf(row.id), content: fingerprint(row) }),
  );
  return copies;
}

export async function readLog(pool, table) {
  const arrivals = [];
  await eachRow(
    pool,
    `select id, at from arrivals where destination = '${table}' order by position`,
    ({ id, at }) => arrivals.push({ n: numberOf(id), at: at.getTime() }),
  );
  return { name: table, arrivals, rows: await readRows(pool, table) };
}

export async function readMirror(pool) {
  return {
    rows: (await pool.query('select key, key_version::int as version, payload from mirror')).rows,
    stepsBack: (await pool.query('select from steps_back')).rowCount,
  };
}
