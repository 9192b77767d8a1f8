import { postgresSink } from 'ferrybox/sinks/postgres';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, onServer } from '../support/database.js';
import { endOf, event } from '../support/sinks.js';
import { callOf } from './calls.js';
import { contentOf } from './support.js';

const TYPES = `create extension hstore; create extension ltree; create extension seg;
  create domain price as numeric(6, 2); create domain moment as timestamp(0);
  create type mood as enum ('ok'); create type line_item as (price price, due date, wait interval(0))`;

/** Writes each case's value to a column of its type, in a database whose settings invite misreading. */
async function writeEach(cases) {
  const db = await emptyDatabase();
  const types = [...new Set(cases.map(([type]) => type))];
  await db.rows(
    `${TYPES}; ${types.map((type, n) => `create table t${n} (id text primary key, v ${type})`).join(';')}`,
  );
  for (const setting of [
    `timezone = 'Asia/Tokyo'`,
    `datestyle = 'SQL, DMY'`,
    'intervalstyle = sql_standard',
  ])
    await onServer(`alter database ${db.name} set ${setting}`);

  const results = [];
  for (const [n, type] of types.entries()) {
    const columns = { id: 'key', v: 'payload.v' };
    const sink = postgresSink({ url: db.url, table: `t${n}`, mode: 'mirror', columns });
    defer(() => sink.close());
    const own = cases.filter(([other]) => other === type);
    const events = own.map(([, json]) => event(json, `{"v": ${json}}`));
    const ends = [];
    for (const one of events) ends.push(await endOf(sink, sink.write([one], callOf())));
    const rows = await contentOf(db, `t${n}`);
    const differences = await sink.reader.compare(events, callOf());
    for (const [place, { key, seq }] of events.entries()) {
      const stored = rows.find(({ id }) => id === key)?.v;
      const found = differences.find((one) => one.seq === seq);
      results.push({ type, json: key, end: ends[place], stored, found });
    }
    await sink.close();
  }
  return cases.map(([type, json]) => results.find((one) => one.type === type && one.json === json));
}

