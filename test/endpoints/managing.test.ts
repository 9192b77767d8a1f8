import { transaction } from 'ferrybox';
import { Endpoints } from 'ferrybox/endpoints';
import { migrate } from 'ferrybox/relay';
import { Kysely, PostgresDialect } from 'kysely';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver, SECRET } from '../support/http.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { withRoles } from '../support/roles.js';
import { eventually, range } from '../support/wait.js';
import { HOOKS, hooksOn, KEY } from './support.js';

const URL = 'https://hooks.test/a-token-in-the-path';

test('an endpoint is made, changed and removed with the transaction of the caller', async () => {
  const db = await outboxDatabase();
  const { endpoints } = await hooksOn(db);
  const tenant = `o'hara\\"%`;
  const rolledBack = await db.begin();
  await endpoints.create({ tenant, url: URL }, rolledBack);
  await rolledBack.query('rollback');
  expect(await endpoints.list({ tenant })).toEqual([]);

  const kysely = new Kysely({ dialect: new PostgresDialect({ pool: db.pool }) });
  const { secret, ...made } = await transaction(kysely, async (trx) => {
    // A refusal leaves the transaction usable.
    await expect(endpoints.remove({ tenant, id: crypto.randomUUID() }, trx)).rejects.toMatchObject({
      code: 'not_found',
    });
    return endpoints.create({ tenant, url: URL, headers: { 'X-Key': 'k' }, secret: SECRET }, trx);
  });
  expect([secret, made]).toMatchObject([
    SECRET,
    { url: URL, types: ['*'], headerNames: ['x-key'], state: 'active' },
  ]);
  expect(await endpoints.list({ tenant })).toEqual([made]);

  const ref = { tenant, id: made.id };
  const changes = { types: ['invoice.paid'], description: 'Books', concurrency: 2 };
  expect(await endpoints.update({ ...ref, ...changes })).toEqual({ ...made, ...changes });
  expect(await endpoints.disable(ref)).toMatchObject({
    state: 'disabled',
    disabledReason: 'requested',
  });
  await transaction(db.pool, (trx) => endpoints.remove(ref, trx));
  await expect(endpoints.get(ref)).rejects.toMatchObject({ code: 'not_found' });
});

test('bad input is refused with its cause, and the limit for a tenant holds in a race', async () => {
  const db = await outboxDatabase();
  const { add, endpoints } = await hooksOn(db, { maxPerTenant: 3 });
  for (const [given, problem] of [
    [{ tenant: '' }, 'tenant: must be text'],
    [{ tenant: undefined }, 'tenant: Invalid input'],
    [{ url: 'hooks.test' }, 'url: must be a URL'],
    [{ url: `${URL}/${'é'.repeat(500)}` }, 'at most 2048 characters'],
    [{ types: ['order.placed'] }, '"order.placed" is never sent. Choose from invoice.*'],
    [{ types: [] }, 'must list a type'],
    [{ headers: { Host: 'inner' } }, 'headers.Host: cannot be replaced'],
    [{ headers: { 'webhook-id': 'x' } }, 'is set by the sink'],
    [{ headers: { a: 'b\r\nc: d' } }, 'no line break'],
    [{ headers: { a: '1', A: '2' } }, 'is given twice'],
    [{ headers: { a: 'x'.repeat(8192) } }, 'at most 8192 characters'],
    [{ headers: Object.fromEntries(range(21).map((n) => [`h${n}`, ''])) }, 'at most 20 headers'],
    [{ description: 'a\0' }, 'without NUL'],
    [{ concurrency: 5 }, 'concurrency: must be at most 4'],
    [{ secret: 'whsec_short' }, '24 to 64 random bytes'],
    [{ enabled: false }, 'Unrecognized key'],
  ] as const)
    await expect(add(URL, given)).rejects.toMatchObject({
      code: 'invalid_request',
      message: expect.stringContaining(problem),
    });

  const results = await Promise.allSettled(range(8).map(() => add(URL)));
  expect(results.filter(({ status }) => status === 'fulfilled')).toHaveLength(3);
  await expect(add(URL)).rejects.toThrow('at most 3 endpoints. Remove one first');
  await add(URL, { tenant: 'another' });
  await endpoints.remove({ tenant: 'acme', id: (await endpoints.list({ tenant: 'acme' }))[1].id });
  await add(URL);
});

