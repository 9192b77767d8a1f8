import fc from 'fast-check';
import { migrate } from 'ferrybox/relay';
import { contains } from '../../libs/core/src/json/contains.js';
import { adminOf } from '../support/admin.js';
import { connectTo, outboxDatabase } from '../support/database.js';
import { QUICK_BACKOFF, recorder, register, runRelay } from '../support/relay.js';
import { withRoles } from '../support/roles.js';
import { eventually, gate } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const EU = { payload: { region: 'eu' } };
const US = { payload: { region: 'us' } };
const put = (key, region, rest = {}) => db.append(key, { region, email: `${key}@mail`, ...rest });
const states = (destination = 'main') =>
  db.column('select state from outbox.event_deliveries where destination = $1 order by event_seq', [
    destination,
  ]);
const store = (mode, rule = {}) => ({
  main: { sink: 'postgres', url: db.url, table: 'copies', mode, types: ['test'], ...rule },
});
const copies = () => db.column(`select key || ' ' || payload from copies order by 1`);
const expectCopies = (wanted) => eventually(async () => expect(await copies()).toEqual(wanted));

test("where means what PostgreSQL's containment does", async () => {
  const scalar = fc.constantFrom(
    '1',
    '1.0',
    '1e0',
    '0',
    '-0.0',
    '10',
    '"1"',
    '"\\u0031"',
    'null',
    'true',
    '9007199254740993',
    '9007199254740992',
  );
  const { json } = fc.letrec<any>((tie) => ({
    json: fc.oneof(
      { maxDepth: 3 },
      scalar,
      fc.array(tie('json'), { maxLength: 2 }).map((items) => `[${items}]`),
      fc
        .dictionary(fc.constantFrom('a', 'b'), tie('json'))
        .map((all) => `{${Object.entries(all).map(([name, value]) => `"${name}": ${value}`)}}`),
    ),
  }));
  const pairs = fc.sample(fc.tuple(json, json), 5000);
  const wanted = await db.column(
    'select a::jsonb @> b::jsonb from unnest($1::text[], $2::text[]) p (a, b)',
    [0, 1].map((at) => pairs.map((pair) => pair[at])),
  );
  expect(wanted.filter(Boolean).length).toBeGreaterThan(50);
  expect(pairs.filter(([a, b], at) => contains(a, b) !== wanted[at])).toEqual([]);
});

test('an event that is turned down has a state of its own, and the reason can be asked for', async () => {
  const sink = recorder();
  const filter = ({ payload }) => payload.total > 100;
  const transform = ({ payload }) => ({ ...payload, large: true });
  const destinations = {
    main: { sink, where: EU, filter, transform, omit: ['payload.email'] },
    other: { sink: recorder(), types: ['other'] },
  };
  await runRelay(db, destinations);
  for (const [region, total] of [
    ['us', 500],
    ['eu', 5],
    ['eu', 500],
  ])
    await put('a', region, { total });
  await db.drained();

  expect(await states()).toEqual(['filtered', 'filtered', 'delivered']);
  expect(await db.count('outbox.audit')).toBe(0);
  const [{ payloadJson }] = sink.received;
  expect([sink.labels(), payloadJson]).toEqual([
    ['a@3'],
    '{"total": 500, "region": "eu", "large": true}',
  ]);

  const admin = adminOf(db, destinations);
  expect((await admin.sent({ seq: '1' })).map(({ reason }) => reason)).toEqual([
    `It does not match the destination's where: {"payload": {"region": "eu"}}.`,
    'The destination takes only other.',
  ]);
  const sent = async (seq, by = admin) => (await by.sent({ seq, destination: 'main' }))[0];
  expect((await sent('2')).reason).toBe("The destination's filter left the event out.");
  expect(await sent('3')).toMatchObject({ sent: true, content: { payloadJson }, note: null });
  expect(await sent('3', adminOf(db))).toMatchObject({
    content: null,
    note: expect.stringContaining('transform'),
  });
  expect((await admin.standing('a'))[0]).toMatchObject({ delivered: 1, filtered: 2, skipped: 0 });
  expect((await admin.events({ state: 'filtered' })).events).toHaveLength(2);
});

