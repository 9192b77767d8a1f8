import { randomUUID } from 'node:crypto';
import { Webhook } from 'standardwebhooks';
import { startMailbox } from '../../apps/example/dev/src/mailbox.js';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { receiver, SECRET } from '../support/http.js';
import { built, cli } from '../support/processes.js';
import { proxyTo } from '../support/servers.js';
import { ADA, startApp, TEA } from '../support/shop.js';
import { eventually, range } from '../support/wait.js';

test('orders posted to the API reach every destination, and every store again after a reset, with no second mail', async () => {
  const [db, reports, partner] = [await emptyDatabase(), await emptyDatabase(), await receiver()];
  const mails = [];
  const mailbox = await startMailbox((mail) => mails.push(mail));
  defer(mailbox.close);
  const options = built('apps/example/worker/src/outbox.options.js');
  const env = {
    SMTP_URL: mailbox.url,
    DATABASE_URL: db.url,
    REPORTS_DATABASE_URL: reports.url,
    WEBHOOK_URL: partner.url,
    WEBHOOK_SECRET: SECRET,
  };
  expect(await cli(['migrate', '--config', options], { env }).exited).toMatchObject({ code: 0 });
  const [api, worker] = await Promise.all([startApp('api', env), startApp('worker', env)]);

  const ada = (await api.send('POST', '/customers', ADA)).body;
  const leaver = (await api.send('POST', '/customers', { ...ADA, name: 'Leaver' })).body;
  const placed = await Promise.all(
    range(20).map(() => api.send('POST', '/orders', { customerId: ada.id, lines: TEA })),
  );
  expect(placed).toMatchObject(
    Array(20).fill({ status: 201, body: { status: 'placed', total: 900 } }),
  );
  const ids = placed.map(({ body }) => body.id);
  expect(await api.send('PATCH', `/orders/${ids[0]}`, { lines: [...TEA, ...TEA] })).toMatchObject({
    status: 200,
    body: { total: 1800 },
  });
  expect(await api.send('POST', `/orders/${ids[1]}/cancel`)).toMatchObject({
    status: 200,
    body: { status: 'cancelled' },
  });
  expect(
    await api.send('PATCH', `/customers/${ada.id.toUpperCase()}`, { name: 'Ada L.' }),
  ).toMatchObject({ status: 200 });
  expect(await api.send('DELETE', `/customers/${leaver.id}`)).toMatchObject({ status: 204 });

  const orders = await Promise.all(
    ids.toSorted().map(async (id) => (await api.send('GET', `/orders/${id}`)).body),
  );
  const customer = (await api.send('GET', `/customers/${ada.id}`)).body;
  const events = await db.rows('select * from outbox.events order by seq');
  expect([events.length, customer.name]).toEqual([26, 'Ada L.']);

  async function expectReportsToMatch() {
    await db.drained();
    expect(await reports.rows('select * from audit_log order by seq')).toEqual(events);
    expect(
      await reports.column('select payload from order_mirror order by key collate "C"'),
    ).toEqual(orders);
    expect(await reports.column('select payload from customer_mirror')).toEqual([
      { id: ada.id, name: customer.name },
    ]);
    expect(
      await reports.column('select payload from open_orders order by key collate "C"'),
    ).toEqual(orders.filter(({ id }) => id !== ids[1]));
    expect(
      partner.requests
        .map(({ body, headers }) => (new Webhook(SECRET).verify(body, headers) as any).type)
        .sort(),
    ).toEqual(['order.cancelled', ...Array(20).fill('order.placed')]);

    const days = (await api.send('GET', '/revenue')).body;
    const sum = (field) => days.reduce((total, day) => total + day[field], 0);
    expect([sum('orders'), sum('total')]).toEqual([19, 20 * 900]);
    const found = async (q) => (await api.send('GET', `/search?q=${encodeURIComponent(q)}`)).body;
    expect(await found('Teas cancelled')).toEqual([
      { id: ids[1], customerId: ada.id, customerName: 'Ada L.', status: 'cancelled', skus: 'tea' },
    ]);
    expect([(await found('ada -cancelled')).length, await found(`coffee'; --`)]).toEqual([19, []]);
    expect(
      mails.map(({ to, source }) => `${to} ${/Subject: Your order (\S+)/.exec(source)[1]}`).sort(),
    ).toEqual(ids.toSorted().map((id) => `${ADA.email} ${id}`));
  }
  await expectReportsToMatch();
  await reports.rows('truncate audit_log, order_mirror, customer_mirror');
  await db.rows('truncate search_orders, search_names, revenue_days, revenue_orders');
  await db.rows('update outbox.deliveries set processed = false');
  await expectReportsToMatch();
  await db.rows('update revenue_days set total = 1');
  expect(await cli(['rebuild', 'revenue', '--config', options], { env }).exited).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('Rebuilt from 22 of 22 events.'),
  });
  await expectReportsToMatch();

  expect((await worker.send('GET', '/health/lag')).status).toBe(200);
  expect(await worker.send('GET', '/nowhere')).toMatchObject({ body: { title: 'Not Found' } });
  for (const app of [api, worker]) app.kill('SIGTERM');
  expect(await api.exited).toEqual({ code: 0, signal: null, stdout: '', stderr: '' });
  expect(await worker.exited).toMatchObject({ code: 0, signal: null, stderr: '' });
  // All that it logs is one warning for each store that was emptied, and one for the rebuild.
  expect(worker.stdout.match(/\[Nest\]|is being refilled/g)).toEqual(
    range(6).flatMap(() => ['[Nest]', 'is being refilled']),
  );
});

