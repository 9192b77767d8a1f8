import { Refusal } from 'ferrybox';
import { rebuild } from 'ferrybox/relay';
import { administered, adminOf, auditOf, confirmAll } from '../support/admin.js';
import { connectTo, emptyDatabase } from '../support/database.js';
import { keepWriting } from '../support/load.js';
import { built, node } from '../support/processes.js';
import { expectTally, tally } from '../support/projection.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';

const ALL = { olderThan: '0s' };
const left = (db) =>
  db.column(`select coalesce(key || '@' || key_version, '-') from outbox.events order by seq`);
const one = () => ({ main: { sink: recorder() } });

async function rebuilt(db, destinations) {
  for await (const { state } of rebuild({ database: db.url, destinations }, 'main'))
    if (state === 'failed') throw new Error('The rebuild failed');
}

test('prunes by age what nothing is owed, and nothing in a dry run', async () => {
  const { db, admin } = await administered({ ...one(), other: { sink: recorder() } });
  for (const key of ['done', 'owed', 'owed', 'skipped', null, 'half']) await db.append(key);
  await confirmAll(db, `event_seq not in (2, 4) and (event_seq, destination) <> (6, 'other')`);
  await admin.skip({ filter: { key: 'skipped' } });

  expect(await admin.prune({ olderThan: '1h' })).toMatchObject({ pruned: 0, kept: 0 });
  expect(await admin.prune({ ...ALL, dryRun: true })).toMatchObject({ pruned: 3, kept: 3 });
  expect(await left(db)).toHaveLength(6);
  expect(await admin.prune(ALL)).toMatchObject({ pruned: 3, kept: 3 });
  expect(await left(db)).toEqual(['owed@1', 'owed@2', 'half@1']);
  expect(await db.count('outbox.deliveries')).toBe(6);
  expect((await auditOf(db)).at(-1)).toMatchObject({ action: 'prune', count: 3, actor: 'tester' });

  await db.append('done');
  expect((await left(db)).at(-1)).toBe('done@2');
});

test('stops reading where the events become too young', async () => {
  const { db, admin } = await administered(one());
  await db.appendSeries(2000);
  await confirmAll(db);
  await db.rows(`set local session_replication_role = replica;
    update outbox.events set recorded_at = now() - interval '2 days' where seq <= 300`);

  let read;
  const onProgress = ({ fraction }) => (read = fraction);
  expect(await admin.prune({ olderThan: '1d' }, { onProgress })).toMatchObject({ pruned: 300 });
  expect(read).toBeLessThan(0.5);
});

test('compacts to the newest event of each key and type, in small transactions', async () => {
  const { db, admin } = await administered(one());
  await db.appendSeries(3000, `'k' || n % 2`);
  await db.append('k0', {}, 'other');
  await db.append(null);
  await confirmAll(db);

  const steps = [0];
  const report = await admin.prune(
    { ...ALL, compact: true },
    { onProgress: ({ done }) => steps.push(done) },
  );
  expect(report).toMatchObject({ pruned: 2998, kept: 4 });
  expect(await left(db)).toEqual(['k1@1500', 'k0@1500', 'k0@1501', '-']);
  expect(Math.max(...steps.slice(1).map((done, n) => done - steps[n]))).toBeLessThanOrEqual(2000);
  expect(await auditOf(db)).toMatchObject([{ action: 'compact', count: 2998 }]);
});

test('passes over an event whose reset has yet to commit', async () => {
  const { db, admin } = await administered(one());
  await db.appendSeries(2);
  await confirmAll(db);
  const operator = await db.begin();
  await operator.query('update outbox.deliveries set processed = false where event_seq = 1');

  expect(await admin.prune(ALL)).toMatchObject({ pruned: 1, kept: 1 });
  await operator.query('commit');
  expect(await db.deliveries()).toMatchObject([{ key: 'k1', processed: false }]);
});

