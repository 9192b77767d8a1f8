import { spawn } from 'node:child_process';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FerryboxPullModule } from 'ferrybox/nest';
import { deliverAll } from 'ferrybox/testing';
import { adminOf, client, TOKENS } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { blocksOf } from '../support/docs.js';
import { node, relayProcess } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, range, sleep } from '../support/wait.js';
import { consumerAt, HTTP, labelOf, PULL, TOKEN } from './consumer.js';

const NOW = { waitMs: 0 };
const RESET = 'update outbox.deliveries set processed = false';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const start = async (options = {}) =>
  consumerAt(await runRelay(db, { main: { ...PULL, ...options } }, HTTP));
const offered = (count) =>
  eventually(async () => expect(await db.count('outbox.offers where answer is null')).toBe(count));
const deliveries = (rows) =>
  eventually(async () => expect(await db.deliveries()).toMatchObject(rows));

test('a waiting consumer gets an event whole, only its acknowledgement sets the flag, and a reset re-drives it', async () => {
  const consumer = await start();
  const waiting = consumer.post('receive', {});
  const id = await db.value(`select outbox.append('test', 'a', '{"n": 12345678901234567890.10}')`);
  const { messages, text } = await waiting;
  expect(messages).toMatchObject([{ event: { specversion: '1.0', id, subject: 'a' } }]);
  expect(text).toContain('12345678901234567890.10');
  expect(await consumer.receive({ waitMs: 200 })).toEqual([]);
  await deliveries([{ processed: false }]);

  expect(await consumer.ack(messages)).toMatchObject({ status: 200, unknown: [] });
  await db.drained();
  await db.rows(RESET);
  const again = await consumer.take(1);
  expect((await consumer.ack(messages)).unknown).toEqual([messages[0].receipt]);
  await deliveries([{ processed: false }]);
  await consumer.ack(again);
  await db.drained();
});

test('a nack and a hold that runs out are errors, a refusal fails, and each holds only its key', async () => {
  const consumer = await start();
  await db.appendSeries(8, `'k' || n % 4`);
  const [refused, later, erred] = await consumer.take(3);
  const [forgotten] = await consumer.take(1, { holdMs: 100 });
  await consumer.nack([refused], { refuse: true, error: 'No rate\0\u001b' });
  await consumer.nack([later], { retryAfterMs: 3_600_000 });
  await consumer.nack([erred], { error: 'busy' });

  const again = await consumer.take(2);
  expect(again.map(labelOf).sort()).toEqual([erred, forgotten].map(labelOf).sort());
  const rowOf = async ({ event }) =>
    (await db.deliveries()).find(({ key }) => key === event.subject);
  await eventually(async () =>
    expect(await Promise.all([refused, later, erred, forgotten].map(rowOf))).toMatchObject([
      { failed_at: expect.anything(), last_error: expect.stringContaining('back: No rate') },
      { failed_at: null, attempts: 1 },
      { attempts: 1, last_error: 'The consumer gave it back: busy' },
      { attempts: 1, last_error: expect.stringContaining('within its holdMs') },
    ]),
  );
  expect(await adminOf(db).status()).toMatchObject([{ state: 'stuck', failed: 1 }]);
  await consumer.ack(again);
  const next = await consumer.take(2);
  expect(next.map(({ event }) => event.keyversion)).toEqual(['2', '2']);
  expect(await consumer.receive({ waitMs: 200 })).toEqual([]);
});

