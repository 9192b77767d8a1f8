import { randomUUID } from 'node:crypto';
import { mysqlSink } from 'ferrybox/sinks/mysql';
import { openServer } from '../../libs/migration/src/legacy/server.js';
import { legacyOnMysql } from '../migration/legacy-mysql.js';
import { defer } from '../support/cleanup.js';
import { conforms, survivesKill, TYPED_COLUMNS } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { worksWithOldestClient } from '../support/old-clients.js';
import { describeWith } from '../support/programs.js';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { endOf, event } from '../support/sinks.js';
import { eventually, range } from '../support/wait.js';
import { verifies } from '../verify/cases.js';
import { recovers } from '../verify/recovery.js';
import { mysqlStore } from '../verify/stores.js';
import { mysqlPrograms, PACKET_BYTES, programs, startMysql } from './servers/mysql.js';

const outboxId = randomUUID();
const TOMBSTONE = { tombstone: true };
let users = 0;

/** `send` gives "confirmed", or the error as the relay would record it, after its name. */
function open(options) {
  const sink = mysqlSink(options);
  defer(() => sink.close());
  const send = (events, { timeoutMs = 30_000, signal = new AbortController().signal } = {}) =>
    endOf(
      sink,
      sink.write([events].flat(), {
        destination: 'main',
        firstName: 'main',
        outboxId,
        timeoutMs,
        signal,
      }),
    );
  const context = {
    destination: 'main',
    firstName: 'main',
    outboxId,
    timeoutMs: 30_000,
    signal: new AbortController().signal,
  };
  const compare = (events) => sink.reader.compare([events].flat(), context);
  const list = async () => (await sink.reader.list(null, context)).rows;
  return { sink, send, compare, list };
}

describe('mysql options', () => {
  const good = { url: 'mysql://127.0.0.1/shop', table: 'events' };
  test.each([
    [{ url: 'postgres://127.0.0.1/shop' }, 'url: must be a URL such as mysql://'],
    [{ table: 'a.b.c' }, 'table: must be "name" or "database.name"'],
    [{ table: 'x'.repeat(56) }, '1 to 55 characters'],
    [{ columns: { id: 'key' } }, 'columns: is for mirrors only'],
    [{ mode: 'mirror', columns: { id: 'body.id' } }, 'must be a column of the event'],
    [{ client: { charset: 'latin1' } }, 'client.charset: cannot be set'],
    [{ url: `${good.url}?ssl_enabled=true` }, 'the parameter "ssl_enabled" is unknown'],
    [{ url: `${good.url}?ssl-mode=VERIFY` }, 'the parameter "ssl-mode" has an unknown value'],
    [{ url: `${good.url}?ssl-mode=VERIFY_CA` }, 'any public certificate would be trusted'],
    [{ url: `${good.url}?ssl-ca=/no/such/file` }, 'ENOENT'],
    [{ url: `${good.url}?ssl-mode=REQUIRED`, client: { ssl: false } }, 'contradict each other'],
    [{ url: `${good.url}?sslaccept=strict&tls=skip-verify` }, 'contradict each other'],
    [{ client: { tls: true } }, 'client.tls: cannot be set'],
    [{ tabel: 'x' }, 'unknown option "tabel"'],
  ])('%j is an error', (change, message) => {
    expect(() => mysqlSink({ ...good, ...change } as any)).toThrow(message);
  });
});

