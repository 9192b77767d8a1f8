import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { Admin } from 'ferrybox/admin';
import { defineEvent, defineProjection } from 'ferrybox';
import { Endpoints } from 'ferrybox/endpoints';
import { Live } from 'ferrybox/live';
import { sqlSource } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { z } from 'zod';
import { logIn } from '#clients';
import { Database } from '#clients/postgres';
import { withDeadline } from '#core';
import { parseConfig, parseDeployment } from '#core/config';
import { HOOKS } from '../endpoints/support.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, onServer, outboxDatabase, uniqueName } from '../support/database.js';
import { receiver } from '../support/http.js';
import { cli, folder } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';
import { queueOn } from './servers/bullmq.js';
import { programs as mongodb, startMongodb } from './servers/mongodb.js';
import { programs as mariadb, startMysql } from './servers/mysql.js';
import { programs as redis, startRedis } from './servers/redis.js';

// It has what a URL would have to escape.
const passwordOf = (n) => `p@ss:/%41?#& é-${n}`;
const withoutLogin = (url) => url.replace(/\/\/[^@/]*@/, '//');

/** As Vault does it: each lease is a user of its own, and the one before is taken away. */
async function vault({ create, revoke }) {
  let leases = 0;
  const store = {
    now: undefined,
    asked: 0,
    credentials: async () => (store.asked++, store.now),
    async rotate() {
      const [former, next] = [
        store.now,
        { username: uniqueName().slice(-24), password: passwordOf(++leases) },
      ];
      await create(next);
      store.now = next;
      if (former) await revoke(former);
    },
  };
  await store.rotate();
  return store;
}

/** A database whose group role owns everything. `assume` makes each lease act as that role. */
async function leasedDatabase({ assume = true } = {}) {
  const group = uniqueName();
  await onServer(`create role ${group}`);
  defer(() => onServer(`drop role ${group}`));
  const db = await emptyDatabase();
  await db.rows(`alter database ${db.name} owner to ${group}`);
  const hangUp = (username) =>
    onServer(
      `select pg_terminate_backend(pid) from pg_stat_activity where usename = '${username}'`,
    );
  const leases = await vault({
    create: ({ username, password }) =>
      onServer(`create role "${username}" login password '${password}' in role ${group};
        ${assume ? `alter role "${username}" set role ${group}` : ''}`),
    async revoke({ username }) {
      await onServer(`alter role "${username}" nologin`);
      if (assume) await hangUp(username);
      await onServer(`drop role "${username}"`);
    },
  });
  defer(() => onServer(`drop role "${leases.now.username}"`));
  const database = { url: withoutLogin(db.url), credentials: leases.credentials };
  return { db, group, leases, database };
}

/** Slower than a server may be, as a first call to STS or Vault is. */
const slowly = (credentials) => () => sleep(4500).then(credentials);

async function rowsOf(source) {
  const rows = [];
  for await (const page of source.pages(10)) rows.push(page);
  return JSON.stringify(rows);
}

