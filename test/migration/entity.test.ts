import { addCapture, Migration } from 'ferrybox/migration';
import { runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';
import { monolith, PEOPLE, personEntity, scene } from './scene.js';

const capture = (old) => addCapture({ database: old.url, table: 'people', snapshot: false });

test('an import maps references to rows that come later, and names the row that it rejects', async () => {
  const old = await monolith(100);
  await old.rows(
    "update people set boss = 100 where id < 100; update people set full_name = '' where id = 60",
  );
  const { db, people, asLegacy, idOf } = await scene(old);
  const promised = await idOf(60);

  expect(await people.import({ batchSize: 30, dryRun: true })).toMatchObject({
    imported: 99,
    rejected: 1,
  });
  expect([await db.count('people'), await db.count('outbox.id_map')]).toEqual([0, 1]);
  expect(await people.import({ batchSize: 30 })).toMatchObject({
    read: 100,
    imported: 99,
    rejections: [{ key: '60', column: 'full_name' }],
  });
  await expect(people.ensureMigrated(60)).rejects.toThrow('Legacy person "60", column "full_name"');

  await old.rows("update people set full_name = 'P60' where id = 60");
  expect(await people.import()).toMatchObject({ read: 100, imported: 1, present: 99, rejected: 0 });
  expect(await asLegacy()).toEqual(await old.rows(PEOPLE));
  expect(await db.value("select id from people where name = 'P60'")).toBe(promised);
  expect(await db.rows('select origin, count(*)::int from outbox.events group by 1')).toEqual([
    { origin: 'import', count: 100 },
  ]);
});

test('a record is imported once while requests and two imports race for it', async () => {
  const old = await monolith(200);
  const { db, people, idOf } = await scene(old, {
    apply: (trx, _row, { id }) => trx.query('insert into people (id) values ($1)', [id]),
  });
  async function request(order) {
    const ids = {};
    for (const n of order) ids[n] = await people.ensureMigrated(n);
    return ids;
  }
  const [up, down] = [range(200), range(200).reverse()];
  const [one, other, ...answers]: any[] = await Promise.all([
    people.import({ batchSize: 20 }),
    people.import({ batchSize: 35 }),
    ...[up, up, up, down, down, down].map(request),
  ]);

  expect([one, other]).toMatchObject([
    { read: 200, rejected: 0 },
    { read: 200, rejected: 0 },
  ]);
  expect([await db.count('people'), await db.count('outbox.events')]).toEqual([200, 200]);
  expect(answers[0][7]).toBe(await idOf(7));
  for (const ids of answers) expect(ids).toEqual(answers[0]);
  for (const absent of [201, '007', 'seven'])
    expect(await people.ensureMigrated(absent)).toBeUndefined();
  expect(await db.count('outbox.id_map')).toBe(200);
});

test('an import that read a row before it was changed or deleted does not win', async () => {
  const old = await monolith(4);
  await capture(old);
  const [reached, resumed] = [gate(), gate()];
  const { db, people, asLegacy, story } = await scene(old);
  await runRelay(old, { service: people.follower() });

  // The same entity on a pool that is slow to connect, so its page is read long before it is written.
  const slow = Object.assign(Object.create(db.pool), {
    connect: async () => {
      if (
        await old.count(
          "pg_stat_activity where datname = current_database() and application_name = 'slow'",
        )
      ) {
        reached.open();
        await resumed.opened;
      }
      return db.pool.connect();
    },
  });
  const late = new Migration({ db: slow });
  const importing = late.entity(personEntity(`${old.url}?application_name=slow`)).import();
  await reached.opened;
  await old.rows(
    "update people set full_name = 'Newer' where id = 1; delete from people where id = 2",
  );
  await old.drained();
  resumed.open();

  expect(await importing.finally(() => late.close())).toMatchObject({
    read: 4,
    imported: 2,
    present: 2,
  });
  expect([await story(1), await story(2)]).toEqual([['Newer'], []]);
  expect(await asLegacy()).toEqual(await old.rows(PEOPLE));
});

test('the follower applies changes in silence, takes repeats, and goes on past a row that is mended', async () => {
  const old = await monolith(3);
  await capture(old);
  const { db, people, asLegacy, story } = await scene(old);
  await people.import();
  await runRelay(old, { service: people.follower() });

  await old.rows(
    `update people set full_name = 'Ada' where id = 1; update people set secret = 'new' where id = 2;
     update people set id = 30 where id = 3; insert into people (full_name, boss) values ('P4', 30)`,
  );
  await old.drained();
  await old.rows('update outbox.deliveries set processed = false');
  await old.drained();
  expect(await Promise.all([1, 2, 3, 30, 4].map(story))).toEqual([
    ['P1', 'Ada'],
    ['P2'],
    ['P3', 'deleted'],
    ['P3'],
    ['P4'],
  ]);
  expect(await db.column('select distinct origin from outbox.events')).toEqual(['import']);

  await old.rows("update people set full_name = '' where id = 1");
  expect(
    await eventually(
      async () =>
        (await old.rows('select last_error from outbox.deliveries where failed_at is not null'))[0]
          .last_error,
    ),
  ).toContain('Legacy person "1", column "full_name"');
  await old.rows("update people set full_name = 'Mended' where id = 1");
  await eventually(async () => expect(await asLegacy()).toEqual(await old.rows(PEOPLE)));
});

test('an entity can choose its ids, and is told of a definition that cannot work', async () => {
  const old = await monolith(3);
  const { people, migration } = await scene(old, { newId: (id) => Math.min(Number(id), 2) * 10 });
  expect([await people.ensureMigrated(1), await people.ensureMigrated(2)]).toEqual(['10', '20']);
  await expect(people.ensureMigrated(3)).rejects.toThrow(
    'newId() gives the person "3" an id that another has',
  );

  const define = (changes) => migration.entity(personEntity(old.url, changes));
  expect(() => define({})).toThrow('two entities named "person"');
  expect(() => define({ name: 'a', aply() {} })).toThrow('unknown option "aply"');
  expect(() => define({ name: 'b', applyAll() {} })).toThrow('apply or applyAll');
  expect(() => define({ name: 'c', bridge: undefined }).cutOver()).toThrow('Give it bridge.map');
  await expect(define({ name: 'd' }).import()).rejects.toThrow('set keyPrefix');
});
