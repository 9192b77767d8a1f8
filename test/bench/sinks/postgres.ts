import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { postgresSink } from 'ferrybox/sinks/postgres';
import { TARGET_TABLE } from '../job.js';
import { columnsOf, lastByKey } from './bare.js';

async function once(url, sql) {
  const client = new pg.Client(url);
  await client.connect();
  return (await client.query(sql).finally(() => client.end())).rows;
}

export async function start({ postgresUrl }) {
  if (!postgresUrl) throw new Error('The postgres sink is measured on the server at postgresUrl');
  const name = `ferrybox_bench_${randomUUID().slice(0, 8)}`;
  await once(postgresUrl, `create database ${name}`);
  return {
    url: Object.assign(new URL(postgresUrl), { pathname: `/${name}` }).href,
    remove: () => once(postgresUrl, `drop database ${name} with (force)`),
  };
}

const placeOf = (url, table, mode) => ({
  async stored() {
    const total = mode === 'log' ? 'count(*)' : 'sum(key_version)';
    return Number((await once(url, `select ${total} as n from ${table}`))[0].n);
  },
  empty: () => once(url, `truncate ${table}`),
});

function sink({ url }, mode) {
  const table = `sink_${mode}`;
  return { writer: postgresSink({ url, table, mode }), ...placeOf(url, table, mode) };
}

/** One prepared statement a batch, with the rows as JSON. */
function bareWriter(url, text, rowsOf) {
  const pool = new pg.Pool({ connectionString: url });
  // Dropping the database can overtake a connection's goodbye.
  pool.on('error', () => {});
  return {
    write: (events) => pool.query({ name: 'write', text, values: [`[${rowsOf(events).join()}]`] }),
    close: () => pool.end(),
  };
}

async function bareLog({ url }) {
  await once(url, TARGET_TABLE);
  const insert = `insert into copies select * from jsonb_populate_recordset(null::copies, $1)
    on conflict (id) do nothing`;
  const rowOf = (event) => {
    const fields = JSON.stringify({ id: event.id, ...columnsOf(event) });
    return `${fields.slice(0, -1)},"payload":${event.payloadJson},"metadata":${event.metadataJson}}`;
  };
  return {
    writer: bareWriter(url, insert, (events) => events.map(rowOf)),
    ...placeOf(url, 'copies', 'log'),
  };
}

async function bareMirror({ url }) {
  await once(
    url,
    'create table newest (key text primary key, key_version bigint not null, payload jsonb not null)',
  );
  const upsert = `insert into newest select * from jsonb_populate_recordset(null::newest, $1)
    on conflict (key) do update set key_version = excluded.key_version, payload = excluded.payload`;
  const rowOf = ({ key, keyVersion, payloadJson }) =>
    `{"key":${JSON.stringify(key)},"key_version":${keyVersion},"payload":${payloadJson}}`;
  return {
    writer: bareWriter(url, upsert, (events) => lastByKey(events).map(rowOf)),
    ...placeOf(url, 'newest', 'mirror'),
  };
}

export const cases = {
  'postgres log': { events: 40_000, sink: (server) => sink(server, 'log'), bare: bareLog },
  'postgres mirror': {
    events: 40_000,
    mirror: true,
    sink: (server) => sink(server, 'mirror'),
    bare: bareMirror,
  },
};
