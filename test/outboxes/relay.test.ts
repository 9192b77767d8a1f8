import { randomUUID } from 'node:crypto';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { defineHandler } from 'ferrybox';
import { migrate } from 'ferrybox/relay';
import { deliverAll } from 'ferrybox/testing';
import { openStore, Session } from '#store';
import { beat, renewLease, SharedBeats } from '#store/delivering';
import { client, TOKENS } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { runRelayOver, tenantIn, twoDatabases, twoSchemas } from '../support/outboxes.js';
import { Test } from '../support/projection.js';
import { recorder } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { eventually, gate, range } from '../support/wait.js';
import { samplesOf } from '../telemetry/scrape.js';

const OURS = `pg_stat_activity where datname = current_database() and application_name = 'ferrybox'`;
const KEY = '(classid::bigint << 32 | objid::bigint)';
const LOCKS = `pg_locks where locktype = 'advisory' and mode = 'ExclusiveLock' and granted
  and database = (select oid from pg_database where datname = current_database())`;
const HTTP = { http: { port: 0, host: '127.0.0.1' } };

/** A destination that notes `outbox key` for each event. */
function noting(before: any = () => {}) {
  const seen = [];
  const note = defineHandler(Test, async ({ key }, { outbox }) => {
    await before(key);
    seen.push(`${outbox} ${key}`);
  });
  return { seen, destinations: { main: { sink: 'handler', handlers: [note] } } as any };
}

describe('in one database', () => {
  test('outboxes share the connections of one, and those that are locked hold up no other', async () => {
    const db = await outboxDatabase();
    const [good, ...bad] = ['outbox', 'b1', 'b2', 'b3'].map((schema) => tenantIn(db, schema));
    const outboxes = Object.fromEntries([good, ...bad].map(({ schema, entry }) => [schema, entry]));
    const { seen, destinations } = noting();
    const retention = { pruneAfter: '30d' };
    const relay = await runRelayOver(outboxes, destinations, {
      migrate: true,
      poolSize: 3,
      retention,
    });
    for (const tenant of [good, ...bad]) await tenant.append('first');
    // With their flags set, or the lock below could have one sent again.
    for (const tenant of [good, ...bad]) await tenant.drained();
    expect(seen).toHaveLength(4);
    await eventually(async () => expect(await db.count(OURS)).toBeLessThanOrEqual(4));
    await eventually(async () => {
      expect(await db.count('b3_jobs._private_known_crontabs')).toBe(1);
    });

    const lock = await db.begin();
    await eventually(async () => {
      await lock.query(`rollback; begin; set local lock_timeout = 200;
        lock ${bad.map(({ schema }) => `${schema}.relays, ${schema}.leases, ${schema}.deliveries`)}`);
    });
    for (const { schema } of bad) await db.rows(`select ${schema}.ring()`);
    for (const n of range(5)) {
      await eventually(async () =>
        expect(await db.count(`${OURS} and wait_event_type = 'Lock'`)).toBeGreaterThan(0),
      );
      await good.append(`k${n}`);
      await good.drained();
    }
    expect(
      relay.logs.filter(({ level, outbox }) => level !== 'info' && outbox === 'outbox'),
    ).toEqual([]);

    await lock.query('rollback');
    await bad[0].append('last');
    await bad[0].drained();
    expect(seen.slice(4)).toEqual([...range(5).map((n) => `outbox k${n}`), 'b1 last']);
    await relay.stop();
    await eventually(async () => expect(await db.count(OURS)).toBe(0));
  });

  test("heartbeats go in one statement, and one outbox's error is not the others'", async () => {
    const { db } = await twoSchemas();
    const store = openStore({ database: db.url, schema: 'outbox' } as any);
    defer(() => store.close());
    const sent = [];
    const sessionOf = (schema) =>
      new Session(schema, (text, ...rest) => (sent.push(text), store.run(text, ...rest)));
    const [relay, lease] = [
      { id: randomUUID(), name: 'test', destinations: [] },
      { id: randomUUID() },
    ];
    const { roster } = await renewLease(store, lease.id, ['main'], 60_000, []);
    const shared = new SharedBeats(sessionOf('outbox'), 60_000);
    const holdings = { lease, runs: [lease], tallies: new Map() };
    const beats = (...schemas) =>
      Promise.all(
        schemas.map((schema) =>
          beat(sessionOf(schema), relay, holdings, 60_000, shared).catch(({ code }) => code),
        ),
      );
    const rest = { lost: [lease.id], rings: false, stepped_back: false, report_error: null };
    const answers = [
      { ...rest, renewed: true, roster },
      { ...rest, renewed: false, roster: null },
    ];

    expect(await beats('outbox', 'globex')).toEqual(answers);
    expect(sent).toHaveLength(1);
    expect(await beats('outbox', 'globex', 'dropped')).toEqual([...answers, '3F000']);
  });

  test('each has a bell on the one connection, and takes only its own away', async () => {
    const { db, acme, globex, outboxes } = await twoSchemas();
    const { seen, destinations } = noting();
    const relay = await runRelayOver(outboxes, destinations);
    const [own, other] = await db.column('select outbox.bell() union all select globex.bell()');
    const BELLS = `${LOCKS} and ${KEY} in (${own}, ${other})`;
    const bells = (count) => eventually(async () => expect(await db.count(BELLS)).toBe(count));
    await bells(2);
    expect(await db.column(`select distinct pid from ${BELLS}`)).toHaveLength(1);

    // Its bell has to go though the functions that took it are gone.
    await eventually(() => db.rows('drop schema globex, globex_jobs cascade'));
    await relay.removeOutbox('globex');
    await bells(1);
    expect(await db.count(`${BELLS} and ${KEY} = ${own}`)).toBe(1);

    await migrate(globex.entry);
    await relay.addOutbox('globex', globex.entry);
    await db.rows(`select pg_terminate_backend(pid) from ${OURS}`);
    await Promise.all([acme.append('a'), globex.append('g')]);
    await eventually(() => expect(new Set(seen)).toEqual(new Set(['acme a', 'globex g'])));
    await bells(2);
  });
});

