import { addCapture } from 'ferrybox/migration';
import { adminOf } from '../support/admin.js';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';
import { monolith, PEOPLE, scene } from './scene.js';

const errors = (db) =>
  db.column('select last_error from outbox.deliveries where not processed order by event_seq');

test('changes, new records and deletions cross the bridge once, and do not come back', async () => {
  const old = await monolith(3);
  await addCapture({ database: old.url, table: 'people', snapshot: false });
  const { db, people, write, remove, idOf, asLegacy } = await scene(old);
  const cutOver = people.cutOver({ flag: ({ legacyId }) => legacyId !== '3' });
  await cutOver.installFence();
  await cutOver.handOver();
  await people.import();
  await runRelay(db, { monolith: people.bridge({ backoff: QUICK_BACKOFF }) });

  await write(await idOf(1), { name: 'Ada', bossId: await idOf(3) });
  await remove(await idOf(2));
  await write('born', { name: 'Grace', bossId: await idOf(1) });
  await db.drained();
  const expected = await asLegacy();
  expect(expected.map((one) => [one.full_name, one.boss])).toEqual([
    ['Ada', 3],
    ['P3', null],
    ['Grace', 1],
  ]);
  expect(await old.rows(PEOPLE)).toEqual(expected);
  expect(await old.column('select distinct secret from people')).toEqual(['kept']);

  await db.rows('update outbox.deliveries set processed = false');
  await db.drained();
  expect(await people.import()).toMatchObject({ imported: 0, present: 3 });
  expect(await old.rows(PEOPLE)).toEqual(expected);
  await expect(
    old.rows("update people set visits = 1 where full_name = 'Grace'"),
  ).rejects.toMatchObject({ code: 'FB010' });
  await old.rows('update people set visits = 1 where id = 3');
  expect(await old.column('select key from outbox.events where origin is null')).toEqual([
    'people/3',
  ]);
  expect(
    await old.column(`select key from outbox.events where origin = 'import' order by 1`),
  ).toEqual(['people/1', 'people/2', 'people/4']);
});

test("the bridge's writes reach other followers of the table, but no side effect and not its own", async () => {
  const old = await monolith(2);
  await addCapture({ database: old.url, table: 'people', snapshot: false });
  const [own, other] = [await scene(old), await scene(old)];
  for (const { people } of [own, other]) await people.import();
  const mailed = [];
  const write = async (events) => void mailed.push(...events.map(({ key }) => key));
  await register(own.db, { monolith: own.people.bridge() });
  await register(old, { own: own.people.follower() });
  await runRelay(old, {
    other: other.people.follower(),
    mail: {
      sink: { batchSize: 1, write },
      sideEffect: true,
      types: ['legacy.people'],
      from: 'now',
    },
  });
  const id = await own.idOf(1);
  await own.write(id, { name: 'First' }, { claimed: false });
  await own.write('born', { name: 'Born' }, { claimed: false });
  await runRelay(own.db, { monolith: own.people.bridge() });
  await own.db.drained();
  await old.drained('other');
  expect(await other.asLegacy()).toEqual(await old.rows(PEOPLE));
  expect([await other.story(1), await other.story(3)]).toEqual([['P1', 'First'], ['Born']]);

  // The echo comes when the service is a change ahead of the monolith.
  await own.db.rows(`update people set name = 'Ahead' where id = $1`, [id]);
  await runRelay(old, { own: own.people.follower() });
  await old.rows(`update people set full_name = 'Theirs' where id = 2`);
  await old.drained();
  expect(await own.db.column('select name from people order by 1')).toEqual([
    'Ahead',
    'Born',
    'Theirs',
  ]);
  expect([await own.story(1), mailed]).toEqual([['P1', 'First'], ['people/2']]);
});

test("what the bridge's write cascades to in the same table is captured", async () => {
  const old = await monolith(2);
  await old.rows(`alter table people drop constraint people_boss_fkey, add foreign key (boss) references people on delete set null;
    update people set boss = 1 where id = 2`);
  await addCapture({ database: old.url, table: 'people', snapshot: false });
  const { db, people, remove, idOf } = await scene(old);
  const cutOver = people.cutOver({ flag: ({ legacyId }) => legacyId === '1' });
  await cutOver.installFence();
  await cutOver.handOver();
  await runRelay(db, { monolith: people.bridge({ backoff: QUICK_BACKOFF }) });
  await remove(await idOf(1));
  await db.drained();
  expect(
    await old.rows('select key, payload from outbox.events where origin is null'),
  ).toMatchObject([{ key: 'people/2', payload: { boss: null } }]);
});

