import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { headers as natsHeaders } from '@nats-io/transport-node';
import { KafkaParser } from '@nestjs/microservices';
import { defineEvent, Outage, Outbox, Refusal } from 'ferrybox';
import { answerTo, Inbox, inboxSql } from 'ferrybox/inbox';
import { CamelCasePlugin, Kysely, PostgresDialect } from 'kysely';
import { Webhook } from 'standardwebhooks';
import { z } from 'zod';
import { toCloudEvent } from '../../libs/sinks/src/cloud-event.js';
import { toMessage } from '../../libs/sinks/src/kafka/message.js';
import { defer } from '../support/cleanup.js';
import {
  emptyDatabase,
  onServer,
  openPool,
  outboxDatabase,
  uniqueName,
} from '../support/database.js';
import { SECRET } from '../support/http.js';
import { event as storedEvent } from '../support/sinks.js';
import { event } from '../support/sinks.js';
import { loadedBy } from '../support/loaded.js';
import { eventually, gate, range } from '../support/wait.js';

const Paid = defineEvent({
  type: 'paid',
  version: 2,
  schema: z.object({ amount: z.int(), currency: z.string() }),
  upgrade: { 1: (old) => ({ ...old, currency: 'EUR' }) },
});
const Anything = defineEvent({ type: 'anything', schema: z.unknown() });

const cloudEvent = (changes = {}) => ({
  specversion: '1.0',
  id: randomUUID(),
  source: 'urn:shop',
  type: 'paid',
  schemaversion: 1,
  data: { amount: 1 },
  ...changes,
});
const paid = (changes?) => ({ body: JSON.stringify(cloudEvent(changes)) });
const withData = (json) => ({
  body: paid({ type: 'anything', data: '?' }).body.replace('"?"', json),
});
const answerOf = (promise) => promise.then((receipt) => ({ receipt }), answerTo);

/** An inbox whose handlers keep what they see. */
function watching(db, options = {}) {
  const inbox = new Inbox({ db: db.pool, consumer: 'billing', ...options });
  const seen = [];
  const handlers = [Paid, Anything].map((one) => inbox.handler(one, (event) => seen.push(event)));
  return { inbox, seen, handlers, receive: (message) => inbox.receive(message, handlers) };
}

test('a key with a line break is percent-encoded on its way, and arrives as it was', async () => {
  const { seen, receive } = watching(await emptyDatabase());
  const keys = ['50%\r\n%41\u0085\uffff', '50% %41'];
  const bodies = keys.map((key) =>
    toCloudEvent(storedEvent(key, {}, { type: 'anything' }), 'urn:shop'),
  );
  for (const body of bodies) await receive({ body });
  expect(bodies.map((body) => JSON.parse(body).subject)).toEqual([
    '50%25%0D%0A%2541%C2%85%EF%BF%BF',
    '50% %41',
  ]);
  expect(seen.map(({ key }) => key)).toEqual(keys);
});

