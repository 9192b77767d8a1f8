import { randomUUID } from 'node:crypto';
import { defineEvent, LIMITS, Outbox, transaction } from 'ferrybox';
import { CamelCasePlugin, Kysely, PostgresDialect, sql } from 'kysely';
import { z } from 'zod';
import { emptyDatabase, openPool, outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

const outbox = new Outbox();
const Thing = defineEvent({
  type: 'thing',
  schema: z.object({ id: z.string(), data: z.any().optional() }),
  key: ({ id }) => id,
});
const Bare = defineEvent({ type: 'bare', schema: z.any() });

const kyselyOn = (pool) =>
  new Kysely<any>({ dialect: new PostgresDialect({ pool }), plugins: [new CamelCasePlugin()] });
const nested = (depth) => range(depth).reduce((inner) => [inner], 1 as unknown);

const drivers = {
  kysely: { open: kyselyOn, run: (trx, text) => sql.raw(text).execute(trx) },
  pg: { open: (pool) => pool, run: (client, text) => client.query(text) },
};

describe.each(Object.keys(drivers))('with %s', (name) => {
  const { open, run } = drivers[name];
  let db, root;
  beforeEach(async () => {
    db = await outboxDatabase();
    root = open(db.pool);
    await db.rows('create table things (id text primary key)');
  });
  const write = (events, options?) =>
    transaction(root, (trx) => outbox.append(trx, events, options));

  test('state, event and deliveries commit together, with no relay running', async () => {
    await register(db, {
      main: { sink: recorder() },
      other: { sink: recorder(), types: ['other.*'] },
    });
    const id = await transaction(root, async (trx) => {
      await run(trx, `insert into things values ('a')`);
      const id = await outbox.append(trx, Thing.create({ id: 'a' }));
      expect(await db.count('outbox.events')).toBe(0);
      return id;
    });

    expect(
      await db.rows(
        'select id, type, schema_version, key, key_version, payload, metadata, tombstone, origin from outbox.events',
      ),
    ).toEqual([
      {
        id,
        type: 'thing',
        schema_version: 1,
        key: 'a',
        key_version: '1',
        payload: { id: 'a' },
        metadata: {},
        tombstone: false,
        origin: null,
      },
    ]);
    expect(
      await db.column('select destination from outbox.deliveries where not processed'),
    ).toEqual(['main']);
    expect(await db.count('things')).toBe(1);
  });

  test('a rollback leaves no event, no delivery and no gap in the versions', async () => {
    await register(db, { main: { sink: recorder() } });
    const work = transaction(root, async (trx) => {
      await outbox.append(trx, Thing.create({ id: 'a' }));
      throw new Error('changed my mind');
    });
    await expect(work).rejects.toThrow('changed my mind');
    expect([await db.count('outbox.events'), await db.count('outbox.deliveries')]).toEqual([0, 0]);

    await write(Thing.create({ id: 'a' }));
    expect(await db.column('select key_version from outbox.events')).toEqual(['1']);
  });

  test('a batch keeps its order, and every option is stored', async () => {
    const [id, occurredAt] = [randomUUID(), new Date('2001-02-03T04:05:06.789Z')];
    const ids = await write(
      [
        Thing.create(
          { id: 'z' },
          { id, occurredAt, expectedVersion: 0, metadata: { causationId: 'x' } },
        ),
        Bare.create(null),
        Thing.create({ id: 'a' }),
        Thing.create({ id: 'z' }, { tombstone: true, expectedVersion: 1 }),
      ],
      { metadata: { correlationId: 'c' } },
    );

    const rows = await db.rows('select * from outbox.events order by seq');
    expect(rows.map((row) => row.id)).toEqual(ids);
    expect(rows).toMatchObject([
      {
        id,
        key: 'z',
        key_version: '1',
        occurred_at: occurredAt,
        metadata: { causationId: 'x', correlationId: 'c' },
      },
      { key: null, key_version: null, payload: null, metadata: { correlationId: 'c' } },
      { key: 'a', key_version: '1', tombstone: false },
      { key: 'z', key_version: '2', tombstone: true },
    ]);
    expect(await write([])).toEqual([]);
  });

  test('of two writers that expect the same version, one wins', async () => {
    const results = await Promise.allSettled(
      range(2).map(() => write(Thing.create({ id: 'a' }), { expectedVersion: 0 })),
    );
    expect(results.filter(({ status }) => status === 'rejected')).toMatchObject([
      {
        reason: {
          code: 'version_conflict',
          message: expect.stringContaining('"a" is at version 1, not the expected 0'),
        },
      },
    ]);
    expect(await db.count('outbox.events')).toBe(1);
  });

  test('the stored payload and time are those at create()', async () => {
    const [source, metadata] = [{ id: 'a', data: { list: [1] } }, { by: { name: 'x' } }];
    const event = Thing.create(source, { metadata });
    const createdBy = new Date();
    source.data.list.push(2);
    metadata.by.name = 'y';
    await db.rows('select pg_sleep(0.02)');
    await write(event);

    const [row] = await db.rows('select payload, metadata, occurred_at from outbox.events');
    expect(row).toMatchObject({
      payload: { data: { list: [1] } },
      metadata: { by: { name: 'x' } },
    });
    expect(row.occurred_at.getTime()).toBeLessThanOrEqual(createdBy.getTime());
    expect(Object.isFrozen(event)).toBe(true);
  });

  test('the pool or root instance is refused, with what to pass instead', async () => {
    await expect(outbox.append(root, Thing.create({ id: 'a' }))).rejects.toMatchObject({
      code: 'not_in_transaction',
      message: expect.stringContaining(
        'Pass the trx of db.transaction().execute(), or a pg client after BEGIN',
      ),
    });
    expect(await db.count('outbox.events')).toBe(0);
  });

  test('what cannot be stored is refused by field, and the transaction stays usable', async () => {
    const cycle: any = {};
    cycle.self = cycle;
    const cases = [
      ['a\0b', 'payload.data.x holds a NUL'],
      ['\ud83d', 'payload.data.x holds half a surrogate pair'],
      [{ 'k\0': 1 }, 'payload.data.x["k\\u0000"] holds a NUL'],
      [NaN, 'payload.data.x is NaN'],
      [-Infinity, 'payload.data.x is -Infinity'],
      [1n, 'payload.data.x is a BigInt'],
      [new Map(), 'payload.data.x is a Map'],
      [[undefined], 'payload.data.x[0] is undefined'],
      [new Date(NaN), 'payload.data.x is not a date'],
      [() => 1, 'payload.data.x is a Function'],
      [cycle, 'payload.data.x.self refers back'],
    ];
    await transaction(root, async (trx) => {
      for (const [x, message] of cases) {
        const append = async () => outbox.append(trx, Thing.create({ id: 'a', data: { x } }));
        await expect(append()).rejects.toMatchObject({
          code: 'invalid_event',
          message: expect.stringContaining(message),
        });
      }
      await expect(
        outbox.append(trx, Thing.create({ id: 'a' }), { metadata: { x: 1n } }),
      ).rejects.toThrow('metadata.x is a BigInt');
      await expect(outbox.append(trx, [{ id: 'a' } as any])).rejects.toThrow(
        'Pass OrderPlaced.create(payload)',
      );
      await outbox.append(trx, Thing.create({ id: 'good' }));
    });
    expect(await db.column('select key from outbox.events')).toEqual(['good']);
  });

  test('twenty writers share a pool of two', async () => {
    const small = open(openPool(db.url, { max: 2 }));
    await Promise.all(
      range(20).map(() =>
        transaction(small, (trx) => outbox.append(trx, Thing.create({ id: 'a' }))),
      ),
    );
    expect(await db.column('select key_version::int from outbox.events order by seq')).toEqual(
      range(20),
    );
  });

  test('catching a unique violation and returning normally is not reported as a commit', async () => {
    const work = transaction(root, async (trx) => {
      await outbox.append(trx, Thing.create({ id: 'a' }));
      await run(trx, `insert into things values ('a'), ('a')`).catch(() => {});
      return 'done';
    });
    await expect(work).rejects.toMatchObject({ code: 'transaction_aborted' });
    expect(await db.count('outbox.events')).toBe(0);
  });

  test('the loser of a deadlock over keys A, B and B, A is run again', async () => {
    const locked = { A: gate(), B: gate() };
    let runs = 0;
    const writer = (first, second) =>
      transaction(root, async (trx) => {
        runs++;
        await outbox.append(trx, Thing.create({ id: first }));
        locked[first].open();
        await locked[second].opened;
        await outbox.append(trx, Thing.create({ id: second }));
      });
    await Promise.all([writer('A', 'B'), writer('B', 'A')]);

    expect(runs).toBeGreaterThanOrEqual(3);
    expect(await db.column(`select key || key_version from outbox.events order by 1`)).toEqual([
      'A1',
      'A2',
      'B1',
      'B2',
    ]);
  });

  test('a serialization failure is retried, up to maxAttempts', async () => {
    let runs = 0;
    const racedTwice = async (trx) => {
      await run(trx, 'select 1');
      if (++runs % 3 !== 0) await db.append('a');
      await outbox.append(trx, Thing.create({ id: 'a' }));
    };
    await transaction(root, racedTwice, { isolationLevel: 'serializable' });
    expect(runs).toBe(3);
    await expect(
      transaction(root, racedTwice, { isolationLevel: 'repeatable read', maxAttempts: 2 }),
    ).rejects.toMatchObject({ code: '40001' });
    expect(runs).toBe(5);
  });

  test('the same id again is a no-op for the same content, and an error for other content', async () => {
    await register(db, { main: { sink: recorder() } });
    const id = randomUUID();
    const again = () => write(Thing.create({ id: 'a', data: 1 }, { id, expectedVersion: 0 }));
    expect(await Promise.all([again(), again(), again()])).toEqual([id, id, id]);

    for (const other of [
      Thing.create({ id: 'a', data: 2 }),
      Thing.create({ id: 'b', data: 1 }),
      Bare.create({ id: 'a', data: 1 }),
    ]) {
      await expect(write(other, { id })).rejects.toMatchObject({ code: 'id_conflict' });
    }
    await write(Thing.create({ id: 'a' }));
    expect(await db.column('select key_version::int from outbox.events order by seq')).toEqual([
      1, 2,
    ]);
    expect(await db.count('outbox.deliveries')).toBe(2);
  });

  test('a missing schema names the command to run', async () => {
    const work = transaction(open((await emptyDatabase()).pool), (trx) =>
      outbox.append(trx, Bare.create(1)),
    );
    await expect(work).rejects.toMatchObject({
      code: 'schema_mismatch',
      message: expect.stringContaining('ferrybox migrate'),
    });
  });
});

test('one event or many take one round trip', async () => {
  const client = await (await outboxDatabase()).begin();
  let trips = 0;
  (client as any).connection.on('readyForQuery', () => trips++);
  await outbox.append(client, Thing.create({ id: 'a' }));
  await outbox.append(
    client,
    range(50).map((n) => Thing.create({ id: `k${n}` })),
  );
  expect(trips).toBe(2);
});

test('a pg client outside a transaction is refused, also by a pg that does not track that', async () => {
  const db = await outboxDatabase();
  const client = await db.session();
  const older = { query: (text, values) => client.query(text, values) };
  for (const given of [client, older, undefined, {}]) {
    await expect(outbox.append(given as any, Bare.create(1))).rejects.toMatchObject({
      code: 'not_in_transaction',
    });
  }
  await client.query('begin');
  await outbox.append(older, Bare.create(1));
  await client.query('commit');
  expect(await db.count('outbox.events')).toBe(1);
});

test("an append that a rollback overtakes does not try again in the client's next transaction", async () => {
  const db = await outboxDatabase();
  const client = await db.begin();
  const [, append] = await Promise.allSettled([
    client.query('rollback'),
    outbox.append(client, Bare.create(1)),
    client.query('begin; select pg_current_xact_id()'),
  ]);
  await client.query('commit');
  expect(append).toMatchObject({ reason: { code: 'not_in_transaction' } });
  expect(await db.count('outbox.events')).toBe(0);
});

test('the client of transaction() refuses callbacks and cursors once it has ended, and is not for releasing', async () => {
  const { pool } = await emptyDatabase();
  const client = await transaction(pool, async (client) => {
    expect(() => client.release()).toThrow('releases its client itself');
    expect(await new Promise((done) => client.query('select', done))).toBeNull();
    return client;
  });
  expect(await new Promise((done) => client.query('select', done))).toMatchObject({
    code: 'not_in_transaction',
  });
  expect(() => client.query({ submit() {} })).toThrow('The transaction has ended');
  expect(pool.idleCount).toBe(1);
});

test("Kysely's controlled transactions and savepoints take events with them", async () => {
  const db = await outboxDatabase();
  const trx = await kyselyOn(db.pool).startTransaction().execute();
  await outbox.append(trx, Thing.create({ id: 'kept' }));
  const saved = await trx.savepoint('here').execute();
  await outbox.append(saved, Thing.create({ id: 'undone' }));
  await saved.rollbackToSavepoint('here').execute();
  await trx.commit().execute();
  expect(await db.column('select key from outbox.events')).toEqual(['kept']);
});

describe('many events in one transaction', () => {
  test.each([
    ['distinct keys', (n) => `k${n}`, 1],
    ['one key', () => 'k', 20_000],
  ])('20,000 events in one call, with %s', async (_, keyOf, lastVersion) => {
    const db = await outboxDatabase();
    await register(db, { main: { sink: recorder() } });
    const ids = await transaction(db.pool, (client) =>
      outbox.append(
        client,
        range(20_000).map((n) => Thing.create({ id: keyOf(n) })),
      ),
    );
    expect(new Set(ids).size).toBe(20_000);
    expect(await db.count('outbox.deliveries')).toBe(20_000);
    expect(await db.value('select max(key_version)::int from outbox.events')).toBe(lastVersion);
  });

  test('20,000 distinct keys in as many calls in one transaction', async () => {
    const db = await outboxDatabase();
    await transaction(db.pool, async (client) => {
      for (const n of range(20_000)) await outbox.append(client, Thing.create({ id: `k${n}` }));
    });
    expect(await db.count('outbox.events')).toBe(20_000);
  });

  test('a batch whose last event is refused writes nothing', async () => {
    const db = await outboxDatabase();
    const events = [
      ...range(500).map((n) => Thing.create({ id: `k${n}` })),
      Thing.create({ id: 'k1' }, { expectedVersion: 0 }),
    ];
    await expect(
      transaction(db.pool, (client) => outbox.append(client, events)),
    ).rejects.toMatchObject({ code: 'version_conflict' });
    expect(await db.count('outbox.events')).toBe(0);
  });
});

test('batches with their keys in opposite orders never deadlock', async () => {
  const db = await outboxDatabase();
  const events = range(200).map((n) => Thing.create({ id: `k${n}` }));
  await Promise.all(
    range(8).map((n) =>
      transaction(
        db.pool,
        (client) => outbox.append(client, n % 2 ? events : events.toReversed()),
        { maxAttempts: 1 },
      ),
    ),
  );
  expect(await db.count('outbox.events')).toBe(1600);
});

describe('TypeScript and SQL draw each limit in the same place', () => {
  const printed = '{"é": [1000000000000000000000, 0.00000015, {}, [], "\\n\\""], "pad": ""}';
  const filler = (bytes) => ({
    ...JSON.parse(printed),
    pad: 'x'.repeat(bytes - Buffer.byteLength(printed)),
  });
  test.each([
    [
      'payload is over the limit of 4194304 bytes',
      (extra) => ({ payload: filler(LIMITS.payloadBytes + extra) }),
    ],
    [
      'metadata is over the limit of 65536 bytes',
      (extra) => ({ metadata: filler(LIMITS.metadataBytes + extra) }),
    ],
    ['nested past the limit of 100 levels', (extra) => ({ payload: nested(LIMITS.depth + extra) })],
    ['1 to 1024 bytes', (extra) => ({ key: 'é'.repeat(LIMITS.keyBytes / 2) + 'x'.repeat(extra) })],
  ])('%s', async (message, build) => {
    const db = await outboxDatabase();
    const fromCode = async ({ key = 'k', payload = {}, metadata = {} }: any) => {
      const event = defineEvent({ type: 't', schema: z.any(), key: () => key }).create(payload, {
        metadata,
      });
      await transaction(db.pool, (client) => outbox.append(client, event));
    };
    const fromSql = ({ key = 'k', payload = {}, metadata = {} }: any) =>
      db.rows(`select outbox.append('t', $1, $2, metadata => $3)`, [
        key,
        JSON.stringify(payload),
        JSON.stringify(metadata),
      ]);

    await fromCode(build(0));
    await fromSql(build(0));
    const refusal = await fromCode(build(1)).catch((error) => error);
    expect(refusal).toMatchObject({
      code: 'invalid_event',
      message: expect.stringContaining(message),
    });
    // With a SQLSTATE, it would be the server that had refused.
    expect(refusal.cause.code).toBeUndefined();
    await expect(fromSql(build(1))).rejects.toMatchObject({
      code: 'FB001',
      message: expect.stringContaining(message),
    });
    expect(await db.count('outbox.events')).toBe(2);
  });

  test('one call past its limit is refused before it is sent', async () => {
    const client = await (await outboxDatabase()).begin();
    const big = Bare.create('x'.repeat(4_000_000));
    await expect(outbox.append(client, Array(17).fill(big))).rejects.toThrow(
      'Split the events over several calls',
    );
    await client.query('select 1');
  });
});

test('a hundred identical events are a hundred deliveries', async () => {
  const db = await outboxDatabase();
  const sink = recorder();
  await runRelay(db, { main: { sink } });
  await transaction(db.pool, (client) =>
    outbox.append(client, Array(100).fill(Thing.create({ id: 'a' }))),
  );

  await eventually(async () =>
    expect(await db.count('outbox.deliveries where processed')).toBe(100),
  );
  expect(new Set(sink.received.map(({ id }) => id)).size).toBe(100);
});
