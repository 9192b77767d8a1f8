import { Webhook } from 'standardwebhooks';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { outboxDatabase } from '../support/database.js';
import { receiver, SECRET } from '../support/http.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const relayTo = (url, options = {}) =>
  runRelay(db, {
    main: { sink: 'webhook', url, secret: SECRET, backoff: QUICK_BACKOFF, ...options },
  });
const delivery = (fields) =>
  eventually(async () => expect((await db.deliveries())[0]).toMatchObject(fields));

test('each event is one CloudEvent, with a signature that the reference library accepts', async () => {
  const hook = await receiver();
  await relayTo(hook.url);
  const key = 'order/日本 "1"\r\nX-Evil: 1';
  const id = await db.value(
    `select outbox.append('order.placed', $1, '{"é": 1}', 2, occurred_at => '2020-01-02 03:04:05.678901Z')`,
    [key],
  );
  await db.drained();
  await db.append(null);
  await db.drained();

  const [{ headers, body }, keyless] = hook.requests;
  expect(new Webhook(SECRET).verify(body, headers)).toEqual({
    specversion: '1.0',
    id,
    source: `urn:ferrybox:${await db.value('select id from outbox.identity')}`,
    type: 'order.placed',
    time: '2020-01-02T03:04:05.678901Z',
    subject: 'order/日本 "1"%0D%0AX-Evil: 1',
    percentencoded: 'subject',
    datacontenttype: 'application/json',
    keyversion: '1',
    schemaversion: 2,
    data: { é: 1 },
  });
  expect(headers).toMatchObject({
    'webhook-id': id,
    'content-type': 'application/cloudevents+json; charset=utf-8',
  });
  expect(() => new Webhook(SECRET).verify(body.replace('placed', 'forged'), headers)).toThrow();
  expect(Object.keys(keyless.event)).toEqual(expect.not.arrayContaining(['subject']));
});

test.each([400, 413, 422])(
  'an event that gets %i among good ones fails, and the answer is kept as the reason',
  async (status) => {
    const hook = await receiver(({ event }, response) =>
      event.subject === 'bad' ? void response.writeHead(status).end('total is missing') : 204,
    );
    await relayTo(hook.url);
    await db.append('bad');
    await delivery({ last_error: expect.anything() });
    await db.append('good');
    await delivery({
      failed_at: expect.anything(),
      last_error: `The webhook answered ${status}: total is missing`,
    });
  },
);

test('a receiver that answers 400 to everything for a while fails nothing, and then gets it all', async () => {
  let status = 400;
  const hook = await receiver(() => status);
  await relayTo(hook.url);
  await db.rows(`select outbox.append('t', 'k' || n % 20, '{}') from generate_series(1, 40) n`);
  const tried = `select count(*)::int from outbox.deliveries where attempts >= 5`;
  await eventually(async () => expect(await db.value(tried)).toBe(20));
  expect(await db.rows('select state, failed::int from outbox.status')).toEqual([
    { state: 'stuck', failed: 0 },
  ]);
  status = 204;
  await db.drained();
});

test('an event that failed with no other to compare is tried again once the receiver accepts one', async () => {
  let status = 400;
  const hook = await receiver(() => status);
  await relayTo(hook.url);
  await db.append('a');
  await db.append('a');
  await delivery({ failed_at: expect.anything() });
  status = 204;
  const before = hook.requests.length;
  await db.append('b');
  await db.drained();
  const sent = hook.requests.slice(before).map(({ event }) => event.subject + event.keyversion);
  expect(sent).toEqual(['b1', 'a1', 'a2']);
});

test('410 stops the destination until it is resumed, and the status says why', async () => {
  let status = 410;
  const hook = await receiver(({ path }) => (path === '/in' ? status : 204));
  await runRelay(db, {
    main: { sink: 'webhook', url: hook.url, backoff: QUICK_BACKOFF },
    other: { sink: 'webhook', url: `${hook.url}/other` },
  });
  const standing = () =>
    db.rows(`select state, reason from outbox.status where destination = 'main'`);
  const calls = (path) => hook.requests.filter((request) => request.path === path).length;
  await db.append('a');
  await eventually(async () =>
    expect(await standing()).toEqual([
      { state: 'stuck', reason: expect.stringMatching(/ferrybox resume main.*answered 410/) },
    ]),
  );
  const before = calls('/in');
  for (let sent = 2; sent <= 6; sent++) {
    await db.append(`k${sent}`);
    await eventually(() => expect(calls('/in/other')).toBe(sent));
  }
  expect(calls('/in')).toBe(before);

  status = 204;
  await db.rows(`update outbox.destinations set paused_at = null`);
  await db.drained();
  await db.rows(`update outbox.destinations set paused_at = now()`);
  expect(await standing()).toMatchObject([{ state: 'paused' }]);
});

