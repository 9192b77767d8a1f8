import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { transaction } from 'ferrybox';
import { addCapture } from 'ferrybox/migration';
import { ROOT } from '../support/processes.js';
import { runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';
import { monolith, PEOPLE, scene } from './scene.js';

const VISIT = 'update people set visits = visits + 1 where id = $1';
const visit = ({ visits }) => ({ visits: visits + 1 });

async function fenced(size, changes?) {
  const old = await monolith(size);
  const stage = await scene(old, changes);
  const cutOver = stage.people.cutOver();
  await cutOver.installFence();
  const handOver = (to) => cutOver.handOver({ flag: () => to === 'new' });
  return { old, cutOver, handOver, ...stage };
}

test('no acknowledged write is lost while flags flip and both sides are written directly', async () => {
  const { old, db, people, change, write, idOf, asLegacy, handOver } = await fenced(4);
  await addCapture({ database: old.url, table: 'people' });
  await runRelay(old, { service: people.follower() });
  await runRelay(db, { monolith: people.bridge() });
  const fickle = people.cutOver({ flag: () => Math.random() < 0.5 });
  const acknowledged = { 1: 0, 2: 0, 3: 0, 4: 0 };
  const ways = { routed: 0, monolith: 0, service: 0 };

  const routed = (n) =>
    fickle.write(n, {
      legacy: async () => void (await old.rows(VISIT, [n])),
      new: (trx, id) => change(trx, id, visit),
    });
  const writers = [
    ['routed', routed],
    ['routed', routed],
    ['monolith', (n) => old.rows(VISIT, [n])],
    ['service', async (n) => write(await idOf(n), visit)],
  ] as const;
  let going = true;
  const running = Promise.all([
    ...writers.map(async ([way, send]) => {
      while (going) {
        const n = 1 + Math.floor(Math.random() * 4);
        await send(n).then(
          () => (acknowledged[n]++, ways[way]++),
          (error) => expect(['FB010', 'not_owner']).toContain(error.code),
        );
      }
    }),
    (async () => {
      while (going) await fickle.handOver();
    })(),
  ]);
  await Promise.race([
    running,
    eventually(async () => {
      expect(Math.min(...Object.values(ways))).toBeGreaterThan(40);
      expect(await db.value('select min(epoch) from outbox.id_map')).toBeGreaterThan(20);
    }, 50_000),
  ]).finally(() => (going = false));
  await running;

  expect(await handOver('new')).toMatchObject({ failed: 0 });
  await Promise.all([old.drained(), db.drained()]);
  expect((await asLegacy()).map(({ visits }) => visits)).toEqual(Object.values(acknowledged));
  expect(await old.rows(PEOPLE)).toEqual(await asLegacy());
});

test('a write that is open on either side as the record moves arrives on the other', async () => {
  const { old, db, people, cutOver, change, write, idOf, handOver } = await fenced(2);
  const open = await old.begin();
  await open.query(VISIT, [1]);
  expect(await handOver('new')).toMatchObject({
    toNew: 1,
    failed: 1,
    failures: [{ legacyId: '1' }],
  });
  await expect(write(await idOf(1), visit)).rejects.toMatchObject({ code: 'not_owner' });
  await open.query('commit');
  expect(await handOver('new')).toMatchObject({ toNew: 1, failed: 0 });
  await expect(old.rows(VISIT, [1])).rejects.toMatchObject({ code: 'FB010' });

  const own = await db.begin();
  await people.claim(own, await idOf(1));
  await change(own, await idOf(1), visit);
  const back = handOver('legacy');
  await eventually(async () =>
    expect(
      await db.count(
        "pg_stat_activity where wait_event_type = 'Lock' and datname = current_database()",
      ),
    ).toBe(1),
  );
  await own.query('commit');
  expect(await back).toMatchObject({ toLegacy: 2, failed: 0 });
  // No relay runs: the handover itself has written the row.
  expect(await old.value('select visits from people where id = 1')).toBe(2);
  expect(await cutOver.owners()).toEqual({ legacy: 2, moving: 0, new: 0 });
});

test('a handover that dies behind the fence opens neither side, and the next write finishes it', async () => {
  const [reached, resumed] = [gate(), gate()];
  let first = true;
  const { old, db, cutOver, write, idOf, handOver } = await fenced(1, {
    async apply(trx, row, { id }) {
      await trx.query('insert into people values ($1, $2, $3)', [id, row.full_name, row.visits]);
      if (!first) return;
      first = false;
      // The server ends it after this long. The test has no time for that.
      const { rows } = await trx.query('show idle_in_transaction_session_timeout');
      await trx.query('set local idle_in_transaction_session_timeout = 100');
      reached.open(Object.values(rows[0]));
      await resumed.opened;
    },
  });
  const frozen = handOver('new').catch(() => {});
  expect(await reached.opened).toEqual(['20s']);
  await db.rows('select from outbox.id_map for update');

  expect(await cutOver.ownerOf(1)).toBe('moving');
  await expect(old.rows(VISIT, [1])).rejects.toMatchObject({ code: 'FB010' });
  await expect(write(await idOf(1), visit)).rejects.toThrow('is being handed over');
  expect(await cutOver.write(1, { legacy: async () => 'legacy', new: async () => 'new' })).toBe(
    'new',
  );
  resumed.open();
  await frozen;
  expect(await cutOver.ownerOf(1)).toBe('new');
});

test('after a restore of the new database, a handover adopts the fence and takes the legacy rows', async () => {
  const { old, db, cutOver, write, idOf, asLegacy, handOver } = await fenced(2);
  await handOver('new');
  await db.rows('create table backup as select * from people');
  await write(await idOf(1), visit);
  await handOver('legacy');
  await old.rows(VISIT, [1]);
  await cutOver.handOver({ flag: ({ legacyId }) => legacyId === '2' });
  await db.rows(
    `update outbox.id_map set epoch = 1; truncate people; insert into people select * from backup`,
  );

  const [remedy] = /update outbox\.id_map set settled.*;/.exec(
    readFileSync(join(ROOT, 'docs/reference/monolith/cut-over.md'), 'utf8'),
  );
  await db.rows(remedy.replace('customer', 'person'));
  expect(await handOver('new')).toMatchObject({ failed: 0 });
  expect(await db.column('select epoch from outbox.id_map')).toEqual([3, 3]);
  expect((await asLegacy()).map(({ visits }) => visits)).toEqual([2, 0]);
  await expect(old.rows(VISIT, [1])).rejects.toMatchObject({ code: 'FB010' });
});

test('a share of the records is handed over, and one that cannot move stays where it is', async () => {
  const { old, people, cutOver, write, remove, idOf, handOver, asLegacy } = await fenced(300);
  const upTo = (percent) => cutOver.handOver({ flag: ({ bucket }) => bucket < percent });
  const { toNew } = await upTo(25);
  expect(toNew).toBeGreaterThan(50);
  expect(toNew).toBeLessThan(100);
  expect(await upTo(25)).toMatchObject({ toNew: 0, toLegacy: 0 });
  expect(await upTo(50)).toMatchObject({ toLegacy: 0 });
  await upTo(0);

  await old.rows("update people set full_name = '' where id = 7");
  expect(await handOver('new')).toMatchObject({
    toNew: 299,
    failures: [{ legacyId: '7', message: expect.stringContaining('column "full_name"') }],
  });
  await old.rows("update people set full_name = 'P7' where id = 7");
  await people.import();

  await write(await idOf(1), { bossId: 'nobody' });
  await write('born', { name: 'Grace' });
  await remove(await idOf(2));
  expect(await handOver('legacy')).toMatchObject({
    toLegacy: 299,
    failures: [{ legacyId: '1', message: expect.stringContaining('no legacy id yet') }],
  });
  await expect(cutOver.removeFence()).rejects.toThrow('The new service owns 1 of the rows');
  await write(await idOf(1), { bossId: 'born' });
  expect(await handOver('legacy')).toMatchObject({ toLegacy: 1, failed: 0 });
  await cutOver.removeFence();
  expect((await old.rows(PEOPLE)).filter(({ id }) => id !== 7)).toEqual(
    (await asLegacy()).filter(({ id }) => id !== 7),
  );
});

test('a write goes to the owner when the flag fails, the record is unknown or there is no fence', async () => {
  const { people, warnings } = await scene(await monolith(1));
  const sides = { legacy: async () => 'legacy', new: async () => 'new' };
  const eager = people.cutOver({ flag: () => true });
  expect([await eager.write(2, sides), await eager.write(1, sides)]).toEqual(['legacy', 'legacy']);
  expect(warnings).toMatchObject([
    {
      message: 'the handover failed',
      legacyId: '1',
      error: expect.stringContaining('installFence'),
    },
  ]);
  await expect(eager.handOver()).rejects.toThrow('installFence');

  await eager.installFence();
  expect(await eager.write(1, sides)).toBe('new');
  for (const flag of [() => Promise.reject(new Error('down')), () => 'off' as any])
    expect(await people.cutOver({ flag }).write(1, sides)).toBe('new');
  expect(warnings.slice(1)).toMatchObject([
    { error: 'down' },
    { error: expect.stringContaining('true, false or undefined') },
  ]);

  let calls = 0;
  const failing = { ...sides, legacy: () => Promise.reject(new Error(`timeout ${++calls}`)) };
  await expect(people.cutOver({ flag: () => false }).write(1, failing)).rejects.toThrow(
    'timeout 1',
  );
});

test('a shadow read answers from the owner, and counts what differs without waiting for it', async () => {
  const { people } = await fenced(3);
  await Promise.all([1, 2].map((n) => people.ensureMigrated(n)));
  const told = [];
  const cutOver = people.cutOver({ onShadowRead: (read) => void told.push(read) });
  await cutOver.handOver({ flag: ({ legacyId }) => legacyId === '2' });
  const read = (n, legacy, other) =>
    cutOver.read(n, {
      legacy: async () => legacy,
      new: async () => (typeof other === 'function' ? other() : other),
    });

  const slow = gate();
  const answer = await read(1, { at: new Date(1) }, () => slow.opened);
  answer.at = new Date(2);
  slow.open({ at: new Date(1) });
  const [before, after] = range(2).map((n) => ({
    name: 'Ada',
    lines: [{ price: n }, { price: n }],
    at: new Date(n),
  }));
  expect([
    await read(1, before, after),
    await read(2, before, after),
    await read(3, before, after),
  ]).toEqual([before, after, before]);
  expect(await read(1, 'fine', () => Promise.reject(new Error('broken')))).toBe('fine');

  expect(await cutOver.shadowCounts()).toEqual({
    same: 1,
    different: 2,
    failed: 1,
    skipped: 1,
    fields: { 'lines[].price': 2, at: 2 },
  });
  expect(told[2]).toMatchObject({
    legacyId: '2',
    outcome: 'different',
    legacy: before,
    new: after,
  });
});

test("with newId, an unknown id is not taken for a new record, as it may be the monolith's", async () => {
  const { db, people, write } = await fenced(1, { newId: (legacyId) => legacyId });
  await expect(write('1', visit)).rejects.toMatchObject({ code: 'not_owner' });
  await transaction(db.pool, (trx) => people.claim(trx, 'own', { isNew: true }));
  await write('own', visit);
  expect(await people.ensureMigrated(1)).toBe('1');
});

test('a row that was removed in spite of the fence stops every handover, until the record is saved again', async () => {
  const { old, people, cutOver, handOver, write, remove, idOf, story, warnings } = await fenced(4);
  await people.import();
  await cutOver.handOver({ flag: ({ legacyId }) => legacyId !== '4' });
  // Neither a deleted record nor one that the bridge has yet to write is a fault.
  await remove(await idOf(2));
  await write('fresh', { name: 'Fresh' });
  await cutOver.handOver();
  await old.rows('alter table people disable trigger user; delete from people where id in (1, 4)');
  await cutOver.installFence();

  for (const to of ['new', 'legacy'])
    await expect(handOver(to)).rejects.toThrow('person "1", but its legacy row was removed');
  const sides = { legacy: async () => 'legacy', new: async () => 'new' };
  expect(await people.cutOver({ flag: () => false }).write(1, sides)).toBe('new');
  expect(warnings).toMatchObject([{ error: expect.stringContaining('in spite of the fence') }]);
  expect([await story(1), await story(4)]).toEqual([['P1'], ['P4']]);

  await write(await idOf(1), {});
  expect(await handOver('legacy')).toMatchObject({ toLegacy: 4, failed: 0 });
  expect(await old.value('select full_name from people where id = 1')).toBe('P1');
});

test('a fence that has lost its marks stops every handover, until the records are settled again', async () => {
  const { old, db, handOver } = await fenced(2);
  await handOver('new');
  await old.rows('truncate people_ferrybox');
  await expect(handOver('new')).rejects.toThrow('the fence does not know that');
  await db.rows('update outbox.id_map set settled = false');
  expect(await handOver('new')).toMatchObject({ failed: 0 });
  await expect(old.rows(VISIT, [1])).rejects.toMatchObject({ code: 'FB010' });
});

test('a claim under a UUID in capitals is one for the record that the database takes it for', async () => {
  const { db, people, handOver, idOf } = await fenced(1);
  await people.import();
  const id = (await idOf(1)).toUpperCase();
  const claim = () => transaction(db.pool, (trx) => people.claim(trx, id));
  await expect(claim()).rejects.toMatchObject({ code: 'not_owner' });
  await handOver('new');
  await claim();
  expect(await db.count('outbox.id_map')).toBe(1);
});

test('a record whose change was pruned before there was a bridge does not go back without it', async () => {
  const { old, db, people, handOver, write, idOf } = await fenced(2);
  await people.import();
  await handOver('new');
  await write(await idOf(1), { name: 'Changed' });
  await db.rows('select outbox.prune(array(select seq from outbox.events))');
  expect(await handOver('legacy')).toMatchObject({
    toLegacy: 1,
    failures: [{ legacyId: '1', message: expect.stringContaining('pruned before a bridge') }],
  });
  await write(await idOf(1), {});
  expect(await handOver('legacy')).toMatchObject({ toLegacy: 1, failed: 0 });
  expect(await old.value('select full_name from people where id = 1')).toBe('Changed');
});

test('a new record that refers to itself crosses the bridge', async () => {
  const { old, db, people, write } = await fenced(1);
  await runRelay(db, { monolith: people.bridge() });
  await write('root', { name: 'Root', bossId: 'root' });
  await db.drained();
  expect(await old.rows(PEOPLE)).toContainEqual({ id: 2, full_name: 'Root', visits: 0, boss: 2 });
});
