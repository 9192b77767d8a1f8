import { Outage } from 'ferrybox';
import { rebuild } from 'ferrybox/relay';
import { administered, adminOf, auditOf, confirmAll } from '../support/admin.js';
import { backUp, emptyDatabase } from '../support/database.js';
import { tally } from '../support/projection.js';
import { QUICK_BACKOFF, recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate } from '../support/wait.js';

const ADA = { keys: ['ada'] };

/** The tables in which some row holds this text. */
async function holding(db, text) {
  const tables = await db.column(`select format('%I.%I', schemaname, tablename) from pg_tables
    where schemaname not in ('pg_catalog', 'information_schema') order by 1`);
  const found = [];
  for (const table of tables)
    if (await db.count(`${table} t where strpos(t::text, $1) > 0`, [text])) found.push(table);
  return found;
}

async function withStores(more = {}) {
  const store = await emptyDatabase();
  const copy = { sink: 'postgres', url: store.url, types: ['test'] };
  const destinations = {
    log: { ...copy, table: 'log' },
    mirror: { ...copy, table: 'mirror', mode: 'mirror' },
    ...more,
  };
  const { db, admin } = await administered(destinations);
  const relay = await runRelay(db, destinations);
  for (const key of ['ada', 'bob', 'ada'])
    await db.rows(`select outbox.append('test', $1, $2, metadata => $2)`, [
      key,
      { email: `${key}@example.com` },
    ]);
  for (const name of ['log', 'mirror']) await db.drained(name);
  return { db, store, admin, relay, destinations };
}

const ERASED = ['log', 'mirror'].map((destination) => ({ destination, pending: null }));

test("a key's data leaves the outbox, its errors, logs and mirrors, and no other key's does", async () => {
  const before = ({ payloadJson }) => Promise.reject(new Error(`Cannot take ${payloadJson}`));
  const { db, store, admin } = await withStores({
    broker: { sink: recorder({ before }), backoff: QUICK_BACKOFF },
  });
  const places = ['outbox.deliveries', 'outbox.errors', 'outbox.events'];
  await eventually(async () => expect(await holding(db, 'ada@')).toEqual(places));
  const report = { events: 2, unknownKeys: ['adda'], beyondReach: ['broker'] };
  const keys = ['ada', 'adda', 'ada'];

  expect(await admin.erase({ keys, dryRun: true })).toMatchObject(report);
  expect(await holding(store, 'ada@')).toEqual(['public.log', 'public.mirror']);
  expect(await admin.erase({ keys })).toMatchObject({ ...report, stores: ERASED });
  expect([await holding(db, 'ada@'), await holding(store, 'ada@')]).toEqual([[], []]);
  expect(await holding(store, 'bob@')).toEqual(['public.log', 'public.mirror']);
  expect(await auditOf(db)).toContainEqual({
    action: 'erase',
    destination: null,
    count: 2,
    actor: 'tester',
  });
  for (const destination of ['log', 'mirror'])
    expect(await admin.verify({ destination })).toMatchObject({ matches: true });
});

test('an erased event is never sent to what is no store, and a rebuild drops it', async () => {
  const [broker, late] = [recorder(), recorder()];
  const { db, admin, destinations } = await withStores({ broker: { sink: broker }, main: tally() });
  await db.drained();
  await admin.erase(ADA);
  broker.received.length = 0;

  expect(await admin.redrive({ filter: { destination: 'broker' }, force: true })).toMatchObject({
    changed: 1,
    spared: 2,
  });
  await runRelay(db, { late: { sink: late } });
  for await (const { error } of rebuild({ database: db.url, destinations }, 'main'))
    expect(error).toBeNull();
  await db.drained();
  expect([broker.labels(), late.labels()]).toEqual([['bob@1'], ['bob@1']]);
  expect(await db.column('select key from tally')).toEqual(['bob']);
});

test('it reaches the copies of events that were pruned', async () => {
  const { db, store, admin } = await withStores();
  await admin.prune({ olderThan: '0s' });

  const { stores } = await adminOf(db).erase(ADA);
  expect(stores[0].pending).toMatch(
    /^The store still has copies of pruned events: .*configuration/,
  );
  expect(await admin.erase(ADA)).toMatchObject({ events: 0, unknownKeys: [], stores: ERASED });
  expect(await holding(store, 'ada@')).toEqual([]);
  expect(await holding(store, 'bob@')).toEqual(['public.log', 'public.mirror']);
});

test('it says which stores are still to follow, and they do', async () => {
  let down = false;
  const own = recorder({ keeps: 'log', before: () => down && Promise.reject(new Outage('down')) });
  const { db, store, admin } = await withStores({ own: { sink: own, backoff: QUICK_BACKOFF } });
  await db.drained();
  down = true;
  await admin.pause({ destination: 'log' });

  await eventually(async () =>
    expect((await admin.erase({ ...ADA, waitMs: 500 })).stores).toEqual([
      { destination: 'log', pending: 'The destination is paused. Resume it.' },
      { destination: 'mirror', pending: null },
      { destination: 'own', pending: 'The relays have not delivered the erasure yet.' },
    ]),
  );
  down = false;
  await admin.resume({ destination: 'log' });
  await db.drained();
  expect(await holding(store, 'ada@')).toEqual([]);
  expect(own.received.at(-1)).toMatchObject({ key: 'ada', payloadJson: 'null', tombstone: true });
});

