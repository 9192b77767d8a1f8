import { contentOf, twins } from '../matrix/support.js';
import { adminOf } from '../support/admin.js';
import { outboxDatabase } from '../support/database.js';
import { scene } from './scene.js';

const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';

test('what a lossy cast has left is caught, and is not repaired until the column can hold it', async () => {
  const db = await outboxDatabase();
  await db.rows(
    'create table copies (id text primary key, price numeric, size float8, at timestamp, days timestamptz[], name text)',
  );
  const names = ['price', 'size', 'at', 'days', 'name'];
  const columns = {
    id: 'key',
    ...Object.fromEntries(names.map((name) => [name, `payload.${name}`])),
  };
  const { findings } = await scene(db, {
    sink: 'postgres',
    url: db.url,
    table: 'copies',
    mode: 'mirror',
    columns,
  });
  const at = '2026-01-31T23:30:00-08:00';
  await db.append('a', {
    price: 0.004,
    size: 16777217,
    at,
    days: ['2026-01-31T12:00:00.5Z'],
    name: 'abc ',
  });
  expect(await findings()).toMatchObject({ matches: true });

  // Each column now holds just what a cast of the event's value to its type gives.
  await db.rows(`alter table copies alter price type numeric(10, 2), alter size type real,
      alter days type timestamptz(0)[], alter name type varchar(3);
    update copies set at = '${at}'`);
  expect(await findings(true)).toMatchObject({
    redriven: 0,
    findings: [
      {
        repairable: false,
        detail: expect.stringMatching(
          /^The row differs in price, size, at, days, name\. The column price/,
        ),
      },
    ],
  });

  await db.rows(`alter table copies alter price type numeric, alter size type float8,
    alter days type timestamptz[], alter name type text`);
  expect(await findings(true)).toMatchObject({ redriven: 1 });
  expect(await findings()).toMatchObject({ matches: true });
});

test('a key that changes to one which the table takes for the same raises no alarm, and survives a repair', async () => {
  const KEYS = {
    cased: ['citext', 'Ada', 'ADA'],
    collated: ['text collate blind', 'Ada', 'ADA'],
    scaled: ['numeric', '1.0', '1.00'],
    padded: ['bpchar', 'a', 'a  '],
    spans: ['interval', '1 day', '24 hours'],
  };
  const tables = Object.keys(KEYS);
  const { source, store, destinations, mirror, expectEqual } = await twins(`create extension citext;
    create collation blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    ${tables.map((name) => `create table ${name} (id ${KEYS[name][0]} primary key, n int)`).join(';')}`);
  await mirror(tables);
  for (const name of tables)
    await source.rows(`insert into ${name} values ('${KEYS[name][1]}', 1)`);
  await source.drained();
  for (const name of tables) await source.rows(`update ${name} set id = '${KEYS[name][2]}', n = 2`);
  await expectEqual();

  // A repair then has to send the tombstone of the old spelling again.
  const admin = adminOf(source, destinations);
  for (const name of tables) {
    await store.rows(`delete from ${name}_versions where row_key is null`);
    expect(await admin.verify({ destination: name, repair: true })).toMatchObject({ redriven: 1 });
  }
  await expectEqual();
  expect(await contentOf(store, 'cased')).toEqual([{ id: 'ADA', n: '2' }]);
});

test('two keys that spell one primary key in their own ways raise no alarm, and a repair keeps the row', async () => {
  const db = await outboxDatabase();
  await db.rows(
    'create table copies (id uuid, n int, code char(3), owner text, primary key (id, n, code))',
  );
  const columns = { id: 'payload.id', n: 'payload.n', code: 'payload.code', owner: 'key' };
  const { findings } = await scene(db, {
    sink: 'postgres',
    url: db.url,
    table: 'copies',
    mode: 'mirror',
    columns,
  });
  const first = { id: UUID, n: 1, code: 'a' };
  await db.append('first', first);
  await db.drained();
  await db.append('second', { id: UUID.toUpperCase(), n: '1', code: 'a  ' });
  expect(await findings()).toMatchObject({ matches: true, checked: 2 });

  await db.rows(`select outbox.append('test', 'first', $1, tombstone => true)`, [first]);
  expect(await findings()).toMatchObject({ matches: true, checked: 2 });
  await db.rows(`delete from copies_versions where key = 'first'`);
  expect(await findings(true)).toMatchObject({ redriven: 1 });
  expect(await findings()).toMatchObject({ matches: true });
  expect(await db.column('select owner from copies')).toEqual(['second']);
});

describe.each([
  ['timestamptz', '2026-01-31T23:30:00-08:00', '2026-02-01 07:30Z', '2026-02-01T08:30:00+01:00'],
  ['timestamptz', '0044-03-15T12:00:00Z BC', '0044-03-15 13:00+01 BC', '0044-03-15T14:00+02 BC'],
  ['timestamp', '2026-02-01T07:30:00', '2026-02-01 07:30', '2026-02-01T07:30:00.000Z'],
  ['date', '2026-02-01', '20260201', '2026-02-01T00:00:00Z'],
  ['time', '07:30:00', '07:30', '07:30:00.0'],
  ['char(4)', 'a', 'a ', 'a  '],
  ['numeric', '1.5', '1.50', '15e-1'],
  ['inet', '::1', '0::1', '0:0:0:0:0:0:0:1'],
  ['uuid', UUID, UUID.replace('a', 'A'), UUID.replaceAll('-', '')],
])('a %s key that is spelled %s, %s and %s', (type, ...ids) => {
  async function copies() {
    const db = await outboxDatabase();
    await db.rows(`alter database ${db.name} set timezone = 'Asia/Tokyo';
      create table copies (id ${type} primary key, owner text, note text)`);
    const columns = { id: 'payload.id', owner: 'key' };
    const mirror = { sink: 'postgres', url: db.url, table: 'copies', mode: 'mirror', columns };
    return { db, ...(await scene(db, mirror)) };
  }

  test('names one row, which only its last claimant removes', async () => {
    const { db, findings } = await copies();
    const remove = (key, id) =>
      db.rows(`select outbox.append('test', $1, $2, tombstone => true)`, [key, { id }]);
    for (const [place, id] of ids.entries()) {
      await db.append(`k${place}`, { id });
      await db.drained();
    }
    await db.rows(`update outbox.event_deliveries set processed = false where key = 'k1'`);
    await db.drained();
    await remove('k0', ids[0]);
    await remove('k1', ids[1]);
    expect(await findings()).toMatchObject({ matches: true });
    expect(await db.column('select owner from copies')).toEqual(['k2']);

    await remove('k2', ids[0]);
    await db.drained();
    expect(await db.count('copies')).toBe(0);
  });

  test('keeps its row when a claim of release 0.1.0 has the spelling of its payload', async () => {
    const { db, findings } = await copies();
    await db.append('k', { id: ids[1] });
    await db.drained();
    await db.rows(`update copies set note = 'ours'`);
    await db.rows('update copies_versions set row_key = $1', [{ id: ids[1] }]);
    expect(await findings()).toMatchObject({ matches: true });

    await db.rows('update outbox.deliveries set processed = false');
    expect(await findings()).toMatchObject({ matches: true });
    expect(await db.column('select note from copies')).toEqual(['ours']);
  });
});