test('a pause, a skip and an erasure take back what is on offer, and a held key stays with its consumer', async () => {
  const consumer = await start();
  const admin = adminOf(db, { main: PULL });
  await db.append('held');
  await db.append('held');
  const held = await consumer.take(1);
  await db.append('skipped');
  await db.append('erased', { secret: 'x' });
  await db.append('kept');
  await offered(4);

  await admin.pause({ destination: 'main' });
  expect(await consumer.receive(NOW)).toEqual([]);
  await db.rows('update outbox.deliveries set processed = true where event_seq in (1, 3)');
  await db.rows(`select outbox.erase('erased')`);
  expect(await db.count(`outbox.offers where message like '%secret%'`)).toBe(0);
  await admin.resume({ destination: 'main' });
  await eventually(async () => expect(await db.count('outbox.offers where event_seq = 2')).toBe(1));
  expect((await consumer.receive(NOW)).map(labelOf)).toEqual(['kept@1']);
  await consumer.ack(held);
  expect((await consumer.take(1)).map(labelOf)).toEqual(['held@2']);
});

test('with no consumer, nothing errs, a relay stops at once, and a hold outlasts timeoutMs', async () => {
  const relay = await runRelay(
    db,
    { main: { ...PULL, timeoutMs: 200 } },
    { ...HTTP, shutdownTimeoutMs: 50_000 },
  );
  const consumer = consumerAt(relay);
  await db.appendSeries(2);
  const held = await consumer.take(1);
  await sleep(700);
  await consumer.ack(held);
  await eventually(async () => expect(await db.count('outbox.deliveries where processed')).toBe(1));
  await consumer.take(1);
  const waiting = consumer.post('receive', { waitMs: 60_000 });
  await sleep(200);
  await relay.stop();
  expect([200, 503]).toContain((await waiting).status);
  expect(await db.count('outbox.deliveries where last_error is not null')).toBe(0);
});

test('however long no consumer asks, no more than `concurrency` are on offer, and the destination can be renamed', async () => {
  const options = { concurrency: 3, timeoutMs: 50 };
  const consumer = await start(options);
  await db.appendSeries(60);
  await offered(3);
  await sleep(500);
  const messages = await consumer.receive(NOW);
  expect(messages).toHaveLength(3);
  await consumer.ack(messages);
  await eventually(async () => expect(await db.count('outbox.deliveries where processed')).toBe(3));

  const renamed = { other: { ...PULL, ...options } };
  await adminOf(db, renamed).renameDestination({ destination: 'main', to: 'other' });
  const next = consumerAt(await runRelay(db, renamed, HTTP), { destination: 'other' });
  for (let n = 0; n < 57; n++) await next.ack(await next.take(1));
  await db.drained();
});

test.each([
  ['a side effect is not repeated', { sideEffect: true, types: ['test'], from: 'now' }, 0],
  ['any other event comes again as soon as it is answered', {}, 1],
])('after a reset during a hold, %s', async (_, options, repeats) => {
  const consumer = await start(options);
  await db.append('a');
  const held = await consumer.take(1, { holdMs: 3_600_000 });
  await db.rows(RESET);
  expect(await consumer.receive({ waitMs: 300 })).toEqual([]);
  await consumer.ack(held);
  if (repeats) await consumer.ack(await consumer.take(1));
  await db.drained();
});

test('an erasure that is under way leaves nothing on offer, and a key with its consumer', async () => {
  const consumer = await start();
  await db.append('a', { secret: 1 });
  const held = await consumer.take(1);
  const admin = adminOf(db, { main: PULL });
  await admin.pause({ destination: 'main' });
  await db.append('b', { secret: 2 });
  const eraser = await db.begin();
  await eraser.query(`select outbox.erase('b')`);
  await admin.resume({ destination: 'main' });
  await sleep(300);
  await eraser.query(`select outbox.erase('a'); commit`);
  expect(await db.count(`outbox.offers where message is not null`)).toBe(0);

  await db.append('a');
  expect(await consumer.receive({ waitMs: 300 })).toEqual([]);
  await consumer.ack(held);
  expect((await consumer.take(1)).map(labelOf)).toEqual(['a@2']);
});