test('what was sent is shown by the rule of that time', async () => {
  for (const omit of [undefined, ['payload.email'], ['payload.region']]) {
    const relay = await runRelay(db, { main: { sink: recorder(), omit } });
    await put('a', 'eu');
    await db.drained();
    await relay.stop();
  }
  await put('a', 'eu');
  const shown = [];
  for (const seq of ['1', '2', '3', '4']) {
    const [{ sent, content }] = await adminOf(db).sent({ seq, destination: 'main' });
    shown.push([sent, ...Object.keys(JSON.parse(content.payloadJson))].join(' '));
  }
  expect(shown).toEqual(['true email region', 'true region', 'true email', 'false email']);
});

test('a function that throws holds up its own key alone, and a corrected one frees it', async () => {
  const sink = recorder();
  const filter = ({ payload }) => payload.region.startsWith('e');
  const relay = await runRelay(db, { main: { sink, filter, backoff: QUICK_BACKOFF } });
  await db.rows(`select outbox.append('test', key, payload::jsonb) from (values
    ('a', '{"region": "eu"}'), ('a', '{}'), ('b', '{"region": "eu"}'), ('a', '{"region": "eu"}')) e (key, payload)`);
  await eventually(async () =>
    expect(await states()).toEqual(['delivered', 'retrying', 'delivered', 'held']),
  );
  expect((await db.deliveries())[1].last_error).toMatch(/^filter failed: Cannot read/);
  await relay.stop();
  await runRelay(db, { main: { sink, filter: () => true } });
  await db.drained();
  expect(sink.firstArrivals('a')).toEqual([1, 2, 3]);
});

test('a mirror has no row for a key whose newest snapshot is not chosen, whatever is re-driven', async () => {
  await put('left', 'eu');
  await put('left', 'us');
  await put('came', 'us');
  await runRelay(db, store('mirror', { where: EU, pick: ['payload.region'] }));
  await put('came', 'eu');
  await put('gone', 'eu');
  await db.rows(`select outbox.append('test', 'gone', '{"region": "us"}', tombstone => true)`);
  await db.drained();
  await db.rows('update outbox.deliveries set processed = false where event_seq in (1, 3, 5)');
  await db.drained();
  expect(await copies()).toEqual(['came {"region": "eu"}']);
});

test('an erasure reaches the copies of a log, and adds none for what was left out', async () => {
  const destinations = {
    ...store('log', { where: EU }),
    hook: { sink: recorder(), where: { keyPrefix: 'z' } },
  };
  await runRelay(db, destinations);
  await put('a', 'eu');
  await put('a', 'us');
  await db.drained();
  const admin = adminOf(db, destinations);
  expect(await admin.erase({ keys: ['a'] })).toMatchObject({
    stores: [{ pending: null }],
    beyondReach: [],
  });
  expect(await copies()).toEqual(['a null']);
  expect(await admin.verify({ destination: 'main' })).toMatchObject({ matches: true, checked: 2 });
});

test.each([undefined, 'log'])('a tombstone follows the events of its key to a %s', async (mode) => {
  const sink = recorder();
  const destinations = mode ? store(mode, { where: EU }) : { main: { sink, where: EU } };
  const bury = (key) => db.rows(`select outbox.append('test', '${key}', null, tombstone => true)`);
  await put('a', 'eu');
  await bury('a');
  await put('b', 'eu');
  await put('c', 'us');
  await runRelay(db, destinations);
  await db.drained();
  for (const key of ['b', 'c']) await bury(key);
  await db.drained();
  expect((await states()).join()).toBe('delivered,delivered,delivered,filtered,delivered,filtered');
  if (mode)
    expect(await adminOf(db, destinations).verify({ destination: 'main' })).toMatchObject({
      matches: true,
      checked: 6,
    });
});

