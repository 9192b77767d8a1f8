import pg from 'pg';
import { addCapture } from 'ferrybox/migration';
import { postgresSink } from 'ferrybox/sinks/postgres';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, onServer } from '../support/database.js';
import { event } from '../support/sinks.js';
import { range } from '../support/wait.js';
import { exported } from '../transfer/support.js';
import { callOf } from './calls.js';
import { contentOf, twins } from './support.js';
import { BUILT_IN, DEFINED, DEFINITIONS, EXTENSIONS } from './type-samples.js';

const { escapeLiteral } = pg;

// Under these, a session prints and reads values in other ways than the defaults.
const ODD_SETTINGS = [
  `timezone = 'America/Los_Angeles'`,
  `datestyle = 'SQL, DMY'`,
  'intervalstyle = sql_standard',
  'extra_float_digits = -3',
  'bytea_output = escape',
];

/** Installs the extensions that the server has, and returns the samples of every type that is then there. */
async function install(...databases) {
  const available = await databases[0].column('select name::text from pg_available_extensions');
  const names = Object.keys(EXTENSIONS).filter(
    (name) => available.includes(name) || !['vector', 'postgis'].includes(name),
  );
  const sql = names.map((name) => `create extension ${name};`).join('');
  await Promise.all(databases.map((db) => db.rows(sql + DEFINITIONS)));
  return Object.assign({}, BUILT_IN, DEFINED, ...names.map((name) => EXTENSIONS[name]));
}

/** SQL for each value of a column of this type, and of a column of its arrays. */
function columnsFor(type, samples) {
  const values = samples.map((text) => `${escapeLiteral(text)}::${type}`);
  const [first] = values;
  // The server itself writes each element, so that the list holds even of a type that is an array.
  const quoted = `'"' || regexp_replace(concat(${first}), '(["\\\\])', '\\\\\\1', 'g') || '"'`;
  const comma = type === 'box' ? ';' : /^geo(metry|graphy)\b/.test(type) ? ':' : ',';
  const arrays = [
    ...values.map((value) => `'{' || ${quoted.replace(first, () => value)} || '${comma}NULL}'`),
    `'{}'`,
    `'[0:0]={' || ${quoted} || '}'`,
    `'{{' || ${quoted} || '}${comma}{NULL}}'`,
  ];
  return [
    { type, values: [...values, 'null'] },
    { type: `${type}[]`, values: [...arrays.map((text) => `(${text})::${type}[]`), 'null'] },
  ];
}

/** Every column of each row gets its value number `id + shift`. */
const valuesAt = (columns, id, shift) =>
  columns.map(({ values }) => values[(id + shift) % values.length]).join(', ');

test('every type arrives equal, from a snapshot, an insert and an update, whatever the settings', async () => {
  const { source, store, mirror, expectEqual } = await twins('');
  const samples = await install(source, store);
  const columns = Object.entries(samples).flatMap(([type, all]) => columnsFor(type, all));
  // In tables that are narrow enough for a row to fit in a page.
  const tables = range(Math.ceil(columns.length / 100), 0).map((n) => ({
    name: `wide${n}`,
    columns: columns.slice(n * 100, n * 100 + 100),
  }));
  const rows = Math.max(...columns.map(({ values }) => values.length));
  const nameOf = ({ type }) => pg.escapeIdentifier(type.replace('.', ' '));
  const writer = await source.session();
  const insert = async (from) => {
    for (const { name, columns } of tables) {
      const all = range(rows, from).map((id) => `(${id}, ${valuesAt(columns, id, 0)})`);
      await writer.query(`insert into ${name} values ${all.join(', ')}`);
    }
  };
  for (const { name, columns } of tables) {
    const definitions = columns.map((column) => `${nameOf(column)} ${column.type}`);
    for (const db of [source, store])
      await db.rows(`create table ${name} (id int primary key, ${definitions.join(', ')})`);
  }
  await insert(0);
  for (const setting of [...ODD_SETTINGS, 'array_nulls = off', 'xmloption = document'])
    await onServer(`alter database ${store.name} set ${setting}`);

  await mirror(tables.map(({ name }) => name));
  await expectEqual();
  await insert(rows);
  await expectEqual();
  await writer.query(ODD_SETTINGS.map((setting) => `set ${setting}`).join(';'));
  for (const { name, columns } of tables) {
    const names = columns.map(nameOf).join(', ');
    await writer.query(
      `update ${name} t set (${names}) = (select ${names} from ${name} o where o.id = t.id + 1) where id < ${rows}`,
    );
  }
  await expectEqual();
  expect(await store.count('wide0')).toBe(2 * rows);
}, 120_000);

test('the samples cover every type of the server, and any other is refused by its column', async () => {
  const db = await emptyDatabase();
  const covered = Object.keys(await install(db));
  const others = await db.column(
    `select t.oid::regtype::text from pg_type t left join pg_class c on c.oid = typrelid
     where typtype <> 'p' and coalesce(relkind, 'c') = 'c' and t.oid <> all ($1::regtype[])
       and not exists (select from pg_type where typarray = t.oid)`,
    [covered],
  );
  expect(others).toContain('pg_node_tree');

  const columns = { id: 'key', odd: 'payload.odd' };
  const sink = postgresSink({ url: db.url, table: 'copies', mode: 'mirror', columns });
  defer(() => sink.close());
  for (const type of others) {
    await expect(db.rows(`select '1'::text::${type}`)).rejects.toThrow(
      /cannot accept|not implemented/i,
    );
    await db.rows(
      `drop table if exists copies; create table copies (id text primary key, odd ${type})`,
    );
    await expect(sink.write([event('a', { odd: null })], callOf())).rejects.toMatchObject({
      name: 'Outage',
      message: expect.stringContaining(
        `"odd" of "copies" is ${type}, which PostgreSQL lets nobody`,
      ),
    });
  }
});

