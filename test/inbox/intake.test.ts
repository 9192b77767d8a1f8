import { defineEvent, Outage, Refusal, RetryLater } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { CamelCasePlugin, Kysely, PostgresDialect } from 'kysely';
import { z } from 'zod';
import { readMessage } from '../../libs/inbox/src/cloud-event.js';
import { outageMs, retryMs } from '../../libs/inbox/src/consumers/backoff.js';
import { Intake } from '../../libs/inbox/src/consumers/intake.js';
import { pack, unpack } from '../../libs/inbox/src/consumers/letter.js';
import { consumerFields } from '../../libs/inbox/src/consumers/options.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, openPool } from '../support/database.js';
import { SECRET } from '../support/http.js';
import { eventually, gate, range } from '../support/wait.js';
import { cloudEvent, service } from './support.js';

const message = (key, version, changes?) => ({
  body: JSON.stringify(cloudEvent(key, version, changes)),
});

function started(options) {
  const intake = new Intake(z.object(consumerFields).parse(options));
  intake.start();
  defer(() => intake.stop());
  return intake;
}

async function setUp(changes = {}) {
  const db = await emptyDatabase();
  const app = await service(db);
  return { db, app, intake: started({ ...app.options(), ...changes }) };
}

test('a failing event parks its key, others flow, and the key follows in order once it is mended', async () => {
  const db = await emptyDatabase();
  const app = await service(db);
  const dialect = new PostgresDialect({ pool: openPool(db.url) });
  const intake = started(app.options(new Kysely({ dialect, plugins: [new CamelCasePlugin()] })));
  app.before = (label) => label === 'a@2' && Promise.reject(new Error('No stock'));
  await Promise.all(range(4).flatMap((n) => ['a', 'b'].map((key) => intake.take(message(key, n)))));
  await app.expect(['a@1', 'b@1', 'b@2', 'b@3', 'b@4']);
  await eventually(async () => expect((await app.parked())[0].attempts).toBeGreaterThan(2));
  expect(await app.parked()).toMatchObject([
    { id: 'a@2', key: 'a', type: 'thing.changed', error: 'No stock' },
    { id: 'a@3', error: null, attempts: 0 },
    { id: 'a@4' },
  ]);

  app.before = () => {};
  await app.expect(range(4).flatMap((n) => [`a@${n}`, `b@${n}`]));
  await eventually(async () => expect(await app.parked()).toEqual([]));
});

test('a refused event waits for an operator, who can retry it, delete it or send it again', async () => {
  const { db, app, intake } = await setUp();
  app.before = (label) => label === 'a@1' && Promise.reject(new Refusal('Never'));
  const broken = { data: { n: 'one' } };
  for (const key of ['a', 'b', 'c']) {
    await intake.take(message(key, 1, key === 'a' ? {} : broken));
    await intake.take(message(key, 2));
  }
  expect(await intake.parked.count()).toEqual({ parked: 6, refused: 3 });
  expect(app.logs.filter(({ level }) => level === 'error')).toHaveLength(3);

  await db.rows(`delete from ferrybox_inbox_parked where id = 'b@1'`);
  await intake.take(message('c', 1));
  await app.expect(['b@2', 'c@1', 'c@2']);
  expect(app.calls.filter((label) => label === 'a@1')).toHaveLength(1);

  app.before = () => {};
  await db.rows('update ferrybox_inbox_parked set retry_at = now() where retry_at is null');
  await app.expect(['a@1', 'a@2', 'b@2', 'c@1', 'c@2']);
});

test('a message of any shape is parked whole, and once', async () => {
  const { app, intake } = await setUp();
  const junk = Buffer.from([0, 255, 1]);
  const attributes = Object.entries(cloudEvent('日本\0', 1, { id: 'x', data: undefined }));
  const headers = attributes.map(([name, value]) => ({ [`ce_${name}`]: Buffer.from(`${value}`) }));
  app.before = () => Promise.reject(new Error('Not \0 yet'));
  await intake.take({ body: junk });
  await intake.take({ body: junk });
  await intake.take({ body: cloudEvent('parsed', 1) });
  await intake.take({ body: Buffer.from('{"n": 1}'), headers });
  expect(await app.parked()).toMatchObject([
    { id: null, body: junk, retry_at: null, error: expect.stringMatching(/not a CloudEvent/) },
    { id: 'parsed@1' },
    { id: 'x' },
  ]);

  // PostgreSQL cannot store that key in the handler's table.
  app.before = (label) => label.includes('\0') && Promise.reject(new Refusal(`Got ${label}`));
  await app.expect(['parsed@1']);
  await eventually(async () => expect((await app.parked())[1]?.error).toBe('Got 日本 @1'));
});

test.each([[[1, 2]], [{ hex: '00' }]])(
  'a header that Nest has parsed is parked whole: %j',
  (payload) => {
    const headers = { ce_specversion: '1.0', ce_id: 'x', ce_source: 's', ce_type: 't' };
    const given = { body: null, headers: { ...headers, ferrybox_payload: payload } };
    expect(readMessage(unpack(pack(given))).open().payloadJson).toBe(JSON.stringify(payload));
  },
);

