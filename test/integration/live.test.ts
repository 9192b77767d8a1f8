import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { defineEvent } from 'ferrybox';
import { Live } from 'ferrybox/live';
import { FerryboxModule, Listens, OnMissed } from 'ferrybox/nest';
import { z } from 'zod';
import { defer } from '../support/cleanup.js';
import { emptyDatabase, onServer, outboxDatabase, uniqueName } from '../support/database.js';
import { eventually, range, sleep } from '../support/wait.js';

const Counted = defineEvent({
  type: 'test',
  version: 2,
  schema: z.object({ count: z.int() }),
  upgrade: { 1: ({ n }) => ({ count: n }) },
});
const OURS = `pg_stat_activity where datname = current_database() and application_name = 'ferrybox'`;

let db;
beforeEach(async () => (db = await outboxDatabase()));

function liveOn(url = db.url) {
  const live = new Live({ database: url, pollMs: 10 });
  defer(() => live.close());
  return live;
}

/** The keys that it hears, and for what it may have missed, the reason. */
function collect(listener) {
  const heard = [];
  const ended = (async () => {
    for await (const one of listener) heard.push(one.missed ? one.reason : one.event.key);
  })();
  return { heard, ended, hears: (all) => eventually(() => expect(heard).toEqual(all)) };
}
const listen = async (live = liveOn(), types = ['*']) => collect(await live.listen(types));
const appendIn = (trx, key) => trx.query(`select outbox.append('test', $1, '{}')`, [key]);

test('every listener of every process hears its types from then on, with no relay and no delivery', async () => {
  await db.append('before');
  const [one, other] = [liveOn(), liveOn()];
  const all = [await listen(one), await listen(one, ['order.*']), await listen(other)];
  await db.append('a');
  await db.rows(`select outbox.append('order.due', null, '{}', deliver_at => now() + '1 day')`);
  await db.append('b', {}, 'order.placed');
  await Promise.all([all[0].hears(['a', 'b']), all[1].hears(['b']), all[2].hears(['a', 'b'])]);
  expect([await db.count('outbox.deliveries'), await db.count(OURS)]).toEqual([0, 2]);

  await Promise.all([one.close(), other.close(), ...all.map(({ ended }) => ended)]);
  await eventually(async () => expect(await db.count(OURS)).toBe(0));
});

test('late commits are heard once, also those that were open when it began', async () => {
  const [early, late, undone] = await Promise.all(range(3).map(() => db.begin()));
  await appendIn(early, 'early');
  await db.append('before');
  const { hears } = await listen();
  await appendIn(undone, 'undone');
  await appendIn(late, 'late');
  await db.append('prompt');
  await hears(['prompt']);

  await undone.query('rollback');
  await db.appendSeries(1200);
  const series = range(1200).map((n) => `k${n}`);
  await hears(['prompt', ...series]);
  await late.query('commit');
  await hears(['prompt', ...series, 'late']);
  await early.query('commit');
  await db.append('last');
  await hears(['prompt', ...series, 'late', 'early', 'last']);
});

test('of writers that commit and roll back at random, it hears each commit, in key order', async () => {
  const listener = await liveOn().listen(['test']);
  await Promise.all(
    range(6).map(async () => {
      const client = await db.session();
      for (const n of range(60)) {
        await client.query('begin');
        await appendIn(client, Math.random() < 0.3 ? null : `k${Math.floor(Math.random() * 8)}`);
        await sleep(Math.random() ** 4 * 60);
        await client.query(n % 5 ? 'commit' : 'rollback');
      }
    }),
  );
  await db.append('end');
  const heard = [];
  for await (const one of listener) if (one.missed || heard.push(one.event) === 6 * 48 + 1) break;
  expect(heard.map(({ id }) => id).sort()).toEqual(
    await db.column('select id from outbox.events order by id'),
  );
  const versions = heard.filter(({ key }) => key === 'k0').map(({ keyVersion }) => +keyVersion);
  expect(versions).toEqual(range(versions.length));
});