describe('PostgreSQL', () => {
  test('a relay, its stores, Admin and Live go on when the user and the password change', async () => {
    const [source, reports] = [await leasedDatabase(), await leasedDatabase()];
    const { db, database } = source;
    const Counted = defineEvent({ type: 'test', schema: z.object({}) });
    const destinations = {
      log: { sink: 'postgres', url: reports.database, table: 'copies', backoff: QUICK_BACKOFF },
      seen: {
        sink: 'projection',
        tables: ['seen'],
        create: 'create table seen (key text)',
        backoff: QUICK_BACKOFF,
        handlers: [
          defineProjection(Counted, ({ key }, { query }) =>
            query('insert into seen values ($1)', [key]),
          ),
        ],
      },
    };
    const options: any = { database, destinations, logLevel: 'silent' };
    await migrate(options);
    const relay = await runRelay(db, destinations, { database });
    const [admin, live] = [new Admin(options), new Live(options)];
    defer(() => Promise.all([admin.close(), live.close()]));
    const heard = [];
    const listener = await live.listen(['test']);
    void (async () => {
      for await (const one of listener) if (!one.missed) heard.push((one as any).event.key);
    })();

    for (const [round, key] of ['a', 'b', 'c'].entries()) {
      if (round > 0) await Promise.all([source.leases.rotate(), reports.leases.rotate()]);
      await eventually(async () => {
        await db.append(key);
        expect(heard).toContain(key);
      });
      await db.drained();
      await eventually(() => admin.status());
    }

    const events = await db.count('outbox.events');
    expect([await reports.db.count('copies'), await db.count('seen')]).toEqual([events, events]);
    // The job queue has found its way back too.
    await eventually(async () =>
      expect(
        await db.count(
          `pg_stat_activity where usename = $1 and query ilike 'listen "jobs:insert%'`,
          [source.leases.now.username],
        ),
      ).toBeGreaterThan(0),
    );
    expect(JSON.stringify(relay.logs)).not.toMatch(/p@ss|refill/);
  });

  test('so do endpoints and their deliveries', async () => {
    const { db, database, leases } = await leasedDatabase();
    const options: any = { database, destinations: { hooks: HOOKS }, logLevel: 'silent' };
    await migrate(options);
    await runRelay(db, options.destinations, { database });
    const [endpoints, customer] = [new Endpoints(options, 'hooks'), await receiver()];
    defer(() => endpoints.close());
    await endpoints.create({ tenant: 'acme', url: customer.url });
    for (const key of ['a', 'b']) {
      await leases.rotate();
      await eventually(async () =>
        expect(await endpoints.list({ tenant: 'acme' })).toHaveLength(1),
      );
      await db.append(key, { tenant: 'acme' }, 'invoice.paid');
      await db.drained();
    }
    expect(new Set(customer.requests.map(({ event }) => event.subject))).toEqual(new Set('ab'));
  });

  test('a session whose role was dropped under it is replaced', async () => {
    const { db, group, leases, database } = await leasedDatabase({ assume: false });
    await db.rows(`create table t (); grant select on t to ${group}`);
    const connection = new Database(database, 1);
    defer(() => connection.close());
    await connection.query('table t');
    await connection.query('table t');
    expect(leases.asked).toBe(1);

    await leases.rotate();
    await expect(connection.query('table t')).rejects.toMatchObject({ code: '42501' });
    expect(await connection.query('table t')).toEqual([]);
    expect(leases.asked).toBe(2);
  });

  test('a password alone is for the user in the URL, and wins over the password there', async () => {
    const { db, leases } = await leasedDatabase();
    const { username, password } = leases.now;
    const url = Object.assign(new URL(db.url), { username, password: 'expired' }).href;
    const query = 'select session_user::text as name';
    const given = [];
    const credentials = (asked) => (given.push(asked.url), { password });
    expect(await rowsOf(sqlSource({ url: { url, credentials }, query, key: 'name' }))).toContain(
      username,
    );
    expect(given).toEqual([url]);
  });

  test('a slow function connects, also for a call that waits behind it', async () => {
    const { database } = await leasedDatabase();
    const connection = new Database({ ...database, credentials: slowly(database.credentials) }, 1);
    defer(() => connection.close());
    const ask = () =>
      withDeadline(4000, undefined, (signal) => connection.query('select', [], { signal }));
    expect(await Promise.all([ask(), ask()])).toEqual([[{}], [{}]]);
  });

  test('a relay waits for a slow function, and does not take its job runner for stalled', async () => {
    const { db, database } = await leasedDatabase();
    const destinations: any = { main: { sink: 'postgres', url: database, table: 'copies' } };
    await migrate({ database, destinations, logLevel: 'silent' });
    // Only the runner's connections are slow, as when the relay's others are open already.
    let slowCalls = 0;
    const credentials = () =>
      new Error().stack.includes('graphile-worker')
        ? (slowCalls++, slowly(database.credentials)())
        : database.credentials();
    const relay = await runRelay(db, destinations, { database: { ...database, credentials } });
    await db.append('a');
    await db.drained();
    expect(await db.count('copies')).toBe(1);
    expect(slowCalls).toBeGreaterThan(0);
    expect(JSON.stringify(relay.logs)).not.toContain('stalled');
  });

  test('only those with the same function share a pool', async () => {
    const url = 'postgres://127.0.0.1/shop';
    const [one, other] = [() => ({ password: 'a' }), () => ({ password: 'b' })];
    const [first, ...rest] = [
      { url, credentials: one },
      { url: url.replace('1/', '1:5432/'), credentials: one },
      { url, credentials: other },
      url,
    ].map((address) => new Database(address, 1, { shared: {} }));
    defer(() => Promise.all([first, ...rest].map((db) => db.close())));
    expect(rest.map((db) => db.sharesPoolWith(first))).toEqual([true, false, false]);
  });

  test('a function that throws or answers wrongly is an outage that shows no secret', async () => {
    const [db, store] = [await outboxDatabase(), await leasedDatabase()];
    let answer: any = () => {
      throw Object.assign(new TypeError('hvs.TOPSECRET was refused'), { code: 'ECONNRESET' });
    };
    const url = { ...store.database, credentials: (asked) => answer(asked) };
    const main = { sink: 'postgres', url, table: 'copies', backoff: QUICK_BACKOFF };
    const relay = await runRelay(db, { main }, { migrate: true });
    await db.append('a');
    const reported = (text) =>
      eventually(async () => {
        const all = JSON.stringify([
          relay.logs,
          await db.rows('table outbox.status'),
          await db.rows('table outbox.stores'),
        ]);
        expect(all).toContain(text);
        return all;
      });

    expect(await reported('function threw TypeError (ECONNRESET)')).not.toContain('TOPSECRET');
    answer = () => ({ user: 'x', password: 'TOPSECRET' });
    expect(await reported('must return { password }')).not.toContain('TOPSECRET');

    answer = store.leases.credentials;
    await db.drained();
    expect(await store.db.count('copies')).toBe(1);
  });

  test('a relay that starts while the function throws delivers once it answers', async () => {
    const { db, database, leases } = await leasedDatabase();
    const destinations: any = { main: { sink: 'postgres', url: database, table: 'copies' } };
    await migrate({ database, destinations, logLevel: 'silent' });
    await db.append('a');
    let calls = 0;
    const credentials = () => (++calls < 4 ? Promise.reject(new Error('sealed')) : leases.now);
    await runRelay(db, destinations, { database: { ...database, credentials } });
    await db.drained();
    expect(await db.count('copies')).toBe(1);
  });

  test('the commands ask too, also for the source of an import', async () => {
    const { db, database, leases } = await leasedDatabase();
    const cwd = folder({
      'db.mjs': `export default { url: { env: 'BARE_URL' }, credentials: async () => (${JSON.stringify(leases.now)}) }`,
      'ferrybox.config.mjs': `import database from './db.mjs'; export default { database }`,
    });
    const run = (...args) => cli(args, { cwd, env: { BARE_URL: database.url } }).exited;
    expect(await run('migrate')).toMatchObject({ code: 0 });
    const query = ['--query', 'select 7 as id', '--url-module', 'db.mjs'];
    expect(await run('import', '-t', 'row', '-k', 'id', ...query)).toMatchObject({ code: 0 });
    expect(await db.column('select key from outbox.events')).toEqual(['7']);
  });
});

