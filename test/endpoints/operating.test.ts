import { deliverAll } from 'ferrybox/testing';
import { adminOf, auditOf } from '../support/admin.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { cli, folder } from '../support/processes.js';
import { runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';
import { HOOKS, hooksOn, labelsOf } from './support.js';

/** Two endpoints of one tenant, which have each had two events. They answer with what they were sent. */
async function delivered() {
  const db = await outboxDatabase();
  const hooks = await hooksOn(db);
  const echo = () => receiver(({ body }, response) => void response.end(body));
  const servers = [await echo(), await echo()];
  const [one, other] = [await hooks.add(servers[0].url), await hooks.add(servers[1].url)];
  await hooks.invoice('a', 'acme', { name: 'Ada' });
  await hooks.invoice('b');
  const relay = await hooks.start();
  await deliverAll(relay);
  const calls = () => servers.map(({ requests }) => requests.length);
  expect(calls()).toEqual([2, 2]);
  return {
    ...hooks,
    db,
    admin: adminOf(db, hooks.destinations),
    relay,
    servers,
    calls,
    one,
    other,
  };
}

test('a reset spares what was sent unless it is forced, for one endpoint or for all', async () => {
  const { db, admin, calls, one } = await delivered();
  await db.rows('update outbox.deliveries set processed = false');
  expect(await admin.redrive({ filter: { destination: 'hooks' } })).toMatchObject({
    changed: 0,
    spared: 4,
  });

  expect(
    await admin.redrive({ filter: { destination: one.name, key: 'a' }, force: true }),
  ).toMatchObject({ changed: 1 });
  await db.drained();
  expect(calls()).toEqual([3, 2]);

  const all = { filter: { destination: 'hooks' }, force: true };
  const { selection } = await admin.redrive({ ...all, dryRun: true, select: true });
  expect(await admin.redrive({ ...all, selection })).toMatchObject({ changed: 4 });
  await db.drained();
  expect(calls()).toEqual([5, 4]);

  await db.rows(
    `set local outbox.force = 'hooks'; update outbox.event_deliveries set processed = false where key = 'b'`,
  );
  await db.drained();
  expect(calls()).toEqual([6, 5]);
  expect((await auditOf(db)).map(({ destination, count }) => `${destination} ${count}`)).toEqual(
    [1, 2, 2, 2].map((count) => `hooks ${count}`),
  );
  await expect(admin.send({ filter: { destination: 'hooks' }, all: true })).rejects.toThrow(
    'only the events that were appended after it was created',
  );
});

test('a pause holds all endpoints, and what an operator skips no tenant can see or bring back', async () => {
  const { db, admin, endpoints, invoice, servers, one } = await delivered();
  await admin.pause({ destination: 'hooks' });
  const withheld = await invoice('c');
  await invoice('d');
  expect(await admin.status()).toMatchObject([{ destination: 'hooks', state: 'paused', owed: 4 }]);
  expect(await admin.skip({ filter: { destination: one.name, key: 'c' } })).toMatchObject({
    changed: 1,
  });
  await endpoints.disable(one.ref);
  await endpoints.enable({ ...one.ref, catchUp: true });
  await expect(endpoints.retry({ ...one.ref, eventId: withheld })).rejects.toMatchObject({
    code: 'not_found',
  });
  expect((await endpoints.deliveries(one.ref)).items).toHaveLength(3);

  await admin.resume({ destination: 'hooks' });
  await db.drained();
  expect(servers.map((server) => labelsOf(server).slice(2).sort())).toEqual([
    ['d@1'],
    ['c@1', 'd@1'],
  ]);
});

test('erasure and pruning reach the attempts, and a removed endpoint keeps nothing from being pruned', async () => {
  const { db, admin, endpoints, invoice, calls, one, other } = await delivered();
  const quoting = () => db.count(`outbox.endpoint_attempts where answer like '%Ada%'`);
  expect(await quoting()).toBe(2);
  await admin.erase({ keys: ['a'] });
  expect(await quoting()).toBe(0);
  expect(await endpoints.retry({ ...one.ref, since: new Date(0), delivered: true })).toEqual({
    retried: 1,
  });
  await db.drained();
  expect(calls()).toEqual([3, 2]);

  await endpoints.update({ ...other.ref, url: (await receiver(() => 500)).url });
  for (const key of ['c', 'c', 'c']) await invoice(key);
  await eventually(async () =>
    expect(await admin.status()).toMatchObject([{ owed: 3, held: 2, retrying: 1, reason: null }]),
  );
  await endpoints.remove(other.ref);
  await db.drained();
  await eventually(async () => {
    await admin.prune({ olderThan: '0s' });
    expect(await db.count('outbox.events')).toBe(0);
  });
  expect([await db.count('outbox.deliveries'), await db.count('outbox.endpoint_attempts')]).toEqual(
    [0, 0],
  );
});

test('operators see where an event went, and list endpoints without their paths', async () => {
  const { db, admin, endpoints, invoice, servers, one, other } = await delivered();
  const names = [one.name, other.name].sort();
  expect(await admin.standing('a')).toMatchObject(
    names.map((destination) => ({ destination, delivered: 1 })),
  );
  expect(await admin.sent({ seq: '1', destination: one.name })).toMatchObject([
    { sent: true, content: { payloadJson: expect.stringContaining('Ada') } },
  ]);
  await invoice('c', 'nobody');
  expect(await admin.standing('c')).toMatchObject([
    { destination: 'hooks', neverSent: 0, reason: expect.stringContaining('no endpoint') },
  ]);
  expect((await admin.events({ destination: 'hooks' })).events).toHaveLength(2);

  await endpoints.disable(other.ref);
  const page = await admin.endpoints({ limit: 1 });
  const rest = await admin.endpoints({ limit: 1, after: page.next });
  expect([...page.endpoints, ...rest.endpoints].map(({ id }) => `hooks/${id}`)).toEqual(names);
  expect(rest.next).toBeNull();
  const { stdout } = await cli(['endpoints', '--state', 'disabled'], {
    cwd: folder(),
    env: { DATABASE_URL: db.url },
  }).exited;
  expect(stdout.split('\n')[1].split(/ {2,}/).slice(0, 5)).toEqual([
    other.name,
    'acme',
    `http://127.0.0.1:${servers[1].port}`,
    'disabled (requested)',
    '0',
  ]);
});

test('endpoints follow their destination through a rename, and go with it', async () => {
  const { db, admin, invoice, relay, calls, one } = await delivered();
  await relay.stop();
  await invoice('c');
  expect(await admin.renameDestination({ destination: 'hooks', to: 'customers' })).toMatchObject({
    deliveries: 6,
    owed: 2,
  });
  await invoice('c');
  const renamed = await runRelay(db, { customers: HOOKS });
  await db.drained();
  expect(calls()).toEqual([4, 4]);
  expect(await db.deliveries(`customers/${one.id}`)).toHaveLength(4);

  await renamed.stop();
  await adminOf(db).removeDestination({ destination: 'customers' });
  expect([await db.count('outbox.deliveries'), await db.count('outbox.endpoints')]).toEqual([0, 0]);
});

test("a copy that is declared separate calls none of the original's customers", async () => {
  const { db, admin, endpoints, invoice, calls, one } = await delivered();
  await db.rows('select outbox.become_separate()');
  await invoice('c');
  await db.drained();
  expect(await endpoints.get(one.ref)).toMatchObject({ disabledReason: 'copied' });
  expect(calls()).toEqual([2, 2]);
  expect(await admin.sent({ seq: '3', destination: one.name })).toMatchObject([
    { reason: 'The endpoint was disabled or removed.' },
  ]);
});