test('without a cut-over the bridge writes too, and a reference that is not mapped yet waits', async () => {
  const old = await monolith(2);
  const { db, people, write, idOf, asLegacy } = await scene(old);
  await people.import();
  await runRelay(db, { monolith: people.bridge({ backoff: QUICK_BACKOFF }) });
  const free = { claimed: false };

  await write(await idOf(1), { bossId: 'coming' }, free);
  await write(await idOf(2), { name: 'Passes' }, free);
  await eventually(async () =>
    expect(await errors(db)).toEqual([
      expect.stringContaining('"boss" refers to the person "coming", which has no legacy id yet'),
    ]),
  );
  expect(await old.column('select full_name from people where id = 2')).toEqual(['Passes']);

  await write('coming', { name: 'Boss' }, free);
  await db.drained();
  expect(await old.rows(PEOPLE)).toEqual(await asLegacy());
  expect(await old.value('select b.full_name from people p join people b on b.id = p.boss')).toBe(
    'Boss',
  );
});

test('an old event never overwrites what the monolith wrote after a record went back', async () => {
  const old = await monolith(1);
  const { db, people, write, idOf } = await scene(old);
  const cutOver = people.cutOver();
  await cutOver.installFence();
  await runRelay(db, { monolith: people.bridge() });
  const redrive = async () => {
    await db.rows('update outbox.deliveries set processed = false');
    await db.drained();
    return old.value('select full_name from people');
  };

  await cutOver.handOver({ flag: () => true });
  await write(await idOf(1), { name: 'By the service' });
  await cutOver.handOver({ flag: () => false });
  await old.rows("update people set full_name = 'By the monolith'");
  expect(await redrive()).toBe('By the monolith');

  await write(await idOf(1), { name: 'Unclaimed' }, { claimed: false });
  await eventually(async () =>
    expect(await errors(db)).toEqual([expect.stringContaining('Call claim()')]),
  );

  await cutOver.handOver({ flag: () => true });
  expect(await redrive()).toBe('By the monolith');
  await cutOver.handOver({ flag: () => false });
  expect([
    await old.value('select full_name from people'),
    await db.value('select name from people'),
  ]).toEqual(['By the monolith', 'By the monolith']);
});

test('a record that was deleted before it crossed does not come back when its first event is reset', async () => {
  const old = await monolith(0);
  const { db, people, write, remove } = await scene(old);
  await register(db, { monolith: people.bridge() });
  await write('brief', { name: 'Brief' });
  await remove('brief');
  await runRelay(db, { monolith: people.bridge() });
  await db.drained();
  await db.rows('update outbox.deliveries set processed = false where event_seq = 1');
  await db.drained();
  expect(await old.count('people')).toBe(0);
});

describe('after the source has lost events', () => {
  async function begin() {
    const old = await monolith(1);
    const all = await scene(old);
    const { db, people } = all;
    const destinations = { monolith: people.bridge({ backoff: QUICK_BACKOFF }) };
    await people.import();
    await runRelay(db, destinations);
    const id = await all.idOf(1);
    return {
      ...all,
      old,
      id,
      name: () => old.value('select full_name from people'),
      async rename(name, options?) {
        await all.write(id, { name }, options);
        await db.drained();
      },
      async lose() {
        const lost = `payload ->> 'name' = 'Lost'`;
        await db.rows(`begin; set local session_replication_role = replica;
          update outbox.keys set version = version - (select count(*) from outbox.events where ${lost});
          delete from outbox.deliveries where event_seq in (select seq from outbox.events where ${lost});
          delete from outbox.events where ${lost}; commit`);
        await adminOf(db, destinations).restored();
      },
    };
  }

  test.each([
    [1, false],
    [3, false],
    [3, true],
  ])(
    'a new event wins over %i lost ones (handed over: %s), and an old one does not',
    async (count, claimed) => {
      const { db, people, rename, lose, name } = await begin();
      if (claimed) {
        await people.cutOver().installFence();
        await people.cutOver().handOver({ flag: () => true });
      }
      await rename('Kept', { claimed });
      for (let n = 0; n < count; n++) await rename('Lost', { claimed });
      await lose();
      await rename('Anew', { claimed });
      expect(await name()).toBe('Anew');

      await db.rows(`update outbox.deliveries set processed = false
      where event_seq in (select seq from outbox.events where payload ->> 'name' = 'Kept')`);
      await db.drained();
      expect(await name()).toBe('Anew');
    },
  );

  test('a new event is refused if a handover was lost too, and wins once that is made up for', async () => {
    const { db, id, people, write, rename, lose, name } = await begin();
    const cutOver = people.cutOver();
    await cutOver.installFence();
    await cutOver.handOver({ flag: () => true });
    for (let n = 0; n < 5; n++) await rename('Lost');
    for (const flag of [false, true]) await cutOver.handOver({ flag: () => flag });
    await lose();
    await db.rows('update outbox.id_map set epoch = 1');

    await write(id, { name: 'Unsure' });
    await eventually(async () =>
      expect(await errors(db)).toEqual([expect.stringContaining('was handed over or back after')]),
    );
    await db.rows('update outbox.id_map set settled = false');
    expect(await cutOver.handOver({ flag: () => true })).toMatchObject({ failed: 0 });
    await write(id, { name: 'Anew' });
    await eventually(async () => expect(await name()).toBe('Anew'));
  });
});
