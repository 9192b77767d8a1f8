import { setTimeout as sleep } from 'node:timers/promises';
import { Webhook } from 'standardwebhooks';
import { Hall } from '../../libs/relay/src/endpoints/hall.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';
import { hooksOn, HOOKS, labelsOf } from './support.js';

const HOUR = { initialMs: 3_600_000, maxMs: 3_600_000 };

let db;
beforeEach(async () => (db = await outboxDatabase()));

const got = (server, count) => eventually(() => expect(server.requests).toHaveLength(count));
const verify = (secret, { body, headers }) => new Webhook(secret).verify(body, headers);
const series = (tenant, count, key = `'${tenant}/' || n`) =>
  db.rows(
    `select count(outbox.append('invoice.paid', ${key}, jsonb_build_object('tenant', $1::text))) from generate_series(1, ${count}) n`,
    [tenant],
  );

test("an endpoint gets its tenant's events of its types, signed and shaped, and nobody gets one without a tenant", async () => {
  const { add, invoice, start } = await hooksOn(db, {
    omit: ['payload.tenant', 'payload.cost'],
    where: { payload: { public: true } },
  });
  const [all, paid, other] = [await receiver(), await receiver(), await receiver()];
  await invoice('before', 'acme', { public: true });
  const first = await add(all.url, { headers: { Authorization: 'Bearer of-the-customer' } });
  await add(paid.url, { types: ['invoice.paid'] });
  await add(other.url, { tenant: '42' });
  await start();

  const shown = { public: true, cost: 3 };
  await invoice('a', 'acme', shown);
  await invoice('a', 'acme', shown, 'invoice.voided');
  await invoice('hidden', 'acme');
  await invoice('internal', 'acme', shown, 'audit.noted');
  await invoice('b', 42, shown);
  for (const nobody of [null, '', ['acme'], { id: 'acme' }, 'ACME', 'acm%'])
    await invoice('nobody', nobody, shown);
  await db.append('nobody', shown, 'invoice.paid');
  await db.drained();

  expect([all, paid, other].map(labelsOf)).toEqual([['a@1', 'a@2'], ['a@1'], ['b@1']]);
  expect(verify(first.secret, all.requests[0])).toMatchObject({ data: { public: true } });
  expect(all.requests[0].event.data).toEqual({ public: true });
  expect(all.requests[0].headers.authorization).toBe('Bearer of-the-customer');
  expect(paid.requests[0].headers.authorization).toBeUndefined();
  expect(() => verify(first.secret, paid.requests[0])).toThrow('No matching signature');
});

test('each endpoint gets a key in order, and an error holds only that key at that endpoint', async () => {
  const { add, endpoints, invoice, start } = await hooksOn(db, { backoff: HOUR });
  let broken = true;
  const picky = await receiver(({ event }, response) => {
    if (!broken || event.subject !== 'a') return 204;
    response.writeHead(400).end('No such invoice\u001b');
  });
  const easy = await receiver();
  const { ref } = await add(picky.url);
  await add(easy.url);
  await start();
  const id = await invoice('a');
  for (const key of ['a', 'a']) await invoice(key);
  await eventually(async () =>
    expect((await endpoints.deliveries({ ...ref, state: 'retrying' })).items).toHaveLength(1),
  );
  await invoice('b');
  await Promise.all([got(picky, 2), got(easy, 4)]);
  expect(labelsOf(picky)).toEqual(['a@1', 'b@1']);
  expect((await endpoints.attempts({ ...ref, ok: false })).items).toEqual([
    {
      at: expect.any(String),
      eventId: id,
      type: 'invoice.paid',
      ok: false,
      status: 400,
      durationMs: expect.any(Number),
      error: 'The webhook answered 400',
      answer: 'No such invoice ',
    },
  ]);

  broken = false;
  expect(await endpoints.retry({ ...ref, eventId: id })).toEqual({ retried: 1 });
  await db.drained();
  expect(labelsOf(picky).slice(2)).toEqual(['a@1', 'a@2', 'a@3']);
});