test('one that is down or has no schema holds up no other, and starts once it can', async () => {
  const { acme, globex } = await twoDatabases();
  const [proxy, empty] = [await proxyTo(globex.db.url), tenantIn(await emptyDatabase())];
  proxy.refuse();
  const { seen, destinations } = noting();
  const told = [];
  const relay = await runRelayOver(
    { acme: acme.entry, down: { database: proxy.url }, empty: empty.entry },
    destinations,
    { onLifecycleEvent: (event) => told.push(event) },
  );
  await acme.append('a');
  await acme.drained();

  await eventually(async () =>
    expect(await relay.ready()).toEqual({
      source: { status: 'up' },
      relay: { status: 'up' },
      outboxes: { status: 'up', total: 3, down: ['down', 'empty'] },
    }),
  );
  expect(relay.logs).toContainEqual(
    expect.objectContaining({
      outbox: 'empty',
      error: expect.stringContaining('ferrybox migrate'),
    }),
  );
  expect(told).toEqual([{ type: 'relay.started', outbox: 'acme', destinations: ['main'] }]);
  // A delivery is counted just after its flag is set.
  await eventually(async () =>
    expect(samplesOf(await relay.metrics())).toMatchObject({
      'source_up{outbox=acme}': 1,
      'source_up{outbox=down}': 0,
      'source_up{outbox=empty}': 0,
      'delivered_total{destination=main,outbox=acme}': 1,
      'delivery_latency_seconds_count{destination=main,outbox=acme}': 1,
    }),
  );
  const headings = (await relay.metrics()).split('\n').filter((line) => line.startsWith('#'));
  expect(new Set(headings).size).toBe(headings.length);

  proxy.restore();
  await migrate(empty.entry);
  await Promise.all([globex.append('d'), empty.append('e')]);
  await eventually(() => expect(seen.sort()).toEqual(['acme a', 'down d', 'empty e']));
});

