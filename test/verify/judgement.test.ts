import { adminOf } from '../support/admin.js';
import { outboxDatabase } from '../support/database.js';
import { eventually } from '../support/wait.js';
import { scene } from './scene.js';

const tableIn = (db, mode) => ({ sink: 'postgres', url: db.url, table: 'copies', mode });
const MAIN = { destination: 'main' };

describe.each(['log', 'mirror'])('a %s', (mode) => {
  test('differs until a repair has arrived, and while an event has failed', async () => {
    const db = await outboxDatabase();
    const { admin, put, verify, findings } = await scene(db, tableIn(db, mode));
    await put(1);
    await db.drained();
    await admin.pause(MAIN);
    await db.rows(`truncate copies; alter table copies add check (key <> 'k2')`);
    expect(await verify(true)).toMatchObject({ missing: 1, redriven: 1 });
    expect(await verify()).toMatchObject({ matches: false, missing: 1 });
    await admin.resume(MAIN);
    expect(await findings()).toMatchObject({ matches: true });

    await put(2);
    await eventually(async () =>
      expect(await verify()).toMatchObject({ findings: [{ kind: 'missing', key: 'k2' }] }),
    );
  });

  test("that two outboxes share has the other's rows as unverified, and still shows damage", async () => {
    const [db, other] = [await outboxDatabase(), await outboxDatabase()];
    await other.rows('update outbox.identity set id = default');
    const own = await scene(db, { ...tableIn(db, mode), shared: true });
    await own.put(1);
    await db.drained();
    const theirs = await scene(other, tableIn(db, mode));
    await theirs.put(2);

    expect(await theirs.findings()).toMatchObject({
      unexpected: 1,
      notes: [expect.stringContaining('"shared"')],
    });
    expect(await own.findings()).toMatchObject({ matches: true, checked: 1, unverified: 1 });
    await db.rows(`delete from copies where key = 'k1'`);
    expect((await own.findings()).found).toEqual(['missing k1']);
  });
});

test('a repair spares a side effect that is marked only in the configuration', async () => {
  const db = await outboxDatabase();
  const { put, relay } = await scene(db, tableIn(db, 'log'));
  await put(1);
  await db.drained();
  await relay.stop();
  await db.rows('truncate copies');
  const main = { ...tableIn(db, 'log'), types: ['test'], sideEffect: true, from: 'beginning' };
  expect(await adminOf(db, { main }).verify({ ...MAIN, repair: true })).toMatchObject({
    missing: 1,
    redriven: 0,
  });
});

test("compaction hides no mirror's stray row", async () => {
  const db = await outboxDatabase();
  const { admin, put, findings } = await scene(db, tableIn(db, 'mirror'));
  await put(1);
  for (const n of [1, 2]) await db.append('other', n, 'other');
  await db.drained();
  await db.rows(`insert into copies values ('other', 1, '1')`);
  expect(await admin.prune({ olderThan: '0s', compact: true })).toMatchObject({ pruned: 1 });
  expect((await findings()).found).toEqual(['unexpected other']);
});

test('a mirror matches once a key whose newest event was lost with a restore is erased', async () => {
  const db = await outboxDatabase();
  const { admin, put, lose, findings } = await scene(db, tableIn(db, 'mirror'));
  for (const city of ['Oslo', 'Lost']) await put(1, city);
  await lose('key_version = 2');
  await admin.erase({ keys: ['k1'] });
  expect([await db.count('copies'), (await findings()).found]).toEqual([0, []]);
});