test("a tenant's requests that wait leave connections for the other tenants", async () => {
  const db = await outboxDatabase();
  const { add, endpoints } = await hooksOn(db);
  const [{ ref }, other] = [await add(URL), await add(URL, { tenant: 'other' })];
  const period = { ...ref, since: new Date(0) };
  const long = await db.begin();
  await endpoints.retry(period, long);
  const waiting = Promise.allSettled([
    endpoints.retry({ ...ref, eventId: crypto.randomUUID() }),
    ...range(5).map(() => endpoints.retry(period)),
  ]);

  expect(await endpoints.disable(other.ref)).toMatchObject({ state: 'disabled' });
  expect(await endpoints.attempts(ref)).toMatchObject({ items: [] });
  await endpoints.update({ ...ref, description: 'Not behind those that wait for it' }, long);
  await long.query('commit');
  expect((await waiting).map(({ status }) => status)).toEqual([
    'rejected',
    ...range(5).map(() => 'fulfilled'),
  ]);
});

test('a pattern that fits none of the types on offer is refused', async () => {
  const db = await outboxDatabase();
  const { add } = await hooksOn(db, { types: ['invoice.*.v1', 'order.placed'] });
  for (const type of ['invoices.*', '*.v2', 'order.*.v1'])
    await expect(add(URL, { types: [type] })).rejects.toThrow(`"${type}" is never sent`);
  await add(URL, { types: ['*', 'inv*', '*.paid.v1', 'invoice.paid.*', '*paid*', 'order.*'] });
});

test('wrong options say what to do', async () => {
  const db = await outboxDatabase();
  for (const [options, problem] of [
    [{ encryptionKey: 'short' }, '32 characters or more'],
    [{ tenant: 'tenantId' }, 'such as "payload.tenantId"'],
    [{ types: undefined }, 'list its types'],
    [{ from: 'beginning' }, 'Remove sideEffect, from and imports'],
    [{ allowedRanges: ['10.0.0.0/33'] }, 'must be a range of addresses'],
  ] as const)
    await expect(register(db, { hooks: { ...HOOKS, ...options } })).rejects.toThrow(problem);

  const options: any = { database: db.url, destinations: { hooks: HOOKS } };
  expect(() => new Endpoints(options, 'hook')).toThrow('Name one of these: hooks');
  const endpoints = new Endpoints(options, 'hooks');
  defer(() => endpoints.close());
  await expect(endpoints.list({ tenant: 'acme' })).rejects.toThrow('Run "ferrybox migrate"');
  await register(db, { hooks: { sink: recorder() } });
  await expect(register(db, { hooks: HOOKS })).rejects.toThrow('Give the new sink another name');
});

test('nothing secret is stored in the clear or logged, and the encryption key can be replaced', async () => {
  const db = await outboxDatabase();
  const echo = await receiver(
    ({ headers, path }, response) => void response.end(`${path} ${headers.authorization}`),
  );
  const first = await hooksOn(db);
  const headers = { authorization: 'Bearer a-token-of-the-customer' };
  const { ref, secret } = await first.add(`${echo.url}/a-token-in-the-path`, { headers });
  const rotated = await first.endpoints.rotateSecret(ref);
  expect(await first.endpoints.test(ref)).toMatchObject({ answer: '/in/*** ***' });
  const stored = await db.value(
    'select (select json_agg(e) from outbox.endpoints e)::text || (select json_agg(a) from outbox.endpoint_attempts a)',
  );
  for (const text of ['a-token', secret.slice(6), rotated.secret.slice(6)])
    expect(stored).not.toContain(text);

  const next = 'the next key, which is also long enough';
  const onlyNext = await hooksOn(db, { encryptionKey: next });
  await expect(onlyNext.endpoints.get(ref)).rejects.toThrow('Add that key to the list');
  await expect(onlyNext.endpoints.rotateSecret(ref)).rejects.toThrow('Add that key to the list');
  expect(await first.endpoints.test(ref)).toMatchObject({ ok: true });
  const both = await hooksOn(db, { encryptionKey: [next, KEY] });
  const other = await both.add(URL, { tenant: 'other' });
  const reencrypt = (dryRun) =>
    adminOf(db, both.destinations).reencryptEndpoints({ destination: 'hooks', dryRun });
  for (const dryRun of [true, false])
    expect(await reencrypt(dryRun)).toEqual({ dryRun, endpoints: 2, reencrypted: 1 });
  expect(await reencrypt(true)).toMatchObject({ reencrypted: 0 });
  expect(await onlyNext.endpoints.test(ref)).toMatchObject({ ok: true });
  expect(echo.requests[2].headers).toMatchObject({
    ...headers,
    'webhook-signature': expect.stringMatching(/^v1,\S+ v1,\S+$/),
  });

  await db.rows(
    'update outbox.endpoints set url = (select url from outbox.endpoints where id = $1)',
    [ref.id],
  );
  await expect(onlyNext.endpoints.get(other.ref)).rejects.toThrow('cannot be decrypted');
});

