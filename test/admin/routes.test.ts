import { once } from 'node:events';
import { createServer } from 'node:http';
import { Admin, adminRoutes } from 'ferrybox/admin';
import { administered, adminOf, auditOf, client, serve, TOKENS } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { QUICK_BACKOFF, recorder, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const READS = ['status', 'overview', 'failures', 'events', 'timeline?key=a', 'audit', 'operations'];
const CHANGES = {
  redrive: { all: true },
  skip: { all: true },
  pause: { destination: 'main' },
  resume: { destination: 'main' },
};

async function served() {
  const { db, admin } = await administered({ main: { sink: recorder() } });
  await db.append('a');
  const base = await serve(admin);
  return { db, base, operator: client(base, TOKENS.token) };
}

test('every route needs a token, and a viewer changes nothing', async () => {
  const { db, base, operator } = await served();
  const viewer = client(base, TOKENS.viewerToken);
  const strangers = [undefined, 'wrong', `${TOKENS.token}x`].map((token) => client(base, token));
  for (const route of READS) {
    for (const stranger of strangers) expect((await stranger.get(route)).status).toBe(401);
    expect((await viewer.get(route)).status).toBe(200);
  }
  for (const [route, body] of Object.entries(CHANGES)) {
    for (const stranger of strangers) expect((await stranger.post(route, body)).status).toBe(401);
    expect((await viewer.post(route, body)).status).toBe(403);
    expect((await operator.get(route)).status).toBe(405);
  }
  expect(await auditOf(db)).toEqual([]);

  for (const [route, body] of Object.entries(CHANGES)) await operator.post(route, body);
  expect(await auditOf(db)).toEqual(
    ['reset', 'skip', 'pause', 'resume'].map((action) => ({
      action,
      destination: 'main',
      count: 1,
      actor: 'console',
    })),
  );
});

test('a request from another site is refused, even with the token', async () => {
  const { db, base } = await served();
  for (const headers of [
    { origin: 'https://elsewhere.example' },
    { origin: 'http://elsewhere.example', 'x-forwarded-host': 'elsewhere.example' },
    { origin: 'null' },
    { origin: base.replace(/\d+$/, '1') },
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site', origin: base },
    { 'x-ferrybox-request': '' },
  ]) {
    const { status } = await client(base, TOKENS.token, headers).post('skip', { all: true });
    expect({ headers, status }).toEqual({ headers, status: 403 });
  }
  expect(await auditOf(db)).toEqual([]);
  const own = client(base, TOKENS.token, { origin: base });
  expect((await own.post('skip', { all: true })).result).toMatchObject({ changed: 1 });
});

test('bad input is answered with its cause, and changes nothing', async () => {
  const { db, base, operator } = await served();
  for (const [answer, status, detail] of [
    [operator.post('skip', {}), 400, 'it would change every delivery'],
    [operator.post('skip', { filter: { kee: 'a' } }), 400, 'kee'],
    [operator.post('skip', { filter: { key: '' } }), 400, 'not empty'],
    [operator.post('skip', { all: true, dryrun: true }), 400, 'dryrun'],
    [operator.post('skip', '{"all":'), 400, 'must be a JSON object'],
    [operator.post('skip', `"${'x'.repeat(70_000)}"`), 413, 'over the limit'],
    [operator.post('pause', { destination: 'a\0' }), 400, 'There are: main'],
    [client(base, TOKENS.token, { 'content-type': 'text/plain' }).post('skip', {}), 415, 'JSON'],
    [operator.get('events?key=a&key=b'), 400, 'given twice'],
    [operator.get('events?limit=many'), 400, 'limit'],
    [operator.get('events?since=yesterday'), 400, 'how long ago'],
    [operator.get('events?payload={"a":1e999999}'), 400, 'payload'],
    [operator.get('events?until=2026-01-01T00:00:00-23:00'), 400, 'until: must be a time'],
    [operator.post('verify', { destination: 'main' }), 400, 'cannot be verified'],
    [operator.get('timeline'), 400, 'key'],
    [operator.get('erase'), 404, 'no such admin route'],
  ] as any) {
    expect((await answer).body).toMatchObject({ status, detail: expect.stringContaining(detail) });
  }
  expect(await auditOf(db)).toEqual([]);
});

test('a send stops after its chunk when the client goes', async () => {
  const { db, base } = await served();
  await db.appendSeries(2000);
  await db.rows(`set local session_replication_role = replica; delete from outbox.deliveries`);
  const lock = await db.begin();
  await lock.query('lock outbox.deliveries in share mode');

  const leaving = new AbortController();
  const asked = fetch(`${base}/api/send`, {
    method: 'POST',
    signal: leaving.signal,
    body: '{"all":true,"filter":{"destination":"main"}}',
    headers: {
      authorization: `Bearer ${TOKENS.token}`,
      'content-type': 'application/json',
      'x-ferrybox-request': '1',
    },
  });
  const busy = `pg_stat_activity where datname = current_database() and pid <> pg_backend_pid() and state <> 'idle' and backend_type = 'client backend'`;
  await eventually(async () =>
    expect(await db.count(`${busy} and wait_event_type = 'Lock'`)).toBe(1),
  );
  leaving.abort();
  await expect(asked).rejects.toThrow();
  await client(base, TOKENS.token).get('status');
  await lock.query('commit');

  await eventually(async () => expect(await auditOf(db)).toMatchObject([{ count: 250 }]));
  await client(base, TOKENS.token).get('status');
  expect(await db.count(busy)).toBe(0);
  expect(await db.count('outbox.deliveries where not processed')).toBe(250);
});

test('no password or secret reaches a log, a stored error or an answer', async () => {
  const { db, base, operator } = await served();
  const [password, secret] = ['hunter2-of-the-store', 'a-sinks-own-secret'];
  const lost = Object.assign(new URL(db.url), { username: 'nobody', password }).href;
  const before = () => Promise.reject(new Error(`No luck with ${secret} at ${lost}`));
  const { logs } = await runRelay(db, {
    main: { sink: recorder({ before, secrets: [secret] }), backoff: QUICK_BACKOFF },
    store: { sink: 'postgres', url: lost, table: 'events', backoff: QUICK_BACKOFF },
  });
  await eventually(async () =>
    expect(await db.count(`outbox.status where state = 'stuck'`)).toBe(2),
  );

  const cutOff = client(await serve(adminOf({ url: lost })), TOKENS.token);
  expect((await cutOff.get('status')).status).toBe(503);
  const answers = [operator, cutOff, client(base, password)].flatMap((one) => READS.map(one.get));
  const shown = JSON.stringify([
    logs,
    await db.rows('select * from outbox.errors'),
    (await Promise.all(answers)).map(({ text }) => text),
  ]);
  expect(shown).toContain('No luck with');
  for (const hidden of [password, secret, ...Object.values(TOKENS)])
    expect(shown).not.toContain(hidden);
});

test('a visitor who may see only some outboxes does not see one that has no name', async () => {
  const routes = adminRoutes(new Admin({ database: 'postgres://127.0.0.1:1/none' }), () => ({
    role: 'operator',
    outboxes: ['acme'],
  }));
  const server = createServer((request, response) => routes(request, response, request.url));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  const { get } = client(`http://127.0.0.1:${(server.address() as any).port}`);
  expect((await get('status')).status).toBe(403);
});