describe.each(['pg', 'Kysely'])('on %s', (driver) => {
  const handleOf = (db): any =>
    driver === 'pg'
      ? db.pool
      : new Kysely({
          dialect: new PostgresDialect({ pool: db.pool }),
          plugins: [new CamelCasePlugin()],
        });
  const book = (trx, amount) =>
    driver === 'pg'
      ? trx.query('insert into ledger values ($1)', [amount])
      : trx.insertInto('ledger').values({ amount }).execute();

  async function setUp(options = {}, database = emptyDatabase) {
    const db = await database();
    await db.rows('create table ledger (amount int check (amount > 0))');
    const inbox = new Inbox({ db: handleOf(db), consumer: 'billing', ...options });
    const booking = (after: any = () => {}) =>
      inbox.handler(Paid, async (event, trx) => {
        await book(trx, event.payload.amount);
        await after(event, trx);
      });
    return { db, inbox, booking };
  }

  test('an event takes effect once for each consumer, source and id', async () => {
    const { db, inbox, booking } = await setUp();
    const other = new Inbox({ db: handleOf(db), consumer: 'mail' });
    const first = paid({ id: 'a' });
    expect([
      await inbox.receive(first, booking()),
      await inbox.receive(first, booking()),
      await other.receive(first, booking()),
      await inbox.receive(paid({ id: 'a', source: 'urn:other' }), booking()),
      await inbox.receive(paid({ id: 'A' }), booking()),
    ]).toEqual(['handled', 'duplicate', 'handled', 'handled', 'handled']);
    expect(await db.count('ledger')).toBe(4);
  });

  test.each([
    ['commits', 'read committed', 'duplicate'],
    ['commits', 'serializable', 'duplicate'],
    ['fails', 'read committed', 'handled'],
  ])('duplicates wait for a handler that %s, at %s', async (end, isolationLevel, receipt) => {
    const { db, inbox, booking } = await setUp({ isolationLevel });
    const [entered, release] = [gate(), gate()];
    const message = paid();
    const slow = booking(async () => {
      entered.open();
      await release.opened;
      if (end === 'fails') throw new Error('no');
    });
    const first = answerOf(inbox.receive(message, slow));
    await entered.opened;
    const others = range(3).map(() => inbox.receive(message, booking()));
    const waiting = `pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
    await eventually(async () => expect(await db.count(waiting)).toBe(3));
    release.open();

    expect(await first).toMatchObject(end === 'fails' ? { status: 500 } : { receipt: 'handled' });
    expect((await Promise.all(others)).sort()).toEqual(['duplicate', 'duplicate', receipt]);
    expect(await db.count('ledger')).toBe(1);
  });

  test('a handler that fails, or swallows a database error, leaves nothing, and its events go with it', async () => {
    const { db, inbox, booking } = await setUp({}, outboxDatabase);
    const message = paid({ id: 'cause' });
    const append = ({ id }, trx) =>
      new Outbox().append(trx, Anything.create(1), { metadata: { causationId: id } });
    const counts = () =>
      Promise.all(['ledger', 'ferrybox_inbox', 'outbox.events'].map((from) => db.count(from)));

    const throwing = booking((event, trx) =>
      append(event, trx).then(() => Promise.reject(new Error('no'))),
    );
    await expect(inbox.receive(message, throwing)).rejects.toThrow('no');
    const swallowing = booking((_, trx) => book(trx, -1).catch(() => {}));
    await expect(inbox.receive(message, swallowing)).rejects.toMatchObject({
      code: 'transaction_aborted',
    });
    expect(await counts()).toEqual([0, 0, 0]);

    await inbox.receive(message, booking(append));
    await inbox.receive(message, booking(append));
    expect(await counts()).toEqual([1, 1, 1]);
    expect(await db.value('select metadata from outbox.events')).toEqual({ causationId: 'cause' });
  });

  test("prune deletes this consumer's old records, after which a repeat is new", async () => {
    const { db, inbox, booking } = await setUp();
    for (const id of ['old', 'young']) await inbox.receive(paid({ id }), booking());
    await db.rows(`
      update ferrybox_inbox set received_at = now() - case id when 'old' then 31 else 29 end * interval '1 day';
      insert into ferrybox_inbox select 'billing', 's', n, '2001-01-01' from generate_series(1, 10000) n;
      insert into ferrybox_inbox values ('mail', 's', 'kept', '2001-01-01')`);

    await expect(inbox.prune({} as any)).rejects.toThrow('olderThan');
    expect(await inbox.prune({ olderThan: '30d' })).toBe(10_001);
    expect(await db.column('select id from ferrybox_inbox order by 1')).toEqual(['kept', 'young']);
    expect(await inbox.receive(paid({ id: 'old' }), booking())).toBe('handled');
  });
});

describe('the table', () => {
  test('is created once by inboxes that start together, and again if it is dropped', async () => {
    const db = await emptyDatabase();
    const options = { table: 'user.order', isolationLevel: 'repeatable read' };
    const inboxes = range(8).map(() => watching(db, options));
    await Promise.all(inboxes.map(({ receive }) => receive(paid())));
    expect(await db.count('"user"."order"')).toBe(8);

    await db.rows('drop table "user"."order"');
    expect(await answerOf(inboxes[0].receive(paid()))).toMatchObject({ retry: true });
    expect(await inboxes[0].receive(paid())).toBe('handled');
  });

  test('can be made with inboxSql() for a role that may not create it', async () => {
    const role = uniqueName();
    await onServer(`create role ${role} login password 'secret'`);
    defer(() => onServer(`drop role ${role}`));
    const db = await emptyDatabase();
    await db.rows('revoke create on schema public from public');
    const url = Object.assign(new URL(db.url), { username: role, password: 'secret' });
    const { inbox, receive } = watching({ pool: openPool(url.href) });

    expect(await answerOf(receive(paid()))).toMatchObject({
      retry: true,
      message: expect.stringContaining('Run the SQL of inboxSql()'),
    });
    await db.rows(`${inboxSql()} grant select, insert, delete on ferrybox_inbox to ${role}`);
    expect(await receive(paid())).toBe('handled');
    expect(await inbox.prune({ olderThan: '1d' })).toBe(0);
  });
});

describe('messages', () => {
  const key = '\uFEFF日本/🎉 "a" %41\r\n ';
  const attributes = {
    specversion: '1.0',
    source: 'urn:shop',
    type: 'paid',
    time: '2026-01-31T12:00:00.123456Z',
    subject: key,
    keyversion: '7',
    schemaversion: 1,
    origin: 'import',
    correlationid: 'co',
    causationid: 'ca',
  };
  const data = { amount: 5 };
  const bytes = (value) => Buffer.from(JSON.stringify(value));
  const kafka = (given, wrap: any = Buffer.from) =>
    Object.fromEntries(
      Object.entries(given).map(([name, value]) => [`ce_${name}`, wrap(`${value}`)]),
    );
  function nats(given) {
    const headers = natsHeaders();
    for (const name in given) headers.set(`ce-${name}`, encodeURIComponent(given[name]));
    return headers;
  }

  test("each client's shape gives the same event, upgraded", async () => {
    const { seen, receive } = watching(await emptyDatabase());
    const shapes = {
      text: (given) => ({ body: JSON.stringify({ ...given, data }) }),
      bytes: (given) => ({
        body: bytes({ data, ...given }),
        headers: { 'x-death': [{ count: 1 }] },
      }),
      parsed: (given) => ({ body: { ...given, data } }),
      kafka: (given) => ({
        body: bytes(data),
        headers: { ...kafka(given), other: Buffer.of(255) },
      }),
      kafkaList: (given) => ({
        body: bytes(data),
        headers: Object.entries(kafka(given)).map(([name, value]) => ({ [name]: value })),
      }),
      kafkaParsed: (given) => ({ body: data, headers: kafka(given, String) }),
      nats: (given) => ({ body: new Uint8Array(bytes(data)), headers: nats(given) }),
    };
    for (const [id, shape] of Object.entries(shapes)) await receive(shape({ ...attributes, id }));
    expect(seen).toEqual(
      Object.keys(shapes).map((id) => ({
        id,
        source: 'urn:shop',
        type: 'paid',
        key,
        keyVersion: 7,
        payload: { amount: 5, currency: 'EUR' },
        metadata: { correlationId: 'co', causationId: 'ca' },
        tombstone: false,
        origin: 'import',
        occurredAt: new Date('2026-01-31T12:00:00.123Z'),
        recordedAt: expect.any(Date),
      })),
    );
    expect(await receive(shapes.nats({ ...attributes, id: 'text' }))).toBe('duplicate');
  });

  test("Kafka's tombstone has a null payload", async () => {
    const { seen, receive } = watching(await emptyDatabase());
    const headers = kafka({ ...attributes, id: 'a', type: 'anything', tombstone: true });
    await receive({ body: null, headers });
    expect(seen).toMatchObject([{ tombstone: true, payload: null }]);
  });

  test("a key and a tombstone's payload that look like JSON come whole through Nest's Kafka parser", async () => {
    const { seen, receive } = watching(await emptyDatabase());
    const keys = ['["a",1]', '["a", 1.0]', '{"id": 9007199254740993}', '[]'];
    const payloads = ['{"why":"gone"}', '["x"]', '[]', '"text"'];
    const parser = new KafkaParser();
    for (const [index, key] of keys.entries()) {
      const stored = event(key, payloads[index], { type: 'anything', tombstone: true });
      const { headers, ...rest } = toMessage(stored, 'urn:shop', 'events', key);
      const raw: any = { ...rest, headers: Object.assign({}, ...headers) };
      // The first is as 0.1.0 sent it.
      if (index === 0) delete raw.headers.ferrybox_quoted_subject;
      const parsed: any = parser.parse(raw);
      // The second is as Nest 11 gives a null value to a handler.
      await receive({ body: index === 1 ? parsed : parsed.value, headers: parsed.headers });
    }
    expect(seen.map(({ key }) => key)).toEqual(keys);
    expect(seen.map(({ payload }) => JSON.stringify(payload))).toEqual(payloads);
  });

  test('a payload arrives as it was, or is refused for a number that would be rounded', async () => {
    const { seen, receive } = watching(await emptyDatabase());
    const awkward = '{"__proto__":{"a":[]},"data":"🎉\\"}","n":[9007199254740991,0.1,null]}';
    await receive(withData(awkward));
    expect(JSON.stringify(seen[0].payload)).toBe(awkward);

    const headers = kafka({ ...attributes, id: 'a', type: 'anything' });
    for (const message of [
      withData('{"n": 9007199254740993}'),
      withData('1234567890.123456789012'),
      withData('1e999'),
      { body: JSON.parse(withData('[9007199254740993]').body) },
      { body: Buffer.from('9007199254740993'), headers },
    ]) {
      const answer = await answerOf(receive(message));
      expect(answer).toMatchObject({ status: 422, message: expect.stringContaining('round') });
    }
  });

  test('each error has the answer that makes a sender retry or give up, and leaves no record', async () => {
    const db = await emptyDatabase();
    const { inbox, receive } = watching(db, { maxBytes: 2000 });
    const throwing = (error) =>
      inbox.receive(
        paid(),
        inbox.handler(Paid, () => Promise.reject(error)),
      );
    const given = { ...attributes, id: 'a' };
    const handler = inbox.handler(Paid, () => {});
    const cases: [() => Promise<unknown>, number, string][] = [
      [() => receive({ body: '{' }), 400, 'is not JSON'],
      [() => receive({ body: Buffer.of(255) }), 400, 'is not UTF-8'],
      [() => receive({ body: 'null' }), 400, 'expected object'],
      [() => receive(paid({ id: 'a\0' })), 400, 'id: must be text'],
      [() => receive(paid({ source: undefined })), 400, 'source'],
      [() => receive(paid({ time: 'soon' })), 400, 'time'],
      [() => receive(paid({ keyversion: '9007199254740993' })), 400, 'keyversion'],
      [() => receive(paid({ data_base64: 'AA==' })), 400, 'data_base64'],
      [() => receive({ body: '<a/>', headers: kafka(given) }), 400, 'is not JSON'],
      [
        () => receive({ body: '1', headers: { 'ce-specversion': '1.0', 'ce-id': '%' } }),
        400,
        'ce-id',
      ],
      [() => receive(paid({ data: 'x'.repeat(2000) })), 413, 'maxBytes'],
      [() => receive(paid({ data: { amount: '1' } })), 422, 'payload.amount'],
      [() => throwing(new Refusal('No such account')), 422, 'No such account'],
      [() => receive(paid({ schemaversion: 3 })), 501, 'Deploy the newer contract'],
      [() => receive(paid({ type: 'other' })), 501, 'no handler for "other"'],
      [() => throwing(new Outage('Closed')), 503, 'Closed'],
      [() => throwing(new Error('private')), 500, "receiver's log"],
      [() => throwing(undefined), 500, "receiver's log"],
      [() => receive(cloudEvent()), 500, 'takes { body, headers }'],
      [() => receive({ body: undefined }), 500, 'no body'],
      [() => inbox.receive(paid(), (() => {}) as any), 500, 'inbox.handler('],
      [() => inbox.receive(paid(), [handler, handler]), 500, 'two handlers'],
      [() => inbox.verify({} as any), 500, 'Set its secret'],
    ];
    for (const [call, status, reason] of cases) {
      expect(await answerOf(call())).toEqual({
        status,
        retry: status >= 500,
        headers: status === 503 ? { 'retry-after': '1' } : {},
        message: expect.stringContaining(reason),
      });
    }
    expect(await db.count('ferrybox_inbox')).toBe(0);
  });

  test('an ignored type leaves no record, and a repeat need not match the contract', async () => {
    const { inbox, receive } = watching(await emptyDatabase(), { unhandled: 'ignore' });
    expect(await inbox.receive(paid({ id: 'a' }), [])).toBe('ignored');
    expect(await receive(paid({ id: 'a' }))).toBe('handled');
    expect(await receive(paid({ id: 'a', data: {} }))).toBe('duplicate');
    expect(await answerOf(receive(paid({ schemaversion: 3 })))).toMatchObject({ status: 501 });
  });
});

describe('with a secret', () => {
  const secretOf = (text) => `whsec_${btoa(text.padEnd(32, '.'))}`;
  function signed({ body }, { secrets = [SECRET], ageSeconds = 0 } = {}) {
    const time = new Date(Date.now() - ageSeconds * 1000);
    const headers = {
      'webhook-id': 'msg',
      'webhook-timestamp': String(Math.floor(time.getTime() / 1000)),
      'webhook-signature': secrets.map((one) => new Webhook(one).sign('msg', time, body)).join(' '),
    };
    return { body, headers };
  }

  test('it takes what the reference library signed with any of its secrets, and nothing else', async () => {
    const { seen, receive } = watching(await emptyDatabase(), {
      secret: [secretOf('new'), SECRET],
    });
    const good = signed(paid({ subject: '日本' }));
    const changed = (headers) => ({ ...good, headers: { ...good.headers, ...headers } });

    for (const [message, reason] of [
      [paid(), 'lacks webhook-id'],
      [signed(paid(), { secrets: [secretOf('other')] }), 'No signature matches'],
      [{ ...good, body: `${good.body} ` }, 'No signature matches'],
      [changed({ 'webhook-id': 'other' }), 'No signature matches'],
      [
        changed({ 'webhook-timestamp': `${Number(good.headers['webhook-timestamp']) + 1}` }),
        'No signature matches',
      ],
      [changed({ 'webhook-signature': 'v1, v1,é' }), 'No signature matches'],
      [signed(paid(), { ageSeconds: 400 }), 'Check both clocks'],
      [signed(paid(), { ageSeconds: -400 }), 'Check both clocks'],
    ] as const) {
      expect(await answerOf(receive(message))).toMatchObject({
        status: 401,
        retry: true,
        message: expect.stringContaining(reason),
      });
    }
    await expect(receive({ ...good, body: JSON.parse(good.body) })).rejects.toThrow('the raw body');
    expect(seen).toEqual([]);

    for (const message of [
      { body: Buffer.from(good.body), headers: new Headers(good.headers) },
      signed(paid(), { secrets: [secretOf('other'), secretOf('new')] }),
      signed(paid(), { ageSeconds: 200 }),
    ]) {
      expect(await receive(message)).toBe('handled');
    }
    // These are outside the signature, so they cannot make a repeat look new.
    const unsigned = { ce_specversion: '1.0', ce_id: 'b', ce_source: 's', ce_type: 'anything' };
    expect(await receive(changed(unsigned))).toBe('duplicate');
  });

  test("verify() reads a request of Node's own server, up to the limit", async () => {
    const { inbox, handlers } = watching(await emptyDatabase(), { secret: SECRET, maxBytes: 1000 });
    const server = createServer(async (request, response) => {
      try {
        response.end(await inbox.receive(await inbox.verify(request), handlers));
      } catch (error) {
        const { status, headers, message } = answerTo(error);
        response.writeHead(status, headers).end(message);
      }
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    defer(() => server.close().closeAllConnections());
    const url = `http://127.0.0.1:${(server.address() as any).port}`;
    const post = async (message) => (await fetch(url, { method: 'POST', ...message })).status;

    expect(await post(signed(paid()))).toBe(200);
    expect(await post({})).toBe(401);
    expect(await post(signed(paid({ data: 'x'.repeat(500_000) })))).toBe(413);
  });
});

test.each([
  [{ db: 'postgres://127.0.0.1/shop' }, 'inbox.db: must be a pg pool, a root instance of Kysely'],
  [{ consumer: undefined }, 'inbox.consumer: must be 1 to 63'],
  [{ secret: undefined }, 'inbox.secret is undefined'],
  [{ secret: '' }, 'inbox.secret: must be "whsec_" followed by'],
  [{ secret: { env: 'INBOX_UNSET' } }, '"INBOX_UNSET", which is not set'],
  [{ table: 'a"b' }, 'inbox.table: must be'],
  [{ secrets: [SECRET] }, 'unknown option "secrets"'],
])('the options %j are refused', (options, reason) => {
  expect(() => watching({ pool: { totalCount: 0 } }, options)).toThrow(reason);
});

test('ferrybox/inbox loads no relay, no sink and no Nest', async () => {
  const loaded = await loadedBy(`await import('ferrybox/inbox');`);
  expect(loaded).toContain('libs/inbox/src/inbox.js');
  expect(loaded).not.toMatch(/libs\/(relay|sinks|nest)|graphile|nestjs/);
});