test('endpoints that hang keep to their concurrency across two relays, and hold up nobody', async () => {
  const { add, invoice, start } = await hooksOn(db, { timeoutMs: 600_000 });
  const released = gate();
  const hanging = await receiver(() => released.opened.then(() => 204));
  const healthy = await receiver();
  for (const n of range(20)) {
    await add(hanging.url, { tenant: `slow${n}`, concurrency: 2 });
    await series(`slow${n}`, 10);
    await add(healthy.url, { tenant: `quick${n}` });
  }
  await start();
  await got(hanging, 40);
  // The first relay has to give lanes up while their calls hang.
  await start();
  await eventually(async () => expect(await db.count('outbox.leases')).toBe(2));
  for (const n of range(20)) await invoice(`q${n}`, `quick${n}`);
  await got(healthy, 20);
  expect(hanging.requests).toHaveLength(40);

  released.open();
  await db.drained();
  expect(new Set(labelsOf(hanging)).size).toBe(200);
  expect(hanging.requests).toHaveLength(200);
  await eventually(async () =>
    expect(await db.column('select count(lease)::int from outbox.lanes group by lease')).toEqual([
      8, 8,
    ]),
  );
});

test('more endpoints than a relay has seats for are all served, and add no metric', async () => {
  const { add, start } = await hooksOn(db, { maxPerTenant: 100, timeoutMs: 600_000 });
  const server = await receiver();
  const relay = await start();
  const series = async () => (await relay.metrics()).match(/^ferrybox_.*hooks.*(?= )/gm);
  await eventually(async () =>
    expect(await relay.metrics()).toContain('ferrybox_relays{destination="hooks"} 1'),
  );
  const before = await series();
  await Promise.all(range(540).map((n) => add(`${server.url}/${n}`, { tenant: `t${n % 6}` })));
  await db.rows(
    `select outbox.append('invoice.paid', null, jsonb_build_object('tenant', 't' || n)) from generate_series(0, 5) n`,
  );
  await db.drained();
  expect(new Set(server.requests.map(({ path }) => path)).size).toBe(540);
  expect(server.requests).toHaveLength(540);
  expect(await series()).toEqual(before);
  expect(await relay.metrics()).toContain('ferrybox_delivered_total{destination="hooks"} 540');
});

test("a rate limit is the endpoint's own", async () => {
  const { add, endpoints, start } = await hooksOn(db);
  const [limited, free] = [await receiver(), await receiver()];
  const { ref } = await add(limited.url, { rateLimit: { events: 1, perMs: 60_000 } });
  await add(free.url);
  await series('acme', 20);
  await start();
  await Promise.all([got(free, 20), got(limited, 1)]);
  expect((await endpoints.deliveries({ ...ref, state: 'pending' })).items.length).toBeGreaterThan(
    18,
  );

  await endpoints.update({ ...ref, rateLimit: null });
  await db.drained();
  expect(limited.requests).toHaveLength(20);
});

test('an endpoint that errs on everything rests, and a test event that gets through ends that', async () => {
  const { add, endpoints, reaches, start } = await hooksOn(db, { backoff: HOUR, concurrency: 1 });
  let status = 500;
  const server = await receiver(() => status);
  const { ref, secret } = await add(server.url);
  await series('acme', 30);
  await start();
  await eventually(async () =>
    expect(await db.value('select retry_at from outbox.endpoint_status')).not.toBeNull(),
  );
  await reaches(ref, { state: 'failing', lastError: 'The webhook answered 500' });
  expect(await endpoints.test(ref)).toMatchObject({ ok: false, status: 500 });
  expect(server.requests).toHaveLength(6);
  expect(await db.rows('select state, owed::int, lag::text from outbox.status')).toEqual([
    { state: expect.stringMatching(/delivering|unserved/), owed: 30, lag: '00:00:00' },
  ]);

  await eventually(async () =>
    expect(await db.count('outbox.deliveries where attempts = 1')).toBe(5),
  );
  status = 200;
  expect(await endpoints.test(ref)).toMatchObject({ ok: true, status: 200, type: 'webhook.test' });
  expect(verify(secret, server.requests[6])).toMatchObject({ data: { endpointId: ref.id } });
  await db.drained();
  await reaches(ref, { state: 'active', failingSince: null, lastError: null });
});