test('a confirmation waits for a mail server that is away, and fails for an address that it rejects', async () => {
  const [db, port, mails] = [await outboxDatabase(), await freePort(), []];
  const env = {
    DATABASE_URL: db.url,
    REPORTS_DATABASE_URL: db.url,
    WEBHOOK_URL: (await receiver()).url,
    WEBHOOK_SECRET: SECRET,
    SMTP_URL: `smtp://127.0.0.1:${port}`,
  };
  const [api] = await Promise.all([startApp('api', env), startApp('worker', env)]);
  for (const email of [ADA.email, 'ada@nowhere.invalid']) {
    const { id } = (await api.send('POST', '/customers', { ...ADA, email })).body;
    await api.send('POST', '/orders', { customerId: id, lines: TEA });
  }
  await eventually(async () =>
    expect(
      await db.count(`outbox.deliveries where destination = 'mail' and outage`),
    ).toBeGreaterThan(0),
  );

  defer((await startMailbox((mail) => mails.push(mail), port)).close);
  await eventually(async () =>
    expect(await db.deliveries('mail')).toMatchObject([
      { processed: true },
      { failed_at: expect.anything(), last_error: expect.stringContaining('address was rejected') },
    ]),
  );
  expect(mails).toEqual([
    { to: ADA.email, source: expect.stringMatching(/2 x tea[^]*Total: 9.00/) },
  ]);
});

test('a reminder goes at its time unless its order is cancelled, and another replica shows the orders live', async () => {
  const [db, mails] = [await outboxDatabase(), []];
  const mailbox = await startMailbox((mail) => mails.push(mail));
  defer(mailbox.close);
  const env = {
    DATABASE_URL: db.url,
    REPORTS_DATABASE_URL: db.url,
    WEBHOOK_URL: (await receiver()).url,
    WEBHOOK_SECRET: SECRET,
    SMTP_URL: mailbox.url,
  };
  const api = await startApp('api', env);
  const [replica] = await Promise.all([startApp('api', env), startApp('worker', env)]);
  let stream = '';
  const { body } = await fetch(`${replica.origin}/live/orders`);
  const streaming = (async () => {
    for await (const text of body.pipeThrough(new TextDecoderStream())) stream += text;
  })();
  await eventually(() => expect(stream).toContain('event: reload'));

  const customerId = (await api.send('POST', '/customers', ADA)).body.id;
  const place = async () => (await api.send('POST', '/orders', { customerId, lines: TEA })).body.id;
  const remind = (id, at) => api.send('PUT', `/orders/${id}/reminder`, { at });
  const [kept, cancelled] = [await place(), await place()];
  for (const id of [kept, cancelled]) await remind(id, '2100-01-01T00:00:00Z');
  await api.send('POST', `/orders/${cancelled}/cancel`);
  expect((await remind(kept, new Date())).status).toBe(204);
  expect((await remind(cancelled, new Date())).status).toBe(409);
  await db.drained();
  expect(mails.flatMap(({ source }) => /Reminder of (\S+)/.exec(source)?.[1] ?? [])).toEqual([
    kept,
  ]);

  await eventually(() =>
    expect(stream.match(/(?<=event: ).*/g)).toEqual([
      'reload',
      'order.placed',
      'order.placed',
      'order.cancelled',
    ]),
  );
  replica.kill('SIGTERM');
  await streaming;
  expect(await replica.exited).toMatchObject({ code: 0, stderr: '' });
});

