import { freePort } from '../../apps/example/dev/src/ports.js';
import { pagesFor } from '../support/cost.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { keepWriting } from '../support/load.js';
import { relayProcess } from '../support/processes.js';
import { register } from '../support/relay.js';
import { FULL_SIZE } from '../support/servers.js';
import { eventually, range, sleep } from '../support/wait.js';

const ROWS = FULL_SIZE ? 1_000_000 : 30_000;
const PATIENCE_MS = FULL_SIZE ? 900_000 : 90_000;

// A relay that kept its backlog in memory would be ended by this limit, at either size.
const SMALL_HEAP = { NODE_OPTIONS: '--max-old-space-size=64' };
const PADDING = FULL_SIZE ? 100 : 3000;

async function fill(db, type, key) {
  for (const chunk of range(ROWS / 250, 0)) {
    await db.rows(`select count(outbox.append('${type}', ${key}, jsonb_build_object('pad', repeat('x', ${PADDING}))))
      from generate_series(${chunk * 250 + 1}, ${chunk * 250 + 250}) n`);
  }
}

/** Counts are slow at full size, so they are not repeated as eagerly as `eventually` would. */
const patiently = (assertion) =>
  eventually(async () => (await sleep(FULL_SIZE ? 2000 : 0), assertion()), PATIENCE_MS);

/** Reads every queue from one seq on. */
const readFrom = (lease, lanes, start = 0) =>
  `select * from outbox.read_deliveries('${lease}', 'main', (select id from outbox.current_term()), '${lanes}', '{${range(32, 0)}}', array_fill(${start}, '{32}'),
     false, 1000, 1000, '{500,500,500}', 1000000, '{}', '{}')`;

async function takeLanes(db, lease) {
  await db.rows(
    `select from outbox.open_term(), outbox.renew_lease('${lease}', '{main}', 600000, '{}', '{}')`,
  );
  return `{${range(16, 0)}}`;
}

test(
  `${ROWS} flags are reset under load, each is sent again, and neither side deadlocks`,
  async () => {
    const [db, store] = [await outboxDatabase(), await emptyDatabase()];
    const destinations = { main: { sink: 'postgres', url: store.url, table: 'log' } };
    await register(db, destinations);
    const relays = await Promise.all(
      range(2).map(() => relayProcess({ database: db.url, destinations }, SMALL_HEAP)),
    );
    await fill(db, 'test', `'k' || n % 5000`);
    await db.drained('main', PATIENCE_MS);

    const load = keepWriting(db);
    await eventually(() => expect(load.acknowledged.length).toBeGreaterThan(50));
    await store.rows('truncate log');
    await db.rows('update outbox.deliveries set processed = false');
    // Once more, while the relays are setting those same flags.
    await eventually(
      async () => expect(await store.count(`log where key like 'k%'`)).toBeGreaterThan(0),
      PATIENCE_MS,
    );
    await store.rows('truncate log');
    await db.rows('update outbox.deliveries set processed = false');
    await load.stop();
    await db.drained('main', PATIENCE_MS);

    expect(load.errors).toEqual([]);
    expect(await store.count('log')).toBe(ROWS + load.acknowledged.length);
    for (const relay of relays)
      expect([relay.running(), /deadlock/.test(relay.stdout)]).toEqual([true, false]);
  },
  3 * PATIENCE_MS,
);