test('one whose variable is not set is reported everywhere, and the others start without it', async () => {
  const { acme, globex } = await twoDatabases();
  const unset = { env: 'LATE_VARIABLE' };
  const faulty = {
    source: { database: unset },
    sink: { ...globex.entry, destinations: { log: { url: unset } } },
  };
  const destinations: any = {
    log: { sink: 'postgres', url: (await emptyDatabase()).url, table: 'log' },
    feed: { sink: 'pull', token: 'a-token-for-any-outbox', types: ['other'] },
  };
  await expect(runRelayOver(faulty, destinations)).rejects.toThrow('"LATE_VARIABLE"');

  const outboxes = { ...faulty, acme: acme.entry };
  const relay = await runRelayOver(outboxes, destinations, { ...HTTP, admin: TOKENS });
  await acme.append('a');
  await acme.drained();
  const error = expect.stringContaining('"LATE_VARIABLE", which is not set');
  const reports = ['source', 'sink'].map((outbox) => expect.objectContaining({ outbox, error }));
  expect(relay.logs).toEqual(expect.arrayContaining(reports));
  const { body } = await client(relay.consoleUrl.slice(0, -1), TOKENS.token).get('overview');
  expect(body.outboxes).toEqual(expect.arrayContaining(reports));
  await eventually(async () =>
    expect((await relay.ready()).outboxes).toEqual({
      status: 'up',
      total: 3,
      down: ['source', 'sink'],
    }),
  );
  expect(samplesOf(await relay.metrics())).toMatchObject({
    'source_up{outbox=source}': 0,
    'source_up{outbox=sink}': 0,
  });
  await expect(deliverAll(relay)).rejects.toThrow('"LATE_VARIABLE"');
  const pulled = await fetch(`http://127.0.0.1:${relay.port}/pull/feed/receive`, {
    method: 'POST',
    headers: {
      authorization: `Bearer ${destinations.feed.token}`,
      'content-type': 'application/json',
    },
    body: '{"waitMs":0}',
  });
  expect(await pulled.json()).toEqual({ messages: [] });

  // The mistake that is left does not keep the other outbox from being mended.
  await expect(relay.setOutboxes({ ...outboxes, sink: globex.entry })).rejects.toThrow(
    'Outbox "source"',
  );
  await globex.append('g');
  await globex.drained();
  await relay.removeOutbox('source');
  expect(relay.outboxes).toEqual(['acme', 'sink']);
});

test('outboxes whose variables are empty or hold a placeholder are not taken for one', async () => {
  const { acme } = await twoDatabases();
  const values = { BLANK_1: '', BLANK_2: '', TODO_1: 'change me', TODO_2: 'change me' };
  Object.assign(process.env, values);
  const names = Object.keys(values);
  defer(() => names.forEach((name) => delete process.env[name]));
  const faulty = Object.fromEntries(names.map((env) => [env, { database: { env } }]));
  const relay = await runRelayOver({ acme: acme.entry, ...faulty }, noting().destinations);
  await acme.append('a');
  await acme.drained();
  expect((await relay.ready()).outboxes.down).toEqual(names);
});

test('a mistake that comes while the relay runs is logged once and shown, until it is mended', async () => {
  const { acme, globex } = await twoDatabases();
  const log = { sink: 'postgres', url: (await emptyDatabase()).url, table: 'log' };
  const relay = await runRelayOver({ acme: acme.entry }, { log } as any);
  const faulty = {
    source: { database: { env: 'LATE_SOURCE' } },
    sink: { ...globex.entry, destinations: { log: { url: { env: 'LATE_SINK' } } } },
  };
  const down = () =>
    eventually(async () =>
      expect((await relay.ready()).outboxes.down.sort()).toEqual(['sink', 'source']),
    );
  for (let times = 0; times < 2; times++)
    await expect(relay.setOutboxes({ acme: acme.entry, ...faulty })).rejects.toThrow('LATE_SOURCE');
  await down();
  expect(relay.logs.filter(({ level }) => level === 'error')).toMatchObject([
    { outbox: 'source', error: expect.stringContaining('LATE_SOURCE') },
    { outbox: 'sink', error: expect.stringContaining('LATE_SINK') },
  ]);

  await expect(relay.addOutbox('sink', faulty.sink)).rejects.toThrow('LATE_SINK');
  // In Nest, the writer would go on with the old options.
  await expect(relay.addOutbox('sink', globex.entry)).rejects.toThrow('Remove it first');
  await down();

  process.env.LATE_SINK = log.url;
  defer(() => void delete process.env.LATE_SINK);
  await relay.addOutbox('sink', faulty.sink);
  await globex.append('g');
  await globex.drained();
});

