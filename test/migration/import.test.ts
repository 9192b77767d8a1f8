import { defineEvent } from 'ferrybox';
import { importRows, RejectedRow } from 'ferrybox/migration';
import { CamelCasePlugin, Kysely, PostgresDialect } from 'kysely';
import { z } from 'zod';
import { outboxDatabase } from '../support/database.js';
import { eventually, range } from '../support/wait.js';

const Customer = defineEvent({
  type: 'customer',
  schema: z.object({ id: z.int(), email: z.email(), creditLimit: z.int() }),
  key: ({ id }) => `customer/${id}`,
});
const PLAIN = { type: 'customer', key: 'id', keyPrefix: 'customer/' };

const customer = (id, more = {}) => ({
  id: `${id}`,
  email: `c${id}@example.com`,
  creditLimit: '10',
  ...more,
});
const customers = (count, changed = {}) => range(count).map((id) => customer(id, changed[id]));
const where = ({ rejections }) => rejections.map(({ line, column }) => [line, column]);

async function withState() {
  const db = await outboxDatabase();
  await db.rows(`
    create table regions (id text primary key); insert into regions values ('north');
    create table customers (id int primary key, email text not null unique,
      credit_limit int check (credit_limit >= 0), region text references regions deferrable initially deferred)`);
  return db;
}
const applyAll = (trx, items) =>
  trx.query(
    `insert into customers select * from json_to_recordset($1) r (id int, email text, "creditLimit" int, region text)`,
    [JSON.stringify(items.map(({ row }) => row))],
  );

test('row 60 of 100 is named by line and column, and once it is mended there are 100 events', async () => {
  const db = await withState();
  const applied = [];
  const run = (source) =>
    importRows({
      db: db.pool,
      source,
      contract: Customer,
      key: 'id',
      keyPrefix: 'customer/',
      batchSize: 25,
      apply: (trx, row) => (applied.push(row.id), applyAll(trx, [{ row }])),
    });

  expect(await run(customers(100, { 60: { creditLimit: 'lots' } }))).toEqual({
    ...{ dryRun: false, read: 100, imported: 99, present: 0, rejected: 1, resumedAfter: 0 },
    rejections: [
      {
        line: 60,
        column: 'creditLimit',
        key: 'customer/60',
        message: expect.stringContaining('payload.creditLimit'),
      },
    ],
  });
  expect(await run(customers(100))).toMatchObject({ imported: 1, present: 99, rejected: 0 });
  expect(applied).toHaveLength(100);
  expect(await db.count(`outbox.events where origin = 'import' and key_version = 1`)).toBe(100);
  expect(await db.value(`select payload from outbox.events where key = 'customer/60'`)).toEqual({
    id: 60,
    email: 'c60@example.com',
    creditLimit: 10,
  });
});

test('what the database refuses is rejected alone, and a dry run finds the same and keeps nothing', async () => {
  const db = await withState();
  const source = customers(200, {
    2: { email: 'c1@example.com' },
    3: { email: null },
    50: { creditLimit: '-1' },
    51: { creditLimit: 'much' },
    160: { region: 'south' },
    170: { id: '  ' },
    171: { id: 1.5 },
    180: { note: 'a\0b' },
    200: { id: '1' },
  });
  const run = (dryRun) => importRows({ db: db.pool, source, ...PLAIN, applyAll, dryRun });

  const dry = await run(true);
  expect([await db.count('outbox.keys'), await db.count('customers')]).toEqual([0, 0]);
  const real = await run(false);
  expect(where(real)).toEqual([
    [2, 'email'],
    [3, 'email'],
    [50, 'creditLimit'],
    [51, 'creditLimit'],
    [160, 'region'],
    [170, 'id'],
    [171, 'id'],
    [180, 'note'],
    [200, 'email'],
  ]);
  expect([await db.count('outbox.events'), await db.count('customers')]).toEqual([191, 191]);
  expect(dry).toMatchObject({ dryRun: true, imported: 191, rejected: 9 });
  expect(where(dry).slice(0, -1)).toEqual(where(real).slice(0, -1));
});

test('many bad rows take about a transaction each, and the report keeps only the first', async () => {
  const db = await outboxDatabase();
  const lines = [];
  let transactions = 0;
  const report = await importRows({
    db: db.pool,
    source: customers(1000),
    ...PLAIN,
    applyAll(_, items) {
      transactions++;
      if (items.some(({ row }) => row.id <= 120)) throw new RejectedRow('No.', { column: 'id' });
    },
    onRejected: ({ line }) => lines.push(line),
  });
  expect(report).toMatchObject({ imported: 880, rejected: 120 });
  expect(report.rejections).toHaveLength(100);
  expect(lines).toEqual(range(120));
  expect(transactions).toBeLessThan(170);
});