test('a value that its column would alter is refused, with the column and the problem', async () => {
  const cases = [
    ['numeric(10,2)', '0.004', 'would turn "0.004" into "0.00"'],
    ['numeric(10,2)', '"1e-3"', 'would turn'],
    ['numeric(10,2)', '123456789', 'overflow'],
    ['numeric(3,-2)', '150', 'into "200"'],
    ['price', '1.005', 'into "1.01"'],
    ['price[]', '[1, 1.005]', 'would turn'],
    ['price[]', '"{{1},{1.005}}"', 'would turn'],
    ['int', '1.5', 'invalid input'],
    ['int', '2147483648', 'out of range'],
    ['oid', '-1', 'into "4294967295"'],
    ['real', '16777217', 'into "1.6777216e+07"'],
    ['real', '0.123456789', 'would turn'],
    ['real', '1e39', 'out of range'],
    ['real[]', '[0.1, 16777217]', 'would turn'],
    ['float8', '9007199254740993', 'would turn'],
    ['point', '"(9007199254740993,1)"', 'would turn'],
    ['seg', '"1.23456789"', 'would turn'],
    ['money', '0.004', 'into "$0.00"'],
    ['date', '"01/02/03"', 'ISO 8601, not "01/02/03"'],
    ['date', '"today"', 'ISO 8601'],
    ['date', '"2026-02-30"', 'ISO 8601'],
    ['date', '"2026-01-31T23:30:00Z"', 'would drop the time'],
    ['date', '"2026-01-31T00:00:00+09:00"', 'would drop the time'],
    ['date[]', '["2026-01-31", "tomorrow"]', 'ISO 8601'],
    ['date[]', '"{01/02/03}"', 'ISO 8601'],
    ['daterange', '"[today,)"', 'ISO 8601'],
    ['tstzmultirange', '"{[2026-01-31,now)}"', 'ISO 8601'],
    ['timestamptz', '"now"', 'ISO 8601'],
    ['timestamptz', '1769902200', 'ISO 8601'],
    ['timestamptz', '"2026-01-31 12:00 IST"', 'ISO 8601'],
    ['timestamptz', '"2016-12-31T23:59:60Z"', 'ISO 8601'],
    ['timestamptz', '"2026-01-31T12:00:00.1234567Z"', 'would round'],
    ['timestamptz(3)', '"2026-01-31T12:00:00.1234Z"', 'would turn'],
    ['moment', '"2026-01-31T23:59:59.9Z"', 'into "2026-02-01 00:00:00"'],
    ['time(0)', '"23:59:59.9"', 'into "24:00:00"'],
    ['time', '"12:00+02:00"', 'would drop the offset'],
    ['time', '"2026-01-31 12:00"', 'ISO 8601'],
    ['interval', '"PT0.0000001S"', 'would round'],
    ['interval', '"1.55 years"', 'would round'],
    ['interval(0)', '"PT1.5S"', 'would turn'],
    ['interval day', '"1 day 02:00"', 'would turn'],
    ['varchar(3)', '"abc  "', 'into "abc"'],
    ['varchar(3)', '"abcd"', 'too long'],
    ['varchar(3)[]', '["abc "]', 'would turn'],
    ['name', `"${'n'.repeat(64)}"`, 'would turn'],
    ['"char"', '"ab"', 'into "a"'],
    ['bit(3)', '"10"', 'does not match'],
    ['int[]', '[[1], [2, 3]]', 'rejects'],
    ['int[]', '[[], []]', ''],
    ['int[]', '7', 'cannot take'],
    ['line_item', '{"price": 1.005}', 'would turn'],
    ['line_item', '{"wait": "1.5 s"}', 'would turn'],
    ['line_item', '"(1,now,)"', 'ISO 8601'],
    ['line_item', '{"prize": 1}', 'has no field "prize"'],
    ['mood', '"OK"', 'invalid input'],
    // The server reports these with the codes of a broken statement and of a missing table.
    ['ltree', '"a..b"', 'rejects'],
    ['regclass', '"nowhere"', 'rejects'],
  ];
  expect(await writeEach(cases)).toEqual(
    cases.map(([type, json, problem]) => ({
      type,
      json,
      end: expect.stringMatching(
        new RegExp(`^Refusal: The column "v" is .*${problem.replace(/[$+.]/g, '\\$&')}`),
      ),
      stored: undefined,
      found: expect.objectContaining({ kind: 'missing', beyondRepair: true }),
    })),
  );
}, 120_000);