test('a change between values that have the same JSON is captured, and payloads keep their form', async () => {
  const CHANGES = {
    doc: [`'null'`, 'null'],
    price: ['1.0', '1.00'],
    weight: [`'0'`, `'-0'`],
    weights: [`'{0}'`, `'{-0}'`],
    tags: [`'{7,8}'`, `'[0:1]={7,8}'`, `'[1:2]={7,8}'`],
    text: [`'{"a": 1}'`, `'{"a":1}'`, `' {"a":1}'`],
    docs: [`array['[1]'::jsonb, '[2]']`, `'{{1},{2}}'`],
  };
  const { source, store, mirror, expectEqual } = await twins(`
    create table light (id int primary key, doc jsonb, price numeric, weight real, weights float8[], tags int[]);
    create table heavy (id int primary key, text json, docs jsonb[])`);
  await mirror(['light', 'heavy']);
  await source.rows('insert into light (id) values (1); insert into heavy (id) values (1)');
  for (const [column, values] of Object.entries(CHANGES)) {
    const table = ['text', 'docs'].includes(column) ? 'heavy' : 'light';
    for (const value of values) {
      await source.rows(`update ${table} set ${column} = ${value}`);
      await source.drained();
      expect(await contentOf(store, table)).toEqual(await contentOf(source, table));
      const payload = await source.value('select payload from outbox.events order by seq desc');
      expect(payload).toEqual(await source.value(`select to_jsonb(t) from ${table} t`));
    }
    await source.rows(`update ${table} set ${column} = null`);
  }
  await expectEqual();

  await source.rows(`insert into light values (2, '{"a": null}', 1, 0.5, '{0.5}', '{{1},{2}}')`);
  expect(await source.value('select metadata from outbox.events order by seq desc')).toEqual({
    legacyId: '2',
    operation: 'insert',
  });
});

test('a long json keeps its spelling, an excluded one stays out, and a second snapshot adds nothing', async () => {
  const { source, mirror, expectEqual } = await twins(
    'create table docs (id int primary key, doc json)',
  );
  const insert = (id) =>
    `insert into docs values (${id}, ('[' || repeat('"a",', 50000) || '1]')::json`;
  await source.rows(`${insert(1)})`);
  const relay = await mirror(['docs']);
  await source.rows(`${insert(2)})`);
  await expectEqual();
  await relay.stop();

  await source.rows('alter table docs add secret json');
  const capture = { database: source.url, table: 'docs', exclude: ['secret'] };
  expect(await addCapture(capture)).toMatchObject({ appended: 0 });
  await source.rows(String.raw`insert into docs values (3, '[1,2]', '{"pin":"hush\u0000"}')`);
  expect(await source.count(`outbox.events e where e::text like '%hush%'`)).toBe(0);

  const redact = (one) => (one.key === 'docs/3' ? { ...one, payload: { id: 3, doc: 'x' } } : one);
  const text = await exported(adminOf(source), { redact });
  expect(text).not.toContain('[1,2]');
  expect(text).toContain(String.raw`[\"a\",\"a\",`);
});

test('a payload without literals, as release 0.1.0 captured it, still arrives', async () => {
  const { source, store } = await twins('');
  const samples = await install(source, store);
  // What JSON loses of these is gone for good, and the others were never delivered.
  const lossy = /^(jsonb?|document|parcel|lottery|float[48]|geometry.*)$/;
  const columns = Object.entries<string[]>(samples).filter(([type]) => !lossy.test(type));
  const definitions = columns.map(([type], n) => `c${n} ${type}`);
  const all = range(12).map(
    (id) => `(${id}, ${columns.map(([, texts]) => escapeLiteral(texts[id % texts.length]))})`,
  );
  const table = `create table old (id int primary key, ${definitions}, doc jsonb default '{"a": [1]}', text json default '[1, 2]', weight real default 0.1, tags int[] default '{{1},{2}}')`;
  await store.rows(table);
  const writer = await source.session();
  await writer.query(`${table}; insert into old values ${all};
    set timezone = 'UTC'; set intervalstyle = iso_8601; set search_path = pg_catalog`);
  const { rows } = await writer.query(
    'select id::text, to_jsonb(t)::text as json from public.old t',
  );

  const names = Object.keys(JSON.parse(rows[0].json));
  const mapping = Object.fromEntries(names.map((name) => [name, `payload.${name}`]));
  const sink = postgresSink({ url: store.url, table: 'old', mode: 'mirror', columns: mapping });
  defer(() => sink.close());
  await sink.write(
    rows.map(({ id, json }) => event(id, json)),
    callOf(),
  );
  expect(await contentOf(store, 'old')).toEqual(await contentOf(source, 'old'));
});
