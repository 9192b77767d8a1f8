import { importRows, sqlSource } from 'ferrybox/migration';
import { outboxDatabase } from '../support/database.js';
import { runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';
import { change, legacyTable } from './open-legacy.js';
import { scene } from './scene.js';

async function pagesOf(source, size, after?) {
  const pages = [];
  for await (const page of source.pages(size, after)) pages.push(page);
  return pages;
}
const rowsOf = async (source, size = 100, after?) =>
  (await pagesOf(source, size, after)).flatMap(({ entries }) => entries.map(({ row }) => row));

/**
 * What holds for a monolith on any server. `open()` gives an empty database: its `url`, `rows(sql)`,
 * `begin(level)` for a session in a transaction, `create(table, columns)`, and `sql` for what differs.
 */
export function legacyCases(open) {
  async function table(columns, key: any = 'id') {
    const old = await open();
    await old.create('things', columns(old.sql));
    const things = legacyTable({ url: old.url, table: 'things', key });
    const names = async () =>
      (await old.rows('select name from things order by id')).map(({ name }) => name);
    return { old, things, names };
  }
  const NAMED = ({ serial }) =>
    `id ${serial} primary key, name varchar(10) not null, note varchar(10) default 'kept'`;

  test('a query gives every value as text, and is paged by ids that a double cannot tell apart', async () => {
    const { old } = await table(
      ({
        bytes,
        instant,
        time,
      }) => `id bigint primary key, price decimal(20, 4), day date, at ${time}, seen ${instant},
        raw ${bytes}, doc json, name varchar(20)`,
    );
    await old.rows(
      `insert into things (id) values ${range(9).map((n) => `(900719925474099${n}00)`)}, (900719925474099101)`,
    );
    await old.rows(`update things set price = 1234567890123456.7800, day = '2026-03-29', at = '2026-03-29 02:30:00.123456',
      seen = ${old.sql.tenUtc}, raw = ${old.sql.hex('00ff')}, doc = '{"n": 12345678901234567890}', name = 'é'' ?' where id = 900719925474099100`);
    const source = sqlSource({
      url: old.url,
      query: `select * from things where id <> ${old.sql.first} -- all but one\n;`,
      values: [900719925474099900n],
      key: 'id',
    });

    const pages = await pagesOf(source, 1);
    expect(pages.map(({ entries }) => entries.length)).toEqual(range(9).map(() => 1));
    expect(pages[0].entries[0].row).toEqual({
      id: '900719925474099100',
      price: '1234567890123456.7800',
      day: '2026-03-29',
      at: '2026-03-29T02:30:00.123456',
      seen: '2026-03-29T10:00:00.123456+00:00',
      raw: expect.stringMatching(/^(\\x)?00ff$/),
      doc: '{"n": 12345678901234567890}',
      name: "é' ?",
    });
    expect(pages[1].entries[0]).toMatchObject({
      line: 2,
      row: { id: '900719925474099101', price: null },
    });
    expect(await pagesOf(source, 100, pages[7].position)).toMatchObject([
      { entries: [{ line: 9, row: { id: '900719925474099800' } }] },
    ]);
  });

  test('rows that share a microsecond are all read, as are those that have no key', async () => {
    const { old } = await table(({ time }) => `id integer, at ${time}`);
    await old.rows(`insert into things values ${range(250).map((id) => `(${id}, '2026-03-29 02:30:00.123456')`)},
      (251, '2026-03-29 02:30:00.123457'), (252, null)`);
    for (const key of ['at', ['at', 'id']]) {
      const rows = await rowsOf(sqlSource({ url: old.url, query: 'select * from things', key }));
      expect(rows.map(({ id }) => Number(id)).sort((a, b) => a - b)).toEqual(range(252));
    }
  });

  test('a wrong query is one clear error, and cannot write', async () => {
    const { old, names } = await table(NAMED);
    await old.rows(`insert into things (name) values ('a')`);
    const db = await outboxDatabase();
    for (const [query, key, message] of [
      ['select * from nothing', 'id', 'nothing'],
      ['select * from things', 'no', /column "?no\b/],
      [
        'select id, name, note as name from things',
        'id',
        /two columns of one name|Duplicate column/,
      ],
      ['delete from things', 'id', 'syntax'],
    ] as any) {
      const source = sqlSource({ url: old.url, query, key });
      const error = await importRows({ db: db.pool, source, type: 'thing', key }).catch(
        (cause) => cause,
      );
      expect([error.code, error.message]).toEqual([
        'invalid_config',
        expect.stringMatching(message),
      ]);
    }
    expect(await names()).toEqual(['a']);
  });

  test('an id finds its row only as it is spelled, and never fails the others', async () => {
    const { old, things } = await table(
      () => 'id integer, code varchar(10), primary key (id, code)',
      ['id', 'code'],
    );
    await old.rows(`insert into things values (7, 'a/b%'), (8, 'x')`);
    const wrong = [
      '007/a%2Fb%25',
      '8/X',
      '8/x ',
      'abc/x',
      '99999999999/x',
      '8',
      '8/x/y',
      "8/'",
      '8/😀',
    ];
    expect([...(await things.read(['7/a%2Fb%25', ...wrong, '8/x'])).keys()].sort()).toEqual([
      '7/a%2Fb%25',
      '8/x',
    ]);

    await things.installFence();
    await things.moveFence([{ legacyId: '7/a%2Fb%25', epoch: 1, floor: '0' }]);
    await expect(old.rows('delete from things where id = 7')).rejects.toThrow(
      'has been handed over',
    );
  });

  test('the fence refuses every write to a record that is handed over, until it is back', async () => {
    const { old, things, names } = await table(NAMED);
    await old.rows(`insert into things (name) values ('a'), ('b')`);
    const move = (epoch) =>
      things.moveFence(['1', '5'].map((legacyId) => ({ legacyId, epoch, floor: '0' })));
    await expect(move(1)).rejects.toThrow('Call installFence()');
    await Promise.all([things.installFence(), things.installFence()]);
    expect(await move(1)).toEqual([1, 1]);

    for (const sql of [
      `update things set name = 'x'`,
      'delete from things where id = 1',
      'update things set id = 9 where id = 1',
      'update things set id = 5 where id = 2',
      `insert into things (id, name) values (5, 'x')`,
    ]) {
      const error = await old.rows(sql).catch((cause) => cause);
      expect([error.sqlState ?? error.code, error.message]).toEqual([
        'FB010',
        expect.stringContaining('has been handed over'),
      ]);
    }
    await old.rows(`update things set name = 'c' where id = 2`);
    await expect(things.removeFence(false)).rejects.toThrow('owns 2 of the rows');

    expect([await move(2), await move(1)]).toEqual([
      [2, 2],
      [2, 2],
    ]);
    await old.rows(`update things set name = 'd' where id = 1`);
    expect(await names()).toEqual(['d', 'c']);
    await move(3);
    await things.removeFence(true);
    await old.rows('delete from things');
    expect(await names()).toEqual([]);
  });

  test('a handover gives way to an open write, and an old snapshot cannot miss it', async () => {
    const { old, things, names } = await table(NAMED);
    await old.rows(`insert into things (name) values ('a'), ('b')`);
    await things.installFence();
    const move = (legacyId) => things.moveFence([{ legacyId, epoch: 1, floor: '0' }]);

    const writer = await old.begin('read committed');
    await writer.query(`update things set name = 'c' where id = 1`);
    await writer.query(`insert into things (id, name) values (3, 'd')`);
    for (const id of ['1', '3'])
      await expect(move(id)).rejects.toMatchObject({ name: 'LegacyBusy' });

    const stale = await old.begin('repeatable read');
    await stale.query('select * from things');
    await move('2');
    await writer.query('commit');
    await expect(stale.query(`update things set name = 'x' where id = 2`)).rejects.toThrow(
      /handed over|serialize/,
    );
    await stale.query('commit');
    expect([await move('1'), await names()]).toEqual([[1], ['c', 'b', 'd']]);
  });

  test('a version is written only if it is the newest, and after the last handover', async () => {
    const { old, things, names } = await table(NAMED);
    await old.rows(`insert into things (name) values ('a')`);
    const write = async (version, name) =>
      (await things.write([change('1', version, name && { name })]))[0];
    const move = (epoch, floor) =>
      things.moveFence([{ legacyId: '1', epoch, floor: String(floor) }]);

    expect([await write(2, 'b'), await write(1, 'x'), await write(2, 'x')]).toEqual([
      'written',
      'outdated',
      'outdated',
    ]);
    await things.installFence();
    await move(1, 4);
    expect([await write(4, 'x'), await write(5, 'c'), await write(5, 'c')]).toEqual([
      'outdated',
      'written',
      'written',
    ]);
    expect(await old.rows('select name, note from things')).toEqual([{ name: 'c', note: 'kept' }]);
    await write(6, null);
    expect([await write(5, 'x'), await names()]).toEqual(['outdated', []]);
    await write(7, 'd');
    await move(2, 7);
    expect([await write(7, 'x'), await write(8, 'x'), await names()]).toEqual([
      'outdated',
      'not owned',
      ['d'],
    ]);
  });

  test('values keep their meaning on the way back, and one that does not fit is refused', async () => {
    const { things } = await table(
      ({
        bytes,
        instant,
        time,
      }) => `id bigint primary key, name varchar(4), paid boolean, price decimal(20, 2), day date,
        at ${time}, seen ${instant}, raw ${bytes}, doc json`,
    );
    const [id, date] = ['9007199254740993', new Date('2026-03-29T23:30:00.123Z')];
    const columns = {
      name: "'\\?",
      paid: false,
      price: '123456789012345678.90',
      day: date,
      at: date,
    };
    await things.write([
      change(id, 1, {
        ...columns,
        seen: '2026-03-30T01:30:00.123+02:00',
        raw: Buffer.from([0, 255]),
        doc: { a: [1] },
      }),
    ]);
    const row = (await things.read([id])).get(id);
    expect({ ...row, doc: JSON.parse(row.doc) }).toEqual({
      ...{
        id,
        name: "'\\?",
        paid: expect.stringMatching(/^(false|0)$/),
        price: columns.price,
        day: '2026-03-29',
      },
      at: expect.stringMatching(/^2026-03-29T23:30:00\.1230*$/),
      seen: expect.stringMatching(/^2026-03-29T23:30:00\.1230*\+00:00$/),
      raw: expect.stringMatching(/^(\\x)?00ff$/),
      doc: { a: [1] },
    });

    for (const bad of [
      { name: 'too long' },
      { name: 'four ' },
      { price: 'much' },
      { price: 0.004 },
      { day: '2026-02-30' },
      { day: '01/02/03' },
      { at: '2026-03-29T23:30:00.1234567' },
    ])
      await expect(things.write([change('1', 1, {}), change(id, 2, bad)])).rejects.toMatchObject({
        name: 'Refusal',
      });
    await expect(things.write([change(id, 2, { nmae: 'x' })])).rejects.toThrow('no column "nmae"');
    expect([...(await things.read(['1', id])).values()]).toEqual([row]);
    await things.write([change(id, 2, { at: '2026-01-31T23:30:00-08:00' })]);
    expect((await things.read([id])).get(id).at).toMatch(/^2026-02-01T07:30:00/);
  });

  test('a new record gets an id that no row has or will get, and never overwrites a row', async () => {
    const { old, things, names } = await table(NAMED);
    await things.installFence();
    expect([await things.reserveId({ name: 'a' }), await things.reserveId({ name: 'x' })]).toEqual([
      '1',
      '2',
    ]);
    await old.rows(`insert into things (name) values ('c')`);
    await things.write([change('1', 1, { name: 'a' }, true)]);
    await expect(old.rows('delete from things where id = 1')).rejects.toThrow('handed over');

    await expect(things.reserveId({ id: 3, name: 'x' })).rejects.toThrow(
      'with the key "3" already',
    );
    await expect(things.write([change('3', 1, { name: 'x' }, true)])).rejects.toThrow(/duplicate/i);
    expect(await names()).toEqual(['a', 'c']);
  });

  test('a handover sees a deletion that nothing followed, and lists what cannot move', async () => {
    const old = await open();
    await old.create(
      'people',
      'id varchar(5) primary key, full_name varchar(9) unique, visits integer default 0, boss varchar(5)',
    );
    await old.rows(
      `insert into people (id, full_name) values ('', 'Nobody'), ('a', 'A'), ('b', 'B'), ('c', 'C')`,
    );
    const { people, idOf, write, story } = await scene(old);
    await people.import();
    await old.rows(`delete from people where id = 'c'`);
    const cutOver = people.cutOver();
    await cutOver.installFence();
    const keyless = {
      legacyId: null,
      message: expect.stringContaining('Row 1 of the legacy table'),
    };
    expect(await cutOver.handOver({ flag: () => true })).toMatchObject({
      toNew: 3,
      failures: [keyless],
    });
    expect(await story('c')).toEqual(['C', 'deleted']);

    await write(await idOf('a'), { name: 'B' });
    expect(await cutOver.handOver({ flag: () => false })).toMatchObject({
      toLegacy: 2,
      failures: [{ legacyId: 'a', message: expect.stringMatching(/duplicate/i) }, keyless],
    });
  });

  test('records are imported, handed over, bridged and handed back', async () => {
    const old = await open();
    await old.create(
      'people',
      `id ${old.sql.serial} primary key, full_name text not null, visits integer not null default 0, boss integer`,
    );
    await old.rows(
      `insert into people (full_name, boss) values ${range(30).map((n) => `('P${n}', 30)`)}`,
    );
    const { db, people, idOf, write, remove, asLegacy } = await scene(old);
    const legacy = () => old.rows('select id, full_name, visits, boss from people order by id');

    await Promise.all([
      people.import({ batchSize: 7 }),
      ...range(60).map((n) => people.ensureMigrated(n)),
    ]);
    expect(await db.count('outbox.events')).toBe(30);
    await old.rows('update people set visits = 5');
    const cutOver = people.cutOver();
    await cutOver.installFence();
    expect(await cutOver.handOver({ flag: () => true })).toMatchObject({ toNew: 30, failed: 0 });

    await runRelay(db, { monolith: people.bridge() });
    await write('fresh', { name: 'Fresh' });
    await write(await idOf(1), { bossId: 'fresh' });
    await remove(await idOf(2));
    await eventually(async () => expect(await legacy()).toEqual(await asLegacy()));
    expect((await legacy())[0]).toMatchObject({ id: 1, visits: 5, boss: expect.any(Number) });
    expect(await cutOver.handOver({ flag: () => false })).toMatchObject({
      toLegacy: 31,
      failed: 0,
    });
    await old.rows('delete from people');
  });
}
