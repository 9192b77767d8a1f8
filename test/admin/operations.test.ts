// What is started over HTTP outlasts its client and its relay.
import { migrate } from 'ferrybox/relay';
import {
  administered,
  adminOf,
  auditOf,
  client,
  confirmAll,
  serve,
  TOKENS,
} from '../support/admin.js';
import { connectTo, outboxDatabase } from '../support/database.js';
import { relayProcess } from '../support/processes.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { withRoles } from '../support/roles.js';
import { eventually } from '../support/wait.js';

const operatorOf = async (admin) => client(await serve(admin), TOKENS.token);

/** Holds up a bulk change in its second chunk, after the first 250 events. */
async function holdUp(db) {
  const lock = await db.begin();
  await lock.query('select from outbox.deliveries where event_seq = 251 for update');
  return () => lock.query('commit');
}

const comesTo = (admin, id, expected) =>
  eventually(async () => expect(await admin.operation({ id })).toMatchObject(expected));

const blocked = (db, count) =>
  eventually(async () =>
    expect(
      await db.count(
        `pg_stat_activity where datname = current_database() and wait_event_type = 'Lock' and query like '%matched%'`,
      ),
    ).toBe(count),
  );

async function withoutRelay() {
  const { db, admin } = await administered({ main: { sink: recorder() } });
  await db.appendSeries(600);
  return { db, admin, operator: await operatorOf(admin) };
}

test('a re-drive goes on in the next relay when its own is killed, and repeats nothing', async () => {
  const db = await outboxDatabase();
  const destinations = { main: { sink: 'postgres', url: db.url, table: 'log', mode: 'log' } };
  await register(db, destinations);
  await db.appendSeries(600);
  const config = { database: db.url, destinations, leaseMs: 1000 };
  const http = { port: 0, host: '127.0.0.1' };
  const first = await relayProcess({ ...config, http, admin: TOKENS });
  await db.drained();

  const release = await holdUp(db);
  const asked = client(`${first.origin}/console`, TOKENS.token).post('redrive', { all: true });
  asked.catch(() => {});
  await blocked(db, 1);
  await db.drained();
  await eventually(async () =>
    expect(
      await db.count(
        `outbox_jobs.jobs where task_identifier = 'operate:' and locked_at is not null`,
      ),
    ).toBe(1),
  );
  first.kill('SIGKILL');
  await expect(asked).rejects.toThrow();
  await release();

  const admin = adminOf(db);
  const [{ id, ...left }] = await admin.operations();
  expect(left).toMatchObject({ state: 'running', actor: 'console', progress: { done: 250 } });
  await db.append('later');
  await db.rows(`update outbox.relays set seen_at = now() - interval '16 s'`);
  await runRelay(db, destinations);
  await comesTo(admin, id, { state: 'done', progress: { fraction: 1 }, result: { changed: 600 } });
  expect(await auditOf(db)).toMatchObject([{ action: 'reset', count: 600, actor: 'console' }]);
  expect(
    await db.column(
      'select distinct generation - (select generation from outbox.deliveries where event_seq = 601) from outbox.deliveries where event_seq <= 600',
    ),
  ).toEqual([1]);
});

test('without a relay it runs where it was asked for, and goes on when the client goes', async () => {
  const { db, admin } = await withoutRelay();
  const release = await holdUp(db);
  const leaving = new AbortController();
  const asked = client(await serve(admin), TOKENS.token).post('skip', { all: true }, leaving);
  await blocked(db, 1);
  leaving.abort();
  await expect(asked).rejects.toThrow();
  const [{ id }] = await admin.operations();
  await release();
  await comesTo(admin, id, { state: 'done', result: { changed: 600 } });
});