test('a start does not wait for an outbox that stays locked', async () => {
  const { acme, globex, outboxes } = await twoDatabases();
  const lock = await globex.db.begin();
  await lock.query('lock outbox.destinations');
  const { seen, destinations } = noting();
  const relay = await runRelayOver(outboxes, destinations);
  expect((await relay.ready()).outboxes.down).toContain('globex');
  await lock.query('rollback');
  await Promise.all([acme.append('a'), globex.append('g')]);
  await eventually(() => expect(seen.sort()).toEqual(['acme a', 'globex g']));
});

test('each outbox runs its schedules, and its operations, on the shared pool', async () => {
  const { acme, globex, outboxes } = await twoDatabases();
  // As if no relay had run for a while, so that a tick is made up for at once.
  for (const { db } of [acme, globex])
    await db.rows(
      `insert into outbox_jobs._private_known_crontabs values ('retention', now() - interval '2 min', null)`,
    );
  const { seen, destinations } = noting();
  const retention = { pruneAfter: '30d', cron: '* * * * *' };
  const relay = await runRelayOver(outboxes, destinations, { ...HTTP, admin: TOKENS, retention });
  await globex.append('g');
  await globex.drained();
  await client(relay.consoleUrl.slice(0, -1), TOKENS.token).post('redrive?outbox=globex', {
    filter: { key: 'g' },
  });

  await eventually(() => expect(seen).toEqual(['globex g', 'globex g']));
  const ran = 'outbox.scheduled_runs where finished_at is not null and error is null';
  for (const { db } of [acme, globex])
    await eventually(async () => expect(await db.count(ran)).toBeGreaterThan(0));
});