test('a 429 rests the endpoint for as long as it asks, and a new URL ends that', async () => {
  const { add, endpoints, invoice, start } = await hooksOn(db);
  const busy = await receiver(
    (_, response) => void response.writeHead(429, { 'retry-after': '500' }).end(),
  );
  const { ref } = await add(busy.url);
  await start();
  await invoice('a');
  await eventually(async () =>
    expect(await db.count(`outbox.endpoint_status where retry_at > now() + interval '400 s'`)).toBe(
      1,
    ),
  );
  await invoice('b');
  const moved = await receiver();
  await endpoints.update({ ...ref, url: moved.url });
  await db.drained();
  expect([labelsOf(busy), labelsOf(moved).sort()]).toEqual([['a@1'], ['a@1', 'b@1']]);
});

test.each([
  ['gone', 410],
  ['failing', 503],
])(
  'one that is %s is disabled, the application is told, and it can catch up in order',
  async (reason, bad) => {
    const { add, endpoints, invoice, reaches, start } = await hooksOn(db);
    let status = bad;
    const server = await receiver(() => status);
    const { ref } = await add(server.url);
    const told = [];
    await start({ onLifecycleEvent: (event) => told.push(event) });
    await invoice('a');
    if (reason === 'failing') {
      await reaches(ref, { state: 'failing' });
      await db.rows(`update outbox.endpoints set failing_since = now() - interval '5 days'`);
    }
    await reaches(ref, { state: 'disabled', disabledReason: reason });
    for (const key of ['a', 'b', 'a']) await invoice(key);
    await db.drained();
    await eventually(async () => expect(await db.count('outbox.endpoints where untold')).toBe(0));
    expect(told.filter(({ type }) => type === 'endpoint.disabled')).toEqual([
      {
        type: 'endpoint.disabled',
        destination: 'hooks',
        tenant: 'acme',
        endpointId: ref.id,
        reason,
        error: `The webhook answered ${bad}`,
      },
    ]);
    expect((await endpoints.deliveries({ ...ref, state: 'missed' })).items).toHaveLength(4);
    expect(await db.count('outbox.audit')).toBe(0);

    status = 204;
    server.requests.length = 0;
    await endpoints.enable({ ...ref, catchUp: true });
    await invoice('a');
    await db.drained();
    expect(labelsOf(server).filter((label) => label !== 'b@1')).toEqual([
      'a@1',
      'a@2',
      'a@3',
      'a@4',
    ]);
    expect(server.requests).toHaveLength(5);
  },
);

test('the news of a disabled endpoint outlives a relay whose listener did not take it', async () => {
  const { add, invoice, start } = await hooksOn(db);
  const { id } = await add((await receiver(() => 410)).url);
  await invoice('a');
  const told = [];
  const listening = (then) => ({
    onLifecycleEvent: (event) =>
      event.type === 'endpoint.disabled' && then(told.push(event.endpointId)),
  });
  const listeners = [() => new Promise(() => {}), () => Promise.reject(new Error('No mail'))];
  for (const [before, listener] of listeners.entries()) {
    const relay = await start(listening(listener));
    await eventually(() => expect(told).toHaveLength(before + 1));
    await relay.stop();
  }
  await start(listening(() => {}));
  await eventually(async () => expect(await db.count('outbox.endpoints where untold')).toBe(0));
  expect(told).toEqual([id, id, id]);
});