test(
  `${ROWS} events behind one failed key and one dead destination cost neither memory nor reading`,
  async () => {
    const [db, store] = [await outboxDatabase(), await emptyDatabase()];
    await store.rows(
      `create table mirror (key text primary key, key_version bigint, payload jsonb check (payload <> '"bad"'))`,
    );
    const [hook, deadPort] = [await receiver(), await freePort()];
    const destinations = {
      main: { sink: 'postgres', url: store.url, table: 'mirror', mode: 'mirror', types: ['*'] },
      dead: { sink: 'webhook', url: `http://127.0.0.1:${deadPort}` },
      other: { sink: 'webhook', url: hook.url, types: ['test'] },
    };
    const relay = await relayProcess({ database: db.url, destinations }, SMALL_HEAP);
    await db.append('stuck', 'bad', 'bulk');
    await eventually(async () =>
      expect(await db.count('outbox.deliveries where failed_at is not null')).toBe(1),
    );
    await fill(db, 'bulk', `'stuck'`);
    await patiently(async () =>
      expect(await db.count(`outbox.deliveries where destination = 'main' and held`)).toBe(ROWS),
    );

    await db.appendSeries(200);
    await db.drained('other');
    await eventually(async () => expect(await store.count('mirror')).toBe(200));

    await db.rows('vacuum outbox.deliveries');
    const tablePages = await db.value(
      `select pg_relation_size('outbox.deliveries')::float8 / 8192`,
    );
    expect(tablePages).toBeGreaterThan(500);
    expect(
      await pagesFor(
        db,
        `select * from outbox.find_work((select max(seq) from outbox.events), '{}', true, true)`,
      ),
    ).toBeLessThan(250);

    const { lease, lanes } = await eventually(async () => {
      await db.append('fresh');
      const [owner] = await db.rows(
        `select lease, array_agg(lane)::text as lanes from outbox.lanes where destination = 'main' group by lease having count(lease) = 16`,
      );
      expect(owner).toBeDefined();
      return owner;
    });
    expect(await pagesFor(db, readFrom(lease, lanes))).toBeLessThan(300);

    await db.rows(`update outbox.deliveries set processed = true where failed_at is not null`);
    await db.drained('main', PATIENCE_MS);
    expect(await store.value(`select key_version::int from mirror where key = 'stuck'`)).toBe(
      ROWS + 1,
    );
    expect(relay.running()).toBe(true);
  },
  3 * PATIENCE_MS,
);

test.each(['empty', 'all owed', 'all delivered'])(
  'a read touches few pages with statistics taken when the table was %s',
  async (when) => {
    const db = await outboxDatabase();
    const analyzeIf = async (state) => when === state && db.rows('analyze');
    await register(db, { main: { sink: 'handler', types: ['test'] } });
    await db.rows(
      'alter table outbox.deliveries set (autovacuum_enabled = off); alter table outbox.events set (autovacuum_enabled = off)',
    );
    await analyzeIf('empty');
    await db.appendSeries(20_000, `'k' || n % 1000`);
    await analyzeIf('all owed');
    await db.rows('update outbox.deliveries set processed = true');
    await analyzeIf('all delivered');
    await db.rows('vacuum outbox.deliveries');
    await db.appendSeries(10);

    const lease = '00000000-0000-4000-8000-000000000000';
    const lanes = await takeLanes(db, lease);
    const read = readFrom(lease, lanes);
    expect(await db.rows(read)).toHaveLength(10);
    expect(await pagesFor(db, read)).toBeLessThan(300);
  },
);

test('under an old snapshot, a poll that does not sweep and a read from its starts pass over what was delivered', async () => {
  const db = await outboxDatabase();
  await register(db, { main: { sink: 'handler', types: ['test'] } });
  await db.appendSeries(20_000);
  await (await db.begin('isolation level repeatable read')).query('select');
  await db.rows('update outbox.deliveries set processed = true');
  await db.appendSeries(10, `'new' || n`);

  const lease = '00000000-0000-4000-8000-000000000000';
  const lanes = await takeLanes(db, lease);
  const poll = (sweeps) => `select * from outbox.find_work(20000, '{}', ${sweeps}, false)`;
  const [{ due }] = await db.rows(poll(true));
  const read = readFrom(lease, lanes, Math.min(...due[0].queues.map(([, seq]) => seq)));

  expect(await db.rows(read)).toHaveLength(10);
  expect(await pagesFor(db, readFrom(lease, lanes))).toBeGreaterThan(2000);
  expect(await pagesFor(db, read)).toBeLessThan(300);
  expect(await pagesFor(db, poll(false))).toBeLessThan(100);
});