describe('a new where', () => {
  test('that comes with other options is not applied by a relay that lacks those', async () => {
    const sink = recorder();
    const old = await runRelay(db, { main: { sink, where: EU } });
    await put('a', 'us');
    await db.drained();
    const next = { main: { sink, omit: ['payload.email'], from: 'beginning' } };
    await register(db, next);
    await put('b', 'us');
    await db.drained();
    expect(await states()).toEqual(['filtered', 'filtered']);

    await runRelay(db, next);
    await old.stop();
    await eventually(() =>
      expect(sink.received.map(({ payloadJson }) => payloadJson)).toEqual(
        Array(2).fill('{"region": "us"}'),
      ),
    );
  });

  test('leaves a projection to a rebuild, which keeps the order', async () => {
    const main = { sink: 'projection', types: ['test'], tables: ['seen'], from: 'beginning' };
    await register(db, { main: { ...main, where: EU } });
    expect((await register(db, { main })).destinations[0].note).toContain('ferrybox rebuild main');
  });

  test('is applied by migrate, and an old relay goes by it and cannot undo it', async () => {
    await runRelay(db, store('mirror', { where: EU, pick: ['payload.region'] }));
    await put('a', 'eu');
    await put('b', 'us');
    await db.drained();
    const { destinations } = await register(
      db,
      store('mirror', { where: US, pick: ['payload.region'] }),
    );
    expect(destinations).toMatchObject([
      {
        state: 'changed',
        options: ['where'],
        note: 'The relays rewrite its store by the new rule.',
      },
    ]);
    await db.drained();
    expect(await copies()).toEqual(['b {"region": "us"}']);

    const old = await runRelay(db, store('mirror', { where: EU, pick: ['payload.region'] }), {
      migrate: true,
    });
    expect(old.logs).toContainEqual(expect.objectContaining({ level: 'warn', options: ['where'] }));
    await put('c', 'eu');
    await db.drained();
    expect(await copies()).toEqual(['b {"region": "us"}']);
  });

  test('must say where it starts if it takes more, and then sends only what was left out', async () => {
    const sink = recorder();
    const relay = await runRelay(db, { main: { sink, where: EU } });
    await put('a', 'eu');
    await put('b', 'us');
    await db.drained();
    await expect(register(db, { main: { sink } })).rejects.toThrow(
      /"main" has a new where .* set from/,
    );
    await relay.stop();
    await runRelay(db, { main: { sink, from: 'beginning' } }, { migrate: true });
    await db.drained();
    expect(sink.labels()).toEqual(['a@1', 'b@1']);
  });

  test('judges again an event whose flag had yet to be set when it came', async () => {
    const sink = recorder();
    let judged = 0;
    const filter = () => ++judged > 0;
    await register(db, { main: { sink, where: EU, filter } });
    await put('a', 'us');
    await put('b', 'eu');
    const lock = await db.begin();
    await lock.query('select from outbox.deliveries for update');
    await runRelay(db, { main: { sink, where: EU, filter } });
    await eventually(() => expect(judged).toBe(1));
    await register(db, { main: { sink, filter, from: 'now' } });
    await lock.query('commit');
    await db.drained();
    expect(sink.labels()).toEqual(['b@1', 'a@1']);
  });

  test('sets off no side effect for the past, until an operator forces that', async () => {
    const sink = recorder();
    const mail = { sink, types: ['test'], sideEffect: true, from: 'beginning' };
    await runRelay(db, { main: { ...mail, where: EU } });
    await put('a', 'eu');
    await put('b', 'us');
    await db.drained();
    const [{ note }] = (await register(db, { main: mail })).destinations;
    expect(note).toContain('"ferrybox redrive --destination main --state filtered --force"');
    await db.rows('update outbox.deliveries set processed = false');
    await db.drained();
    expect(sink.labels()).toEqual(['a@1']);
    await adminOf(db).redrive({ filter: { destination: 'main', state: 'filtered' }, force: true });
    await db.drained();
    expect(sink.labels()).toEqual(['a@1', 'b@1']);
  });
});