test('messages are held, and none is parked, while the database is read-only', async () => {
  const { db, app, intake } = await setUp();
  await intake.ready();
  const setReadOnly = async (value) => {
    await db.rows(`alter database ${db.name} set default_transaction_read_only = ${value}`);
    app.proxy.cut();
  };
  await setReadOnly('on');
  let settled = 0;
  const all = [intake.ready(), intake.take(message('a', 1)), intake.take(message('a', 2))];
  for (const one of all) void one.then(() => settled++);
  await eventually(() => expect(intake.holding).toMatch(/read-only/));
  expect(settled).toBe(0);
  expect(await app.parked()).toEqual([]);

  await setReadOnly('off');
  await Promise.all(all);
  await app.expect(['a@1', 'a@2']);
  expect(intake.holding).toBeUndefined();
});

test('messages are held, and none is parked, while a handler reports an outage', async () => {
  const { app, intake } = await setUp();
  await intake.ready();
  app.before = () => Promise.reject(new Outage('The tax service is down'));
  const all = [intake.take(message('a', 1)), intake.take(message('a', 2))];
  await eventually(() => expect(intake.holding).toBe('The tax service is down'));
  expect(await app.parked()).toEqual([]);
  app.before = () => {};
  await Promise.all(all);
  await app.expect(['a@1', 'a@2']);
  expect(intake.holding).toBeUndefined();
});

test('replicas that are given the same messages keep each key in order, through failures', async () => {
  const { app, intake } = await setUp();
  const failed = new Set();
  app.before = (label) => {
    if (!/@(3|7)$/.test(label) || failed.has(label)) return;
    failed.add(label);
    throw new Error('Once');
  };
  const all = range(10).flatMap((n) => ['a', 'b', 'c'].map((key) => [key, n] as const));
  await Promise.all(
    [intake, started(app.options()), started(app.options())].flatMap((replica, index) =>
      all.map(([key, n]) => replica.take(message(key, n), { redelivered: index === 2 && n < 5 })),
    ),
  );
  await app.expect(all.map(([key, n]) => `${key}@${n}`));
});

test('a replica that ignores a type leaves its parked message to one that has the handler', async () => {
  const app = await service(await emptyDatabase());
  const unstarted = new Intake(z.object(consumerFields).parse(app.options()));
  await unstarted.take(message('a', 1), { redelivered: true });
  const Other = defineEvent({ type: 'other', schema: z.object({}) });
  const options = app.options(undefined, { unhandled: 'ignore' });
  const stranger = started({ ...options, handlers: [options.inbox.handler(Other, () => {})] });
  await stranger.take(message('b', 1, { type: 'unwanted' }), { redelivered: true });
  await eventually(async () => expect(await app.parked()).toMatchObject([{ id: 'a@1' }]));

  started(app.options());
  await app.expect(['a@1']);
});

test('a type without a handler is parked until one is deployed', async () => {
  const { app, intake } = await setUp();
  await intake.take(message('a', 1, { type: 'other' }));
  await intake.take(message('a', 2));
  expect(await app.parked()).toMatchObject([{ error: expect.stringMatching(/no handler/) }, {}]);

  const Other = defineEvent({ type: 'other', schema: z.object({}) });
  const [options, seen] = [app.options(), []];
  await intake.stop();
  started({
    ...options,
    handlers: [...options.handlers, options.inbox.handler(Other, ({ id }) => seen.push(id))],
  });
  await app.expect(['a@2']);
  expect(seen).toEqual(['a@1']);
});

test('a stop gives up on a handler that hangs, and begins no other', async () => {
  const { app, intake } = await setUp({ shutdownTimeoutMs: 50 });
  const hang = gate();
  app.before = () => hang.opened;
  const outcomes = Promise.allSettled(range(2).map((n) => intake.take(message('a', n))));
  await eventually(() => expect(app.calls).toEqual(['a@1']));
  await intake.stop();
  expect(await outcomes).toMatchObject([{ status: 'rejected' }, { status: 'rejected' }]);
  hang.open();
  await app.expect(['a@1']);
});

test('a commit is made durable on a database that has synchronous_commit off', async () => {
  const db = await emptyDatabase();
  const app = await service(db);
  const intake = started(app.options(openPool(db.url, { options: '-c synchronous_commit=off' })));
  let setting;
  app.before = async (_, trx) => ([setting] = (await trx.query('show synchronous_commit')).rows);
  await intake.take(message('a', 1));
  expect(setting).toEqual({ synchronous_commit: 'on' });
});

test('an inbox that takes only webhooks is turned down', () => {
  const inbox = new Inbox({ db: openPool('postgres://'), consumer: 'x', secret: SECRET });
  expect(() => consumerFields.inbox.parse(inbox)).toThrow(/takes only webhooks/);
});

test('waits double up to their cap, and are as long as an error asks', () => {
  const [error, backoff] = [new Error(), { initialMs: 1000, maxMs: 5000 }];
  expect([1, 2, 3, 4, 5000].map((n) => retryMs(error, n, backoff, 0))).toEqual([
    1000, 2000, 4000, 5000, 5000,
  ]);
  expect(retryMs(new RetryLater(60_000), 1, backoff, 0)).toBe(60_000);
  expect([1, 2, 5000].map((n) => outageMs(error, n, 0))).toEqual([100, 200, 5000]);
  expect(outageMs(new Outage('', { retryAfterMs: 9000 }), 1, 0)).toBe(9000);
});
