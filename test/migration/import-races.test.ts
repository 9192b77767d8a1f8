import { importRows } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { connectTo, outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { withRoles } from '../support/roles.js';
import { eventually, gate, range } from '../support/wait.js';

const rows = (count) => range(count).map((id) => ({ id: `${id}` }));
const run = (db, options) =>
  importRows({ db: db.pool, type: 'test', key: 'id', keyPrefix: 'k', ...options });
const blocked = (db) =>
  eventually(async () =>
    expect(
      await db.count(
        `pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`,
      ),
    ).toBeGreaterThan(0),
  );

test('a key with a live, pruned or erased event is present, even if that commits meanwhile', async () => {
  const db = await outboxDatabase();
  await run(db, { source: rows(3), type: 'other' });
  await db.append('k2');
  await db.rows(`select outbox.prune(array(select seq from outbox.events where key = 'k3'))`);
  await db.append('k4');
  await db.rows(`select outbox.erase('k4')`);
  const [committing, failing] = [await db.begin(), await db.begin()];
  await committing.query(`select outbox.append('test', 'k5', null, tombstone => true)`);
  await failing.query(`select outbox.append('test', 'k6', '{}')`);

  const applied = new Set();
  const importing = run(db, { source: rows(7), apply: (_, { id }) => applied.add(id) });
  // What comes before the locked row goes in while it waits.
  await eventually(async () => expect(await db.count(`outbox.events where key = 'k1'`)).toBe(2));
  await blocked(db);
  await committing.query('commit');
  await failing.query('rollback');

  expect(await importing).toMatchObject({ imported: 3, present: 4, rejected: 0 });
  expect([...applied]).toEqual(['1', '6', '7']);
  await db.append('k1');
  expect(
    await db.column(`select key || '@' || key_version from outbox.events
      where type = 'test' and (origin = 'import' or key = 'k1') order by seq`),
  ).toEqual(['k1@2', 'k6@1', 'k7@1', 'k1@3']);
});

test('a writer that takes two keys in the other order wins, and the import gives way', async () => {
  const db = await outboxDatabase();
  const writer = await db.begin();
  // So that it would be the first to look for a deadlock, and so its victim.
  await writer.query(`set local deadlock_timeout = '900ms'`);
  await writer.query(`select outbox.append('test', 'k2', '{}')`);
  const held = gate();
  const importing = run(db, {
    source: rows(1),
    async apply(trx) {
      held.open();
      await blocked(db);
      await trx.query(`select from outbox.append('test', 'k2', '{}')`);
    },
  });
  await held.opened;
  await writer.query(`select outbox.append('test', 'k1', '{}')`);
  await writer.query('commit');
  expect(await importing).toMatchObject({ imported: 0, present: 1 });
});

test('two importers and live writers make no duplicate, fail no write, and deliver in order', async () => {
  const db = await outboxDatabase();
  await db.rows('create table state (id text primary key)');
  const sink = recorder({ batchSize: 1000 });
  await runRelay(db, { main: { sink } });
  const applyAll = (trx, items) =>
    trx.query('insert into state select unnest($1::text[])', [items.map(({ row }) => row.id)]);

  let importing = true;
  async function write(step) {
    const client = await db.session();
    for (let n = step; importing; n += step) {
      await client.query(`begin; select outbox.append('test', 'k${(n % 600) + 601}', '{}');
        select outbox.append('test', 'k${(n % 600) + 1}', '{}'); commit`);
    }
  }
  const writers = Promise.all([write(7), write(11)]);
  const reports = await Promise.all([
    run(db, { source: rows(1200), batchSize: 100, applyAll }),
    run(db, { source: rows(1200), batchSize: 70, applyAll }),
    run(db, { source: rows(1200).reverse(), batchSize: 100, applyAll }),
  ]).finally(() => (importing = false));
  await writers;

  const imported = reports.reduce((sum, report) => sum + report.imported, 0);
  expect(reports).toMatchObject(range(3).map(() => ({ read: 1200, rejected: 0 })));
  expect(await db.count(`outbox.events where origin = 'import'`)).toBe(imported);
  expect(await db.count(`outbox.events where origin = 'import' and key_version = 1`)).toBe(
    imported,
  );
  expect(await db.count('state')).toBe(imported);
  await db.drained();
  const versions = new Map();
  for (const { key, keyVersion } of sink.received) {
    expect(Number(keyVersion)).toBe((versions.get(key) ?? 0) + 1);
    versions.set(key, Number(keyVersion));
  }
  expect(versions.size).toBe(1200);
});

test('a destination that is added while a batch is open gets that batch', async () => {
  const db = await outboxDatabase();
  const [written, added] = [gate(), gate()];
  const importing = run(db, {
    source: rows(20),
    batchSize: 10,
    applyAll: () => (written.open(), added.opened),
  });
  await written.opened;
  const sink = recorder();
  await runRelay(db, { main: { sink } });
  added.open();
  await importing;
  await db.drained();
  expect(new Set(sink.labels()).size).toBe(20);
});

test('a role with grant_migration imports, and leaves the rows that append() would, after a restore too', async () => {
  const { db, names, urls } = await withRoles(['writer']);
  await migrate({ database: urls.owner });
  const sink = recorder();
  await register(
    { url: urls.owner },
    {
      all: { sink },
      others: { sink, types: ['other'] },
      mail: { sink, types: ['test'], sideEffect: true, from: 'now' },
    },
  );
  await db.rows(`select outbox.grant_migration('${names.writer}'), outbox.restored()`);
  const writer = connectTo(urls.writer);
  const pages = async function* () {
    for (const id of '12') yield { entries: [{ line: 1, row: { id, é: 1e21 } }], position: id };
  };
  await run(writer, { source: { fingerprint: 'f', pages } });
  await writer.rows(
    `select outbox.append('test', 'k3', '{"id": "3", "é": 1e21}', origin => 'import')`,
  );

  const [ours, , appended] = await db.column(`
    select to_jsonb(e) - '{seq,id,key,payload,occurred_at,recorded_at}'::text[] || (to_jsonb(k) - 'id' - 'key')
      || jsonb_build_object('uuid', substr(e.id::text, 15, 1), 'deliveries', (
        select jsonb_agg(to_jsonb(d) || jsonb_build_object(
          'event_seq', 0, 'key_id', key_id = k.id, 'lane', lane = outbox.lane_of(k.id, e.seq)))
        from outbox.deliveries d where event_seq = e.seq))
    from outbox.events e join outbox.keys k using (key) order by seq`);
  expect(ours).toEqual(appended);
  expect(ours.deliveries).toMatchObject([{ destination: 'all' }]);

  const deep = '['.repeat(102) + ']'.repeat(102);
  for (const [type, key, payload, metadata, time] of [
    ['', 'k', '1', null, 'now'],
    ['t', null, '1', null, 'now'],
    ['t', 'k'.repeat(1025), '1', null, 'now'],
    ['t', 'k', null, null, 'now'],
    ['t', 'k', deep, null, 'now'],
    ['t', 'k', `"${'x'.repeat(2 ** 22)}"`, null, 'now'],
    ['t', 'k', '1', '[]', 'now'],
    ['t', 'k', '1', null, 'infinity'],
  ]) {
    const values = [type, [key], [payload], [metadata], [time]];
    await expect(
      writer.rows('select outbox.append_first($1, 1, $2, $3, $4, $5)', values),
    ).rejects.toMatchObject({ code: 'FB001' });
  }
});

test('a checkpoint saves reading, never passes a rejected row, and ends with its run', async () => {
  const db = await outboxDatabase();
  const source = (bad, fingerprint = 'one') => ({
    fingerprint,
    async *pages(_, after = '0') {
      for (let id = Number(after) + 1; id <= 10; id++)
        yield { entries: [{ line: id, row: { id: id === bad ? '' : id } }], position: `${id}` };
    },
  });
  const interrupt = (given) =>
    expect(
      run(db, {
        source: given,
        onProgress({ read }) {
          if (read === 8) throw new Error('Killed');
        },
      }),
    ).rejects.toThrow('Killed');

  await interrupt(source(4));
  expect(await run(db, { source: source(4), dryRun: true })).toMatchObject({ resumedAfter: 0 });
  expect(await run(db, { source: source(4), type: 'other' })).toMatchObject({ resumedAfter: 0 });
  expect(await run(db, { source: source(4, 'two') })).toMatchObject({ resumedAfter: 0 });
  expect(await run(db, { source: source(4) })).toMatchObject({
    ...{ resumedAfter: 3, read: 10, present: 9, rejected: 1 },
  });
  expect(await run(db, { source: source(0) })).toMatchObject({ resumedAfter: 0, imported: 1 });
  expect(await db.count('outbox.checkpoints')).toBe(0);
});