test('an outage or a mistake in the code stops it, rejects nothing, and closes the source', async () => {
  const db = await outboxDatabase();
  const rejected = [];
  let closed = 0;
  function* source() {
    try {
      yield* customers(100);
    } finally {
      closed++;
    }
  }
  const stops = (options, message) =>
    expect(
      importRows({
        ...{ db: db.pool, source: source(), ...PLAIN, batchSize: 10 },
        ...{ onRejected: (one) => rejected.push(one), ...options },
      }),
    ).rejects.toMatchObject({ code: 'import_stopped', message: expect.stringMatching(message) });

  await stops({ apply: (trx) => trx.query('select from nowhere') }, /after 0 rows.*"nowhere"/);
  await stops({ map: (row) => row.address.city }, /reading 'city'/);
  await stops(
    {
      apply: (trx, { id }) =>
        id === '25' && trx.query('select pg_terminate_backend(pg_backend_pid())'),
    },
    /after 20 rows: terminating connection/,
  );
  expect([rejected, closed, await db.count('outbox.events')]).toEqual([[], 3, 20]);
});

test('two rows with one key and different values never pass, on any run', async () => {
  const db = await outboxDatabase();
  const [first, second] = [customer(1), customer(1, { creditLimit: '99' })];
  const run = (source, more = {}) => importRows({ db: db.pool, source, ...PLAIN, ...more });
  const reordered = Object.fromEntries(Object.entries(first).reverse());
  const source = [first, ...range(900, 2).map((id) => customer(id)), reordered, second];

  for (const [more, imported] of [
    [{ dryRun: true, batchSize: 500 }, 901],
    [{}, 901],
    [{ batchSize: 500 }, 0],
  ] as any) {
    expect(await run(source, more)).toMatchObject({
      imported,
      rejections: [{ line: 903, key: 'customer/1', message: expect.stringMatching(/^Line 1 has/) }],
    });
  }
  await db.append('customer/1', {}, 'customer');
  expect((await run([second])).rejections).toMatchObject([
    { column: 'creditLimit', message: expect.stringContaining('imported with other values') },
  ]);
  expect(await run([second], { live: true })).toMatchObject({ present: 1, rejected: 0 });

  const twins = [customer(2000, { phone: '1' }), customer(2000, { phone: '2' })];
  expect(where(await run(twins, { type: undefined, contract: Customer }))).toEqual([[2, 'id']]);
});

test('on Kysely with CamelCasePlugin, an entity gets its ids and those of what it refers to', async () => {
  const db = await outboxDatabase();
  await db.rows('create table people (id uuid primary key, referred_by uuid)');
  const kysely = new Kysely<any>({
    dialect: new PostgresDialect({ pool: db.pool }),
    plugins: [new CamelCasePlugin()],
  });
  const Person = defineEvent({
    type: 'person',
    schema: z.object({ id: z.uuid(), contact: z.object({ mail: z.email() }), age: z.int() }),
    key: ({ id }) => `person/${id}`,
  });
  const run = (source) =>
    importRows({
      db: kysely,
      source,
      contract: Person,
      ...{ entity: 'person', key: 'no', references: { referrer_no: 'person' }, batchSize: 2 },
      map: (row: any, { id }) => ({ id, contact: { mail: row.e_mail }, age: row.age ?? 1 }),
      apply: (trx, _, ids) =>
        trx.insertInto('people').values({ id: ids.id, referredBy: ids.referrer_no }).execute(),
    });
  const source = [
    { no: 1, e_mail: 'a@example.com', referrer_no: 4 },
    { no: 2, e_mail: 'nonsense', referrer_no: null },
    { no: 3, e_mail: 'c@example.com', referrer_no: 1.5 },
    { no: 4, e_mail: 'd@example.com', referrer_no: null },
    { no: 5, e_mail: 'e@example.com', Age: 'x', age: 'old' },
  ];

  const report = await run(source);
  expect(where(report)).toEqual([
    [2, 'e_mail'],
    [3, 'referrer_no'],
    [5, 'age'],
  ]);
  expect(await run(source)).toMatchObject({ imported: 0, present: 2, rejected: 3 });
  expect(
    await db.column(`select e.payload #>> '{contact,mail}' from people p
      join people r on r.id = p.referred_by join outbox.events e on e.key = 'person/' || r.id`),
  ).toEqual(['d@example.com']);
});