describe('the API', () => {
  let db, proxy, api, order;
  beforeEach(async () => {
    db = await outboxDatabase();
    proxy = await proxyTo(db.url);
    api = await startApp('api', { DATABASE_URL: proxy.url });
    order = { customerId: (await api.send('POST', '/customers', ADA)).body.id, lines: TEA };
  });

  test('takes a repeated POST once, and gives each repeat the first answer', async () => {
    const post = (body, key = 'once') =>
      api.send('POST', '/orders', body, { 'idempotency-key': key });
    const answers = await Promise.all(range(15).map(() => post(order)));
    expect(answers).toEqual(Array(15).fill({ ...answers[0], status: 201 }));
    expect([
      await db.count('orders'),
      await db.count(`outbox.events where type = 'order.placed'`),
    ]).toEqual([1, 1]);

    expect(await post({ ...order, lines: [...TEA, ...TEA] })).toMatchObject({
      status: 422,
      body: { detail: expect.stringContaining('another request') },
    });
    expect((await post({ ...order, customerId: randomUUID() }, 'mended')).status).toBe(422);
    expect((await post(order, 'mended')).status).toBe(201);
  });

  test('answers bad input with a 4xx problem that names the cause, and writes nothing', async () => {
    const { id } = (await api.send('POST', '/orders', order)).body;
    await api.send('POST', `/orders/${id}/cancel`);
    const line = (fields) => ({ ...order, lines: [{ ...TEA[0], ...fields }] });

    for (const [status, cause, ...request] of [
      [400, 'lines[0].quantity: Too small', 'POST', '/orders', line({ quantity: 0 })],
      [400, 'lines[0].unitPrice: Too big', 'POST', '/orders', line({ unitPrice: 2 ** 53 - 1 })],
      [400, 'lines[0].sku: must not hold control', 'POST', '/orders', line({ sku: 'a\0b' })],
      [
        400,
        'name: must not hold control characters or half a surrogate',
        'POST',
        '/customers',
        { ...ADA, name: '\ud83d' },
      ],
      [400, 'email: Invalid email', 'POST', '/customers', { ...ADA, email: 'ada' }],
      [400, 'Unrecognized key: "total"', 'POST', '/orders', { ...order, total: 1 }],
      [400, 'must hold name, email or both', 'PATCH', `/customers/${order.customerId}`, {}],
      [400, 'JSON', 'POST', '/orders', '{"customerId": '],
      [400, 'must be a JSON object', 'POST', '/orders', '[]'],
      [400, 'must be a JSON object', 'POST', '/orders', '['.repeat(40_000) + ']'.repeat(40_000)],
      [
        400,
        'Content-Type: application/json',
        'POST',
        '/orders',
        'a=1',
        { 'content-type': 'text/plain' },
      ],
      [
        415,
        'UTF-8',
        'POST',
        '/orders',
        order,
        { 'content-type': 'application/json; charset=latin1' },
      ],
      [400, 'JSON in UTF-8', 'POST', '/orders', order, { 'content-encoding': 'gzip' }],
      [413, 'over 100kb', 'POST', '/customers', { ...ADA, name: 'x'.repeat(200_000) }],
      [
        400,
        'Idempotency-Key must be',
        'POST',
        '/orders',
        order,
        { 'idempotency-key': 'k'.repeat(3000) },
      ],
      [400, 'q: Invalid input', 'GET', '/search'],
      [400, 'q: must not hold control', 'GET', '/search?q=a%00b'],
      [400, 'id: Invalid UUID', 'GET', '/orders/1'],
      [400, 'decode', 'GET', '/orders/%ff'],
      [404, 'No order has the id', 'POST', `/orders/${randomUUID()}/cancel`],
      [404, 'No customer has the id', 'DELETE', `/customers/${randomUUID()}`],
      [404, 'Cannot GET /nowhere', 'GET', '/nowhere'],
      [
        422,
        'customerId: no customer has',
        'POST',
        '/orders',
        { ...order, customerId: randomUUID() },
      ],
      [409, 'is cancelled', 'PATCH', `/orders/${id}`, { lines: TEA }],
      [409, 'a customer has this id', 'POST', '/customers', { ...ADA, id: order.customerId }],
      [409, 'has orders', 'DELETE', `/customers/${order.customerId}`],
    ]) {
      expect(await api.send(...request)).toMatchObject({
        status,
        type: 'application/problem+json; charset=utf-8',
        body: {
          status,
          title: expect.any(String),
          detail: expect.stringContaining(cause as string),
        },
      });
    }
    expect([
      await db.count('outbox.events'),
      await db.count('orders'),
      await db.count('customers'),
    ]).toEqual([3, 1, 1]);
  });

  test('answers 503 while its database is away, and recovers', async () => {
    proxy.refuse();
    expect(await api.send('POST', '/orders', order)).toMatchObject({
      status: 503,
      body: { title: 'Service Unavailable' },
    });
    expect(await api.send('GET', '/health/ready')).toMatchObject({
      status: 503,
      body: { error: { source: { status: 'down' } } },
    });
    expect((await api.send('GET', '/health/live')).status).toBe(200);
    proxy.restore();
    await eventually(async () =>
      expect((await api.send('POST', '/orders', order)).status).toBe(201),
    );
  });

  test('describes its routes and bodies in OpenAPI', async () => {
    const { paths } = (await api.send('GET', '/openapi.json')).body;
    expect(Object.keys(paths)).toEqual(
      expect.arrayContaining([
        '/customers',
        '/customers/{id}',
        '/orders',
        '/orders/{id}',
        '/orders/{id}/cancel',
        '/search',
        '/revenue',
      ]),
    );
    expect(paths['/orders/{id}'].get.parameters).toMatchObject([
      { name: 'id', in: 'path', required: true },
    ]);
    expect(paths['/orders'].post).toMatchObject({
      parameters: [{ name: 'Idempotency-Key', in: 'header' }],
      requestBody: {
        content: { 'application/json': { schema: { required: ['customerId', 'lines'] } } },
      },
      responses: {
        201: {
          content: {
            'application/json': { schema: { properties: { total: { type: 'integer' } } } },
          },
        },
        '4XX': {},
      },
    });
  });
});

