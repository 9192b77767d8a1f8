import { postgresSink } from 'ferrybox/sinks/postgres';
import { adminOf, administered, auditOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { cli, folder } from '../support/processes.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { range } from '../support/wait.js';
import { scene } from './scene.js';

const MODES = ['log', 'mirror'] as const;
const tableIn = (db, mode = 'log') => ({ sink: 'postgres', url: db.url, table: 'copies', mode });

/** A sink of the user's own, in which `hooks.compare` and `hooks.list` run before the store is read. */
async function hooked(mode, options = {}) {
  const db = await outboxDatabase();
  const inner = postgresSink({ url: db.url, table: 'copies', mode });
  defer(() => inner.close());
  const hooks: any = {};
  const after = (name) => async (given, context) => {
    await hooks[name]?.(given, context);
    return inner.reader[name](given, context);
  };
  const sink = {
    ...inner,
    reader: { compare: after('compare'), list: after('list') },
    close: () => void (hooks.closed = true),
  };
  return { db, hooks, ...(await scene(db, { sink, ...options })) };
}

describe.each(MODES)('no false alarm in a %s', (mode) => {
  test('for what happens between reading the outbox and reading the store', async () => {
    const { db, hooks, put, bury, prune, findings, erasePruned } = await hooked(mode);
    for (const n of range(6)) await put(n);
    hooks.compare = async () => {
      hooks.compare = undefined;
      await put(1, 'Rome');
      await bury(2);
      await db.rows(`select outbox.erase('k3')`);
      await prune(`key = 'k4'`);
      await erasePruned('k4');
      await db.rows(`update outbox.destinations set paused_at = now(); delete from copies where key = 'k5';
        update outbox.event_deliveries set processed = false where key = 'k5'`);
    };
    const changed = mode === 'log' ? 3 : 5;
    const report = await findings(true);
    expect(report).toMatchObject({ matches: true, redriven: 0, checked: 6 - changed });
    expect(report.notes[0]).toMatch(`${changed} not verified: written, reset or pruned`);
    expect(hooks.closed).toBeUndefined();
  });

  test('while writers, resets, erasures and prunes run, and damage is still found', async () => {
    const db = await outboxDatabase();
    const { verify, put, bury, findings } = await scene(db, tableIn(db, mode));
    await db.appendSeries(1100, `'quiet' || n`);
    await db.drained();
    await db.rows(`delete from copies where key = 'quiet1050'`);

    let running = true;
    const any = () => Math.floor(Math.random() * 40);
    const work = [
      () => put(any(), `City ${any()}`),
      () => (any() < 10 ? bury(any()) : put(any())),
      () => db.rows(`update outbox.event_deliveries set processed = false where key = 'k${any()}'`),
      () =>
        db.rows(
          `select outbox.prune(array(select seq from outbox.events where key = 'k${any()}' and random() < 0.5), ${any() < 20})`,
        ),
      () => db.rows(`select outbox.erase('k${any()}')`),
    ];
    const unlessLocked = (error) => expect(['40P01', '55P03']).toContain(error.code);
    const loops = work.map(async (step) => {
      while (running) await step().catch(unlessLocked);
    });
    const stop = () => ((running = false), Promise.all(loops));
    defer(stop);

    const found = [{ kind: 'missing', key: 'quiet1050' }];
    for (let round = 0; round < 5 || (await db.count('outbox.pruned')) === 0; round++) {
      expect((await verify()).findings).toMatchObject(found);
    }
    await stop();
    expect((await findings()).findings).toMatchObject(found);
  });

  test('for what is owed, skipped, before `from`, or still to be backfilled', async () => {
    const db = await outboxDatabase();
    const main = { ...tableIn(db, mode), types: ['test'] };
    const earlier = await runRelay(db, { earlier: main });
    await db.appendSeries(3);
    await db.drained();
    await earlier.stop();

    // The table is full already, and no event has a delivery to this destination yet.
    await register(db, { main });
    await db.rows(`begin; set local session_replication_role = replica; delete from outbox.deliveries where destination = 'main';
      insert into outbox.backfills (destination, types, except_types, occurred_from, live_seqs) values ('main', '{*}', '{}', '-infinity', '{}'); commit`);
    for (const key of ['owed', 'skipped']) await db.append(key);
    await db.rows(`update outbox.event_deliveries set processed = true where key = 'skipped'`);
    expect(await adminOf(db, { main }).verify({ destination: 'main' })).toMatchObject({
      matches: true,
      checked: 0,
      unverified: 5,
      notes: [/^1 .* owed/, /^1 .* skipped/, /^3 .* backfill/, /^A backfill is under way/].map(
        (note) => expect.stringMatching(note),
      ),
    });

    const late = { ...main, table: 'late', from: 'now' };
    await runRelay(db, { late });
    await db.append('k1');
    await db.drained('late');
    expect(await adminOf(db, { late }).verify({ destination: 'late' })).toMatchObject({
      matches: true,
      checked: 1,
      unverified: 0,
    });
  });
});

test('a mirror is judged once for each key, by its newest event, however long its history', async () => {
  const { db, hooks, put, findings } = await hooked('mirror');
  await put(1);
  await db.appendSeries(3100, `'k2'`);
  await db.drained();
  await db.rows(`delete from copies where key = 'k2'`);
  expect(await findings()).toMatchObject({ checked: 2, findings: [{ key: 'k2', seq: '3101' }] });

  // The walk reads one chunk ahead, so it meets the key after this.
  hooks.compare = async () => {
    hooks.compare = undefined;
    await put(2);
    await db.drained();
  };
  expect(await findings()).toMatchObject({ matches: true, checked: 2, unverified: 0 });
});

test('a repair brings back no old snapshot of a key whose newest event was pruned', async () => {
  const db = await outboxDatabase();
  const { put, bury, prune, findings, relay } = await scene(db, tableIn(db, 'mirror'));
  await put(1);
  await bury(1);
  await prune('tombstone');
  await relay.stop();
  await db.rows('truncate copies, copies_versions');
  expect(await findings(true)).toMatchObject({ matches: true, unverified: 1, redriven: 0 });
});

test('a log says how many pruned events it has lost, and a forged row does not hide among them', async () => {
  const db = await outboxDatabase();
  const { put, prune, findings } = await scene(db, tableIn(db));
  for (const n of range(4)) await put(n);
  await prune(`key <> 'k3'`);
  await db.rows(`update copies set key = 'forged' where key = 'k2'`);
  const { found, unverified, notes } = await findings();
  expect({ found, unverified }).toEqual({ found: ['unexpected forged'], unverified: 3 });
  expect(notes.join()).toMatch(
    /2 not verified: their events were pruned.*1 not verified: .* no longer has them/,
  );
});

test('a repair is audited and recorded, and leaves a side effect and the keys of another outbox alone', async () => {
  const db = await outboxDatabase();
  const { put, findings, admin, relay } = await scene(db, tableIn(db, 'mirror'));
  const billing = {
    ...tableIn(db),
    table: 'bills',
    types: ['test'],
    sideEffect: true,
    from: 'beginning',
  };
  await runRelay(db, { billing });
  await db.appendSeries(150);
  await put(1);
  await db.drained();
  // It would refill the mirror by itself.
  await relay.stop();
  await db.rows(
    `truncate copies, bills; update copies_versions set outbox_id = gen_random_uuid() where key = 'k1'`,
  );

  const report = await findings(true);
  expect(report).toMatchObject({
    missing: 149,
    altered: 1,
    redriven: 149,
    notes: [expect.stringMatching(/cannot fix 1 /)],
  });
  expect(report.findings).toHaveLength(100);
  expect(
    await adminOf(db, { billing }).verify({ destination: 'billing', repair: true }),
  ).toMatchObject({
    missing: 151,
    redriven: 0,
    notes: [expect.stringMatching(/side effect/)],
  });
  expect(await auditOf(db)).toEqual([
    { action: 'reset', destination: 'main', count: 149, actor: 'tester' },
  ]);
  expect((await admin.status()).map(({ differences }) => differences)).toEqual([151, 150]);
});

test('it goes in chunks of bounded size, reports progress, and records nothing if it is stopped or fails', async () => {
  const { db, hooks, verify } = await hooked('log');
  await db.rows(
    `select outbox.append('test', null, to_jsonb(repeat('x', 1500000))) from generate_series(1, 5)`,
  );
  await db.drained();

  const controller = new AbortController();
  hooks.compare = () => new Promise(() => controller.abort(new Error('Enough')));
  await expect(verify(false, { signal: controller.signal })).rejects.toThrow(/^Enough$/);
  hooks.compare = undefined;
  hooks.list = () => db.rows(`select outbox.begin_retiring('main', 'renamed')`);
  await expect(verify()).rejects.toThrow('is being renamed or removed');
  expect(await db.count('outbox.verifications')).toBe(0);
  await db.rows(
    `delete from outbox.destinations where name = 'renamed'; update outbox.destinations set leaving = false, successor = null`,
  );

  const [sizes, steps] = [[], []];
  Object.assign(hooks, { list: undefined, compare: (events) => sizes.push(events.length) });
  await verify(false, { onProgress: (step) => steps.push(step) });
  expect(sizes).toEqual([3, 2]);
  expect(steps.map(({ done }) => done)).toEqual([3, 5, 5]);
  expect(steps.at(-1).fraction).toBe(1);
});

test('it says why a destination cannot be verified or erased, and tells no secret', async () => {
  const fail = () => Promise.reject(new Error('Wrong key open-sesame'));
  const destinations = {
    main: { sink: recorder({ keeps: 'log' }) },
    own: { sink: recorder() },
    code: { sink: 'handler', types: ['none'] },
    feed: { sink: 'redis', url: { env: 'NOT_SET' }, stream: 'feed' },
    failing: {
      sink: recorder({
        keeps: 'log',
        secrets: ['open-sesame'],
        reader: { compare: fail, list: fail },
      }),
    },
  };
  const { db, admin } = await administered(destinations);
  const errorOf = (destination, asking = admin) =>
    asking.verify({ destination }).catch((error) => error);
  for (const [name, reason] of Object.entries({
    main: 'has no reader',
    own: 'does not say that it keeps',
    code: 'calls your code',
    feed: 'sends messages',
    none: 'No destination is registered',
  })) {
    expect(await errorOf(name)).toMatchObject({
      code: 'invalid_request',
      message: expect.stringContaining(reason),
    });
  }
  expect((await errorOf('main', adminOf(db))).message).toMatch('is not in this configuration');
  const failure = await errorOf('failing');
  expect(failure).toMatchObject({
    code: 'store_failed',
    message: expect.stringMatching(/Wrong key \*\*\*$/),
  });
  expect(failure.cause).toBeUndefined();

  const { put, erasePruned } = await scene(db, { ...destinations.main, types: undefined });
  await put(1);
  expect(await erasePruned('k1')).toBe(0);
  await db.drained('main');
  await db.rows(
    `update outbox.deliveries set processed = true; select outbox.prune(array(select seq from outbox.events))`,
  );
  await expect(erasePruned('k1')).rejects.toThrow(/has no blank\(\). Delete the key's rows/);
});

test('the command exits 0 for a match, 1 for a difference, 2 without a store and 3 if that cannot be read', async () => {
  const db = await outboxDatabase();
  const { put } = await scene(db, tableIn(db));
  const others = {
    hook: {
      sink: 'webhook',
      url: 'http://127.0.0.1:1/',
      secret: { env: 'NOT_SET' },
      types: ['none'],
    },
    gone: { ...tableIn(db), url: `${db.url}_gone`, types: ['none'] },
  };
  await register(db, others);
  const cwd = folder({
    'ferrybox.config.json': { database: db.url, destinations: { main: tableIn(db), ...others } },
  });
  const run = (...args) => cli(['verify', ...args], { cwd }).exited;
  await put(1);
  await db.append('k\x1b[2J');
  await db.drained('main');
  await db.rows(`delete from copies where key <> 'k1'`);

  const [differs, hook, gone] = await Promise.all([
    run('main', '--repair'),
    run('hook'),
    run('gone'),
  ]);
  expect(differs).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(
      /missing +k\\u001b\[2J +seq 2.*1 missing, 0 altered.*Re-drove 1 event/s,
    ),
  });
  expect(hook).toMatchObject({ code: 2, stderr: expect.stringContaining('is a webhook') });
  expect(gone).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('The store of "gone" could not be verified'),
  });
  await db.drained('main');
  const mended = await run('main', '--json');
  expect([mended.code, JSON.parse(mended.stdout)]).toMatchObject([
    0,
    { matches: true, checked: 2 },
  ]);
});
