import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { chownSync } from 'node:fs';
import { join } from 'node:path';
import { jest } from '@jest/globals';
import { defineEvent } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { migrate } from 'ferrybox/relay';
import { postgresSink } from 'ferrybox/sinks/postgres';
import pg from 'pg';
import { z } from 'zod';
import { SERVER_USER } from '../../apps/example/dev/src/local-postgres.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { folder } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { expectTally, tally } from '../support/projection.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { ownServer } from '../support/servers.js';
import { endOf, event, marked } from '../support/sinks.js';
import { eventually } from '../support/wait.js';

function open(options) {
  const sink = postgresSink({ table: 'copies', ...options });
  defer(() => sink.close());
  return sink;
}

const storesIn = (url) => ({
  log: { sink: 'postgres', url, table: 'log', backoff: QUICK_BACKOFF },
  mirror: {
    sink: 'postgres',
    url,
    table: 'mirror',
    mode: 'mirror',
    types: ['test'],
    backoff: QUICK_BACKOFF,
  },
  tally: tally({ url }),
});

const Anything = defineEvent({ type: 'anything', schema: z.unknown() });
const message = (id) => ({
  body: JSON.stringify({ specversion: '1.0', id, source: 'urn:shop', type: 'anything', data: 1 }),
});

test('a crash takes nothing that was confirmed where synchronous_commit is off, and unlogged tables are refilled', async () => {
  // Left to itself, this server writes its log every ten seconds.
  const { server, db: store } = await ownServer({
    synchronous_commit: 'off',
    wal_writer_delay: '10s',
  });
  const crash = () => server.stop('crash').then(() => server.start());
  const db = await outboxDatabase();
  const inbox = new Inbox({ db: store.pool, consumer: 'test' });
  const counts = () => Promise.all(['log', 'mirror', 'tally'].map((table) => store.count(table)));
  const destinations = storesIn(store.url);
  const relay = await runRelay(db, destinations);
  await db.appendSeries(1);
  await db.drained();

  // One commit that waits for the disk saves all before it, so each has to show its own setting.
  await store.rows(`create table commits (name text, setting text);
    create function note() returns trigger language plpgsql as $$
    begin insert into commits values (tg_table_name, current_setting('synchronous_commit')); return null; end $$`);
  await inbox.receive(
    message('1'),
    inbox.handler(Anything, () => {}),
  );
  for (const table of ['log', 'mirror', 'tally', 'ferrybox_inbox'])
    await store.rows(
      `create constraint trigger note after insert on ${table} initially deferred for each row execute function note()`,
    );
  await inbox.receive(
    message('2'),
    inbox.handler(Anything, () => {}),
  );
  await db.appendSeries(2);
  await db.drained();
  await relay.stop();
  await crash();
  expect(await eventually(counts)).toEqual([3, 2, 2]);
  expect(
    await store.column(`select distinct name || ' ' || setting from commits order by 1`),
  ).toEqual(['ferrybox_inbox', 'log', 'mirror', 'tally'].map((name) => `${name} on`));

  await store.rows(
    `alter table log set unlogged; alter table mirror set unlogged; alter table tally set unlogged`,
  );
  await store.rows('checkpoint');
  await crash();
  expect(await eventually(counts)).toEqual([0, 0, 0]);
  await runRelay(db, destinations);
  await eventually(async () => expect(await counts()).toEqual([3, 2, 2]));
  await eventually(() => expectTally(db, store));
}, 120_000);

test('an unlogged table whose loss nothing would show is refused', async () => {
  const db = await emptyDatabase();
  await db.rows(`create table copies (key text primary key, key_version bigint, payload jsonb) partition by hash (key);
    create unlogged table part partition of copies for values with (modulus 1, remainder 0);
    create unlogged table ferrybox_inbox ()`);
  await expect(marked(open({ url: db.url, mode: 'mirror' }))).rejects.toMatchObject({
    name: 'Outage',
    message: expect.stringContaining('alter table part set logged'),
  });
  const inbox = new Inbox({ db: db.pool, consumer: 'test' });
  await expect(
    inbox.receive(
      message('1'),
      inbox.handler(Anything, () => {}),
    ),
  ).rejects.toThrow('is unlogged');
});

test.each([
  ['ssl-mode=VERIFY_IDENTITY', '"ssl-mode" is unknown'],
  ['sslMode=require', '"sslMode" is unknown'],
  ['tls=true', '"tls" is unknown'],
  ['sslmode=verify-full&sslcrl=revoked.pem', '"sslcrl" is unknown'],
  ['ssl=require', '"ssl" has an unknown value'],
  ['sslaccept=strict', '"sslaccept" asks for TLS'],
  ['channel_binding=require', '"channel_binding" asks for TLS'],
  ['ssl=true&sslmode=disable', '"ssl" asks for TLS'],
])('a URL with %s, which pg would not honour, is refused', async (parameters, message) => {
  const url = `postgres://127.0.0.1:1/shop?${parameters}`;
  expect(() => open({ url })).toThrow(message);
  await expect(migrate({ database: url })).rejects.toThrow(message);
});

describeWith({ openssl: findProgram('openssl') }, 'over TLS', () => {
  test('the certificate and the name of the server are checked', async () => {
    const cwd = folder();
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1
      -keyout key.pem -out cert.pem -subj /CN=postgres -addext subjectAltName=IP:127.0.0.1`;
    if (SERVER_USER.uid) chownSync(cwd, SERVER_USER.uid, SERVER_USER.gid);
    execFileSync('openssl', request.split(/\s+/), { cwd, stdio: 'ignore', ...SERVER_USER });
    const [cert, key] = ['cert.pem', 'key.pem'].map((name) => join(cwd, name));
    const { db } = await ownServer({ ssl: 'on', ssl_cert_file: cert, ssl_key_file: key });
    function send(url) {
      const sink = open({ url });
      const { signal } = new AbortController();
      return endOf(sink, sink.write([event('a')], { timeoutMs: 30_000, signal } as any));
    }

    for (const asked of ['ssl=true', 'sslmode=verify-full&channel_binding=require&schema=public']) {
      const url = `${db.url}?${asked}`;
      expect(await send(url)).toMatch(/^Outage.*self.signed/);
      const trusting = `${url}&sslrootcert=${cert}`;
      expect(await send(trusting)).toBe('confirmed');
      expect(await send(trusting.replace('127.0.0.1', 'localhost'))).toMatch(/does not match/);
    }
  });
});

test('a look at a log that has had no event yet does not fail a statement each time', async () => {
  const sink = open({ url: (await emptyDatabase()).url });
  const context = {
    destination: 'log',
    firstName: 'log',
    outboxId: randomUUID(),
    timeoutMs: 30_000,
    signal: new AbortController().signal,
  };
  await sink.marks.claim({ replaces: null, token: 'ours', batches: 0 }, context);
  await sink.marks.read(context);

  const query = jest.spyOn(pg.Client.prototype, 'query');
  defer(() => query.mockRestore());
  const mark = { token: 'ours', damaged: false };
  expect(await sink.marks.read(context)).toMatchObject({ empty: true, mark });
  const answers = await Promise.allSettled(query.mock.results.map(({ value }) => value));
  expect(new Set(answers.map(({ status }) => status))).toEqual(new Set(['fulfilled']));

  await sink.write([event('a')], context);
  expect(await sink.marks.read(context)).toMatchObject({ empty: false, mark });
});