test('any other spelling of a value is stored as that value, and verified', async () => {
  const cases = [
    ['timestamp', '"2026-01-31T23:30:00-08:00"', '2026-02-01 07:30:00'],
    ['timestamp', '"2026-01-31T23:30:00.120Z"', '2026-01-31 23:30:00.12'],
    ['timestamp', '"0001-01-01T00:30+01"', '0001-12-31 23:30:00 BC'],
    ['timestamp', '"20260131T233000+0530"', '2026-01-31 18:00:00'],
    ['timestamp[]', '["2026-01-31T23:30:00-08:00"]', '{"2026-02-01 07:30:00"}'],
    ['tsrange', '"[2026-01-31T23:30-08:00,]"', '["2026-02-01 07:30:00",)'],
    ['moment', '"2026-01-31T23:30:00.000+01:00"', '2026-01-31 22:30:00'],
    ['timestamptz', '"2026-01-31 12:00"', '2026-01-31 12:00:00+00'],
    ['timestamptz', '"2026-01-31"', '2026-01-31 00:00:00+00'],
    ['timestamptz', '"2026-01-31 12:00:00 UTC"', '2026-01-31 12:00:00+00'],
    ['timestamptz', '"2026-01-31T12:00:00.123456000Z"', '2026-01-31 12:00:00.123456+00'],
    ['timestamptz', '"+010000-01-01T00:00:00.000Z"', '10000-01-01 00:00:00+00'],
    ['timestamptz', '"Infinity"', 'infinity'],
    ['date', '"2026-01-02T00:00:00.000Z"', '2026-01-02'],
    ['date', '20260102', '2026-01-02'],
    ['daterange', '"[2026-01-01,2026-01-31]"', '[2026-01-01,2026-02-01)'],
    ['time', '"9:30"', '09:30:00'],
    ['timetz', '"09:30"', '09:30:00+00'],
    ['interval', '"-1 2:03:04"', '-1 days +02:03:04'],
    ['interval', '"1.5 hours"', '01:30:00'],
    ['real', '0.1', '0.1'],
    ['real', '0.10000000149011612', '0.1'],
    ['real', '"nan"', 'NaN'],
    ['float8', '0.30000000000000004', '0.30000000000000004'],
    ['numeric(10,2)', '1.5', '1.50'],
    ['numeric(10,2)', '"19.900"', '19.90'],
    ['int', '5.0', '5'],
    ['int', '" +7"', '7'],
    ['money', '1234.5', '$1,234.50'],
    ['bool', '"yes"', 't'],
    ['bool', '0', 'f'],
    ['char(3)', '"a"', 'a  '],
    ['text', '{"a": 1.0}', '{"a": 1.0}'],
    ['uuid', '"A0EEBC999C0B4EF8BB6D6BB9BD380A11"', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
    ['inet', '"2001:DB8:0::1/128"', '2001:db8::1'],
    ['box', '"0,0,1,0.1"', '(1,0.1),(0,0)'],
    ['hstore', '{"b": null, "a": 1}', '"a"=>"1", "b"=>NULL'],
    ['int4multirange', '"{[3,4], [1,3)}"', '{[1,5)}'],
    ['int4range', '"(1,1)"', 'empty'],
    ['numrange', '"[1,1)"', 'empty'],
    ['text[]', '" { a b , \\"NULL\\", null } "', '{"a b","NULL",NULL}'],
    ['jsonb', '{"b":1,"a":2}', '{"a": 2, "b": 1}'],
    ['jsonb', 'null', null],
    ['jsonb[]', '[[1], [2, 3]]', '{[1],"[2, 3]"}'],
    ['line_item', '{"price": 1, "wait": "1 day"}', '(1.00,,"1 day")'],
  ];
  expect(await writeEach(cases)).toEqual(
    cases.map(([type, json, stored]) => ({ type, json, end: 'confirmed', stored })),
  );
}, 120_000);

test("an event's own time goes into any column for times, as far as that goes", async () => {
  const db = await emptyDatabase();
  await db.rows(`create table copies (id text primary key, day date, local timestamp(3), clock time(0), text text);
    alter database ${db.name} set timezone = 'Pacific/Kiritimati'`);
  const own = {
    day: 'occurred_at',
    local: 'occurred_at',
    clock: 'recorded_at',
    text: 'occurred_at',
  };
  const sink = postgresSink({
    url: db.url,
    table: 'copies',
    mode: 'mirror',
    columns: { id: 'key', ...own },
  });
  defer(() => sink.close());
  const events = [event('a')];
  await sink.write(events, callOf());
  expect(await contentOf(db, 'copies')).toEqual([
    {
      id: 'a',
      day: '2026-01-31',
      local: '2026-01-31 12:00:00.123',
      clock: '12:00:02',
      text: '2026-01-31T12:00:00.123456+00:00',
    },
  ]);
  expect(await sink.reader.compare(events, callOf())).toEqual([]);

  await db.rows(`update copies set day = day + 1, local = local + '2 ms', clock = clock + '1 s'`);
  expect(await sink.reader.compare(events, callOf())).toMatchObject([
    { detail: 'The row differs in day, local, clock.' },
  ]);
});

test('a tombstone whose key the column would round removes no other row', async () => {
  const db = await emptyDatabase();
  await db.rows(
    `create table copies (id numeric(4, 2) primary key); insert into copies values (0)`,
  );
  const sink = postgresSink({
    url: db.url,
    table: 'copies',
    mode: 'mirror',
    columns: { id: 'payload.id' },
  });
  defer(() => sink.close());
  const events = [0.004, 'junk'].map((id) => event(`k${id}`, { id }, { tombstone: true }));
  await sink.write(events, callOf());
  expect(await db.count('copies')).toBe(1);
  expect(await sink.reader.compare(events, callOf())).toEqual([]);
});