describe('a running relay', () => {
  test('gains and loses outboxes, and closes a sink of yours only at its end', async () => {
    const { acme, globex, outboxes } = await twoDatabases();
    const [from, held] = [[], gate()];
    let closed = 0;
    const sink = recorder({
      before: ({ key }, { outbox }) => (from.push(outbox), key === 'slow' && held.opened),
      close: () => void closed++,
    });
    const relay = await runRelayOver({}, { main: { sink } }, { shutdownTimeoutMs: 30_000 });
    expect((await relay.ready()).relay.status).toBe('up');

    await relay.addOutbox('acme', acme.entry);
    await relay.addOutbox('acme', acme.entry);
    await acme.append('slow');
    await eventually(() => expect(from).toEqual(['acme']));
    const removed = relay.removeOutbox('acme');
    held.open();
    await removed;
    expect(await acme.db.deliveries()).toMatchObject([{ processed: true }]);
    await eventually(async () => expect(await acme.db.count(OURS)).toBe(0));
    expect([relay.outboxes, await relay.metrics(), closed]).toEqual([[], '', 0]);

    await Promise.all([acme.append('a'), globex.append('g')]);
    await relay.setOutboxes(outboxes);
    await deliverAll(relay);
    await relay.setOutboxes({ renamed: globex.entry });
    await globex.append('r');
    await deliverAll(relay);
    expect([relay.outboxes, from.sort()]).toEqual([
      ['renamed'],
      ['acme', 'acme', 'globex', 'renamed'],
    ]);
    await relay.stop();
    expect(closed).toBe(1);
    await expect(relay.addOutbox('acme', acme.entry)).rejects.toThrow('has been stopped');
  });

  test('keeps nothing of an outbox that was removed', async () => {
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const { acme, globex } = await twoSchemas();
    const retention = { pruneAfter: '30d' };
    const relay = await runRelayOver(
      { acme: acme.entry },
      { main: { sink: recorder() } },
      { retention },
    );
    async function serveForAWhile() {
      const sink = recorder();
      await relay.addOutbox('globex', { ...globex.entry, destinations: { main: { sink } } });
      await globex.append('g');
      await globex.drained();
      await eventually(async () =>
        expect(
          await globex.db.count(`globex_jobs._private_tasks where identifier = 'retention'`),
        ).toBe(1),
      );
      await relay.removeOutbox('globex');
      return new WeakRef(sink);
    }

    const sink = await serveForAWhile();
    // The budget forgets a reader at the next read.
    await acme.append('a');
    await acme.drained();
    // A timer of the job queue holds it for five more seconds.
    await eventually(() => {
      collect();
      expect(sink.deref() === undefined).toBe(true);
    });
  });

  test('gives the same answer to all who add an outbox at once', async () => {
    const { entry } = tenantIn(await emptyDatabase());
    const relay = await runRelayOver({}, noting().destinations);
    const answers = await Promise.allSettled(range(2).map(() => relay.addOutbox('acme', entry)));
    expect(answers.map(({ status }) => status)).toEqual(['rejected', 'rejected']);

    await migrate(entry);
    await relay.addOutbox('acme', entry);
    expect(relay.outboxes).toEqual(['acme']);
  });

  test('goes on with an outbox whose change names a secret that is not set', async () => {
    const { entry, append } = tenantIn(await outboxDatabase());
    const store = await emptyDatabase();
    const destinations = {
      log: { sink: 'postgres', url: store.url, table: 'log' },
      feed: { sink: 'pull', token: 'a-token-for-any-outbox' },
    };
    const relay = await runRelayOver({ acme: entry }, destinations, HTTP);
    const change = (destinations) => relay.setOutboxes({ acme: { ...entry, destinations } });

    const unset = { env: 'NOT_SET' };
    for (const mistake of [{ log: { url: unset } }, { feed: { token: unset } }]) {
      await expect(change(mistake)).rejects.toThrow(/Outbox "acme".*"NOT_SET"/);
      expect(relay.outboxes).toEqual(['acme']);
    }
    await change({ log: { table: 'other' } });
    await append('a');
    await eventually(async () => expect(await store.count('other')).toBe(1));
  });

  test("reads a new outbox's secrets no more often for a whole list than for one outbox", async () => {
    const { acme, globex, outboxes } = await twoSchemas();
    let reads = 0;
    const get = () => (reads++, 'http://127.0.0.1:1/never-called');
    Object.defineProperty(process.env, 'COUNTED', { get, configurable: true });
    defer(() => void delete process.env.COUNTED);
    const hook = { sink: 'webhook', url: { env: 'COUNTED' } };
    const relay = await runRelayOver({}, { hook } as any);

    await relay.addOutbox('acme', acme.entry);
    const forOne = reads;
    await relay.setOutboxes({ acme: acme.entry, globex: globex.entry });
    expect(forOne).toBeGreaterThan(0);
    expect([relay.outboxes, reads]).toEqual([Object.keys(outboxes), 2 * forOne]);
  });

  test('refuses an outbox that it cannot serve, and stays as it was', async () => {
    const { acme, globex } = await twoDatabases();
    const relay = await runRelayOver({ acme: acme.entry }, noting().destinations);
    const otherWay = { database: (await proxyTo(acme.db.url)).url };

    for (const [name, entry, message] of [
      [
        'new',
        { ...acme.entry, schema: 'missing' },
        'Outbox "new": Schema "missing" holds no outbox',
      ],
      ['acme', globex.entry, 'there is an outbox "acme" already'],
      ['twin', acme.entry, '"acme" and "twin" both use the schema "outbox"'],
      ['twin', otherWay, 'this is the same outbox as "acme"'],
      ['a b', globex.entry, 'the outbox name "a b" must be'],
    ] as const)
      await expect(relay.addOutbox(name, entry)).rejects.toThrow(message);
    await expect(relay.setOutboxes({ acme: { database: { env: 'NOT_SET' } } })).rejects.toThrow(
      'outboxes.acme.database reads the environment variable "NOT_SET"',
    );

    expect(relay.outboxes).toEqual(['acme']);
    await acme.append('a');
    await acme.drained();
  });
});