test('a relay without a listener leaves the news to one relay that has one, whatever its lanes', async () => {
  const { add, invoice, reaches, start } = await hooksOn(db);
  const { url } = await receiver(() => 410);
  const added = [];
  for (let n = 0; n < 8; n++) added.push(await add(url));
  await start();
  await invoice('a');
  for (const { ref } of added) await reaches(ref, { state: 'disabled' });
  await db.drained();

  const [told, slow] = [[], gate()];
  const onLifecycleEvent = (event) =>
    event.type === 'endpoint.disabled' && told.push(event.endpointId) && slow.opened;
  await Promise.all([start({ onLifecycleEvent }), start({ onLifecycleEvent })]);
  await eventually(() => expect(new Set(told).size).toBe(added.length));
  slow.open();
  await eventually(async () => expect(await db.count('outbox.endpoints where untold')).toBe(0));
  expect(told.sort()).toEqual(added.map(({ id }) => id).sort());
});

test('an endpoint that was enabled without catching up can still catch up, once', async () => {
  const { add, endpoints, invoice, start } = await hooksOn(db);
  const server = await receiver();
  const { ref } = await add(server.url);
  await start();
  for (const key of ['long ago', 'lately']) {
    await endpoints.disable(ref);
    await invoice(key);
    await endpoints.enable(ref);
  }
  for (let times = 0; times < 2; times++) {
    await endpoints.enable({ ...ref, catchUp: true });
    await db.drained();
  }
  expect(labelsOf(server)).toEqual(['lately@1']);
});

test.each([
  ['where', { where: { payload: { sent: true }, keyPrefix: 'ch' } }, 1],
  ['filter', { filter: ({ payload }) => payload.sent }, 0],
])('a tenant never sees an event that %s will turn down', async (_, rule, early) => {
  const { add, endpoints, invoice, start } = await hooksOn(db, rule);
  const { ref } = await add((await receiver()).url);
  await invoice('chosen', 'acme', { sent: true });
  await invoice('chosen', 'acme', { sent: false }, 'invoice.drafted');
  const types = async () => (await endpoints.deliveries(ref)).items.map(({ type }) => type);
  expect(await types()).toEqual(Array(early).fill('invoice.paid'));
  await start();
  await db.drained();
  expect(await types()).toEqual(['invoice.paid']);
});

test('without catching up it goes on from now, and a period can be retried later', async () => {
  const { add, endpoints, invoice, start } = await hooksOn(db);
  const server = await receiver();
  const { ref } = await add(server.url);
  await endpoints.disable(ref);
  await invoice('missed');
  await expect(endpoints.retry({ ...ref, since: new Date(0) })).rejects.toThrow('Enable it first');
  await endpoints.enable(ref);
  await invoice('new');
  await start();
  await db.drained();
  expect(labelsOf(server)).toEqual(['new@1']);

  expect(await endpoints.retry({ ...ref, since: new Date(0), until: new Date(1) })).toEqual({
    retried: 0,
  });
  expect(await endpoints.retry({ ...ref, since: new Date(0) })).toEqual({ retried: 1 });
  await db.drained();
  expect(await endpoints.retry({ ...ref, since: new Date(0), delivered: true })).toEqual({
    retried: 2,
  });
  await db.drained();
  expect(labelsOf(server).sort()).toEqual(['missed@1', 'missed@1', 'new@1', 'new@1']);
});

test('a rotated secret signs the very next call, beside the former one until the overlap ends', async () => {
  const { add, endpoints, invoice, start } = await hooksOn(db);
  const server = await receiver();
  const { ref, secret } = await add(server.url);
  await start();
  const signers = async (...secrets) => {
    await invoice('a');
    await db.drained();
    const request = server.requests.at(-1);
    expect(request.headers['webhook-signature'].split(' ')).toHaveLength(secrets.length);
    for (const one of secrets) verify(one, request);
  };
  await signers(secret);
  const second = (await endpoints.rotateSecret(ref)).secret;
  await signers(secret, second);
  const third = (await endpoints.rotateSecret(ref)).secret;
  await signers(secret, second, third);
  await signers((await endpoints.rotateSecret({ ...ref, overlapMs: 1 })).secret);
  for (let former = 0; former < 10; former++) await endpoints.rotateSecret(ref);
  await expect(endpoints.rotateSecret(ref)).rejects.toThrow('10 former secrets are still in use');
  await signers((await endpoints.rotateSecret({ ...ref, overlapMs: 0 })).secret);
});

