import { Writable } from 'node:stream';
import { administered, confirmAll } from '../support/admin.js';
import { recorder } from '../support/relay.js';
import { eventually, gate } from '../support/wait.js';
import { exported } from './support.js';

const eventsIn = (text) => text.split('\n').slice(1, -2).map(JSON.parse);

test('filters choose events, each once however many deliveries match', async () => {
  const { db, admin } = await administered({ a: { sink: recorder() }, b: { sink: recorder() } });
  await db.appendSeries(4);
  await confirmAll(db, 'event_seq <= 2');
  const keys = async (filter) => eventsIn(await exported(admin, { filter })).map(({ key }) => key);

  expect(await keys({ state: 'owed' })).toEqual(['k3', 'k4']);
  expect(await keys({ payload: '{"n": 2}' })).toEqual(['k2']);
  expect(await keys({ type: 'other' })).toEqual([]);
});

test('a hook rounds no number that it leaves alone, even one that it moves or copies', async () => {
  const { db, admin } = await administered({});
  await db.rows(`select outbox.append('test', 'a', $1, metadata => '{"user": 9007199254740993}')`, [
    String.raw`{"ids": [9007199254740993, 9007199254740992, 9007199254740995], "price": 19.90, "tax": 1.50, "email": "ada@example.com",
      "pi": 3.14159265358979323846, "text": "1.0 \" 9007199254740993 \\", "__proto__": 1.0, "own": {"rawJSON": "9007199254740993"}}`,
  ]);
  const text = await exported(admin, {
    async redact(event) {
      const payload = JSON.parse(JSON.stringify(event.payload));
      expect(payload.price).toBe(19.9);
      payload.ids.shift();
      return {
        ...event,
        payload: { ...payload, tax: payload.tax * 2, email: undefined, to: payload.pi },
      };
    },
  });
  expect(text).toContain(
    String.raw`"metadata":{"user": 9007199254740993},"payload":{"pi": 3.14159265358979323846, "ids": [9007199254740992, 9007199254740995], "own": {"rawJSON": "9007199254740993"}, "tax": 3, "text": "1.0 \" 9007199254740993 \\", "price": 19.90, "__proto__": 1.0, "to": 3.14159265358979323846}}`,
  );

  const circle: any = {};
  circle.self = circle;
  for (const [redact, problem] of [
    [() => undefined, 'must return the event, or null'],
    [(event) => event.payload, 'no valid event'],
    [(event) => ({ ...event, payload: { sum: event.payload.pi * 2 } }), 'sum is NaN'],
    [(event) => ({ ...event, payload: 'a\0' }), 'NUL'],
    [(event) => ({ ...event, payload: circle }), 'nested past the limit'],
    [(event) => ({ ...event, metadata: { a: ['x'.repeat(70_000)] } }), 'limit of 65536 bytes'],
  ]) {
    await expect(exported(admin, { redact })).rejects.toThrow(problem);
  }
});

test('a rule for numbers lets out no number that is too long for JavaScript', async () => {
  const { db, admin } = await administered({});
  await db.rows(`select outbox.append('test', 'a', '{"card": 6011000990139424123}')`);
  const hiding = (isSecret) => (event) => ({
    ...event,
    payload: { card: isSecret(event.payload.card) ? 0 : event.payload.card },
  });
  await expect(
    exported(admin, { redact: hiding((value) => typeof value === 'number') }),
  ).rejects.toThrow('arrives as { rawJSON }');
  expect(
    await exported(admin, {
      redact: hiding((value) => typeof value === 'number' || value.rawJSON),
    }),
  ).toContain('"payload":{"card": 0}');
});

test('it reads no further than a slow output has taken, and holds no snapshot meanwhile', async () => {
  const { db, admin } = await administered({});
  await db.rows(
    `select outbox.append('test', null, to_jsonb(repeat('x', 1000000))) from generate_series(1, 12)`,
  );
  const [reached, released, sizes] = [gate(), gate(), []];
  let read = 0;
  const output = new Writable({
    write(chunk, _encoding, done) {
      if (sizes.push(chunk.length) === 1) return done();
      reached.open();
      void released.opened.then(() => done());
    },
  });
  const running = admin.export({ output, redact: (event) => (read++, event) });

  await reached.opened;
  await db.append('too late');
  const busy = `pg_stat_activity where datname = current_database() and application_name = 'ferrybox' and state <> 'idle'`;
  expect([await db.count(busy), read]).toEqual([0, 1]);
  released.open();
  expect(await running).toEqual({ exported: 12, dropped: 0, openWriters: 0 });
  expect(Math.max(...sizes)).toBeLessThan(2_100_000);
});

test('it waits a moment for a transaction that is appending, and reports one that stays open', async () => {
  const { db, admin } = await administered({});
  const writer = await db.begin();
  await writer.query(`select outbox.append('test', 'slow', '1')`);
  await db.append('quick');
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  expect(await admin.export({ output })).toMatchObject({ exported: 1, openWriters: 1 });

  const since = await db.value('select now()::text');
  const text = exported(admin);
  const looks = `pg_stat_activity where datname = current_database() and application_name = 'ferrybox'
    and query like '%pg_locks%' and query_start > $1`;
  await eventually(async () => expect(await db.count(looks, [since])).toBeGreaterThan(0));
  await writer.query('commit');
  expect(eventsIn(await text).map(({ key }) => key)).toEqual(['slow', 'quick']);
});