test('pages go through all deliveries and attempts, newest first', async () => {
  const db = await outboxDatabase();
  const { add, endpoints, invoice, start } = await hooksOn(db);
  const { ref } = await add((await receiver()).url);
  const ids = [];
  for (const n of range(5)) ids.unshift(await invoice('a', 'acme', { n }));
  await start();
  await db.drained();
  for (const list of ['deliveries', 'attempts'] as const) {
    const pages = [];
    for (let before; pages.length === 0 || before;) {
      const { items, next } = await endpoints[list]({ ...ref, limit: 2, before });
      pages.push(items.map(({ eventId }) => eventId));
      before = next;
    }
    expect(pages).toEqual([ids.slice(0, 2), ids.slice(2, 4), ids.slice(4)]);
    await expect(endpoints[list]({ ...ref, before: "' or 1=1" })).rejects.toThrow(
      '"next" of an earlier page',
    );
  }
  expect((await endpoints.attempts({ ...ref, eventId: ids[2] })).items).toMatchObject([
    { eventId: ids[2], ok: true },
  ]);
});

test('the application, a writer and a relay each need only their own grant', async () => {
  const { db, names, urls } = await withRoles(['app', 'writer', 'relay']);
  const destinations: any = { hooks: HOOKS };
  await migrate({ database: urls.owner, destinations });
  const endpoints = new Endpoints({ database: urls.app, destinations }, 'hooks');
  defer(() => endpoints.close());
  await expect(endpoints.list({ tenant: 'acme' })).rejects.toThrow(
    "select outbox.grant_endpoints('<role>')",
  );
  await db.rows(
    'select outbox.grant_endpoints($1), outbox.grant_writer($2), outbox.grant_relay($3)',
    [names.app, names.writer, names.relay],
  );

  const [fine, gone] = [await receiver(), await receiver(() => 410)];
  const rateLimit = { events: 100 };
  for (const { url } of [fine, gone]) await endpoints.create({ tenant: 'acme', url, rateLimit });
  const writer = await db.session();
  await writer.query(
    `set role ${names.writer}; select outbox.append('invoice.paid', 'a', '{"tenant": "acme"}')`,
  );
  await expect(
    writer.query(`select outbox.manage_endpoints('list', 'hooks', 'acme', '{}')`),
  ).rejects.toThrow('permission denied');
  const relay = await runRelay({ url: urls.relay }, destinations, { onLifecycleEvent() {} });
  await db.drained();
  await eventually(async () => expect(await db.count('outbox.endpoints where untold')).toBe(0));
  const [first, second] = await endpoints.list({ tenant: 'acme' });
  expect([first.state, second.state, fine.requests.length]).toEqual(['active', 'disabled', 1]);
  expect(relay.logs.filter(({ message }) => message.startsWith('cannot'))).toEqual([]);
});

test("a rate limit above the destination's is refused", async () => {
  const { add } = await hooksOn(await outboxDatabase(), { rateLimit: { events: 10 } });
  const limited = (perMs) => add('http://127.0.0.1:1/', { rateLimit: { events: 20, perMs } });
  await expect(limited(1000)).rejects.toThrow('rateLimit: must be at most 10 events in 1000 ms');
  expect(await limited(2000)).toMatchObject({ rateLimit: { events: 20, perMs: 2000 } });
});