describe('the setting', () => {
  const credentials = () => ({ password: 'x' });
  const url = 'postgres://127.0.0.1/shop';

  test.each([[{ url, credentials: 'secret' }], [{ url }], [{ credentials }]])(
    'refuses %j, and says what it takes',
    (database) =>
      expect(() => parseConfig({ database })).toThrow(/database: must be \{ url, credentials \}/),
  );

  test('does not let another function pass for another outbox', () => {
    const outboxes = { a: { database: { url, credentials } }, b: { database: url } };
    expect(() => parseDeployment({ outboxes })).toThrow('both use the schema');
  });

  test('fills in {outbox}, and knows that such a store is not shared', () => {
    const main = { sink: 'postgres', table: 't', url: { url: `${url}_{outbox}`, credentials } };
    const { destinations } = parseConfig({ outboxes: { a: {} }, destinations: { main } });
    expect(destinations[0].shared).toBeFalsy();
    expect(destinations[0].sinkOptions.url).toEqual({ url: `${url}_a`, credentials });
  });

  test('gives up on a function that hangs, and tells it so', async () => {
    jest.useFakeTimers();
    try {
      let signal;
      const hangs: any = (asked) => new Promise(() => (signal = asked.signal));
      const failing = logIn({ url, credentials: hangs }, () => Promise.resolve());
      jest.advanceTimersByTime(20_000);
      await expect(failing).rejects.toThrow('did not answer within 20000 ms');
      expect(signal.aborted).toBe(true);
    } finally {
      jest.useRealTimers();
    }
  });

  test('blanks the password in an error that repeats it', async () => {
    const address = { url, credentials: () => ({ password: 'TOPSECRET' }) };
    const failing = logIn(address, (_, { password }) =>
      Promise.reject(new Error(`No ${password}`)),
    );
    await expect(failing).rejects.toThrow(/^No \*\*\*$/);
  });
});