test.each([
  [
    'too far back when it began',
    `select count(outbox.append('other', null, '{}')) from generate_series(1, 10000)`,
    true,
  ],
  [
    'behind too many gaps',
    `select count(outbox.append('other', null, '{}')), count(nextval(pg_get_serial_sequence('outbox.events', 'seq')))
     from generate_series(1, 2500)`,
    false,
  ],
])('it says so if a late commit is %s', async (_, fill, fillFirst) => {
  const [older, late] = [await db.begin(), await db.begin()];
  await older.query('select pg_current_xact_id()');
  await appendIn(late, 'late');
  await older.query(fillFirst ? `${fill}; commit` : 'commit');
  const { hears } = await listen(liveOn(), ['test']);
  if (!fillFirst) await db.rows(fill);
  await db.append('prompt');
  await hears(['prompt']);
  await late.query('commit');
  await hears(['prompt', 'A transaction was open for too long to be followed.']);
});

test('it tells of an outage, catches up after it, and tells of a source that went back', async () => {
  const { hears } = await listen();
  await db.append('a');
  await hears(['a']);
  await onServer(`alter database ${db.name} allow_connections false`);
  await db.rows(`select pg_terminate_backend(pid) from ${OURS}`);
  const down = expect.stringContaining('The source cannot be read');
  await hears(['a', down]);
  await db.append('b');
  await onServer(`alter database ${db.name} allow_connections true`);
  await hears(['a', down, 'b']);

  await db.rows(`alter table outbox.events disable trigger all;
    update outbox.events set id = gen_random_uuid() where key = 'b'`);
  const back = expect.stringContaining('went back in time');
  await hears(['a', down, 'b', back]);
  await db.append('c');
  await hears(['a', down, 'b', back, 'c']);
});

test('a slow listener is told what it lost, and holds up no other', async () => {
  const live = liveOn();
  const [slow, quick] = [await live.listen(['*']), await listen(live)];
  await db.rows(
    `select outbox.append('test', 'k' || n, to_jsonb(repeat('x', 3000000))) from generate_series(1, 7) n`,
  );
  await quick.hears(range(7).map((n) => `k${n}`));
  await collect(slow).hears(['The listener fell too far behind.', 'k7']);
});

test('contracts upgrade what they hear, an event that does not fit is a miss, and a signal ends the loop', async () => {
  const stop = new AbortController();
  const listener = await liveOn().listen([Counted], { signal: stop.signal });
  await db.append('a', { n: 'one' });
  await db.append('a', { n: 2 });
  const heard = [];
  for await (const one of listener) if (heard.push(one) === 2) setImmediate(() => stop.abort());
  expect(heard).toMatchObject([
    { missed: true, reason: expect.stringContaining('does not match the contract') },
    { missed: false, event: { payload: { count: 2 }, keyVersion: 2 } },
  ]);
  await eventually(async () => expect(await db.count(OURS)).toBe(0));
});

test('what only a person can mend is an error with the remedy', async () => {
  await expect(liveOn().listen('order.*' as any)).rejects.toThrow('must be a list of contracts');
  const bare = liveOn((await emptyDatabase()).url);
  await expect(bare.listen(['*'])).rejects.toThrow('Run "ferrybox migrate"');

  const role = uniqueName();
  await db.rows(
    `create role ${role} login password 'secret'; select outbox.grant_writer('${role}')`,
  );
  defer(() => db.rows(`drop owned by ${role}; drop role ${role}`));
  const live = liveOn(Object.assign(new URL(db.url), { username: role, password: 'secret' }).href);
  await expect(live.listen(['*'])).rejects.toThrow('grant_viewer');
  await db.rows(`select outbox.grant_viewer('${role}')`);
  const { hears } = await listen(live);
  await db.append('a');
  await hears(['a']);
});

test('in Nest, each application calls its @Listens methods, and @OnMissed after one throws', async () => {
  @Injectable()
  class Cache {
    seen = [];
    onModuleInit() {
      return db.append('a', { n: 0 });
    }
    @Listens(Counted)
    counted({ payload }) {
      if (payload.count === 2) throw new Error('no');
      this.seen.push(payload.count);
    }
    @OnMissed()
    missed() {
      this.seen.push('missed');
    }
  }
  const caches = [];
  for (let n = 0; n < 2; n++) {
    const app = await Test.createTestingModule({
      imports: [FerryboxModule.forRoot({ database: db.url, logLevel: 'silent' })],
      providers: [Cache],
    }).compile();
    defer(() => app.close());
    caches.push((await app.init()).get(Cache));
  }
  await db.appendSeries(3);
  await eventually(() =>
    expect(caches.map(({ seen }) => seen)).toEqual([
      [0, 0, 1, 'missed', 3],
      [0, 1, 'missed', 3],
    ]),
  );
});