describe('a new shape', () => {
  const OMIT = { omit: ['payload.email'] };

  test('rewrites a store once the last old relay has gone, with what that one sent meanwhile', async () => {
    const old = await runRelay(db, store('log'));
    await put('a', 'eu');
    await db.drained();
    const [{ options, note }] = (await register(db, store('log', OMIT))).destinations;
    expect([options, note]).toEqual([['omit'], expect.stringContaining('rewrite its store')]);
    const fresh = await runRelay(db, store('log', OMIT));
    await eventually(async () =>
      expect(await db.value('select reason from outbox.status')).toMatch(/have different rules/),
    );
    await db.rows(
      `select outbox.append('test', 'k' || n, '{"email": "x"}') from generate_series(1, 64) n`,
    );
    await db.drained();
    await old.stop();

    await eventually(async () => expect(await db.count(`copies where payload ? 'email'`)).toBe(0));
    await db.drained();
    expect(await db.count('copies')).toBe(65);
    expect(fresh.logs).toContainEqual(
      expect.objectContaining({ message: 'rule changed', options: ['omit'] }),
    );
    expect((await register(db, store('log', OMIT))).destinations[0].state).toBe('unchanged');
  });

  test('is noticed in the text of a function, and a restart with the same one rewrites nothing', async () => {
    await put('a', 'eu');
    for (const [transform, wanted] of [
      [() => 1, 'a 1'],
      [() => 2, 'a 2'],
      [() => 2, 'a 2'],
      [undefined, 'a {"email": "a@mail", "region": "eu"}'],
    ]) {
      const relay = await runRelay(db, store('mirror', { transform }));
      await expectCopies([wanted]);
      await db.drained();
      await relay.stop();
    }
    expect(await db.value('select generation from outbox.deliveries')).toBe(2);
  });

  test('does not count a write that was under way by the old one', async () => {
    const slow = gate();
    const sink = recorder({ keeps: 'log', before: () => slow.opened });
    await runRelay(db, { main: { sink } });
    await put('a', 'eu');
    await eventually(() => expect(sink.calls).toHaveLength(1));
    await register(db, { main: { sink, where: EU } });
    slow.open();
    await db.drained();
    expect(sink.labels()).toEqual(['a@1', 'a@1']);
  });

  test('rewrites a copy again that a call of the old one wrote after its deadline', async () => {
    const [calling, rewritten] = [gate(), gate()];
    const before = () => sink.calls.length === 1 && (calling.open(), rewritten.opened);
    const sink = recorder({ keeps: 'log', before });
    const to = (where) => ({
      main: { sink, where, from: 'beginning', timeoutMs: 200, backoff: QUICK_BACKOFF },
    });
    sink.removes = true;
    await runRelay(db, to(EU));
    await put('a', 'eu');
    await calling.opened;
    await db.drained();
    await register(db, to(US));
    const last = (count) => sink.received.slice(-count).map(({ leftOut = false }) => leftOut);
    await eventually(() => expect(last(1)).toEqual([true]));
    await db.drained();

    rewritten.open();
    await eventually(() => expect(last(3)).toEqual([true, false, true]));
  });

  test('says so if pruned events keep their old copies', async () => {
    const relay = await runRelay(db, store('log'));
    await put('a', 'eu');
    await db.drained();
    await relay.stop();
    await db.rows(`select outbox.prune('{1}')`);
    await runRelay(db, store('log', OMIT));
    await eventually(async () =>
      expect(await db.rows('select state, reason from outbox.status')).toEqual([
        { state: 'stuck', reason: expect.stringContaining('follow an earlier rule') },
      ]),
    );
  });
});

test('a misspelt path is reported by migrate, the doctor and the relay', async () => {
  const destinations = {
    main: { sink: recorder(), omit: ['payload.email', 'payload.emial', 'payload.old'] },
  };
  expect((await register(db, destinations)).destinations[0].warnings).toBeUndefined();
  await db.append('a', { old: 1 });
  await db.rows(
    `select outbox.append('test', null, '{"email": "x"}') from generate_series(1, 600)`,
  );
  const problem = expect.stringMatching(/omit names "payload.emial", .* is being sent/);

  const { findings } = await adminOf(db, destinations).doctor();
  expect(findings.filter(({ check }) => check === 'paths')).toMatchObject([{ cause: problem }]);
  expect((await register(db, destinations)).destinations[0].warnings).toContainEqual(problem);
  const { logs } = await runRelay(db, destinations);
  await eventually(() =>
    expect(logs).toContainEqual(expect.objectContaining({ level: 'warn', problem })),
  );
});

test('a renamed destination keeps its rule', async () => {
  const relay = await runRelay(db, store('log', { where: EU }));
  await put('a', 'us');
  await db.drained();
  await relay.stop();
  await adminOf(db).renameDestination({ destination: 'main', to: 'next' });
  expect((await adminOf(db).sent({ seq: '1' }))[0].reason).toContain('"region": "eu"');
  expect(
    (await register(db, { next: store('log', { where: EU }).main })).destinations[0].state,
  ).toBe('unchanged');
});

test("a relay's own role is enough to change a rule", async () => {
  const { db: own, urls, names } = await withRoles(['relay']);
  await migrate({ database: urls.owner });
  await connectTo(urls.owner).rows(`select outbox.grant_relay('${names.relay}')`);
  await own.append('a', { region: 'eu', email: 'x' });
  const sink = recorder({ keeps: 'mirror' });
  for (const [rule, payloadJson] of [
    [{}, '{"email": "x", "region": "eu"}'],
    [{ omit: ['payload.email'] }, '{"region": "eu"}'],
    [{ where: US }, 'null'],
  ]) {
    const relay = await runRelay(
      { url: urls.relay },
      { main: { sink, ...rule } },
      { migrate: true },
    );
    await eventually(() => expect(sink.received.at(-1)).toMatchObject({ payloadJson }));
    await relay.stop();
  }
});