for (const flavour of ['MariaDB', 'MySQL'] as const) {
  describeWith(flavour === 'MySQL' ? mysqlPrograms : programs, `mysql on ${flavour}`, () => {
    let server;
    beforeAll(async () => (server = await startMysql(flavour)), 180_000);
    afterAll(() => server?.remove());

    // Here, to share the server.
    describe('as a monolith', () => legacyOnMysql(() => server));

    /** A sink, and a table of the user's if there is a `definition`. */
    async function table(definition?, options: any = {}) {
      const place = await server.place(options.columns ? 'mirror' : options.mode);
      const name = place.options.table;
      if (definition)
        await server.rows(`create table ${name} (${definition}) engine InnoDB charset utf8mb4`);
      const all = { ...place.options, ...options };
      const values = async (columns = '*') =>
        (await server.rows(`select ${columns} from ${name} order by 1`)).map(Object.values);
      return { ...place, ...open(all), options: all, name, values };
    }

    /** A mirror of `payload.v` into a column of this type. */
    const column = (type) =>
      table(`id varbinary(20) primary key, v ${type}`, { columns: { id: 'key', v: 'payload.v' } });

    async function user(rights, more = '') {
      const name = `u${++users}`;
      await server.rows(`create user ${name}@'%' identified by 'correct-horse-battery' ${more}`);
      await server.rows(`grant ${rights} on shop.* to ${name}@'%'`);
      return server.url.replace('root', `${name}:correct-horse-battery`);
    }

    async function setGlobal(name, value, back) {
      await server.rows(`set global ${name} = ${value}`);
      defer(() => server.rows(`set global ${name} = ${back}`));
    }

    for (const mode of ['log', 'mirror', 'mirror with columns']) {
      const keeps = mode === 'log' ? 'log' : 'mirror';
      const columns = { key: 'key', key_version: 'key_version', payload: 'payload' };
      let proxy;
      conforms(mode, {
        keeps,
        async open() {
          const { options, read, empty } = await server.place(keeps);
          if (mode !== keeps) {
            options.columns = columns;
            await server.rows(`create table ${options.table} ("key" varbinary(1024) primary key,
              key_version bigint, payload longtext) engine InnoDB charset utf8mb4`);
          }
          proxy = await proxyTo(server.url);
          return { sink: mysqlSink({ ...options, url: proxy.url }), read, empty };
        },
        openTyped:
          mode === keeps
            ? undefined
            : async () => {
                const { options } = await server.place(keeps);
                await server.rows(`create table ${options.table} ("key" varbinary(1024) primary key,
            amount decimal(10, 2), ratio float, at datetime, day date, code varchar(3)) engine InnoDB`);
                const texts = Object.keys(TYPED_COLUMNS).map(
                  (name) => `cast("${name}" as char) as "${name}"`,
                );
                return {
                  sink: mysqlSink({ ...options, columns: TYPED_COLUMNS }),
                  read: () => server.rows(`select ${texts.join(', ')} from ${options.table}`),
                };
              },
        refuses: { payloadJson: `"${'x'.repeat(PACKET_BYTES)}"` },
        requestBytes: PACKET_BYTES,
        // A restart takes seconds, and both mirrors end a transaction in the same way.
        server:
          mode === keeps ? { stop: () => server.stop(), start: () => server.start() } : undefined,
        network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
      });
    }

    // The conformance cases try each reader on both servers, and these take longer.
    for (const mode of flavour === 'MySQL' ? ['mirror with columns'] : ['log', 'mirror']) {
      verifies(mode, () => mysqlStore(server, mode));
      recovers(mode, () => mysqlStore(server, mode));
    }

    describe('through a relay', () => {
      async function relayTo(sink) {
        const db = await outboxDatabase();
        const destinations = { main: { sink, backoff: QUICK_BACKOFF } };
        await register(db, destinations);
        return { db, run: () => runRelay(db, destinations) };
      }

      test('a log holds the columns of outbox.events, to the digit and the microsecond', async () => {
        const { sink, name } = await table();
        const { db, run } = await relayTo(sink);
        await db.rows(
          `select outbox.append($1, $1, $2, 3, metadata => '{"a": "b"}', origin => 'é'), outbox.append('t', null, '[]')`,
          [
            `日本 🎉 "it's" \\ \n * > ?`,
            String.raw`{"a": 9007199254740993, "b": 1234567890.123456789012, "c": "\\'\""}`,
          ],
        );
        await run();
        await db.drained();
        const time = (at) => `to_char(${at} at time zone 'UTC', 'YYYY-MM-DD HH24:MI:SS.US') ${at}`;
        expect(await server.rows(`select * from ${name} order by seq`)).toEqual(
          await db.rows(`select seq, id, type, schema_version, key, key_version, payload::text, metadata::text,
            tombstone::int, origin, ${time('occurred_at')}, ${time('recorded_at')} from outbox.events order by seq`),
        );
      });

      test('three keys are three rows, and a value that is too long fails only its delivery', async () => {
        const { sink, values, name } = await column('varchar(3)');
        const { db, run } = await relayTo(sink);
        for (const key of ['ab', 'AB', 'long', 'ab ']) await db.append(key, { v: key });
        await run();
        await eventually(async () => {
          const owed = (await db.deliveries()).filter(({ processed }) => !processed);
          expect(owed).toMatchObject([{ key: 'long', failed_at: expect.anything() }]);
          expect(owed[0].last_error).toMatch(/Data too long for column 'v'.*Change the table/);
        });
        expect((await values('id, v')).map(([, v]) => v)).toEqual(['AB', 'ab', 'ab ']);

        await server.rows(`alter table ${name} modify v varchar(4)`);
        await db.rows('update outbox.deliveries set processed = false');
        await db.drained();
        expect(await values()).toContainEqual(['long', 'long']);
      });

      test('a table that is restored without its mark is repaired, and one that is altered is left alone', async () => {
        const { options, name, values } = await table(null, { mode: 'mirror' });
        const db = await outboxDatabase();
        await runRelay(db, { main: { sink: 'mysql', ...options, types: ['test'] } });
        const made = () => db.value('select made from outbox.stores');
        /** Waits for the server's next second, as its catalog has no finer times. */
        async function remake(...statements) {
          const before = await eventually(async () => {
            const [{ now }] = await server.rows('select cast(utc_timestamp() as char) as now');
            expect((await made()).slice(37) < now).toBe(true);
            return made();
          });
          for (const sql of statements) await server.rows(sql);
          await eventually(async () => expect(await made()).not.toBe(before));
          await db.drained();
        }
        const resets = () =>
          db.column('select generation from outbox.deliveries order by event_seq');
        await db.appendSeries(2);
        await db.drained();
        await db.appendSeries(1, `'new'`);
        await db.drained();

        await remake(`alter table ${name} add note int, algorithm = copy`);
        expect(await resets()).toEqual([0, 0, 0]);
        await remake(
          `create table ${name}_dump like ${name}`,
          `insert into ${name}_dump select * from ${name} where "key" <> 'new'`,
          `rename table ${name} to ${name}_old, ${name}_dump to ${name}`,
        );
        expect(await values('"key"')).toEqual([['k1'], ['k2'], ['new']]);
        expect(await resets()).toEqual([0, 0, 1]);
      });

      test('a missing right fails no event, and delivery goes on once it is granted', async () => {
        const url = await user('select, insert, update');
        const { sink, read } = await table(null, { url, client: { ssl: { ca: server.ca } } });
        const { db, run } = await relayTo(sink);
        await db.appendSeries(3);
        await run();
        await eventually(async () =>
          expect((await db.deliveries())[0].last_error).toMatch(/CREATE command denied/),
        );
        expect(await db.count('outbox.deliveries where failed_at is not null')).toBe(0);
        const { username } = new URL(url);
        await server.rows(`grant create on shop.* to ${username}@'%'`);
        await db.drained();
        expect(await read()).toHaveLength(3);
      });
    });

    describe('a mirror that release 0.1 made, for a user that may only change rows,', () => {
      test('delivers without a mark, says what it lacks, and uses that once it is there', async () => {
        const { send, values, options, name } = await table(null, { mode: 'mirror' });
        await send(event('a', '1', { keyVersion: '5' }));
        await server.rows(`alter table ${name}_versions drop column epoch`);
        const url = await user('select, insert, update, delete');
        const limited = { ...options, url, client: { ssl: { ca: server.ca } } };
        const db = await outboxDatabase();
        const main = { sink: 'mysql', types: ['test'], ...limited };
        const relay = await runRelay(db, { main });
        await db.append('b', 2);
        await db.drained();
        await relay.stop();
        const unmarked = await db.value('select unmarked from outbox.stores');
        await server.rows(/run: (create table .*)/.exec(unmarked)[1]);
        await runRelay(db, { main });
        await eventually(async () =>
          expect(await db.count('outbox.stores where store is not null and unmarked is null')).toBe(
            1,
          ),
        );
        expect(await db.column('select generation from outbox.deliveries')).toEqual([0]);

        const sink = open(limited);
        const anew = event('a', '3', { keyVersion: '1', epoch: 7 });
        await server.rows(/^Error.*Run: (alter table .*)/.exec(await sink.send(anew))[1]);
        expect(await sink.send(anew)).toBe('confirmed');
        expect(await values('"key", payload')).toEqual([
          ['a', '3'],
          ['b', '2'],
        ]);
      });
    });

    describe('tables', () => {
      test('are created once when several relays race, whatever their name', async () => {
        const options = { url: server.url, table: "shop.日本 `it's` ?", mode: 'mirror' };
        const results = await Promise.all(range(6).map((n) => open(options).send(event(`k${n}`))));
        expect(results).toEqual(Array(6).fill('confirmed'));
        expect(await server.rows(`select * from "日本 \`it's\` ?"`)).toHaveLength(6);
      });

      test('a reset heals a mirror that was damaged or dropped, and revives nothing', async () => {
        const { send, values, name } = await table(null, { mode: 'mirror' });
        const events = [event('a', '1'), event('a', '2'), event('b'), event('b', {}, TOMBSTONE)];
        await send(events);
        for (const damage of [
          `update ${name} set payload = '', key_version = 1e9`,
          `drop table ${name}`,
        ]) {
          await server.rows(damage);
          for (const index of [1, 0, 2]) expect(await send(events[index])).toBe('confirmed');
          expect(await values()).toEqual([['a', events[1].keyVersion, '2']]);
        }
      });

      test.each([
        ['"key" varbinary(9) primary key, payload text', {}, 'has no column "key_version"'],
        ['"key" varbinary(9), key_version int, payload text', {}, 'a unique index on "key"'],
        [null, { columns: { id: 'key' } }, 'with a primary key'],
        ['id int', { columns: { id: 'seq' } }, 'with a primary key'],
        ['id int, b int, primary key (id, b)', { columns: { id: 'seq' } }, 'includes "b"'],
        [
          'id int primary key, b int not null',
          { columns: { id: 'seq' } },
          "'b' doesn't have a default",
        ],
      ])('one of the wrong shape is an outage: %s', async (definition, options, message) => {
        const { send } = await table(definition, { mode: 'mirror', ...options });
        const result = await send(event('a'));
        expect(result).toMatch(/^Outage/);
        expect(result).toContain(message);
      });

      test('one without transactions is an outage', async () => {
        const { send, name } = await column('int');
        await server.rows(`alter table ${name} engine MyISAM`);
        expect(await send(event('a'))).toMatch(/^Outage.*MyISAM.*Change it to InnoDB/);
      });

      test('a key column that ignores case never lets one key touch the row of another', async () => {
        const { send, values } = await table(
          '"key" varchar(9) collate utf8mb4_general_ci primary key, key_version int, payload text',
          { mode: 'mirror' },
        );
        await send(event('ab', '1'));
        for (const key of ['AB', 'ab ']) {
          expect(await send(event(key, '2'))).toMatch(/^Misfit: Another row .* is in the way/);
          expect(await send(event(key, {}, TOMBSTONE))).toBe('confirmed');
        }
        expect(await values('"key", payload')).toEqual([['ab', '1']]);
      });

      test('a row past max_allowed_packet is refused until that is raised', async () => {
        const { send, read } = await table();
        const large = event('a', `"${'é'.repeat(PACKET_BYTES / 2)}"`);
        expect(await send(large)).toMatch(/^Refusal.*max_allowed_packet is 1048576. Raise that/);
        await setGlobal('max_allowed_packet', 2 * PACKET_BYTES, PACKET_BYTES);
        expect(await send(large)).toBe('confirmed');
        expect((await read())[0].payloadJson === large.payloadJson).toBe(true);
      });

      test('a batch with more values than a statement takes is split', async () => {
        await setGlobal('max_allowed_packet', 16 * PACKET_BYTES, PACKET_BYTES);
        const names = range(70).map((n) => `c${n}`);
        const { send, values } = await table(`${names.join(' int, ')} int primary key`, {
          columns: Object.fromEntries(names.map((name) => [name, 'seq'])),
        });
        expect(await send(range(1000).map((n) => event(`k${n}`)))).toBe('confirmed');
        expect(await values('count(*)')).toEqual([['1000']]);
      });
    });

    describe('a value', () => {
      test.each([
        ['varchar(3)', ['"abcd"', '"abc  "'], { '"a\\\\\'"': "a\\'", 12: '12' }],
        ['tinytext', [`"${'é'.repeat(128)}"`], { '{"a": [1]}': '{"a": [1]}', null: null }],
        ['char(3)', ['"a "'], { '" a"': ' a' }],
        ['varchar(3) charset latin1', ['"日"'], { '"é"': 'é' }],
        [
          'int not null check (v <> 7)',
          ['1.5', '"1x"', '""', '2147483648', 'null', '7'],
          { '2.0': 2, true: 1 },
        ],
        ['bigint', ['9223372036854775808'], { '9007199254740993': '9007199254740993' }],
        [
          'decimal(22,12)',
          ['0.1234567890123'],
          { '1234567890.123456789012': '1234567890.123456789012' },
        ],
        ['double', ['9007199254740993'], { '0.30000000000000004': 0.30000000000000004 }],
        ['float', ['16777217'], { '-0.5': -0.5 }],
        ['binary(2)', ['"a"', '"abc"'], { '"é"': 'é' }],
        ['bit(1)', ['2'], { true: '\x01', false: '\x00' }],
        ["enum('a', '5')", ['"b"', '1'], { 5: '5' }],
        [
          'date',
          ['"2026-01-31 12:00:00"', '"soon"', '"01/02/03"', '"2026-00-00"'],
          { '"2026-01-31"': '2026-01-31' },
        ],
        ['time', ['"1234"'], { '"12:34:00"': '12:34:00' }],
        ['datetime', ['"01.02.03"'], { '"2026-01-31T12:00Z"': '2026-01-31 12:00:00' }],
        ['year', ['70'], { 1970: 1970 }],
        [
          'datetime(6)',
          ['"2026-02-30T12:00:00Z"', '"2026-02-30T12:00:00+01:00"', '"2026-13-01T12:00:00Z"'],
          { '"2026-01-31T01:00:00.123456+02:00"': '2026-01-30 23:00:00.123456' },
        ],
        [
          'timestamp null',
          ['"1960-01-01T00:00:00Z"', '"2026-01-31T12:00:00.9Z"'],
          { '"2026-01-31T12:00:00.0Z"': '2026-01-31 17:00:00' },
        ],
        [
          'json',
          [],
          {
            '"a"': '"a"',
            '[9007199254740993, 0.30000000000000004]': '[9007199254740993, 0.30000000000000004]',
          },
        ],
      ])('arrives whole in %s, or is refused', async (type, refused, taken) => {
        const { send, values, compare } = await column(type);
        for (const json of refused)
          expect([json, await send(event('a', `{"v": ${json}}`))]).toEqual([
            json,
            expect.stringMatching(/^Refusal/),
          ]);
        expect(await values()).toEqual([]);
        for (const [json, stored] of Object.entries(taken)) {
          const sent = event('a', `{"v": ${json}}`);
          expect(await send(sent)).toBe('confirmed');
          expect(await values('v')).toEqual([[stored]]);
          expect(await compare(sent)).toEqual([]);
          if (stored === null) continue;
          expect(await compare({ ...sent, payloadJson: '{"v": null}' })).toMatchObject([
            { detail: 'The row differs in v.' },
          ]);
        }
      });

      test('that the server spells its own way is no difference, in a primary key or elsewhere', async () => {
        const spelled = [
          ['decimal(8,3) zerofill', '1.50', '1.05'],
          ['double', '1000000000000000000000', '100'],
          ['float', '0.1', '0.2'],
          ['time(2)', '"1:30"', '"1:31"'],
          ['datetime(6)', '"2026-01-31T12:00:00.1Z"', '"2026-01-31T12:00:00.2Z"'],
          ['date', '"2026-01-31T00:00:00"', '"2026-01-30"'],
          ["enum('Open', 'it''s')", '"Open"', `"it's"`],
          ["set('a', 'b')", '"b,a"', '"b"'],
          ...(flavour === 'MariaDB'
            ? [['uuid', `"${randomUUID().toUpperCase()}"`, `"${randomUUID()}"`]]
            : []),
        ];
        for (const [type, json, other] of spelled) {
          const { send, compare, list } = await table(`id ${type} primary key, v ${type}, j json`, {
            columns: { id: 'payload.0', v: 'payload.1', j: 'payload.2' },
          });
          const payload = (id, v) => `[${id}, ${v}, {"bb": 1.50, "a": "é"}]`;
          const sent = event('a', payload(json, json));
          expect([type, await send(sent), await compare(sent)]).toEqual([type, 'confirmed', []]);
          expect([type, await list()]).toEqual([type, [{ key: 'a', keyVersion: sent.keyVersion }]]);
          expect(await compare({ ...sent, payloadJson: payload(json, other) })).toMatchObject([
            { detail: 'The row differs in v.' },
          ]);
        }
      });

      test("that MySQL's JSON type would round is refused, and MariaDB's keeps it", async () => {
        const { send, values } = await column('json');
        for (const number of ['1234567890.123456789012', '18446744073709551617']) {
          const result = await send(event('a', `{"v": ["1.00000000000000000001", ${number}]}`));
          if (flavour === 'MySQL') expect(result).toMatch(`would round "${number}"`);
          else expect((await values('v'))[0][0]).toContain(number);
        }
      });
    });

    describe('a mirror with columns', () => {
      const people = (more = '') =>
        table(`id bigint auto_increment primary key, city varchar(20) ${more}, note text`, {
          columns: { id: 'payload.id', CITY: 'payload.homes.-1.city' },
        });
      const person = (key, id, city) =>
        event(key, `{"id": ${id}, "homes": [{"city": "]}\\","}, {"city": "${city}"}]}`);

      test('keeps other columns, follows a changed primary key, and deletes without a payload', async () => {
        const { send, values, name } = await people();
        const [low, high] = ['9007199254740992', '9007199254740993'];
        await send([person('a', 0, 'Oslo'), person('b', low, 'Rome'), person('c', high, 'Bern')]);
        await server.rows(`update ${name} set note = 'mine'`);
        await send([
          person('a', 1, 'Oslo'),
          person('b', low, 'Lima'),
          event('c', 'null', TOMBSTONE),
        ]);
        expect(await values()).toEqual([
          ['1', 'Oslo', null],
          [low, 'Lima', 'mine'],
        ]);
        expect(await send(event('d'))).toMatch(/^Refusal: This event has no "payload.id"/);
      });

      test('gives a primary key to the later of two keys, in any order', async () => {
        const events = [person('a', 1, 'Oslo'), event('a', {}, TOMBSTONE), person('b', 1, 'Rome')];
        for (const calls of [[[2], [0], [1]], [[0], [2], [1]], [[0, 2]], [[0], [1, 2]]]) {
          const { send, values, compare, list } = await people();
          for (const call of calls)
            expect(await send(call.map((at) => events[at]))).toBe('confirmed');
          expect(await values('id, city')).toEqual([['1', 'Rome']]);
          expect(await compare([events[calls.flat().includes(1) ? 1 : 0], events[2]])).toEqual([]);
          expect(await list()).toMatchObject([{ key: 'b' }]);
        }
      });

      test("gives a primary key to a new epoch's first delivery, and not to a repeat, over a higher seq", async () => {
        const { send, values, list } = await people();
        const [old, anew, lost] = ['a', 'b', 'c'].map((key) => person(key, 1, key));
        await send(lost);
        await send({ ...old, epoch: 7, generation: 1 });
        expect(await values('city')).toEqual([['c']]);
        await send({ ...anew, epoch: 7 });
        expect(await values('city')).toEqual([['b']]);
        expect(await list()).toMatchObject([{ key: 'b' }]);
      });

      test('keeps every row when two relays write a tombstone and a new claim at once', async () => {
        const { send, values, options } = await people();
        const other = open(options);
        await send(range(20).map((n) => person(`old${n}`, n, 'Oslo')));
        for (const n of range(20))
          await Promise.all([
            send(event(`old${n}`, {}, TOMBSTONE)),
            other.send(person(`new${n}`, n, 'Rome')),
          ]);
        expect(await values('city')).toEqual(Array(20).fill(['Rome']));
      });

      test('finds the row to remove by a primary key of several types', async () => {
        const { send, values } = await table(
          'a varchar(9) charset latin1, b datetime, c decimal(20,2), d float, primary key (a, b, c, d)',
          { columns: { a: 'key', b: 'occurred_at', c: 'payload.0', d: 'payload.1' } },
        );
        await send([event('é', '[123456789012345678.50, 0.1]'), event('f', [1, 1])]);
        expect(await values('count(*)')).toEqual([['2']]);
        expect(await send(event('é', 'null', TOMBSTONE))).toBe('confirmed');
        expect(await values('a')).toEqual([['f']]);
      });

      test('removes a row that is older than the mirror, if the tombstone names it', async () => {
        const { send, values, name } = await people();
        await server.rows(`insert into ${name} (id) values (1), (2)`);
        const tombstones = [event('a', { id: 1 }, TOMBSTONE), event('b', { id: '2x' }, TOMBSTONE)];
        expect(await send(tombstones)).toBe('confirmed');
        expect(await values('id')).toEqual([['2']]);
      });

      test('retries a duplicate in a unique index, and leaves the other row alone', async () => {
        const { send, values } = await people('unique');
        await send(person('a', 1, 'Oslo'));
        const second = person('b', 2, 'Oslo');
        expect(await send(second)).toMatch(/^Misfit: Another row .* is in the way/);
        await send(person('a', 1, 'Rome'));
        expect(await send(second)).toBe('confirmed');
        expect(await values('id, city')).toEqual([
          ['1', 'Rome'],
          ['2', 'Oslo'],
        ]);
      });
    });

    describe('the server', () => {
      test('is reached over TLS, and only with a certificate that is trusted', async () => {
        const url = await user('all', 'require ssl');
        const send = async (client) => (await table(null, { url, client })).send(event('a'));
        expect(await send({ ssl: { ca: server.ca } })).toBe('confirmed');
        expect(await send({ ssl: {} })).toMatch(/^Outage.*self.signed/);
        expect(await send({})).toMatch(/^Outage: Could not connect/);
      });

      test('is reached over TLS in any spelling that asks for it, and its name is checked', async () => {
        const url = await user('all', 'require ssl');
        // The certificate names only the IP address.
        const misnamed = url.replace('127.0.0.1', 'localhost');
        const send = async (url, client = {}) =>
          (await table(null, { url, client })).send(event('a'));
        const ca = encodeURIComponent(server.caFile);
        for (const asked of [
          'ssl-mode=VERIFY_IDENTITY',
          'sslMode=REQUIRED',
          'sslmode=verify-full',
          'sslaccept=strict',
          'ssl=true',
          'ssl={"rejectUnauthorized":true}',
          'tls=true',
          'useSSL=true&verifyServerCertificate=true',
        ]) {
          expect(await send(`${url}?${asked}`)).toMatch(/^Outage.*self.signed/);
          expect(await send(`${url}?${asked}&ssl-ca=${ca}`)).toBe('confirmed');
          expect(await send(`${misnamed}?${asked}&ssl-ca=${ca}`)).toMatch(
            /^Outage.*does not match/,
          );
        }
        expect(await send(misnamed, { ssl: { ca: server.ca } })).toMatch(/^Outage.*does not match/);
        expect(await send(`${url}?sslaccept=strict&sslcert=${ca}`)).toBe('confirmed');
        expect(await send(`${url}?ssl=Amazon RDS`)).toMatch(/^Outage.*self.signed/);

        expect(await send(`${misnamed}?ssl-mode=VERIFY_CA&ssl-ca=${ca}`)).toBe('confirmed');
        expect(await send(`${misnamed}?sslaccept=accept_invalid_certs`)).toBe('confirmed');
        expect(await send(`${url}?ssl-mode=DISABLED`)).toMatch(/^Outage: Could not connect/);
      });

      test('is read as a monolith over TLS, if the URL asks for it', async () => {
        const asked = `${await user('all', 'require ssl')}?ssl-mode=VERIFY_IDENTITY&ssl-ca=${server.caFile}`;
        const { name, send } = await table(null, { mode: 'mirror' });
        await send(event('a'));
        async function fence(url) {
          const monolith = await openServer(url);
          defer(() => monolith.close());
          return monolith.transaction({ table: name, key: ['key'] }, (trx) => trx.checkFence());
        }
        await expect(fence(asked)).rejects.toThrow('has no fence');
        await expect(fence(asked.replace('127.0.0.1', 'localhost'))).rejects.toMatchObject({
          cause: { message: expect.stringContaining('does not match') },
        });
        await expect(fence(`${asked}&encrypt=true`)).rejects.toThrow('"encrypt" is unknown');
      });

      worksWithOldestClient('mysql', async () => {
        const place = await server.place();
        const url = `${server.url}?ssl-mode=VERIFY_IDENTITY&ssl-ca=${server.caFile}`;
        return { ...place, options: { ...place.options, url } };
      });

      if (flavour === 'MariaDB') {
        survivesKill('with a log that is flushed once a second', {
          keeps: 'log',
          async open() {
            // Until the restart.
            await server.rows('set global innodb_flush_log_at_trx_commit = 0');
            const { options, ...place } = await server.place();
            return { sink: mysqlSink(options), ...place };
          },
          server: { stop: () => server.stop(), start: () => server.start() },
        });
      }

      test('a wrong password, a missing database and a read-only server are outages', async () => {
        const url = await user('select, insert, update, create');
        const client = { ssl: { ca: server.ca } };
        const send = async (options) =>
          (await table(null, { client, ...options })).send(event('a'));
        expect(await send({ url: url.replace('correct', 'wrong') })).toMatch(
          /^Outage.*Access denied/,
        );
        expect(await send({ table: 'none.events' })).toMatch(/^Outage.*Unknown database/);
        expect(await send({ url: server.url.replace('shop', '') })).toMatch(/^Outage.*No database/);
        await setGlobal('read_only', 1, 0);
        expect(await send({ url })).toMatch(/^Outage.*read-only/);
      });

      test('is not told by the URL to change how values travel', async () => {
        const url = `${server.url}?charset=latin1&rowsAsArray=true&namedPlaceholders=true`;
        const { send, values } = await table(null, { url, mode: 'mirror' });
        expect(await send(event('日本'))).toBe('confirmed');
        expect(await values('"key"')).toEqual([['日本']]);
      });

      test('frees the locks of a call whose network fell silent', async () => {
        const proxy = await proxyTo(server.url);
        const { send, values, options, name } = await table(null, { mode: 'mirror' });
        await send(event('a', '1'));
        const blocker = await server.connect();
        defer(() => blocker.destroy());
        await blocker.query('begin');
        await blocker.query(`select * from ${name} for update`);

        const controller = new AbortController();
        const cutOff = open({ ...options, url: proxy.url });
        const call = cutOff.send(event('a', '2'), { timeoutMs: 2000, signal: controller.signal });
        let ended = false;
        void call.then(() => (ended = true));
        // By now it has locked the key's version.
        await eventually(async () => {
          const statements = (await server.rows('show processlist')).map(({ Info }) => Info);
          expect(ended || statements.join().includes(`insert into \`${name}\``)).toBe(true);
        });
        proxy.silence();
        await blocker.query('commit');
        controller.abort(new Error('Too late'));

        expect(await send(event('a', '3'))).toBe('confirmed');
        expect(await values('payload')).toEqual([['3']]);
      });

      test('has no connection left after close()', async () => {
        const url = await user('all');
        const { send, sink } = await table(null, { url, client: { ssl: { ca: server.ca } } });
        const sessions = async () =>
          (await server.rows('show processlist')).filter(
            ({ User }) => User === new URL(url).username,
          );
        await Promise.all([send(event('a')), send(event('b'))]);
        expect(await sessions()).toHaveLength(2);
        await sink.close();
        expect(await send(event('c'))).toBe('Outage: The sink is closed');
        await eventually(async () => expect(await sessions()).toEqual([]));
      });
    });
  });
}