test('it is throttled, shows progress, reads ahead, bounds a batch by bytes and stops on a signal', async () => {
  const db = await outboxDatabase();
  const run = (options) => importRows({ db: db.pool, ...PLAIN, ...options });

  const progress = [];
  const startedAt = performance.now();
  await run({ source: customers(30), rowsPerSecond: 100, onProgress: (at) => progress.push(at) });
  expect(performance.now() - startedAt).toBeGreaterThan(280);
  expect(progress.map(({ read }) => read)).toEqual([10, 20, 30]);

  const sizes = [];
  const entries = range(3, 100).map((id) => ({ line: id, row: { id, text: 'x'.repeat(1.5e6) } }));
  let pagesRead = 0;
  async function* pages() {
    for (const page of [{ entries }, { entries: [] }, { entries: [] }]) yield (pagesRead++, page);
  }
  await run({
    source: { pages },
    applyAll: (_, items) =>
      eventually(() => expect(pagesRead).toBe(2)).then(() => sizes.push(items.length)),
  });
  expect(Math.max(...sizes)).toBeLessThan(3);

  const controller = new AbortController();
  async function* stuck() {
    yield customer(200);
    await new Promise((resolve) => controller.signal.addEventListener('abort', resolve));
  }
  const stopped = run({
    source: stuck(),
    batchSize: 1,
    signal: controller.signal,
    onProgress: () => controller.abort(new Error('Enough')),
  });
  await expect(stopped).rejects.toThrow('Enough');
  expect(await db.count('outbox.events')).toBe(34);
});

test('wrong options are one clear error', async () => {
  const db = await outboxDatabase();
  const Keyless = defineEvent({ type: 'keyless', schema: z.object({}) });
  for (const [options, message] of [
    [{ ...PLAIN, key: 'no' }, 'There is no column "no". The columns are "id", "email", "credit'],
    [{ ...PLAIN, entity: 'c', references: { boss: 'c' } }, 'There is no column "boss"'],
    [{ ...PLAIN, batchsize: 1 }, 'unknown option "batchsize"'],
    [{ ...PLAIN, rowsPerSecond: 0 }, 'rowsPerSecond'],
    [{ ...PLAIN, source: 'customers.csv' }, 'source must be'],
    [{ ...PLAIN, db: db.url }, 'must be a pg pool'],
    [{ ...PLAIN, contract: Customer }, 'either contract, or type'],
    [{ ...PLAIN, map: async (row) => row }, 'not a promise'],
    [{ ...PLAIN, schema: 'elsewhere' }, 'Run "ferrybox migrate"'],
    [{ type: 'customer' }, 'type needs key'],
    [{ contract: Keyless }, 'the contract has no key'],
  ] as any) {
    await expect(importRows({ db: db.pool, source: customers(2), ...options })).rejects.toThrow(
      message,
    );
  }
  const misnamed = { contract: Customer, key: 'id', keyPrefix: 'c/' };
  const { rejections } = await importRows({ db: db.pool, source: customers(1), ...misnamed });
  expect(rejections[0].message).toContain('the key "customer/1", not "c/1"');
  expect(await db.count('outbox.events')).toBe(0);
});

test('a column is found whatever its case and spacing, unless two could be meant', async () => {
  const db = await outboxDatabase();
  const run = (source, more = {}) => importRows({ db: db.pool, source, ...more } as any);
  const payloadOf = (key) => db.value('select payload from outbox.events where key = $1', [key]);
  const schema = z.object({ id: z.int(), email: z.email().optional(), creditLimit: z.int() });
  const contract = defineEvent({ type: 'customer', schema });

  await run([{ ID: '1', Name: 'Ada' }], PLAIN);
  expect(await payloadOf('customer/1')).toEqual({ ID: '1', Name: 'Ada' });
  await run([{ ID: '2', 'E-Mail': 'a@example.com', 'Credit limit': '5' }], { contract, key: 'id' });
  expect(await payloadOf('2')).toEqual({ id: 2, email: 'a@example.com', creditLimit: 5 });
  const references = { region_id: 'region' };
  const map = (_, ids) => ids;
  await run([{ Id: '3', 'Region ID': 'north' }], { ...PLAIN, entity: 'customer', references, map });
  expect(await payloadOf('customer/3')).toMatchObject({ region_id: expect.any(String) });

  await run([{ id: '4', ID: '5' }], PLAIN);
  expect(await payloadOf('customer/4')).toBeDefined();
  await expect(run([{ Id: '6', ID: '7' }], PLAIN)).rejects.toThrow('The columns are "Id", "ID"');
});

test('a key with a space around it is rejected, as it would be another key', async () => {
  const { pool: db } = await outboxDatabase();
  const { rejections } = await importRows({ db, source: [{ id: '7 ' }], ...PLAIN });
  expect(rejections).toMatchObject([{ column: 'id', message: expect.stringContaining('a space') }]);
});
