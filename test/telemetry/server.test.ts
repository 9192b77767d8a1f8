import { once } from 'node:events';
import { connect } from 'node:net';
import { administered } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { get } from '../support/http.js';
import { recorder, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';

const http = { port: 0, host: '127.0.0.1' };
const admin = { token: 'the-operators-token', viewerToken: 'the-viewers-own-token' };
const destinations = { main: { sink: recorder() } };

const call = (relay, path, token, body?) =>
  fetch(`${relay.consoleUrl}api/${path}`, {
    method: body ? 'POST' : 'GET',
    headers: {
      authorization: `Bearer ${token}`,
      'content-type': 'application/json',
      'x-ferrybox-request': '1',
    },
    body: JSON.stringify(body),
  });

test('the console is served only with a token, and a bad one stops the start', async () => {
  const { db } = await administered(destinations);
  const plain = await runRelay(db, destinations, { http });
  expect(plain.consoleUrl).toBeUndefined();
  for (const path of ['console', 'console/', 'console/api/status'])
    expect((await get(`http://127.0.0.1:${plain.port}/${path}`)).status).toBe(404);

  const starting = (tokens) => expect(runRelay(db, destinations, { http, admin: tokens })).rejects;
  await starting({ token: 'short' }).toThrow('admin.token');
  await starting({ token: { env: 'NO_SUCH_TOKEN' } }).toThrow('"NO_SUCH_TOKEN", which is not set');
  await starting({ ...admin, viewerToken: admin.token }).toThrow('would not be read-only');

  const relay = await runRelay(db, destinations, { http, admin });
  const root = `http://127.0.0.1:${relay.port}`;
  expect(relay.logs).toContainEqual(expect.objectContaining({ console: `${root}/console/` }));
  const moved = await fetch(`${root}/console`, { redirect: 'manual' });
  expect(moved.headers.get('location')).toBe('./console/');
  expect((await get(`${root}/consoleapi/status`)).status).toBe(404);

  expect((await call(relay, 'status', 'not-the-right-token')).status).toBe(401);
  const status = await call(relay, 'status', admin.viewerToken);
  expect(await status.json()).toMatchObject([{ destination: 'main' }]);
  const pause = (token) => call(relay, 'pause', token, { destination: 'main' });
  expect((await pause(admin.viewerToken)).status).toBe(403);
  expect(await (await pause(admin.token)).json()).toHaveProperty('result');
  expect(await db.value('select state from outbox.status')).toBe('paused');
  expect(JSON.stringify(relay.logs)).not.toMatch(/operators-token|viewers-own/);
});

test('requests that hang hold up neither delivery nor the stop', async () => {
  const { db } = await administered(destinations);
  const relay = await runRelay(db, destinations, { http, admin, poolSize: 1 });
  const lock = await db.begin();
  await lock.query('lock outbox.audit');
  const hanging = Promise.allSettled(range(12).map(() => call(relay, 'audit', admin.token)));
  const waiting = `pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
  await eventually(async () => expect(await db.count(waiting)).toBe(2));
  const unfinished = connect(relay.port, '127.0.0.1').on('error', () => {});
  defer(() => unfinished.destroy());
  unfinished.resume().write('GET /metrics HTTP/1.1\r\n');
  const closed = once(unfinished, 'close');

  await db.appendSeries(10);
  await db.drained();
  expect((await get(`http://127.0.0.1:${relay.port}/health/ready`)).status).toBe(200);

  await Promise.all([relay.stop(), hanging, closed]);
});