test('a relay without the key reports that, and does not hold it against the endpoint', async () => {
  const { add, endpoints, invoice, start } = await hooksOn(db);
  const server = await receiver();
  const { ref } = await add(server.url);
  await invoice('a');
  const wrong = await runRelay(db, { hooks: { ...HOOKS, encryptionKey: 'x'.repeat(32) } });
  await eventually(async () =>
    expect(await db.rows('select state, reason from outbox.status')).toEqual([
      { state: 'stuck', reason: expect.stringContaining('Add that key to the list') },
    ]),
  );
  expect(await endpoints.get(ref)).toMatchObject({ state: 'active' });
  await wrong.stop();
  await start();
  await db.drained();
  expect(labelsOf(server)).toEqual(['a@1']);
});

test('a scheduled event waits, can be cancelled, and is not shown before its time', async () => {
  const { add, endpoints, start } = await hooksOn(db);
  const server = await receiver();
  const { ref } = await add(server.url);
  const schedule = (delay, key) =>
    db.value(
      `select outbox.append('invoice.due', null, '{"tenant": "acme"}', deliver_at => now() + $1::interval, cancel_key => $2)`,
      [delay, key],
    );
  await schedule('1 h', 'later');
  const soon = await schedule('200 ms', 'soon');
  await start();
  await got(server, 1);
  expect((await endpoints.deliveries(ref)).items).toMatchObject([{ eventId: soon }]);
  expect(await db.value(`select outbox.cancel('later')`)).toBe(1);
  await db.drained();
  expect(server.requests.map(({ event }) => event.id)).toEqual([soon]);
});

test("an error of the destination's own transform makes it stuck, and the tenant is not shown it", async () => {
  const transform = () => {
    throw new Error('an internal detail');
  };
  const { add, endpoints, invoice, start } = await hooksOn(db, { transform });
  const { ref } = await add((await receiver()).url);
  await invoice('a');
  await start();
  await eventually(async () =>
    expect(await db.rows('select state, reason from outbox.status')).toEqual([
      { state: 'stuck', reason: expect.stringContaining('an internal detail') },
    ]),
  );
  const shown = [
    await endpoints.get(ref),
    await endpoints.deliveries(ref),
    await endpoints.attempts(ref),
  ];
  expect(JSON.stringify(shown)).not.toContain('internal');
});

test('a relay that stops does not wait for an endpoint that hangs, and counts no attempt against it', async () => {
  const { add, invoice, start } = await hooksOn(db, { timeoutMs: 600_000 });
  const hanging = await receiver(() => {});
  await add(hanging.url);
  await invoice('a');
  const relay = await start({ shutdownTimeoutMs: 600_000 });
  await got(hanging, 1);
  await relay.stop();
  expect(await db.rows('select processed, attempts from outbox.deliveries')).toEqual([
    { processed: false, attempts: 0 },
  ]);
  expect(await db.count('outbox.lanes where lease is not null')).toBe(0);
});

test('a long backlog of all endpoints together is estimated', async () => {
  const { add } = await hooksOn(db);
  for (const n of range(2)) await add(`https://hooks.test/${n}`);
  await series('acme', 1000);
  const owed = (most) =>
    db.rows(`select owed::int, estimated from outbox.owed_to('hooks', $1)`, [most]);
  expect(await owed(1000)).toEqual([{ owed: 2000, estimated: [] }]);
  expect(await owed(10)).toEqual([{ owed: 2000, estimated: ['owed', 'held', 'scheduled'] }]);
});