test('a late acknowledgement counts, and a late nack does not', async () => {
  const consumer = await start({ backoff: { initialMs: 60_000, maxMs: 60_000 } });
  await db.append('a');
  const late = await consumer.take(1, { holdMs: 1 });
  await deliveries([{ attempts: 1 }]);
  expect((await consumer.nack(late, { refuse: true })).unknown).toHaveLength(1);
  expect((await consumer.ack(late)).unknown).toEqual([]);
  await db.rows('update outbox.deliveries set retry_at = now(); select outbox.ring()');
  await db.drained();
});

test('deliverAll() does not wait for consumers, and a rateLimit is refused', async () => {
  const sink = recorder();
  await db.append('a');
  await deliverAll({ database: db.url, destinations: { main: PULL as any, other: { sink } } });
  expect(sink.labels()).toEqual(['a@1']);
  await expect(start({ rateLimit: { events: 1 } })).rejects.toThrow('Remove rateLimit');
});

test('holds and answers outlive relays that are killed, and no event is blamed for that', async () => {
  const config = { database: db.url, destinations: { main: PULL }, leaseMs: 500, ...HTTP };
  const launch = async () => {
    const relay = await relayProcess(config);
    const { port } = JSON.parse(/.*relay started.*/.exec(relay.stdout)[0]);
    return { relay, consumer: consumerAt({ port }) };
  };
  let { relay, consumer } = await launch();
  await db.appendSeries(4, `'k' || n % 2`);
  const held = await consumer.take(2, { holdMs: 600_000 });
  for (let n = 0; n < 4; n++) {
    relay.kill('SIGKILL');
    await relay.exited;
    ({ relay, consumer } = await launch());
    expect(await consumer.receive({ waitMs: 1000 })).toEqual([]);
  }
  expect((await consumer.ack(held)).unknown).toEqual([]);
  await consumer.ack(await consumer.take(2));
  await db.drained();
  await deliveries(Array(4).fill({ attempts: 1, failed_at: null }));
});

test('consumers on several relays and a Nest application never share a key, and get each in order', async () => {
  const destinations = { main: PULL };
  await register(db, destinations);
  @Module({ imports: [FerryboxPullModule.forRoot({ database: db.url, destinations } as any)] })
  class App {}
  const app = await NestFactory.create(App, { logger: false });
  defer(() => app.close());
  const servers = [
    (await app.listen(0, '127.0.0.1')).address(),
    ...(await Promise.all(range(2).map(() => runRelay(db, destinations, HTTP)))),
  ].map((server) => consumerAt(server));
  const anyServer = () => servers[Math.floor(Math.random() * servers.length)];
  await db.appendSeries(400, `'k' || n % 20`);

  const [holding, shared, done] = [new Set(), [], []];
  await Promise.all(
    range(4).map(async () => {
      while (done.length < 400) {
        const messages = await anyServer().receive({ max: 7, waitMs: 100 });
        const keys = messages.map(({ event }) => event.subject);
        for (const key of keys) if (holding.size === holding.add(key).size) shared.push(key);
        await sleep(Math.random() * 10);
        const works = Math.random() > 0.1;
        if (works) done.push(...messages.map(labelOf));
        for (const key of keys) holding.delete(key);
        await anyServer()[works ? 'ack' : 'nack'](messages);
      }
    }),
  );
  await db.drained();
  expect(shared).toEqual([]);
  for (const key of range(20, 0).map((n) => `k${n}@`))
    expect(done.filter((one) => one.startsWith(key))).toEqual(range(20).map((n) => key + n));
});

