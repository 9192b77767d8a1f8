import { defineEvent, Outbox } from 'ferrybox';
import { z } from 'zod';
import { emptyOutbox } from '../backlog.js';
import { logsTo, logTo, several } from '../contenders/ferrybox.js';
import { keyOf, KEYS, payloadOf, TYPE } from '../job.js';
import { inTurns } from '../measure.js';
import { pgbench, WRITERS } from '../pgbench.js';

const TABLES = `
  create table orders (id bigserial primary key, total integer not null);
  create table plain (id uuid primary key default gen_random_uuid(), type text not null, key text,
    payload jsonb not null, created_at timestamptz not null default now(), processed boolean not null default false);
  create index on plain (created_at) where not processed;
  create table customers (id integer primary key, name text not null, spent bigint not null default 0);
  insert into customers select n, 'Customer ' || n from generate_series(1, ${KEYS}) n;
  create table lines (id bigserial primary key, order_id bigint not null references orders, sku text not null, quantity integer not null);
  create index on lines (order_id);
  analyze customers`;

// What a transaction does before it writes its event. `:key` is a number up to KEYS.
const ONE_INSERT = ['insert into orders (total) values (100)'];
const AN_ORDER = [
  'select name, spent from customers where id = :key',
  ...ONE_INSERT,
  `insert into lines (order_id, sku, quantity) values (currval('orders_id_seq'), 'SKU-1', 2), (currval('orders_id_seq'), 'SKU-2', 1)`,
  'update customers set spent = spent + 100 where id = :key',
];

const CASES = {
  'one destination': { atLeast: 0.7 },
  '20 destinations': { atLeast: 0.45, destinations: (url) => logsTo(url, 20) },
  'one of 1,000 destinations': {
    destinations: (url) =>
      several(1000, (n) => ({ ...logTo(url), types: [n ? `other.${n}` : TYPE] })),
  },
  'five statements': { state: AN_ORDER },
};

const OrderChanged = defineEvent({
  type: TYPE,
  schema: z.object({
    n: z.int(),
    orderId: z.uuid(),
    customer: z.string(),
    status: z.string(),
    total: z.int(),
    currency: z.string(),
    lines: z.array(z.object({ sku: z.string(), quantity: z.int() })),
    note: z.string(),
  }),
  key: ({ n }) => keyOf(n),
});
const outbox = new Outbox();

const SQL_VALUES = `'${TYPE}', 'order/' || :key, '${JSON.stringify(payloadOf(1)).replaceAll('":', '": ')}'`;
const WAYS = {
  SQL: {
    write: withPgbench,
    'outbox.events': `select outbox.append(${SQL_VALUES})`,
    plain: `insert into plain (type, key, payload) values (${SQL_VALUES})`,
  },
  TypeScript: {
    write: withNode,
    'outbox.events': (client, n) => outbox.append(client, OrderChanged.create(payloadOf(n))),
    plain: (client, n) =>
      client.query('insert into plain (type, key, payload) values ($1, $2, $3)', [
        TYPE,
        keyOf(n),
        JSON.stringify(payloadOf(n)),
      ]),
  },
};

function withPgbench(source, state, statement, seconds) {
  const script = `\\set key random(1, ${KEYS})\nbegin;\n${state.join(';\n')};\n${statement};\ncommit;\n`;
  return pgbench(source.url, script, seconds);
}

async function withNode(source, state, writeEvent, seconds) {
  const clients = await Promise.all(Array.from({ length: WRITERS }, () => source.pool.connect()));
  const startedAt = performance.now();
  let written = 0;
  async function writer(client) {
    while (performance.now() - startedAt < seconds * 1000) {
      await client.query('begin');
      const key = 1 + Math.floor(Math.random() * KEYS);
      for (const text of state)
        await client.query(text.replace(':key', '$1'), text.includes(':key') ? [key] : undefined);
      await writeEvent(client, written++);
      await client.query('commit');
    }
    client.release();
  }
  await Promise.all(clients.map(writer));
  return { written, rate: (written * 1000) / (performance.now() - startedAt) };
}

export async function run(stage, options) {
  const trial =
    (way, table, { state = ONE_INSERT, destinations }: any) =>
    async () => {
      const source = await emptyOutbox(
        stage,
        table === 'plain' ? undefined : destinations?.(stage.url),
      );
      await source.rows(TABLES);
      const warmUp = await way.write(source, state, way[table], 1);
      const { written, rate } = await way.write(source, state, way[table], options.scaled(5));
      if ((await source.number(`select count(*) from ${table}`)) !== warmUp.written + written)
        throw new Error(`${table} does not hold what was written`);
      await source.drop();
      return rate;
    };

  const rows = [];
  for (const [name, setting] of Object.entries<any>(CASES)) {
    // What destinations cost is the server's work, so one language shows it.
    for (const language of setting.destinations ? ['SQL'] : Object.keys(WAYS)) {
      const measure = `16 writers in ${language}, ${name}`;
      if (!options.wants(measure)) continue;
      rows.push({
        measure: `${measure}, against a plain insert`,
        unit: 'commits/s',
        atLeast: setting.atLeast,
        ...(await inTurns(options, {
          ours: trial(WAYS[language], 'outbox.events', setting),
          baseline: trial(WAYS[language], 'plain', setting),
        })),
      });
    }
  }
  return rows;
}