test('a ring names each endpoint with its own lane, and one that names the wrong lane does no harm', async () => {
  const { add, invoice, start } = await hooksOn(db);
  const server = await receiver();
  const all = await Promise.all(range(12).map(() => add(server.url)));
  const [listener, rings] = [await db.session(), []];
  listener.on('notification', ({ payload }) => rings.push(payload));
  await listener.query(
    `listen ${await db.value('select outbox.bell_channel()')}; select pg_advisory_lock(outbox.bell())`,
  );
  await invoice('a');
  const queues = await db.column(`select lane * 2 || ' ' || destination from outbox.deliveries`);
  await eventually(() => {
    const named = rings.flatMap((ring) => {
      const [, queue, ...names] = ring.split(' ');
      return names.map((name) => `${queue} ${name}`);
    });
    expect(named.sort()).toEqual(queues.sort());
  });
  await listener.query('select pg_advisory_unlock_all()');

  await start();
  await db.drained();
  const late = await add(server.url, { tenant: 'late' });
  const asleep = `pg_locks where locktype = 'advisory' and mode = 'ExclusiveLock' and granted
    and database = (select oid from pg_database where datname = current_database())
    and (classid::bigint << 32 | objid::bigint) = outbox.bell()`;
  await eventually(async () => expect(await db.count(asleep)).toBe(1));
  await db.rows(
    `select pg_notify(outbox.bell_channel(), '9 ' || (outbox.endpoint_lane($1) + 1) % 16 * 2 || ' ' || $1)`,
    [late.name],
  );
  await invoice('b', 'late');
  await got(server, all.length + 1);
});

test('under a where, a tombstone goes to the endpoints that have had its key', async () => {
  const where = { payload: { public: true } };
  const { add, start } = await hooksOn(db, { tenant: 'metadata.tenant', where });
  const [early, late] = [await receiver(), await receiver()];
  const append = (payload, tombstone) =>
    db.rows(
      `select outbox.append('invoice.changed', 'a', $1, metadata => '{"tenant": "acme"}', tombstone => $2)`,
      [payload, tombstone],
    );
  await add(early.url);
  await start();
  await append({ public: true }, false);
  await db.drained();
  await add(late.url);
  await append(null, true);
  await db.drained();
  expect([early, late].map(labelsOf)).toEqual([['a@1', 'a@2'], []]);
});

test('an error after a long quiet time does not disable an endpoint that erred once before it', async () => {
  const { start, add, invoice, endpoints } = await hooksOn(db, { maxAttempts: 1 });
  const { ref } = await add((await receiver(() => 500)).url);
  await start();
  for (const key of ['a', 'b']) {
    await invoice(key);
    await eventually(async () =>
      expect(
        await db.count(`outbox.event_deliveries where key = '${key}' and state = 'failed'`),
      ).toBe(1),
    );
    await eventually(async () =>
      expect(await db.count(`outbox.endpoints where erred_at > now() - interval '1 day'`)).toBe(1),
    );
    await db.rows(
      `update outbox.endpoints set failing_since = failing_since - interval '6 days', erred_at = erred_at - interval '6 days'`,
    );
  }
  expect(await endpoints.get(ref)).toMatchObject({ state: 'failing' });
});

test('busy endpoints give up the seats that other outboxes have taken their share of', async () => {
  const { add, start } = await hooksOn(db);
  const server = await receiver(() => sleep(200, 200));
  for (let made = 0; made < 3; made++) await add(server.url);
  await series('acme', 500, `'a'`);
  let [share, taken] = [3, 0];
  const { note, seatsFor } = Hall.prototype;
  defer(() => void Object.assign(Hall.prototype, { note, seatsFor }));
  Object.assign(Hall.prototype, { note: (_, now) => (taken = now), seatsFor: () => share });
  await start();
  await eventually(() => expect(taken).toBe(3));
  share = 1;
  await eventually(() => expect(taken).toBe(1));
});
