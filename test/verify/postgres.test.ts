import { outboxDatabase } from '../support/database.js';
import { verifies } from './cases.js';
import { recovers } from './recovery.js';
import { scene } from './scene.js';
import { postgresStore } from './stores.js';

for (const mode of ['log', 'mirror', 'mirror with columns']) {
  verifies(mode, (db) => postgresStore(db, mode));
  recovers(mode, (db) => postgresStore(db, mode));
}

async function mappedTo(definition, columns) {
  const db = await outboxDatabase();
  await db.rows(`create table copies (${definition})`);
  const options = { sink: 'postgres', url: db.url, table: 'copies', mode: 'mirror', columns };
  return { db, ...(await scene(db, options)) };
}

test('values that the columns convert are no difference, also over pages of a composite key', async () => {
  const { db, findings } = await mappedTo(
    'a text, b timestamptz, price numeric(6, 1), tags text[], doc json, mine int default 1, primary key (a, b)',
    {
      a: 'payload.a',
      b: 'payload.b',
      price: 'payload.price',
      tags: 'payload.tags',
      doc: 'payload',
    },
  );
  await db.rows(`select count(outbox.append('test', 'k' || n, jsonb_build_object(
    'a', n / 3, 'b', '2026-01-31T12:00:00+0' || n % 3, 'price', 1.20, 'tags', array['x']))) from generate_series(1, 5010) n`);
  await db.rows(`select outbox.append('test', 'k9', '{"price": "none"}', tombstone => true)`);
  expect(await findings()).toMatchObject({ matches: true, checked: 5010 });

  await db.rows(`update copies set mine = 2; update copies set price = 1.4, tags = '{}' where a = '0';
    insert into copies (a, b) values ('zz', now())`);
  const { findings: found, altered, unexpected } = await findings();
  expect({ altered, unexpected }).toEqual({ altered: 2, unexpected: 1 });
  expect(found[0].detail).toBe('The row differs in price, tags.');
});

test('a primary key that has passed to another key is no difference', async () => {
  const { db, put, bury, findings, restart } = await mappedTo('id text primary key, city text', {
    id: 'payload.id',
    city: 'payload.city',
  });
  for (const n of [1, 2]) await put(n);
  await bury(2);
  for (const id of [1, 2]) await db.append(`heir${id}`, { id, city: 'Rome' });
  expect(await findings()).toMatchObject({ matches: true, checked: 4 });

  // With no relay, which would refill it first.
  await restart(async () => {
    await db.rows('truncate copies');
    expect((await findings(true)).found).toEqual(['missing heir1', 'missing heir2']);
  });
  expect((await findings()).matches).toBe(true);
});

test("a log in the user's own table is compared in that table's types", async () => {
  const db = await outboxDatabase();
  await db.rows(`create table copies (like outbox.events, primary key (id));
    alter table copies alter occurred_at type timestamp(0), alter payload type text`);
  const { put, findings } = await scene(db, { sink: 'postgres', url: db.url, table: 'copies' });
  await put(1);
  expect(await findings()).toMatchObject({ matches: true, checked: 1 });
  await db.rows(
    `update copies set metadata = '{"a": 1}', recorded_at = recorded_at + '1 microsecond'`,
  );
  expect((await findings()).findings).toMatchObject([
    { detail: 'The row differs in metadata, recorded_at.' },
  ]);
});
