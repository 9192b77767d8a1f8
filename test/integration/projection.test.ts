import { defineEvent, defineHandler, defineProjection, Refusal } from 'ferrybox';
import { CamelCasePlugin, Kysely, PostgresDialect } from 'kysely';
import { z } from 'zod';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { expectTally, Noted, tally, Test } from '../support/projection.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

const RESET = 'update outbox.deliveries set processed = false';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const deliveries = (rows) =>
  eventually(async () => expect(await db.deliveries()).toMatchObject(rows));

describe.each(['the source', 'another database'])('in %s', (where) => {
  let store, url;
  beforeEach(async () => {
    store = where === 'the source' ? db : await emptyDatabase();
    url = store === db ? undefined : store.url;
  });

  test('each event takes effect once, in batches, through resets and with two relays', async () => {
    await Promise.all(range(2).map(() => runRelay(db, { main: tally({ url }) })));
    for (const round of range(3)) {
      await db.appendSeries(300, `'k' || n % ${round * 7}`);
      await db.rows(RESET);
    }
    await db.drained();
    await db.rows(RESET);
    await db.drained();
    await expectTally(db, store);
    expect(
      await store.count('(select distinct xmin::text from ferrybox_projected) t'),
    ).toBeLessThan(100);
  });

  test.each([
    'truncate tally',
    'delete from tally',
    'drop table tally',
    'truncate ferrybox_projected',
    'truncate ferrybox_projections',
    'truncate tally, ferrybox_projected, ferrybox_projections',
    'drop table tally, ferrybox_projected, ferrybox_projections',
  ])('after "%s", a reset restores it', async (damage) => {
    await runRelay(db, { main: tally({ url }) });
    await db.appendSeries(50, `'k' || n % 7`);
    await db.drained();
    await store.rows(damage);
    await db.rows(RESET);
    await eventually(() => expectTally(db, store));
    await db.drained();
    await expectTally(db, store);
  });
});

test('a handler can read a row and then write it, though keys and relays share that row', async () => {
  const add = defineProjection(Test, async (_, { query }) => {
    const [{ total }] = await query<{ total: number }>(
      'select coalesce(max(total), 0) as total from sums',
    );
    await query('with old as (delete from sums) insert into sums values ($1)', [total + 1]);
  });
  const main = {
    sink: 'projection',
    tables: ['sums'],
    create: 'create table sums (total int)',
    handlers: [add],
    batchSize: 5,
    concurrency: 2,
  };
  await Promise.all(range(2).map(() => runRelay(db, { main })));
  await db.appendSeries(200);
  await db.drained();
  expect(await db.column('select total from sums')).toEqual([200]);
});

test('an event that errs or is refused leaves no write, and delays only its key', async () => {
  let broken = true;
  const then = ({ key, keyVersion }, { query }) => {
    if (!broken || keyVersion !== 1) return;
    if (key === 'refused') throw new Refusal('never');
    if (key === 'typo') return query('select from no_such_table');
    if (key === 'caught') return query('select 1 / 0').catch(() => {});
    if (key === 'unawaited') return void query('select 1 / 0');
    if (key === 'commits') return query('/* done */ -- now\n COMMIT');
    if (key === 'unsendable') return void query('select $1::json', [{ n: 1n }]);
    if (key === 'two') return query('select; commit');
  };
  await register(db, { main: tally() });
  const keys = ['refused', 'typo', 'caught', 'unawaited', 'commits', 'unsendable', 'two', 'good'];
  for (const key of [...keys, ...keys]) await db.append(key);
  await runRelay(db, { main: tally({}, then) });

  const erred = (pattern) => ({
    failed_at: null,
    outage: false,
    last_error: expect.stringMatching(pattern),
  });
  await deliveries([
    { failed_at: expect.anything(), last_error: 'never' },
    erred(/no_such_table/),
    erred(/caught or not awaited/),
    erred(/caught or not awaited/),
    erred(/must not end its transaction/),
    erred(/BigInt/),
    erred(/multiple commands/),
    { processed: true },
    ...range(7).map(() => ({ processed: false })),
    { processed: true },
  ]);
  expect(await db.column('select key from tally')).toEqual(['good']);

  broken = false;
  await db.rows(RESET);
  await db.drained();
  await expectTally(db);
});

test('a skipped event that is re-driven after newer ones takes effect, once', async () => {
  await register(db, { main: tally() });
  await db.appendSeries(3, `'a'`);
  await db.rows('update outbox.deliveries set processed = true where event_seq = 1');
  await runRelay(db, { main: tally() });
  for (let resets = 0; resets < 2; resets++) await db.drained().then(() => db.rows(RESET));
  await db.drained();
  expect(await db.column('select versions from tally')).toEqual([[2, 3, 1]]);
});

test('a projection that is added later gets the whole history, upgraded, and can use Kysely', async () => {
  const Priced = defineEvent({
    type: 'priced',
    version: 2,
    schema: z.object({ cents: z.int() }),
    upgrade: { 1: ({ euros }) => ({ cents: euros * 100 }) },
  });
  await db.rows(`select outbox.append('priced', 'a', '{"euros": 2}', occurred_at => now() - interval '1 year'),
    outbox.append('priced', 'a', '{"cents": 5}', 2); create table prices (in_cents int, at timestamptz)`);
  const kysely = new Kysely<any>({
    dialect: new PostgresDialect({ pool: db.pool }),
    plugins: [new CamelCasePlugin()],
  });
  const returned = [];
  let leaked;
  const add = defineProjection(Priced, async ({ payload, occurredAt }, { query }) => {
    returned.push(
      ...(await query(
        kysely
          .insertInto('prices')
          .values({ inCents: payload.cents, at: occurredAt })
          .returningAll(),
      )),
    );
    leaked = query;
  });
  await runRelay(db, { main: { sink: 'projection', tables: ['prices'], handlers: [add] } });
  await db.drained();

  expect(await db.column('select in_cents from prices order by at')).toEqual([200, 5]);
  expect(returned).toEqual(await db.rows('select * from prices order by at'));
  await expect(leaked('delete from prices')).rejects.toThrow('Await each call');
});