// In a process of its own, as Jest cannot load the adapter.
test('under Fastify, the routes answer alike, and a request that waits does not hold up the end', async () => {
  await start();
  const app = node([
    '--input-type=module',
    '-e',
    `
    import { NestFactory } from '@nestjs/core';
    import { FastifyAdapter } from '@nestjs/platform-fastify';
    import { FerryboxPullModule } from 'ferrybox/nest';
    const mounted = FerryboxPullModule.forRoot(${JSON.stringify({ database: db.url, destinations: { main: PULL } })});
    const adapter = new FastifyAdapter();
    adapter.getInstance().addHook('preHandler', async ({ body }) => console.log('waitMs', body?.waitMs));
    const app = await NestFactory.create(mounted, adapter, { logger: false });
    process.once('SIGTERM', () => app.close());
    console.log('port', (await app.listen(0, '127.0.0.1')).address().port, 'open');`,
  ]);
  await app.printed('open');
  const port = /port (\d+)/.exec(app.stdout)[1];
  const consumer = consumerAt({ port });

  const gone = new AbortController();
  const left = consumer.post('receive', { waitMs: 59_000 }, { signal: gone.signal });
  await app.printed('waitMs 59000');
  gone.abort();
  await expect(left).rejects.toThrow();
  const description = await fetch(`http://127.0.0.1:${port}/pull/openapi.json`);
  expect(await description.json()).toHaveProperty('openapi');

  const waiting = consumer.post('receive', {});
  await app.printed('waitMs undefined');
  await db.value(`select outbox.append('test', 'a', '{"n": 12345678901234567890.10}')`);
  const { messages, text } = await waiting;
  expect(text).toContain('12345678901234567890.10');
  expect((await consumer.nack(messages, { error: 'busy' })).unknown).toEqual([]);
  expect((await consumer.ack(await consumer.take(1))).unknown).toEqual([]);
  await db.drained();

  const plain = { headers: { authorization: `Bearer ${TOKEN}`, 'content-type': 'text/plain' } };
  const answers = await Promise.all([
    consumerAt({ port }, { token: 'wrong' }).post('receive', NOW),
    consumer.post('receive', { max: 0 }),
    consumer.post('receive', '[]'),
    consumer.post('receive', '{'),
    consumer.post('receive', NOW, plain),
    consumer.post('other', NOW),
    consumer.post('receive', undefined, { method: 'GET' }),
  ]);
  expect(answers.map(({ status }) => status)).toEqual([401, 400, 400, 400, 415, 404, 405]);

  const last = consumer.post('receive', { waitMs: 60_000 });
  await app.printed('waitMs 60000');
  app.kill('SIGTERM');
  expect([200, 503]).toContain((await last).status);
  expect((await app.exited).code).toBe(0);
}, 50_000);

test('a relay that cannot offer events says why once, and goes on when it can', async () => {
  const relay = await runRelay(db, { main: PULL }, HTTP);
  const rename = (from, to) => db.rows(`alter function outbox.${from} rename to ${to}`);
  const said = (text) => relay.logs.filter(({ message }) => message.includes(text));
  await rename('exchange_offers', 'away');
  await db.appendSeries(3, `'k' || n`);
  await eventually(() => expect(said('cannot offer')).not.toEqual([]));
  await rename('away', 'exchange_offers');
  await consumerAt(relay).take(3);
  expect(said('events to consumers')).toMatchObject([
    { level: 'warn', destination: 'main', times: 1, remedy: 'Run "ferrybox migrate".' },
    { level: 'info', destination: 'main' },
  ]);
});

test('a token opens its own destination and nothing else', async () => {
  const other = { ...PULL, token: 'another-consumers-token' };
  const relay = await runRelay(db, { main: PULL, other }, { ...HTTP, admin: TOKENS });
  await db.append('a');
  const [mine] = await consumerAt(relay).take(1);
  for (const wrong of [{ destination: 'other' }, { destination: 'none' }, { token: TOKENS.token }])
    expect((await consumerAt(relay, wrong).post('receive', NOW)).status).toBe(401);
  const theirs = consumerAt(relay, { destination: 'other', token: other.token });
  await theirs.take(1);
  expect((await theirs.ack([mine])).unknown).toEqual([mine.receipt]);
  const console = client(`http://127.0.0.1:${relay.port}/console`, TOKEN);
  expect((await console.get('status')).status).toBe(401);

  await expect(runRelay(db, { main: PULL, other: PULL }, HTTP)).rejects.toThrow(
    'destinations.other.token is the same as destinations.main.token',
  );
  await expect(runRelay(db, { main: PULL }, { ...HTTP, admin: { token: TOKEN } })).rejects.toThrow(
    'admin.token',
  );
  await expect(runRelay(db, { main: { sink: 'pull' } })).rejects.toThrow('destinations.main.token');
});

