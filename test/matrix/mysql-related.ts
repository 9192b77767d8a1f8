import { addCapture } from 'ferrybox/migration';
import { adminOf } from '../support/admin.js';
import { outboxDatabase } from '../support/database.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { endOf, event } from '../support/sinks.js';
import { context, fromPayload, mirrorOf } from './mysql-support.js';

let databases = 0;

export function relatedTables(serverOf) {
  async function database(definitions) {
    const [server, name] = [serverOf(), `related_${++databases}`];
    await server.rows(`create database ${name} collate utf8mb4_general_ci`);
    const url = Object.assign(new URL(server.url), { pathname: name }).href;
    const rows = (sql) => server.rows(sql, url);
    for (const statement of definitions.split(';')) await rows(statement);
    const values = async (from) => (await rows(`select ${from} order by 1`)).map(Object.values);
    return { url, rows, values };
  }

  /** Mirrors of these tables' columns. A row is an array of those, or an id alone for its tombstone. */
  async function mirrors(definitions, mapped: Record<string, string[]>) {
    const store = await database(definitions);
    const all = Object.entries(mapped).map(([table, names]) => ({
      table,
      ...mirrorOf(store.url, table, fromPayload(names)),
      eventsOf: (rows = []) =>
        rows.map((row) =>
          Array.isArray(row)
            ? event(`${row[0]}`, Object.fromEntries(names.map((name, at) => [name, row[at]])))
            : event(`${row}`, {}, { tombstone: true }),
        ),
    }));
    return {
      ...store,
      alone(table, rows) {
        const { send, eventsOf } = all.find((one) => one.table === table);
        return send(eventsOf(rows));
      },
      together(rows) {
        const shares = all.map(({ table, sink, eventsOf }) => ({
          joint: sink.joint,
          events: eventsOf(rows[table]),
          context,
        }));
        return endOf(all[0].sink, all[0].sink.joint.write(shares));
      },
    };
  }

  test('a reload under a cascade, a reversal of unique values and a change of case arrive through a relay', async () => {
    const source = await outboxDatabase();
    await source.rows(`create extension citext;
      create table parents (id citext primary key, pos int not null unique deferrable);
      create table children (id int primary key, parent citext not null references parents on delete cascade)`);
    const store =
      await database(`create table parents (id varchar(9) primary key, pos int not null unique);
      create table children (id int primary key, parent varchar(9) not null,
        foreign key (parent) references parents (id) on delete cascade)`);
    const mapped = { parents: ['id', 'pos'], children: ['id', 'parent'] };
    const destinations = {};
    for (const [table, names] of Object.entries(mapped)) {
      await addCapture({ database: source.url, table });
      destinations[table] = {
        ...{ sink: 'mysql', url: store.url, table, mode: 'mirror', backoff: QUICK_BACKOFF },
        ...{ types: [`legacy.${table}`], columns: fromPayload(names), batchSize: 50 },
      };
    }
    await runRelay(source, destinations);
    const admin = adminOf(source, destinations);

    const load = `insert into parents select 'p' || n, n from generate_series(1, 300) n;
      insert into children select n, 'p' || n * 10 from generate_series(1, 30) n`;
    for (const change of [
      load,
      `delete from parents; ${load}`,
      'update parents set pos = 301 - pos',
      `update parents set id = 'P10' where id = 'p10'`,
      'delete from parents where pos < 100',
    ]) {
      await source.rows(change);
      await source.drained(undefined, 60_000);
      for (const table of Object.keys(mapped)) {
        const sql = `select * from ${table} order by ${table === 'parents' ? 'pos' : 'id'}`;
        expect([change, await store.rows(sql)]).toEqual([change, await source.rows(sql)]);
        expect((await admin.verify({ destination: table })).findings).toEqual([]);
      }
    }
  }, 180_000);

  test('a removal cascades into a table that is no mirror, and never through it into one', async () => {
    const { alone, together, rows, values } = await mirrors(
      `create table a (id int primary key);
       create table b (id int primary key, foreign key (id) references a (id) on delete cascade);
       create table c (id int primary key, b int, foreign key (b) references b (id) on delete set null)`,
      { a: ['id'], c: ['id', 'b'] },
    );
    await alone('a', [[1], [2]]);
    await rows('insert into b values (1), (2)');
    await alone('c', [[7, 1]]);
    expect(await alone('a', [2])).toBe('confirmed');
    expect(await alone('a', [1])).toMatch(/^Misfit.*into the mirror .*`c`/);
    expect(await together({ a: [1] })).toMatch(/^Misfit/);
    expect([await values('* from b'), await values('* from c')]).toEqual([[[1]], [[7, 1]]]);
    expect(await together({ a: [1], c: [[7, null]] })).toBe('confirmed');
    expect([await values('* from b'), await values('* from c')]).toEqual([[], [[7, null]]]);
  });

  test('a cascade is seen by a user that has rights on single tables only', async () => {
    const { alone, rows, url } = await mirrors(
      `create table a (id int primary key);
       create table b (id int primary key, foreign key (id) references a (id) on delete cascade)`,
      { a: ['id'], b: ['id'] },
    );
    for (const table of ['a', 'b']) await alone(table, [[1]]);
    const name = `narrow_${databases}`;
    await rows(`create user if not exists ${name}`);
    for (const table of ['a', 'a_versions', 'b', 'b_versions'])
      await rows(`grant select, insert, update, delete on ${table} to ${name}`);
    const { send } = mirrorOf(url.replace('root', name), 'a', fromPayload(['id']));
    expect(await send(event('1', {}, { tombstone: true }))).toMatch(/^Misfit.*into the mirror/);
  });

  test.each([
    ['int not null', 1, 2],
    ['tinyint not null', 126, 127],
    ['bigint unsigned not null', '18446744073709551614', '18446744073709551615'],
    ['decimal(5,2) not null', '1.25', '1.50'],
    ['double not null', 0.5, 1.5],
    ['date not null', '2026-01-30', '2026-01-31'],
    [`varchar(30) not null check (v like '%@%')`, 'a@x', 'b@x'],
    [`enum('a', 'b')`, 'a', 'b'],
  ])('two rows swap a unique %s, and keep their other columns', async (type, one, other) => {
    const { alone, together, rows, values } = await mirrors(
      `create table t (id int primary key, note int, v ${type}, unique (v))`,
      { t: ['id', 'v'] },
    );
    const rowsOf = (...all) => all.map((value, at) => [at + 1, value]);
    await alone('t', rowsOf(one, other));
    await rows('update t set note = id');
    expect(await alone('t', rowsOf(other, one))).toMatch(/^Misfit/);
    expect(await together({ t: rowsOf(other, one) })).toBe('confirmed');
    expect(await values('note, v from t')).toEqual(rowsOf(other, one));
    expect(await together({ t: rowsOf(one) })).toMatch(/^Misfit/);
    expect(await values('note, v from t')).toEqual(rowsOf(other, one));
  });

  test('rows swap a value that has none to spare, and keep what refers to them', async () => {
    const { together, rows, values } = await mirrors(
      `create table t (id int primary key, v enum('a', 'b') not null unique);
       create table notes (id int, foreign key (id) references t (id) on delete cascade)`,
      { t: ['id', 'v'] },
    );
    const rowsOf = (...all) => all.map((value, at) => [at + 1, value]);
    await together({ t: rowsOf('a', 'b') });
    await rows('insert into notes values (1)');
    expect(await together({ t: rowsOf('b', 'a') })).toBe('confirmed');
    expect(await values('* from t')).toEqual(rowsOf('b', 'a'));
    expect(await values('* from notes')).toEqual([[1]]);
  });

  test('rows that refer to each other come and go together, and leave no orphan', async () => {
    const { together, values } = await mirrors(
      `create table a (id int primary key, b int not null unique);
       create table b (id int primary key, a int not null, foreign key (a) references a (id));
       alter table a add constraint to_b foreign key (b) references b (id)`,
      { a: ['id', 'b'], b: ['id', 'a'] },
    );
    const pairs = (...all) => all.map((value, at) => [at + 1, value]);
    expect(await together({ a: [[1, 9]], b: [[1, 1]] })).toMatch(/^Misfit.*to_b/);
    expect(await together({ a: pairs(1), b: [[1, 9]] })).toMatch(/^Misfit/);
    expect(await together({ a: pairs(1, 2), b: pairs(1, 2) })).toBe('confirmed');
    expect(await together({ a: pairs(2, 1) })).toBe('confirmed');
    expect(await values('* from a')).toEqual(pairs(2, 1));
    expect(await together({ a: [1], b: [1] })).toMatch(/^Misfit/);
    expect(await together({ a: [1, 2], b: [1, 2] })).toBe('confirmed');
    expect([await values('* from a'), await values('* from b')]).toEqual([[], []]);
  });

  test.each(['cascade', 'restrict'])(
    'a value that a mirror refers to changes along with that, under ON UPDATE %s',
    async (rule) => {
      const { alone, together, values } = await mirrors(
        `create table a (id int primary key, code char(3) not null unique);
         create table b (id int primary key, code char(3), foreign key (code) references a (code) on update ${rule})`,
        { a: ['id', 'code'], b: ['id', 'code'] },
      );
      const rowsOf = (...all) => all.map((value, at) => [at + 1, value]);
      await together({ a: rowsOf('x', 'y'), b: rowsOf('x') });
      expect(await alone('a', rowsOf('z'))).toMatch(/^Misfit/);
      expect(await together({ a: rowsOf('z') })).toMatch(/^Misfit/);
      expect(await together({ a: rowsOf('z'), b: rowsOf('z') })).toBe('confirmed');
      expect(await together({ a: rowsOf('y', 'z') })).toBe('confirmed');
      expect(await values('* from b')).toEqual(rowsOf('z'));
    },
  );
}