test('a copy that was on its way during the erasure is overwritten', async () => {
  const [calling, erased] = [gate(), gate()];
  const sink = recorder({ keeps: 'log', before: () => (calling.open(), erased.opened) });
  const { db, admin } = await administered({ main: { sink } });
  await runRelay(db, { main: { sink } });
  await db.append('ada', 'personal');
  await calling.opened;

  expect(await admin.erase(ADA, { onProgress: erased.open })).toMatchObject({
    stores: [{ pending: null }],
  });
  expect(sink.received.map(({ payloadJson }) => payloadJson)).toEqual(['"personal"', 'null']);
});

test('a copy that lands after its deadline, and after the erasure, is overwritten too', async () => {
  const [calling, erased] = [gate(), gate()];
  const before = () => sink.calls.length === 1 && (calling.open(), erased.opened);
  const sink = recorder({ keeps: 'log', before });
  const { db, admin } = await administered({ main: { sink } });
  await runRelay(db, { main: { sink, timeoutMs: 200, backoff: QUICK_BACKOFF } });
  await db.append('ada', 'personal');
  await calling.opened;
  await db.drained();
  expect(await admin.erase(ADA)).toMatchObject({ stores: [{ pending: null }] });

  erased.open();
  await eventually(() =>
    expect(sink.received.map(({ payloadJson }) => payloadJson).slice(-3)).toEqual([
      'null',
      '"personal"',
      'null',
    ]),
  );
});

test('a store that was taken for a side effect is reached once that is mended', async () => {
  const log = { sink: recorder({ keeps: 'log' }), types: ['test'], from: 'now' };
  const { db, admin } = await administered({ log: { ...log, sideEffect: true } });
  await db.append('ada');
  await confirmAll(db);
  expect(await admin.erase(ADA)).toMatchObject({ stores: [], beyondReach: ['log'] });

  await register(db, { log });
  expect((await admin.erase(ADA)).stores).toEqual([
    { destination: 'log', pending: 'No relay serves this destination. Start one.' },
  ]);
});

test('an erasure that is skipped on its way is not reported as done', async () => {
  const { db, admin } = await administered({ log: { sink: recorder({ keeps: 'log' }) } });
  await db.append('ada');
  await db.rows(`select outbox.report_relay(gen_random_uuid(), 'idle', '{log}', '{0}', '{null}')`);
  const erased = gate();
  const report = admin.erase(ADA, { onProgress: erased.open });
  await erased.opened;
  await admin.skip({ all: true });
  expect((await report).stores).toEqual([
    { destination: 'log', pending: 'An operator skipped the erasure.' },
  ]);
});

test('it reaches a store that was removed and added again without its history', async () => {
  const { db, store, relay, destinations } = await withStores();
  await relay.stop();
  for (const destination of ['log', 'mirror']) {
    await adminOf(db).removeDestination({ destination });
    destinations[destination].from = 'now';
  }
  await register(db, destinations);
  expect(await adminOf(db, destinations).erase(ADA)).toMatchObject({ stores: ERASED });
  expect(await holding(store, 'ada@')).toEqual([]);
});

test('a key that was lost with a restore is erased in the stores, and audited', async () => {
  const { db, store, relay, destinations } = await withStores();
  await relay.stop();
  const restore = await backUp(db);
  await runRelay(db, destinations);
  await db.append('eve', 'eve@example.com');
  await db.drained();
  const restored = await restore();
  const admin = adminOf(restored, destinations);
  await admin.restored();

  expect(await admin.erase({ keys: ['eve', 'eev'] })).toMatchObject({
    unknownKeys: ['eev'],
    stores: ERASED,
  });
  expect(await holding(store, 'eve@')).toEqual([]);
  expect(await restored.column(`select detail from outbox.audit where action = 'erase'`)).toEqual([
    { key: 'eve' },
  ]);
});

test("while it waits for an operator's transaction, the key's writers go on", async () => {
  const { db, admin } = await administered({ main: { sink: recorder() } });
  await db.append('ada', 'personal');
  const operator = await db.begin();
  await operator.query('update outbox.deliveries set processed = false');
  const erased = admin.erase(ADA);
  await eventually(async () =>
    expect(
      await db.count(
        `pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`,
      ),
    ).toBe(1),
  );

  await db.append('ada', 'personal');
  await operator.query('commit');
  expect(await erased).toMatchObject({ events: 2 });
  expect(await holding(db, 'personal')).toEqual([]);
});