test('a relay takes over from a process that stands in, and no chunk is done twice', async () => {
  const { db, admin, operator } = await withoutRelay();
  await confirmAll(db);
  const release = await holdUp(db);
  const asked = operator.post('redrive', { all: true });
  await blocked(db, 1);
  await runRelay(db, { main: { sink: recorder() } });
  await blocked(db, 2);
  await release();
  expect((await asked).result).toMatchObject({ changed: 600 });
  await blocked(db, 0);
  expect(await auditOf(db)).toMatchObject([{ count: 600 }]);
  expect(await admin.operations()).toMatchObject([{ state: 'done', progress: { done: 600 } }]);
});

test('a cancel ends all requests of a selection, and undoes the chunk that is under way', async () => {
  const { db, admin, operator } = await withoutRelay();
  const { selection } = await admin.skip({ all: true, dryRun: true, select: true });
  const release = await holdUp(db);
  const request = { all: true, selection };
  const waiting = operator.post('skip', request);
  await blocked(db, 1);
  const { id } = (await operator.post('skip', { ...request, background: true })).result;
  const viewer = client(await serve(admin), TOKENS.viewerToken);
  expect((await viewer.get('operations')).body).toMatchObject([
    { id, state: 'running', progress: { done: 0 } },
    { state: 'running', progress: { done: 250 } },
  ]);
  expect((await viewer.post('cancel', { id })).status).toBe(403);

  expect((await operator.post('cancel', { id })).result).toMatchObject({ state: 'cancelled' });
  expect((await waiting).text).toContain('The operation was cancelled by console.');
  await release();
  // It ends once the chunk has given up its rows.
  await blocked(db, 0);
  await db.rows('select from outbox.deliveries for update');
  expect(await auditOf(db)).toMatchObject([{ action: 'skip', count: 250 }]);
  expect(await db.count('outbox.deliveries where processed')).toBe(250);
});

test('a relay repairs for an application that has neither the sink nor the rights of a relay', async () => {
  const { db, names, urls } = await withRoles(['relay', 'operator', 'viewer']);
  const destinations = { main: { sink: 'postgres', url: db.url, table: 'log', mode: 'log' } };
  await migrate({ database: urls.owner, destinations });
  for (const role of ['relay', 'operator', 'viewer'])
    await connectTo(urls.owner).rows(`select outbox.grant_${role}($1)`, [names[role]]);
  await db.appendSeries(3);
  await runRelay({ url: urls.relay }, destinations);
  await db.drained();
  await db.rows('delete from log where seq = 2');

  const request = { destination: 'main', repair: true };
  const viewer = await operatorOf(adminOf({ url: urls.viewer }));
  expect((await viewer.post('verify', request)).body).toMatchObject({
    status: 403,
    detail: expect.stringContaining('grant_operator'),
  });
  const operator = await operatorOf(adminOf({ url: urls.operator }));
  expect((await operator.post('verify', request)).result).toMatchObject({
    missing: 1,
    redriven: 1,
  });
  expect(
    await db.rows(`select actor, role, detail ->> 'startedBy' as by from outbox.audit`),
  ).toEqual([{ actor: 'console', role: names.relay, by: names.operator }]);
  await expect(
    connectTo(urls.operator).rows(`update outbox.operations set role = 'another'`),
  ).rejects.toThrow('permission denied');
});

test('bad input is refused with its cause, and starts nothing', async () => {
  const { admin, operator } = await withoutRelay();
  for (const [answer, detail] of [
    [operator.get('operation'), 'must be the id of an operation'],
    [operator.post('cancel', { id: crypto.randomUUID() }), 'There is no operation'],
    [operator.post('skip', { all: true, background: 'yes' }), 'must be true or false'],
    [operator.post('skip', { all: true, background: true, select: true }), 'is for a dry run'],
    [operator.post('verify', { destination: 'none', background: true }), 'There are: main'],
  ] as any)
    expect((await answer).body).toMatchObject({
      status: 400,
      detail: expect.stringContaining(detail),
    });
  expect(await admin.operations()).toEqual([]);
});