test.each([302, 401, 404, 429, 500, 503])(
  '%i is retried with the same id, and no redirect is followed',
  async (status) => {
    const hook = await receiver((_, response) =>
      hook.requests.length > 3
        ? 200
        : void response.writeHead(status, { location: '/elsewhere' }).end(),
    );
    await relayTo(hook.url);
    const id = await db.append('a');
    await db.drained();
    expect(hook.requests.map(({ path, headers }) => [path, headers['webhook-id']])).toEqual(
      Array(4).fill(['/in', id]),
    );
  },
);

test('Retry-After pauses the whole destination', async () => {
  const hook = await receiver((_, response) =>
    hook.requests.length > 1 ? 200 : void response.writeHead(429, { 'retry-after': '2' }).end(),
  );
  await relayTo(hook.url);
  await db.append('a');
  await delivery({ attempts: 1 });
  await db.append('b');
  await db.drained();
  const [first, ...later] = hook.requests;
  expect(later.map(({ at }) => at - first.at >= 1990)).toEqual([true, true]);
});

test('a Retry-After of a year is obeyed for ten minutes', async () => {
  const hook = await receiver(
    (_, response) => void response.writeHead(429, { 'retry-after': '31536000' }).end(),
  );
  await relayTo(hook.url);
  await db.append('a');
  await delivery({ attempts: 1, failed_at: null });
  const wait = `select retry_at - now() between '8 min' and '10 min' from outbox.deliveries`;
  expect(await db.value(wait)).toBe(true);
});

test.each([
  [401, {}],
  [404, {}],
  [401, { statuses: { 401: 'outage' } }],
])('%i to everything fails no event, and all arrive once it ends: %j', async (status, more) => {
  let answer = status;
  const confirmed = new Set();
  const hook = await receiver(({ event }) => (answer === 204 && confirmed.add(event.id), answer));
  await relayTo(hook.url, more);
  await db.appendSeries(60, `'k' || n % 20`);
  await eventually(async () =>
    expect(await db.count('outbox.deliveries where attempts > 2')).not.toBe(0),
  );
  expect(await db.count('outbox.deliveries where processed or failed_at is not null')).toBe(0);

  answer = 204;
  await db.drained();
  expect(confirmed.size).toBe(60);
});

test('statuses and headers work from a destination, and a header stays out of the stored error', async () => {
  const hook = await receiver(({ event, headers }, response) =>
    event.subject === 'known' ? 409 : void response.writeHead(410).end(headers['x-token']),
  );
  await relayTo(hook.url, {
    headers: { 'x-token': 'opensesame' },
    statuses: { 409: 'confirm', 410: 'refuse' },
  });
  await db.append('gone');
  await db.append('known');
  await eventually(async () =>
    expect(await db.deliveries()).toMatchObject([
      { failed_at: expect.anything(), last_error: 'The webhook answered 410: ***' },
      { processed: true },
    ]),
  );
});

test.each([
  ['floods', (response) => response.write('x'.repeat(65_536))],
  ['drips', (response) => response.write('x')],
])('an endless body that %s is cut off, and the status counts', async (_, more) => {
  let closed = false;
  const hook = await receiver((_, response) => {
    const timer = setInterval(() => more(response), 20);
    response.writeHead(200).on('close', () => (clearInterval(timer), (closed = true)));
  });
  await relayTo(hook.url);
  await db.append('a');
  await db.drained();
  await eventually(() => expect(closed).toBe(true));
  expect(hook.requests).toHaveLength(1);
});

test('a token in the URL stays out of the error when the receiver repeats it', async () => {
  const hook = await receiver(
    ({ path }, response) => void response.writeHead(404).end(`Cannot POST ${path}`),
  );
  await relayTo(`${hook.url}/T0123456789abcdef?sig=0123456789abcdef`);
  await db.append('a');
  await delivery({ last_error: 'The webhook answered 404: Cannot POST /in/***?sig=***' });
});

test('a receiver that is down gets everything once it is up, with the credentials of the URL', async () => {
  const port = await freePort();
  const relay = await relayTo(`http://shop:hunter2@127.0.0.1:${port}/in?token=abc123`);
  await db.appendSeries(50);
  await delivery({
    failed_at: null,
    last_error: `Could not connect to 127.0.0.1:${port}: connect ECONNREFUSED 127.0.0.1:${port}`,
  });

  const hook = await receiver(undefined, port);
  await db.drained();
  expect(hook.requests).toHaveLength(50);
  expect(hook.requests[0].headers.authorization).toBe(`Basic ${btoa('shop:hunter2')}`);
  expect(JSON.stringify(relay.logs)).not.toMatch(/hunter2|abc123/);
});
