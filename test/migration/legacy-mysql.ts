import { sqlSource } from 'ferrybox/migration';
import { defer } from '../support/cleanup.js';
import { eventually } from '../support/wait.js';
import { captureCases } from './capture-mysql.js';
import { legacyCases } from './legacy-cases.js';
import { capturing, legacyTable } from './open-legacy.js';
import { scene } from './scene.js';

let databases = 0;

/** The cases of a monolith on the MySQL server that `serverOf()` gives. */
export function legacyOnMysql(serverOf) {
  async function open() {
    const server = serverOf();
    const name = `monolith_${++databases}`;
    await server.rows(`create database ${name}`);
    const url = Object.assign(new URL(server.url), { pathname: name }).href;
    return {
      url,
      caFile: server.caFile,
      rows: (sql) => server.rows(sql, url),
      create: (table, columns) =>
        server.rows(`create table ${table} (${columns}) engine = InnoDB`, url),
      async begin(level) {
        const session = await server.connect(url);
        defer(() => session.end());
        await session.query(`set transaction isolation level ${level}`);
        await session.query('begin');
        return session;
      },
      sql: {
        serial: 'integer auto_increment',
        bytes: 'varbinary(10)',
        time: 'datetime(6)',
        instant: 'timestamp(6) null',
        // The server's zone is +05:00.
        tenUtc: `'2026-03-29 15:00:00.123456'`,
        hex: (digits) => `x'${digits}'`,
        first: '?',
      },
    };
  }

  legacyCases(open);
  describe('the capture', () => captureCases(open));

  test('a table or a key that could lose rows is refused', async () => {
    const old = await open();
    await old.rows(
      `create table things (id integer primary key, size enum('small', 'large')) engine = MyISAM`,
    );
    const things = legacyTable({ url: old.url, table: 'things', key: 'id' });
    await expect(things.installFence()).rejects.toThrow('Change it to InnoDB');
    await old.create('parents', 'id integer primary key');
    await old.rows('alter table things engine = InnoDB');
    await old.rows(
      'alter table things add constraint up foreign key (id) references parents (id) on delete cascade',
    );
    await expect(things.installFence()).rejects.toThrow('the foreign key "up"');
    const pages = sqlSource({ url: old.url, query: 'select * from things', key: 'size' }).pages(1);
    await expect(pages[Symbol.asyncIterator]().next()).rejects.toThrow('"size" is an ENUM');
  });

  describe('a change of triggers', () => {
    const counted = async (old, name) =>
      Number((await old.rows(`show global status like '${name}'`))[0].Value);

    async function things() {
      const old = await open();
      await old.create('things', 'id integer primary key, n integer');
      await old.rows('insert into things values (1, 0)');
      return { old, side: { url: old.url, table: 'things', key: 'id' } };
    }

    test('gives way to a transaction that has read the table, and goes on to write it', async () => {
      const { old, side } = await things();
      const table = legacyTable(side);
      let feed;
      for (const [alter, triggers] of [
        [() => table.installFence(), 3],
        [async () => (feed = await capturing(side)), 6],
        [async () => (await feed.open()).remove(), 3],
        [() => table.removeFence(true), 0],
      ] as const) {
        const monolith = await old.begin('repeatable read');
        await monolith.query('select * from things');
        const before = await counted(old, 'Com_commit');
        const altered = alter();
        // It either waits for the lock, or has come back for it several times.
        await eventually(async () => {
          const waits = (await old.rows('show processlist')).some(({ State }) =>
            /metadata lock/.test(State),
          );
          expect(waits || (await counted(old, 'Com_commit')) > before + 5).toBe(true);
        });
        await monolith.query('update things set n = n + 1');
        await monolith.query('commit');
        await altered;
        expect(await old.rows('show triggers')).toHaveLength(triggers);
      }
      expect(await old.rows('select n from things')).toEqual([{ n: 4 }]);
    });

    test('does not stay in the queue for the lock if its user cannot see who holds it', async () => {
      const { old, side } = await things();
      const url = Object.assign(
        new URL(`${old.url}?ssl-mode=VERIFY_IDENTITY&ssl-ca=${old.caFile}`),
        {
          username: `blind_${databases}`,
          password: 'secret',
        },
      );
      await old.rows(`create user ${url.username} identified by 'secret'`);
      await old.rows(`grant all on ${url.pathname.slice(1)}.* to ${url.username}`);
      await legacyTable(side).installFence();
      const monolith = await old.begin('repeatable read');
      await monolith.query('select * from things');
      const [{ version }] = await old.rows('select version() as version');
      const sign = version.includes('MariaDB') ? 'Com_drop_trigger' : 'Com_kill';
      const before = await counted(old, sign);
      const removed = legacyTable({ ...side, url: url.href }).removeFence(true);
      await eventually(async () => expect(await counted(old, sign)).toBeGreaterThan(before));
      await monolith.query('commit');
      await removed;
      expect(await old.rows('show triggers')).toEqual([]);
    });
  });

  describe('the fence', () => {
    const move = (things, legacyId, epoch = 1) =>
      things.moveFence([{ legacyId, epoch, floor: '0' }]);

    async function fenced() {
      const old = await open();
      await old.create('things', 'id integer primary key, name varchar(9) unique, up integer');
      await old.rows(`insert into things values (1, 'a', null), (2, 'b', null), (3, 'c', null)`);
      const things = legacyTable({ url: old.url, table: 'things', key: 'id' });
      await things.installFence();
      await move(things, '1');
      return { old, things };
    }

    test('refuses each statement that would take a row without a DELETE', async () => {
      const { old, things } = await fenced();
      for (const sql of [
        `replace into things values (1, 'x', null)`,
        `replace into things values (9, 'a', null)`,
        `insert into things values (9, 'a', null) on duplicate key update up = 1`,
        'update ignore things set up = 1',
        'delete ignore from things',
      ])
        await expect(old.rows(sql)).rejects.toThrow('has been handed over');
      for (const sql of [
        'truncate things',
        'drop table things',
        'alter table things engine = MyISAM',
        'alter table things drop index name partition by hash (id) partitions 2',
      ])
        await expect(old.rows(sql)).rejects.toThrow(/foreign key/i);
      expect(await old.rows('select * from things where id = 1')).toEqual([
        { id: 1, name: 'a', up: null },
      ]);
      await things.removeFence(true);
      await old.rows('truncate things');
    });

    test('lets no record over while there is a way past it, and is mended by installing it again', async () => {
      const { old, things } = await fenced();
      let epoch = 1;
      for (const [change, fault] of [
        ['drop trigger things_ferrybox_update', 'has no fence'],
        ['drop table things_ferrybox_anchor', 'lets TRUNCATE pass'],
        [
          'create table copy like things; insert into copy select * from things; rename table things to was, copy to things',
          'has no fence',
        ],
      ]) {
        for (const sql of change.split(';')) await old.rows(sql);
        await expect(move(things, '2', epoch + 2)).rejects.toThrow(fault);
        expect(await move(things, '2', ++epoch)).toEqual([epoch]);
        await things.installFence();
        expect(await move(things, '2', ++epoch)).toEqual([epoch]);
        await expect(old.rows('update things set up = 1 where id = 2')).rejects.toThrow(
          'handed over',
        );
        await expect(old.rows('truncate things')).rejects.toThrow('foreign key');
      }

      const byName = legacyTable({ url: old.url, table: 'things', key: 'name' });
      await expect(move(byName, 'c')).rejects.toThrow('for another key');
      await byName.installFence();
      await move(byName, 'c');
      await expect(old.rows('delete from things where id = 3')).rejects.toThrow('handed over');
    });

    test.each(['on update cascade', 'on update set null', 'on delete set null'])(
      'lets no record over under a foreign key that acts %s',
      async (rule) => {
        const { old, things } = await fenced();
        await old.create('parents', 'id integer primary key');
        await old.rows(
          `alter table things add constraint up foreign key (up) references parents (id) ${rule}`,
        );
        await expect(move(things, '2')).rejects.toThrow('the foreign key "up"');
        await expect(things.installFence()).rejects.toThrow('the foreign key "up"');
      },
    );

    test('cannot keep a partition from being emptied, which then stops the handover', async () => {
      const old = await open();
      await old.rows(`create table people (id integer primary key, full_name text, visits integer default 0, boss integer)
        engine = InnoDB partition by hash (id) partitions 2`);
      await old.rows(`insert into people (id, full_name) values (1, 'A'), (2, 'B'), (3, 'C')`);
      const { people, story } = await scene(old);
      await people.import();
      const cutOver = people.cutOver();
      await cutOver.installFence();
      await cutOver.handOver({ flag: ({ legacyId }) => legacyId === '1' });
      await old.rows('alter table people truncate partition p1');
      await expect(cutOver.handOver({ flag: () => true })).rejects.toThrow(
        'person "1", but its legacy row was removed in spite of the fence',
      );
      expect([await story(3), await cutOver.ownerOf(2)]).toEqual([['C'], 'legacy']);
    });
  });

  test("a time goes back whole or is refused, but for a Date's fraction and a day of zeros", async () => {
    const old = await open();
    await old.create('things', 'id integer primary key, at datetime, day date');
    const things = legacyTable({ url: old.url, table: 'things', key: 'id' });
    const write = (columns) =>
      things.write([{ legacyId: '1', version: '1', columns, born: false }]);
    const at = '2026-12-31T23:59:59.900Z';
    await expect(write({ at })).rejects.toThrow('"at" is datetime, and would round');
    await expect(write({ day: '01/02/03' })).rejects.toThrow('ISO 8601');
    await write({ at: new Date(at), day: '0000-00-00' });
    expect((await things.read(['1'])).get('1')).toMatchObject({
      at: '2026-12-31T23:59:59',
      day: '0000-00-00',
    });
  });
}