/** Delivers one event under each of three leases. */
async function deliversThroughRotations(
  sink,
  place,
  leases,
  url = withoutLogin(place.options.url),
) {
  const db = await outboxDatabase();
  const options = { ...place.options, url: { url, credentials: leases.credentials } };
  const main = { sink, ...options, backoff: QUICK_BACKOFF };
  const relay = await runRelay(db, { main }, { migrate: true });
  for (const key of ['a', 'b', 'c']) {
    await db.append(key);
    await db.drained();
    await leases.rotate();
  }
  expect((await place.read()).map(({ key }) => key).sort()).toEqual(['a', 'b', 'c']);
  expect(leases.asked).toBeGreaterThanOrEqual(3);
  expect(JSON.stringify(relay.logs)).not.toContain('p@ss');
}

describeWith(mariadb, 'MariaDB', () => {
  test('the sink and a legacy source follow the leases', async () => {
    const server = await startMysql();
    defer(server.remove);
    const leases = await vault({
      create: ({ username, password }) =>
        server.rows(`grant all on shop.* to '${username}'@'%' identified by '${password}'`),
      async revoke({ username }) {
        await server.rows(`drop user '${username}'@'%'`);
        await server.rows(`kill user '${username}'`);
      },
    });
    await deliversThroughRotations('mysql', await server.place(), leases);
    const url = { url: server.url, credentials: slowly(leases.credentials) };
    const source = sqlSource({ url, query: 'select current_user() as name', key: 'name' });
    expect(await rowsOf(source)).toContain(leases.now.username);
  });
});

describeWith(mongodb, 'MongoDB', () => {
  test('the sink follows the leases', async () => {
    const server = await startMongodb();
    defer(server.remove);
    const command = (given) => server.withDb((_, admin) => admin.command(given));
    const leases = await vault({
      create: ({ username, password }) =>
        command({ createUser: username, pwd: password, roles: ['root'] }),
      revoke: ({ username }) => command({ dropUser: username }),
    });
    const url = `${server.url.replace('root-of-the-tests', 'expired')}&authMechanism=SCRAM-SHA-256`;
    await deliversThroughRotations('mongodb', await server.place(), leases, url);
  });
});

describeWith(redis, 'Redis', () => {
  let server;
  beforeAll(async () => void (server = await startRedis()));
  afterAll(() => server?.remove());
  const redisVault = () =>
    vault({
      create: ({ username, password }) =>
        server.command('ACL', 'SETUSER', username, 'on', `>${password}`, '~*', '+@all'),
      revoke: ({ username }) => server.command('ACL', 'DELUSER', username),
    });

  test('the sink follows the leases', async () => {
    const url = server.url.replace('//', '//nobody:expired@');
    await deliversThroughRotations('redis', await server.place(), await redisVault(), url);
  });

  test('so does the BullMQ sink', async () => {
    await deliversThroughRotations('bullmq', await queueOn(server), await redisVault());
  });

  test('a slow function connects at the first try', async () => {
    const [db, place, leases] = [await outboxDatabase(), await server.place(), await redisVault()];
    const url = { url: withoutLogin(server.url), credentials: slowly(leases.credentials) };
    await runRelay(db, { main: { sink: 'redis', ...place.options, url } }, { migrate: true });
    await db.append('a');
    await db.drained();
    expect([(await place.read()).length, leases.asked]).toEqual([1, 1]);
  });
});