test('bad requests name the cause, large events are handed out a few at a time, and the routes are described', async () => {
  const relay = await runRelay(db, { main: PULL }, HTTP);
  const consumer = consumerAt(relay);
  for (const [status, cause, action, body] of [
    [400, 'max', 'receive', { max: 1001 }],
    [400, 'waitMs', 'receive', { waitMs: 60_001 }],
    [400, 'wait', 'receive', { wait: 1 }],
    [400, '{"receipts":[]}', 'ack', '[]'],
    [400, 'receipts', 'nack', {}],
    [413, 'Send fewer receipts', 'ack', { receipts: Array(1000).fill('x'.repeat(99)) }],
    [404, 'The routes are', 'take', {}],
  ])
    expect(await consumer.post(action, body)).toMatchObject({
      status,
      detail: expect.stringContaining(cause as string),
    });
  expect((await consumer.post('ack', { receipts: [`1'--`] })).unknown).toEqual([`1'--`]);

  await db.rows(
    `select outbox.append('test', 'k' || n, to_jsonb(repeat('x', 2500000))) from generate_series(1, 3) n`,
  );
  await offered(3);
  expect(await consumer.receive(NOW)).toHaveLength(2);

  const api: any = await (await fetch(`http://127.0.0.1:${relay.port}/pull/openapi.json`)).json();
  const { schema } =
    api.paths['/{destination}/receive'].post.requestBody.content['application/json'];
  expect([Object.keys(api.paths).length, schema.properties.max]).toMatchObject([
    3,
    { maximum: 1000 },
  ]);
});

const PYTHON = findProgram('python3');
describeWith({ python3: PYTHON }, "the manual's Python consumer", () => {
  test('takes every event in key order, and gives back one that it cannot handle', async () => {
    const relay = await runRelay(db, { main: { ...PULL, maxAttempts: 2 } }, HTTP);
    const { code } = blocksOf('docs/reference/sinks/pull.md').find(
      ({ language }) => language === 'python',
    );
    const env = {
      ...process.env,
      PULL_URL: `http://127.0.0.1:${relay.port}/pull/main`,
      BILLING_TOKEN: TOKEN,
    };
    const python = spawn(PYTHON, ['-I', '-S', '-c', code], {
      env,
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    defer(() => python.kill('SIGKILL'));
    let printed = '';
    python.stdout.on('data', (chunk) => (printed += chunk));

    await db.append('bad');
    for (const total of range(3)) await db.append('good', { total });
    await deliveries([
      { failed_at: expect.anything(), last_error: expect.stringContaining("KeyError('total')") },
      ...Array(3).fill({ processed: true }),
    ]);
    await eventually(() =>
      expect(printed.match(/good \d/g)).toEqual(['good 1', 'good 2', 'good 3']),
    );
  });
});

test('what no consumer has taken yet is offered anew under a new rule', async () => {
  const first = await runRelay(db, { main: PULL }, HTTP);
  for (const region of ['eu', 'us']) await db.append(region, { region, email: 'ada@example.com' });
  await offered(2);
  await first.stop();
  const omit = ['payload.email'];
  const consumer = await start({ omit });
  await eventually(async () =>
    expect(await db.count(`outbox.offers where message !~ 'ada'`)).toBe(2),
  );

  await register(db, { main: { ...PULL, omit, where: { payload: { region: 'eu' } } } });
  await deliveries([{ processed: false }, { left_out: 'where' }]);
  expect(await consumer.take(1)).toMatchObject([{ event: { data: { region: 'eu' } } }]);
  expect(await consumer.receive(NOW)).toEqual([]);
});
