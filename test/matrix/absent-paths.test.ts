import { postgresSink } from 'ferrybox/sinks/postgres';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { runRelay } from '../support/relay.js';
import { endOf, event } from '../support/sinks.js';
import { scene } from '../verify/scene.js';
import { callOf } from './calls.js';
import { twins } from './support.js';

async function people(definition, columns, optional?) {
  const db = await emptyDatabase();
  await db.rows(`create table people (id int primary key, ${definition})`);
  const sink = postgresSink({
    ...{ url: db.url, table: 'people', mode: 'mirror', optional },
    columns: { id: 'payload.id', ...columns },
  });
  defer(() => sink.close());
  return {
    db,
    write: (...events) => endOf(sink, sink.write(events, callOf())),
    compare: (...events) => sink.reader.compare(events, callOf()),
    rows: () => db.column('select p::text from people p order by id'),
  };
}

test('an event that lacks a path never wipes a value, while a null does', async () => {
  const { write, rows } = await people(`city text, tier text not null default 'basic'`, {
    city: 'payload.address.city',
    tier: 'payload.tier',
  });
  expect(await write(event('a', { id: 1 }))).toBe('confirmed');
  expect(await write(event('a', { id: 1, address: {} }))).toBe('confirmed');
  expect(await rows()).toEqual(['(1,,basic)']);

  await write(event('a', { id: 1, address: { city: 'Oslo' }, tier: 'gold' }));
  for (const payload of [{ id: 1 }, { id: 1, address: 'Oslo' }, { id: 2 }]) {
    expect(await write(event('a', { ...payload, tier: 'gold' }))).toMatch(
      /^Refusal: This event has no "payload.address.city", .* column "city".*"optional"/,
    );
  }
  expect(await write(event('a', { id: 1, address: null }))).toMatch(/^Refusal.*"payload.tier"/);
  expect(await rows()).toEqual(['(1,Oslo,gold)']);

  expect(await write(event('a', { id: 1, address: null, tier: 'gold' }))).toBe('confirmed');
  expect(await rows()).toEqual(['(1,,gold)']);
  // The row passes to another key, which has no claim on what the first one put there.
  expect(await write(event('heir', { id: 1 }))).toBe('confirmed');
  expect(await rows()).toEqual(['(1,,basic)']);
});

test('an optional column goes back to its default, and verify expects that', async () => {
  const { db, write, compare, rows } = await people(
    `nick text, doc jsonb default '{}', seen date default current_date`,
    { nick: 'payload.nick', doc: 'payload.doc', seen: 'payload.seen' },
    ['nick', 'doc', 'seen'],
  );
  await write(event('a', { id: 1, nick: 'Al', doc: [1], seen: '2001-01-01' }));
  const bare = event('a', { id: 1 });
  expect(await write(bare)).toBe('confirmed');
  expect(await rows()).toEqual([expect.stringMatching(/^\(1,,\{\},(?!2001)\d{4}-/)]);
  expect(await compare(bare)).toEqual([]);

  await db.rows(`update people set nick = 'Al', doc = null, seen = '2001-01-01'`);
  expect(await compare(bare)).toMatchObject([{ detail: 'The row differs in nick, doc.' }]);
  expect(() =>
    postgresSink({
      url: db.url,
      table: 'a',
      mode: 'mirror',
      columns: { a: 'key' },
      optional: ['b'],
    }),
  ).toThrow(/optional\[0\]: must be one of the destination's columns/);
});

test('an event is refused with the path that it lacks, if a column needs a value', async () => {
  const { write } = await people('name text not null', { name: 'payload.name' });
  expect(await write(event('a', { id: 1 }))).toMatch(/^Refusal: .* no "payload.name"/);
  expect(await write(event('a', { name: 'Al' }))).toMatch(/^Refusal: .* no "payload.id"/);
});

test('a misspelled path is refused with the one that the event has', async () => {
  const { write, rows } = await people('city text, line2 text, notes text, note text', {
    city: 'payload.adress.city',
    line2: 'payload.line2',
    notes: 'payload.notes',
    note: 'payload.note',
  });
  expect(await write(event('a', { id: 1, address: { city: 'Oslo' } }))).toMatch(
    /^Refusal: .*"payload.adress.city", which this event lacks, while it has "payload.address"/,
  );
  expect(await write(event('a', { id: 1, line1: 'x', note: 'y' }))).toBe('confirmed');
  expect(await rows()).toEqual(['(1,,,,y)']);
});

test('verify reports a path that no event has, unless its column is optional', async () => {
  const db = await outboxDatabase();
  await db.rows(
    'create table copies (id int primary key, town text, zip text, nick text, rare text)',
  );
  const columns = {
    id: 'payload.id',
    town: 'payload.home.town',
    zip: 'payload.work.zip',
    nick: 'payload.nick',
    rare: 'payload.rare',
  };
  const options = { sink: 'postgres', url: db.url, table: 'copies', mode: 'mirror', columns };
  const { findings } = await scene(db, { ...options, optional: ['nick'] });
  await db.append('a', { id: 1, home: { city: 'Oslo' }, work: null });
  await db.append('b', { id: 2, home: null, work: null, rare: 'yes' });
  await db.drained();
  const report = await adminOf(db, {
    main: { ...options, optional: ['nick'], types: ['test'] },
  }).verify({ destination: 'main' });
  expect(report).toMatchObject({ matches: false, altered: 1, repairable: 0 });
  expect(report.findings[0].detail).toMatch(/^No event has "payload.home.town"/);

  await db.append('c', { id: 3, home: { town: 'Rome' }, work: null });
  expect(await findings()).toMatchObject({ matches: true });
});

test('a column that is added with a default on both sides keeps its values through a reset', async () => {
  const { source, store } = await twins('create table people (id int primary key)');
  const main = {
    sink: 'postgres',
    url: store.url,
    table: 'people',
    mode: 'mirror',
    types: ['test'],
  };
  const relay = await runRelay(source, { main: { ...main, columns: { id: 'payload.id' } } });
  for (const id of [1, 1, 2]) await source.append(`k${id}`, { id });
  await source.drained();
  await relay.stop();

  await store.rows(
    `alter table people add tier text not null default 'basic', add token uuid not null default gen_random_uuid(),
    add twice int generated always as (id * 2) stored`,
  );
  const before = await store.rows('select * from people order by id');
  const columns = {
    id: 'payload.id',
    tier: 'payload.tier',
    token: 'payload.token',
    twice: 'payload.twice',
  };
  await source.rows('update outbox.deliveries set processed = false');
  await runRelay(source, { main: { ...main, columns } });
  await source.drained();
  expect(await store.rows('select * from people order by id')).toEqual(before);

  await store.rows('truncate people');
  await source.rows('update outbox.deliveries set processed = false');
  await source.drained();
  expect(await store.column('select tier from people')).toEqual(['basic', 'basic']);
});