test("never leaves a mirror's older event without its newer one", async () => {
  const { db, admin } = await administered({
    main: { sink: recorder({ keeps: 'mirror' }), types: ['test', 'gone'] },
  });
  for (const type of ['test', 'noise', 'gone']) await db.append('k', {}, type);
  await confirmAll(db);
  expect(await admin.prune({ ...ALL, filter: { type: 'gone' } })).toMatchObject({
    pruned: 0,
    kept: 1,
  });

  const operator = await db.begin();
  await operator.query('update outbox.deliveries set processed = false where event_seq = 1');
  await admin.prune(ALL);
  expect(await left(db)).toEqual(['k@1', 'k@3']);
  await operator.query('rollback');
  expect(await admin.prune(ALL)).toMatchObject({ pruned: 2 });
});

test('leaves a skipped event until what was held behind it is freed', async () => {
  const sink = recorder({
    before: ({ keyVersion }) => keyVersion === '1' && Promise.reject(new Refusal('no')),
  });
  const { db, admin } = await administered({ main: { sink } });
  const relay = await runRelay(db, { main: { sink } });
  await db.appendSeries(3, `'k'`);
  await eventually(async () => expect(await db.count('outbox.deliveries where held')).toBe(2));
  await relay.stop();
  await admin.skip({ filter: { state: 'failed' } });

  expect(await admin.prune(ALL)).toMatchObject({ pruned: 0 });
  await runRelay(db, { main: { sink } });
  await db.drained();
  expect(await admin.prune(ALL)).toMatchObject({ pruned: 3 });
});

test('leaves what a backfill has yet to reach', async () => {
  const { db, admin } = await administered(one());
  await db.appendSeries(5);
  await confirmAll(db);
  await register(db, { late: { sink: recorder() } });
  expect(await admin.prune(ALL)).toMatchObject({ pruned: 0, kept: 5 });
});

describe('history that is no longer complete', () => {
  async function pruned(request) {
    const { db, admin } = await administered(one());
    await db.appendSeries(4, `'k'`);
    await db.append('k', {}, 'spared');
    await confirmAll(db);
    await admin.prune({ ...request, filter: { type: 'test' } });
    return db;
  }

  test('is refused to a new destination, with a start that works', async () => {
    const db = await pruned(ALL);
    const error = await register(db, { late: { sink: recorder() } }).catch((error) => error);
    expect(error).toMatchObject({
      code: 'history_pruned',
      message: expect.stringContaining('4 events of its types have been pruned'),
    });
    await expect(runRelay(db, { late: { sink: recorder() } })).rejects.toThrow(
      'no longer complete',
    );

    const from = /Set from to "(.*?)"/.exec(error.message)[1];
    await eventually(() => register(db, { late: { sink: recorder(), from } }));
    await register(db, {
      willing: { sink: recorder(), allowPruned: true },
      narrow: { sink: recorder(), types: ['spared'] },
    });
    await expect(
      register(db, { narrow: { sink: recorder(), types: ['*'], from: 'beginning' } }),
    ).rejects.toThrow('no longer complete');
  });

  test('is whole enough for a mirror after compaction, but not for a log', async () => {
    const db = await pruned({ ...ALL, compact: true });
    const store = await emptyDatabase();
    const copy = { sink: 'postgres', url: store.url, table: 'copy', types: ['test'] };
    await expect(register(db, { copy })).rejects.toThrow('3 events of its types');
    await runRelay(db, { copy: { ...copy, mode: 'mirror' } });
    await db.drained();
    expect(await store.rows('select key, payload from copy')).toEqual([
      { key: 'k', payload: { n: 4 } },
    ]);
  });

  test('is refused to a rebuild, which leaves the projection as it is', async () => {
    const destinations = { main: tally() };
    const { db, admin } = await administered(destinations);
    await runRelay(db, destinations);
    await db.appendSeries(3, `'k'`);
    await db.drained();
    await admin.prune({ ...ALL, compact: true });

    await expect(rebuilt(db, destinations)).rejects.toMatchObject({
      code: 'history_pruned',
      message: expect.stringContaining('2 of those events have been pruned'),
    });
    expect(await db.column('select count from tally')).toEqual([3]);
    await rebuilt(db, { main: tally({ allowPruned: true }) });
    await expectTally(db);
  });

  test('leaves an emptied projection stuck, with the reason', async () => {
    const { db, admin } = await administered({ main: tally() });
    await runRelay(db, { main: tally() });
    await db.appendSeries(2, `'k'`);
    await db.drained();
    await admin.prune(ALL);
    await db.rows('truncate tally');
    await db.append('k');

    await eventually(async () =>
      expect(await admin.status()).toMatchObject([
        { state: 'stuck', reason: expect.stringContaining('2 of those events have been pruned') },
      ]),
    );
    expect(await db.count('tally')).toBe(0);
  });
});