test('one that has ended is kept for a week, or until an erasure if it may quote content', async () => {
  const { db, admin, operator } = await withoutRelay();
  const filters = async () => (await admin.operations()).map(({ request }) => request.filter);
  await operator.post('skip', { filter: { key: 'k1' } });
  await db.rows(`update outbox.operations set ended_at = now() - interval '8 days'`);
  await operator.post('skip', { filter: { key: 'ké😀' } });
  await operator.post('skip', { filter: { search: 'ada@example.com' } });
  expect(await filters()).toEqual([{ search: 'ada@example.com' }, { key: 'ké😀' }]);
  await operator.post('skip', { filter: { key: 'k2' } });
  await db.rows(`update outbox.operations set state = 'failed' where request::text like '%k2%'`);
  await admin.erase({ keys: ['k3'] });
  expect(await filters()).toEqual([{ key: 'ké😀' }]);
});

const cutBlocked = (db) =>
  db.rows(
    `select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`,
  );

test('it goes on after its connection is cut, and a request that loses sight of it says so', async () => {
  const { db, admin, operator } = await withoutRelay();
  const release = await holdUp(db);
  const asked = operator.post('skip', { all: true });
  await blocked(db, 1);
  const [{ id }] = await admin.operations();
  const lock = await db.begin();
  await lock.query('lock outbox.operations');
  await eventually(async () =>
    expect(
      await db.count(`pg_locks where relation = 'outbox.operations'::regclass and not granted`),
    ).toBe(1),
  );
  await cutBlocked(db);
  await lock.query('commit');
  await release();
  expect((await asked).text).toContain(`The operation ${id} is still running`);
  await comesTo(admin, id, { state: 'done', result: { changed: 600 } });
});

test('a verification whose relay has died is not taken by an application that lacks the sink', async () => {
  const db = await outboxDatabase();
  const destinations = { main: { sink: 'postgres', url: db.url, table: 'log', mode: 'log' } };
  await register(db, destinations);
  await db.rows(
    `insert into outbox.relays (id, name, destinations) values (gen_random_uuid(), 'dead', '{main}')`,
  );
  const admin = adminOf(db);
  const id = await admin.start('verify', { destination: 'main' });
  await db.rows(`update outbox.operations set started_at = now() - interval '16 s'`);
  const standIn = () => admin.operate({ id, signal: new AbortController().signal });
  await standIn();
  await db.rows('update outbox.operations set run = 1');
  await db.rows('delete from outbox.relays');
  await standIn();
  expect(await admin.operation({ id })).toMatchObject({ state: 'running' });

  const { body } = await (await operatorOf(admin)).post('verify', { destination: 'main' });
  expect(body).toMatchObject({ status: 400, detail: expect.stringContaining('configuration') });
});

test.each([
  [false, ['running', 'running', 'cancelled']],
  [true, ['cancelled', 'cancelled', 'cancelled']],
])('a restored source (separate: %s) ends what is not safe to go on', async (separate, states) => {
  const db = await outboxDatabase();
  await db.rows(
    `select outbox.start_operation(kind, request::json, null, null, null, null) from (values
      ('redrive', '{"force":false}'), ('redrive', '{"force":true}'), ('verify', '{"repair":true}')) given (kind, request)`,
  );
  await db.rows('select outbox.restored($1)', [separate]);
  expect(await db.column('select state from outbox.operations order by position')).toEqual(states);
});

test('a forced re-drive keeps its position while it counts what was never sent', async () => {
  const { db, admin, operator } = await withoutRelay();
  await confirmAll(db);
  const request = { filter: { destination: 'main' }, force: true };
  const release = await holdUp(db);
  const asked = operator.post('redrive', request);
  await blocked(db, 1);
  await cutBlocked(db);
  await release();
  expect((await asked).result).toMatchObject({ changed: 600, neverSent: 0 });
  expect(await admin.operations()).toMatchObject([{ progress: { done: 600 } }]);
});
