import { defineEvent, Outbox, transaction } from 'ferrybox';
import { migrate } from 'ferrybox/relay';
import { z } from 'zod';
import { connectTo, outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { expectAllInOrder, keepWriting } from '../support/load.js';
import { relayProcess } from '../support/processes.js';
import { recorder, runRelay } from '../support/relay.js';
import { describeWith } from '../support/programs.js';
import { expectTally, tallyModule } from '../support/projection.js';
import { withRoles } from '../support/roles.js';
import { ownServer, PGBOUNCER, startPgBouncer } from '../support/servers.js';
import { migrateTo, NEXT, releaseAfter } from '../support/release.js';
import { eventually, range } from '../support/wait.js';

const Thing = defineEvent({ type: 'test', schema: z.string(), key: (key) => key });

async function install(urls, names) {
  await migrate({ database: urls.owner });
  await connectTo(urls.owner).rows('select outbox.grant_writer($1), outbox.grant_relay($2)', [
    names.writer,
    names.relay,
  ]);
}

describe.each([
  ['read committed', false],
  ['serializable', false],
  ['read committed', true],
  ['repeatable read', true],
])('three ordinary roles, at %s, PgBouncer: %s', (isolation, pooled) => {
  describeWith(pooled ? { pgbouncer: PGBOUNCER } : {}, 'the relay', () =>
    test('delivers, re-drives, and adds a destination while a writer is mid-transaction', async () => {
      const { db, names, urls: direct } = await withRoles();
      await db.rows(`alter database ${db.name} set default_transaction_isolation = '${isolation}'`);
      const route = pooled ? await startPgBouncer(Object.values(direct)) : (url) => url;
      const urls = {
        owner: route(direct.owner),
        writer: route(direct.writer),
        relay: route(direct.relay),
      };
      await install(urls, names);

      const [writer, first, late] = [connectTo(urls.writer), await receiver(), await receiver()];
      const write = (keys) =>
        transaction(
          writer.pool,
          (client) =>
            new Outbox().append(
              client,
              keys.map((key) => Thing.create(key)),
            ),
          { maxAttempts: 100 },
        );
      const destinations = { first: { sink: 'webhook', url: first.url } };
      const relay = await relayProcess({ database: urls.relay, destinations });
      await Promise.all(range(40).map((n) => write([`k${n % 8}`, `own${n}`])));
      await db.drained();

      const open = await writer.begin();
      await new Outbox().append(open, Thing.create('k1'));
      const second = await relayProcess({
        database: urls.relay,
        destinations: { ...destinations, late: { sink: 'webhook', url: late.url } },
      });
      await second.printed('new destination waits for older transactions');
      await open.query('commit');
      await write(['k1']);
      await db.drained();
      for (const hook of [first, late]) await expectAllInOrder(db, hook);

      first.requests.length = 0;
      await connectTo(urls.owner).rows(
        `update outbox.deliveries set processed = false where destination = 'first'`,
      );
      await db.drained();
      await expectAllInOrder(db, first);
      expect(relay.stdout + relay.stderr).not.toMatch(/permission|serializ|prepared|security/);
    }),
  );
});

test('a projection under an ordinary role says which right it lacks, one after the other', async () => {
  const { db, names, urls } = await withRoles();
  await install(urls, names);
  await relayProcess(tallyModule({ url: urls.relay }, { backoff: { initialMs: 10, maxMs: 100 } }));
  await db.append('a');
  for (const [remedy, grant] of [
    ['Grant it CREATE', `grant create on schema public to ${names.relay}`],
    ['grant_writer', `select outbox.grant_writer('${names.relay}')`],
  ]) {
    await eventually(async () => expect((await db.deliveries())[0].last_error).toContain(remedy));
    await db.rows(grant);
  }
  await db.drained();
  await db.rows('truncate tally; update outbox.deliveries set processed = false');
  await eventually(() => expectTally(db));
});

test('a writer can do nothing but append, and a relay cannot append', async () => {
  const { names, urls } = await withRoles();
  await install(urls, names);
  const [writer, relay] = [connectTo(urls.writer), connectTo(urls.relay)];
  await writer.append('a');

  for (const [role, statement] of [
    [writer, 'select from outbox.events'],
    [writer, 'update outbox.deliveries set processed = true'],
    [writer, `select outbox.renew_lease(gen_random_uuid(), '{main}', 1, '{}', '{}')`],
    [relay, `select outbox.append('test', 'a', '{}')`],
    [relay, `select outbox.append_many('[]')`],
  ] as any) {
    await expect(role.rows(statement)).rejects.toMatchObject({ code: '42501' });
  }
});

test('a new destination waits for a prepared transaction', async () => {
  const { db } = await ownServer({ max_prepared_transactions: '1' });
  await db.rows(`begin; select outbox.append('test', 'a', '{}'); prepare transaction 'late'`);
  const sink = recorder();
  const relay = await runRelay(db, { main: { sink, from: 'now' } });
  await eventually(() =>
    expect(relay.logs).toContainEqual(
      expect.objectContaining({ transactions: [expect.stringMatching(/^prepared/)] }),
    ),
  );

  await db.rows(`commit prepared 'late'`);
  await db.drained();
  expect(sink.labels()).toEqual(['a@1']);
});

describe('a migration under live writers and relays', () => {
  const sql = ['keys', 'events', 'deliveries']
    .map((table) => `alter table @schema@.${table} add column extra integer;`)
    .join('\n');
  const applyNext = (db, patienceMs?) => migrateTo(db, releaseAfter(sql), { patienceMs });
  const waiting = (db) =>
    eventually(async () =>
      expect(
        await db.count(
          `pg_locks where not granted and relation = 'outbox.keys'::regclass and mode = 'AccessExclusiveLock'`,
        ),
      ).toBe(1),
    );

  test('lets writers pass while it waits for a lock, deadlocks with nobody, and leaves older relays working', async () => {
    const [db, hook] = [await outboxDatabase(), await receiver()];
    const config = { database: db.url, destinations: { main: { sink: 'webhook', url: hook.url } } };
    const relays = await Promise.all(range(2).map(() => relayProcess(config)));
    await db.drained();
    const load = keepWriting(db);
    const blocker = await db.begin();
    await blocker.query(`select outbox.append('test', 'open', '{}')`);

    const migration = applyNext(db);
    await waiting(db);
    const [written, delivered] = [load.acknowledged.length, hook.requests.length];
    await eventually(() =>
      expect([
        load.acknowledged.length > written + 200,
        hook.requests.length > delivered + 200,
      ]).toEqual([true, true]),
    );
    await blocker.query('commit');
    expect(await migration).toEqual([NEXT]);

    await relayProcess(config);
    await db.append('afterwards');
    await load.stop();
    await db.drained();
    await expectAllInOrder(db, hook);
    expect(load.errors).toEqual([]);
    // The migrator waits 200 ms for a lock. The rest is room for a busy machine.
    expect(load.longestMs).toBeLessThan(3000);
    for (const relay of relays) expect(relay.stdout).not.toContain('deadlock');
  }, 120_000);

  test('gives up with a remedy, and changes nothing, if the lock never comes', async () => {
    const db = await outboxDatabase();
    await (await db.begin()).query('select from outbox.deliveries');
    await expect(applyNext(db, 500)).rejects.toMatchObject({
      code: 'lock_timeout',
      message: expect.stringContaining('pg_stat_activity'),
    });
    expect(await db.count(`information_schema.columns where column_name = 'extra'`)).toBe(0);
  });
});