test('three processes prune during deliveries, resets and a backfill', async () => {
  const refuse = ({ key }) => key === 'stuck' && Promise.reject(new Refusal('no'));
  const [main, late] = [recorder({ before: refuse }), recorder()];
  const { db } = await administered({ main: { sink: main } });
  // What each process deletes is noted in its transaction, as it was at that moment.
  await db.rows(`create table gone (like outbox.deliveries);
    create function note() returns trigger language plpgsql as
      'begin insert into public.gone select old.*; return null; end';
    create trigger note after delete on outbox.deliveries for each row execute function note()`);
  await db.appendSeries(5, `'stuck'`);
  await db.appendSeries(3000, `'old' || n % 500`);
  await runRelay(db, { main: { sink: main } });
  const load = keepWriting(db);
  await register(db, { late: { sink: late } });

  const pruners = [false, true, false].map((compact) =>
    node([
      '--input-type=module',
      '-e',
      `import { Admin } from '${built('libs/admin/src/index.js')}';
       const admin = new Admin({ database: '${db.url}' });
       let stopping = false;
       process.on('SIGTERM', () => (stopping = true));
       while (!stopping) console.log(await admin.prune({ olderThan: '0s', compact: ${compact} }));
       await admin.close();`,
    ]),
  );
  for (const pruner of pruners) await pruner.printed('pruned');
  await runRelay(db, { late: { sink: late } });

  const resets = [];
  const [operator, admin] = [connectTo(db.url), adminOf(db)];
  await eventually(async () => {
    for (const round of range(10)) {
      const seen = main.received.length;
      const ids = await operator.column(
        `update outbox.event_deliveries set processed = false
         where destination = 'main' and key <> 'stuck' and event_seq % 10 = ${round - 1} returning event_id`,
      );
      resets.push({ seen, ids });
      await admin.redrive({ filter: { destination: 'late', key: `live${round}` } });
    }
    expect(await db.count('gone')).toBeGreaterThan(3000);
  });
  await load.stop();
  await eventually(
    async () => expect(await left(db)).toEqual(range(5).map((n) => `stuck@${n}`)),
    60_000,
  );
  for (const pruner of pruners) pruner.kill('SIGTERM');
  for (const pruner of pruners) expect(await pruner.exited).toMatchObject({ code: 0, stderr: '' });

  expect(load.errors).toEqual([]);
  expect(await db.count('gone where not processed')).toBe(0);
  const total = 3000 + load.acknowledged.length;
  const idsOf = (events) => new Set(events.map(({ id }) => id));
  expect([idsOf(main.received).size, idsOf(late.received).size]).toEqual([total, total + 5]);
  expect(resets.flatMap(({ ids }) => ids).length).toBeGreaterThan(0);
  for (const { seen, ids } of resets) {
    const since = idsOf(main.received.slice(seen));
    expect(ids.filter((id) => !since.has(id))).toEqual([]);
  }
  // Counted by the server, as a deadlock that was retried would otherwise go unseen.
  expect(
    await db.value(
      'select deadlocks::int from pg_stat_database where datname = current_database()',
    ),
  ).toBe(0);
}, 120_000);