test('a relay that is stopping answers until the calls of its last outbox have ended', async () => {
  const { acme, globex, outboxes } = await twoDatabases();
  const [began, held] = [gate(), gate()];
  const { destinations } = noting(() => (began.open(), held.opened));
  const relay = await runRelayOver(outboxes, destinations, { ...HTTP, shutdownTimeoutMs: 30_000 });
  defer(held.open);
  const live = () => fetch(`http://127.0.0.1:${relay.port}/health/live`).then((one) => one.text());
  await globex.append('slow');
  await began.opened;

  const stopped = relay.stop();
  await eventually(async () => expect(await acme.db.count(OURS)).toBe(0));
  expect(await live()).toContain('up');
  held.open();
  await stopped;
  await expect(live()).rejects.toThrow();
});

test('the admin routes need an outbox to be named, and touch no other', async () => {
  const { acme, globex, outboxes } = await twoDatabases();
  const missing = { ...acme.entry, schema: 'missing' };
  const relay = await runRelayOver({ ...outboxes, missing }, noting().destinations, {
    ...HTTP,
    admin: TOKENS,
  });
  const { get, post } = client(relay.consoleUrl.slice(0, -1), TOKENS.token);
  await acme.append('secret');

  expect((await client(relay.consoleUrl.slice(0, -1)).get('overview')).status).toBe(401);
  await eventually(async () =>
    expect((await get('overview')).body.outboxes).toMatchObject([
      { outbox: 'acme', destinations: [{ destination: 'main' }], error: null },
      { outbox: 'globex', destinations: [{ destination: 'main' }], error: null },
      { outbox: 'missing', error: expect.stringContaining('holds no outbox') },
    ]),
  );
  await eventually(async () =>
    expect((await get('events?outbox=acme')).body.events).toHaveLength(1),
  );
  expect((await get('events?outbox=globex')).body.events).toEqual([]);
  expect((await post('pause', { destination: 'main' })).body).toMatchObject({
    status: 400,
    detail: 'Name an outbox. There are: acme, globex, missing.',
  });
  await post('pause?outbox=globex', { destination: 'main' });
  const paused = 'outbox.destinations where paused_at is not null';
  expect([await acme.db.count(paused), await globex.db.count(paused)]).toEqual([0, 1]);

  await relay.removeOutbox('globex');
  expect((await get('events?outbox=globex')).body.detail).toContain('There is no outbox "globex"');
});

test("a pull token opens only the outboxes that have it, and one that several have needs the outbox's name", async () => {
  const { acme, globex } = await twoDatabases();
  const [common, own] = ['a-token-for-any-outbox', 'a-token-of-acme-alone'];
  const relay = await runRelayOver(
    {
      acme: { ...acme.entry, destinations: { feed: { token: own } } },
      globex: globex.entry,
      third: { ...acme.entry, schema: 'third' },
    },
    { feed: { sink: 'pull', token: common } },
    HTTP,
  );
  await Promise.all([acme.append('of acme'), globex.append('of globex')]);
  async function receive(token, query = '') {
    const response = await fetch(`http://127.0.0.1:${relay.port}/pull/feed/receive${query}`, {
      method: 'POST',
      headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
      body: '{"waitMs":20000}',
    });
    const { messages }: any = await response.json();
    return messages?.map(({ event }) => event.subject) ?? response.status;
  }

  expect(await receive(own, '?outbox=globex')).toBe(401);
  expect(await receive(common, '?outbox=acme')).toBe(401);
  expect(await receive(common, '?outbox=nobody')).toBe(401);
  expect(await receive(common)).toBe(400);
  expect(await receive(own)).toEqual(['of acme']);
  expect(await receive(common, '?outbox=globex')).toEqual(['of globex']);
});