describe('follow-up events', () => {
  const note = ({ key }, { append }) => append(Noted.create({ key, chance: Math.random() }));

  // As one that depends on the read model may, it appends other events in a replay.
  const seen = new Set();
  const noteMoreEachTime = async (event, context) => {
    if (seen.has(event.id)) await note(event, context);
    seen.add(event.id);
    await note(event, context);
  };

  test('can be turned off', async () => {
    await runRelay(db, { main: tally({ followUps: false }, note) });
    await db.append('a');
    await db.drained();
    expect([await db.count('tally'), await db.count('outbox.events')]).toEqual([1, 1]);
  });

  test('commit with the batch, once, and name their cause', async () => {
    let errs = true;
    const then = async (event, context) => {
      await note(event, context);
      if (event.key === 'b' && errs) throw new Error(String((errs = false)));
    };
    await register(db, { main: tally() });
    const a = await db.append('a');
    const b = await db.value(
      `select outbox.append('test', 'b', '{}', metadata => '{"correlationId": "request-7"}')`,
    );
    await runRelay(db, { main: tally({}, then) });
    await db.drained();
    await db.rows(RESET);
    await db.drained();

    expect(
      await db.rows(
        `select payload ->> 'key' as key, metadata from outbox.events where type = 'noted' order by 1`,
      ),
    ).toEqual([
      { key: 'a', metadata: { causationId: a, correlationId: a } },
      { key: 'b', metadata: { causationId: b, correlationId: 'request-7' } },
    ]);
    expect(
      await db.count(`outbox.events e, ferrybox_projected p
      where e.metadata ->> 'causationId' = p.id::text and e.xmin = p.xmin`),
    ).toBe(2);
  });

  test('of an imported event set off no side effect', async () => {
    const mail = recorder();
    await runRelay(db, {
      main: tally({}, note),
      mail: { sink: mail, sideEffect: true, types: ['noted'], from: 'now' },
    });
    await db.rows(
      `select outbox.append('test', 'old', '{}', origin => 'import'), outbox.append('test', 'new', '{}')`,
    );
    await db.drained();
    expect(await db.count(`outbox.events where type = 'noted'`)).toBe(2);
    expect(mail.received.map(({ payloadJson }) => JSON.parse(payloadJson).key)).toEqual(['new']);
  });

  test.each(['the source', 'another database'])(
    'are not repeated when the record in %s is lost',
    async (where) => {
      const store = where === 'the source' ? db : await outboxDatabase();
      await runRelay(db, { main: tally({ url: store.url }, noteMoreEachTime) });
      await db.appendSeries(5);
      await db.drained();
      await store.rows('drop table tally, ferrybox_projected, ferrybox_projections');
      await db.append('k1');
      await eventually(() => expectTally(db, store));
      expect(await store.count(`outbox.events where type = 'noted'`)).toBe(6);
    },
  );

  test('in a database with no outbox wait, and say what to run', async () => {
    await runRelay(db, { main: tally({ url: (await emptyDatabase()).url }, note) });
    await db.append('a');
    await deliveries([
      { failed_at: null, last_error: expect.stringContaining('ferrybox migrate') },
    ]);
  });
});

test('a batch that was reset in flight costs no event an attempt', async () => {
  const answer = gate();
  let calls = 0;
  const main = tally({ batchSize: 2, maxAttempts: 1 }, () => (calls++, answer.opened));
  await register(db, { main });
  await db.appendSeries(4, `'a'`);
  await runRelay(db, { main });
  await eventually(() => expect(calls).toBe(1));
  await db.rows(`${RESET} where event_seq = 4`);
  answer.open();
  await db.drained();
  await expectTally(db);
});

test('a create option that trips over the tables that are there says what to change', async () => {
  await db.rows(tally().create);
  await runRelay(db, { main: tally({ tables: ['tally', 'other'] }) });
  await db.append('a');
  await deliveries([
    { last_error: expect.stringMatching(/if not exists.*"tally" already exists/) },
  ]);
});

test('two projections cannot share a table', async () => {
  await expect(register(db, { main: tally(), other: tally() })).rejects.toThrow(
    '"other" shares the table "tally" with "main"',
  );
});

test("a missing table, or another outbox's projection, is an outage that names the remedy", async () => {
  const [other, store] = [await outboxDatabase(), await emptyDatabase()];
  await runRelay(db, { main: tally({ url: store.url, create: undefined }) });
  await db.append('a');
  await deliveries([
    { outage: true, last_error: expect.stringMatching(/"tally" does not exist. Create it/) },
  ]);

  await store.rows(tally().create);
  await db.drained();
  await other.rows('update outbox.identity set id = default');
  await runRelay(other, { main: tally({ url: store.url }) });
  await other.append('b');
  await eventually(async () =>
    expect(await other.deliveries()).toMatchObject([
      { outage: true, last_error: expect.stringContaining('Another outbox') },
    ]),
  );
  await expectTally(db, store);
});

test.each([
  [{ tables: undefined }, 'main.tables: must list the tables of the read model'],
  [{ sideEffect: true, from: 'now' }, 'Remove sideEffect'],
  [{ handlers: [defineHandler(Test, () => {})] }, 'Make each with defineProjection()'],
])('the options %j are refused', async (options, message) => {
  await expect(register(db, { main: tally(options) })).rejects.toThrow(message);
});