test('a customer subscribes to their own orders, and the subscription goes with the customer', async () => {
  const [db, server] = [await outboxDatabase(), await receiver()];
  const mailbox = await startMailbox(() => {});
  defer(mailbox.close);
  const env = {
    DATABASE_URL: db.url,
    REPORTS_DATABASE_URL: db.url,
    WEBHOOK_URL: (await receiver()).url,
    WEBHOOK_SECRET: SECRET,
    SMTP_URL: mailbox.url,
    SUBSCRIPTIONS_KEY: 'a key for this test, of over 32 characters',
    SUBSCRIPTIONS_ON_LOCALHOST: 'true',
  };
  const [api] = await Promise.all([startApp('api', env), startApp('worker', env)]);
  const [ada, other, leaver] = await Promise.all(
    range(3).map(async () => (await api.send('POST', '/customers', ADA)).body.id),
  );
  const subscribe = (id) => api.send('POST', `/customers/${id}/webhooks`, { url: server.url });
  const { id, secret } = (await subscribe(ada.toUpperCase())).body;
  expect((await subscribe(leaver)).status).toBe(201);
  expect((await subscribe(randomUUID())).status).toBe(404);

  await api.send('POST', '/orders', { customerId: other, lines: TEA });
  const order = (await api.send('POST', '/orders', { customerId: ada, lines: TEA })).body;
  await api.send('POST', `/orders/${order.id}/cancel`);
  await db.drained(`subscriptions/${id}`);
  expect(
    server.requests.map(({ body, headers }) => new Webhook(secret).verify(body, headers)),
  ).toMatchObject([
    { type: 'order.placed', data: order },
    { type: 'order.cancelled', data: { id: order.id } },
  ]);
  expect(
    (await api.send('GET', `/customers/${ada}/webhooks/${id}/attempts`)).body.items,
  ).toHaveLength(2);
  expect((await api.send('GET', `/customers/${other}/webhooks/${id}/attempts`)).status).toBe(404);
  expect(
    (await api.send('GET', '/openapi.json')).body.paths['/customers/{customerId}/webhooks'].post,
  ).toMatchObject({ summary: 'Add an endpoint' });

  await api.send('DELETE', `/customers/${leaver}`);
  expect(await db.column('select tenant from outbox.endpoint_status')).toEqual([ada]);
});
