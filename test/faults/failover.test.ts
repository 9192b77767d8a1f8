import { defineHandler, Refusal } from 'ferrybox';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { CLUSTER_PROGRAMS, startCluster } from '../support/cluster.js';
import { connectTo, emptyDatabase, outboxDatabase } from '../support/database.js';
import {
  command,
  diverged,
  expectMirror,
  findingsOf,
  inspected,
  mirrored,
  refills,
  storesIn,
} from '../support/histories.js';
import { receiver } from '../support/http.js';
import { describeWith } from '../support/programs.js';
import { expectTally, tally, Test } from '../support/projection.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

async function source(destinations) {
  const cluster = await startCluster(defer);
  await register(cluster, destinations);
  return { cluster, db: connectTo(cluster.url) };
}

/** Promotes the standby, and has `write` run on it before any relay can connect. */
async function failOver(cluster, standby, write: any = () => {}, how?) {
  await cluster.proxy.refuse();
  await standby.promote(how);
  await write(connectTo(cluster.primary.url));
  await cluster.proxy.restore();
  return connectTo(cluster.url);
}

const series = (db, keys, note, tombstone = 'false') =>
  db.rows(`select count(outbox.append('test', 'k' || n, jsonb_build_object('id', n, 'note', '${note}'), tombstone => ${tombstone}))
    from generate_series(${keys}) n`);

describeWith(CLUSTER_PROGRAMS, 'a failover', () => {
  test('lets no answer about a lost event count for the new one that has its seq', async () => {
    const [calls, answer, handled] = [[], gate(), []];
    const handle = async ({ id, key, payload }) => {
      calls.push(id);
      await answer.opened;
      if (payload.note === 'lost' && key.endsWith('0')) throw new Refusal('never');
      handled.push(id);
    };
    const main = { sink: 'handler', handlers: [defineHandler(Test, handle)], concurrency: 101 };
    const { cluster, db } = await source({ main });
    const standby = await cluster.standby();
    await db.append('kept');
    await standby.lag();
    await series(db, '1, 100', 'lost');
    await runRelay(db, { main });
    await eventually(() => expect(calls).toHaveLength(101));

    const after = await failOver(cluster, standby, (primary) => series(primary, '1, 100', 'new'));
    answer.open();
    await after.drained();
    const ids = await after.column('select id from outbox.events order by seq');
    expect(ids).toHaveLength(101);
    expect(handled).toEqual(expect.arrayContaining(ids));
    // The seqs really were handed out twice.
    expect(await after.count('outbox.events where seq between 2 and 101')).toBeGreaterThan(50);
  });

  test('that loses events goes on delivering, reports the loss, and is mended by a repair', async () => {
    const [store, hook] = [await emptyDatabase(), await receiver()];
    await store.rows('create table people (id int primary key, note text, version int)');
    const columns = { id: 'payload.id', note: 'payload.note', version: 'key_version' };
    const stores = storesIn(store);
    const plain = {
      ...stores,
      mapped: { ...stores.mirror, table: 'people', columns },
      hook: { sink: 'webhook', url: hook.url },
    };
    const destinations = { ...plain, tally: tally({ url: store.url }) };
    const { cluster, db } = await source(destinations);
    const relay = await runRelay(db, destinations);
    const standby = await cluster.standby();
    await series(db, '1, 30', 'kept');
    await db.drained();
    await standby.lag();
    for (const round of range(3)) await series(db, '1, 40', `lost ${round}`);
    await db.drained();

    // Keys 21 to 30 are not written again, and 31 to 40 are unknown to the new primary.
    const after = await failOver(cluster, standby, async (primary) => {
      await series(primary, '1, 10', 'new');
      await series(primary, '1, 10', 'newer', 'n > 5');
    });
    await eventually(async () =>
      expect(await diverged(after)).toEqual(['log', 'mapped', 'mirror', 'tally']),
    );
    await series(after, '11, 20', 'newer', 'n > 15');
    await after.drained();
    const notes = async () =>
      Object.fromEntries(
        (await store.rows('select note, count(*)::int from people group by 1')).map(Object.values),
      );
    expect(await notes()).toEqual({ newer: 10, 'lost 3': 20 });
    expect(await store.count(`mirror where payload ->> 'note' = 'newer'`)).toBe(10);
    expect(await store.value(`select versions from tally where key = 'k1'`)).toEqual([
      1, 2, 3, 4, 2, 3,
    ]);

    const [lost, fresh] = ['lost 1', 'new'].map(
      (note) =>
        hook.requests.find(({ event }) => event.subject === 'k1' && event.data.note === note).event,
    );
    expect([lost.keyversion, lost.epoch, fresh.keyversion]).toEqual(['2', undefined, '2']);
    expect(Number(fresh.epoch)).toBeGreaterThan(0);

    expect(await command(after, plain, 'status', '--check')).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('mirror: The store holds events that the source does not'),
    });
    expect(await findingsOf(after, destinations)).toHaveLength(4);
    expect(await relay.metrics()).toContain('ferrybox_diverged{destination="mirror"} 1');

    expect(await command(after, plain, 'restored', '--yes')).toMatchObject({ code: 0 });
    const admin = adminOf(after, destinations);
    for (const destination of ['mirror', 'mapped']) {
      expect(await admin.verify({ destination, repair: true })).toMatchObject({
        lost: 20,
        redriven: 10,
        removed: 10,
      });
      await after.drained();
      expect(await admin.verify({ destination })).toMatchObject({ matches: true, unverified: 0 });
    }
    await expectMirror(after, store);
    expect(await notes()).toEqual({ newer: 10, kept: 10 });
    expect(await admin.verify({ destination: 'log' })).toMatchObject({ missing: 0, lost: 120 });
    expect(await command(after, plain, 'status', '--check')).toMatchObject({ code: 0 });
    expect(await refills(after)).toEqual([]);

    // An old event still does not replace a newer one, from either side of the failover.
    await after.rows(`update outbox.event_deliveries set processed = false
      where destination = 'mirror' and payload ->> 'note' <> 'newer' and key in ('k1', 'k6', 'k11')`);
    await after.drained();
    await expectMirror(after, store);
  }, 120_000);

  test('does not hide lost copies from an erasure', async () => {
    const store = await emptyDatabase();
    const destinations = storesIn(store);
    const { cluster, db } = await source(destinations);
    await runRelay(db, destinations);
    const standby = await cluster.standby();
    await db.append('known', 'secret');
    await standby.lag();
    for (const key of ['known', 'known', 'unknown', 'other']) await db.append(key, 'secret');
    await db.drained();

    const after = await failOver(cluster, standby);
    const admin = adminOf(after, destinations);
    const erased = {
      unknownKeys: [],
      stores: ['log', 'mirror'].map((destination) => ({ destination, pending: null })),
    };
    expect(await admin.erase({ keys: ['known', 'unknown'] })).toMatchObject(erased);
    const holding = (table) => store.column(`select key from ${table} where payload = '"secret"'`);
    expect([await holding('log'), await holding('mirror')]).toEqual([['other'], ['other']]);
  });

  test('that loses only an erasure is reported, and erasing again keeps the data out', async () => {
    const store = await emptyDatabase();
    const destinations = storesIn(store);
    const { cluster, db } = await source(destinations);
    await runRelay(db, destinations);
    const standby = await cluster.standby();
    await db.append('person', 'secret');
    await db.drained();
    await standby.lag();
    await db.rows(`select outbox.erase('person')`);
    await db.drained();

    const after = await failOver(cluster, standby);
    await eventually(async () => expect(await diverged(after)).toEqual(['log', 'mirror']));
    expect(await after.value('select min(reason) from outbox.status')).toContain(
      'Repeat any erasure',
    );
    const admin = adminOf(after, destinations);
    await admin.erase({ keys: ['person'] });
    for (const destination of ['log', 'mirror']) {
      expect(await admin.verify({ destination })).toMatchObject({ matches: true });
      expect(await store.count(`${destination} where payload = '"secret"'`)).toBe(0);
    }
  });

  test('that loses nothing, and a restart, show nowhere, and send no side effect twice', async () => {
    const store = await emptyDatabase();
    const answer = gate();
    const mail = recorder({ before: () => answer.opened });
    const destinations = {
      ...storesIn(store),
      tally: tally({ url: store.url }),
      mail: { sink: mail, sideEffect: true, types: ['test'], from: 'now' },
    };
    const { cluster, db } = await source(destinations);
    const standby = await cluster.standby();
    await runRelay(db, destinations);

    await cluster.primary.stop('crash');
    await cluster.primary.start();
    const restarted = connectTo(cluster.url);
    await restarted.append('k');
    await eventually(() => expect(mail.calls).toHaveLength(1));
    expect(mail.calls[0][0]).not.toHaveProperty('epoch');
    await restarted.drained('mirror');

    await standby.catchUp();
    const after = await failOver(cluster, standby, (primary) => primary.append('k'), 'cleanly');
    answer.open();
    await after.drained();
    await inspected(after);
    expect(mail.labels()).toEqual(['k@1', 'k@2']);
    await expectMirror(after, store);
    await expectTally(after, store);
    expect([await diverged(after), await refills(after)]).toEqual([[], []]);
  });

  test('does not let a failed event that is re-driven outrank the one that passed it', async () => {
    let refusing = true;
    const sink = recorder({
      before({ keyVersion }) {
        if (refusing && keyVersion === '1') throw new Refusal('not yet');
      },
    });
    const main = { sink, onFailure: 'continue' };
    const { cluster, db } = await source({ main });
    await db.appendSeries(2, `'a'`);
    await runRelay(db, { main });
    await eventually(async () =>
      expect(await db.deliveries()).toMatchObject([
        { failed_at: expect.anything() },
        { processed: true },
      ]),
    );

    const after = await failOver(cluster, await cluster.standby(), undefined, 'cleanly');
    refusing = false;
    await after.rows('update outbox.deliveries set processed = false where not processed');
    await after.drained();
    await after.append('a');
    await after.drained();
    expect(sink.received.map(({ keyVersion, epoch }) => [keyVersion, epoch > 0])).toEqual([
      ['2', false],
      ['1', false],
      ['3', true],
    ]);
  });

  test('that loses a refill which was under way has it begun again', async () => {
    const store = await emptyDatabase();
    const { log } = storesIn(store);
    const { cluster, db } = await source({ log });
    const relay = await runRelay(db, { log });
    await series(db, '1, 5', 'backed up');
    await db.drained();
    await store.rows('create table old_log as table log; create table old_mark as table log_mark');
    await series(db, '1, 50', 'later');
    await db.drained();
    await relay.stop();
    await store.rows(`truncate log, log_mark;
      insert into log table old_log; insert into log_mark table old_mark`);

    const standby = await cluster.standby();
    await standby.lag();
    const slow = await runRelay(db, { log: { ...log, rateLimit: { events: 1 } } });
    await eventually(async () => expect(await store.count('log')).toBeGreaterThan(5));
    await slow.stop();

    const after = await failOver(cluster, standby);
    await runRelay(after, { log });
    await eventually(async () => expect(await store.count('log')).toBe(55));
    await after.drained();

    const refilled = await after.count(`outbox.audit where action = 'refill'`);
    await adminOf(after).restored();
    await inspected(after);
    expect([refilled, await after.count(`outbox.audit where action = 'refill'`)]).toEqual([1, 1]);
  });

  test('twice to the same point lets the later history win', async () => {
    const store = await emptyDatabase();
    const { mirror } = storesIn(store);
    const { cluster, db } = await source({ mirror });
    const branches = [
      await cluster.clone({ promoted: true }),
      await cluster.clone({ promoted: true }),
    ];

    for (const [index, server] of [db, ...branches].entries()) {
      const branch = connectTo(server.url);
      await branch.appendSeries(3 - index, `'k'`);
      const relay = await runRelay(branch, { mirror });
      await branch.drained();
      await relay.stop();
      await expectMirror(branch, store);
      expect(await diverged(branch)).toEqual(index === 0 ? [] : ['mirror']);
    }
  });

  test('is reported for a mirror of your own that knows only versions', async () => {
    const rows = new Map();
    const sink = {
      batchSize: 10,
      keeps: 'mirror',
      async write(events) {
        for (const { key, keyVersion } of events)
          rows.set(key, Math.max(rows.get(key) ?? 0, Number(keyVersion)));
      },
      reader: {
        list: async () => ({ rows: [], next: null }),
        compare: async (events) =>
          events
            .filter(({ key, keyVersion }) => rows.get(key) !== Number(keyVersion))
            .map(({ seq, key }) => ({
              seq,
              kind: 'altered',
              detail: '',
              keyVersion: `${rows.get(key)}`,
            })),
      },
    };
    const destinations = { own: { sink, types: ['test'] } };
    const { cluster, db } = await source(destinations);
    await runRelay(db, destinations);
    const standby = await cluster.standby();
    await standby.lag();
    await db.appendSeries(3, `'k'`);
    await db.drained();

    const after = await failOver(cluster, standby);
    await after.append('k');
    await eventually(async () => expect(await diverged(after)).toEqual(['own']));
    const { lift } = await adminOf(after).restored({ lift: true });
    await after.append('k');
    await eventually(() => expect(rows.get('k')).toBe(Number(lift) + 2));
  });
});

describeWith(CLUSTER_PROGRAMS, 'a physical clone', () => {
  test.each([false, true])(
    "that writes to the original's stores is reported, and its events lose (promoted: %s)",
    async (promoted) => {
      const store = await emptyDatabase();
      const destinations = storesIn(store);
      const { cluster, db } = await source(destinations);
      await runRelay(db, destinations);
      await series(db, '1, 2', 'production');
      await db.drained();

      const clone = connectTo((await cluster.clone({ promoted })).url);
      const theirs = await runRelay(clone, destinations);
      for (const round of range(5)) await series(clone, '1, 3', `clone ${round}`);
      await clone.drained();
      await theirs.stop();

      await series(db, '1, 1', 'later');
      await db.drained();
      expect((await mirrored(store))[0].payload.note).toBe('later');
      expect(await diverged(db)).toEqual(['log', 'mirror']);
      expect((await findingsOf(db, destinations))[0].cause).toContain('Another copy of the source');

      const admin = adminOf(db, destinations);
      expect((await admin.restored()).acknowledged).toEqual(['log', 'mirror']);
      await admin.verify({ destination: 'mirror', repair: true });
      await expectMirror(db, store);
      expect(await diverged(db)).toEqual([]);
    },
  );
});

describe('in a new epoch', () => {
  test('a failed event that is retried does not outrank the one that overtook it', async () => {
    const db = await outboxDatabase();
    const sink = recorder({
      batchSize: 1,
      before() {
        if (sink.calls.length === 1) throw new Refusal('not yet');
      },
    });
    await runRelay(db, { main: { sink, onFailure: 'continue' } });
    await db.appendSeries(2, `'k'`);
    await eventually(() => expect(sink.labels()).toEqual(['k@2']));

    await adminOf(db).restored();
    await db.rows('update outbox.deliveries set processed = false where failed_at is not null');
    await db.drained();
    expect(sink.labels()).toEqual(['k@2', 'k@1']);
    expect(sink.received[1]).not.toHaveProperty('epoch');
  });

  test("a repair of a shared mirror keeps another destination's newer event", async () => {
    const [db, store] = [await outboxDatabase(), await emptyDatabase()];
    const mirror = { ...storesIn(store).mirror, shared: true };
    const destinations = { mirror, other: { ...mirror, types: ['other'] } };
    await runRelay(db, destinations);
    await db.append('k', 'older');
    await db.append('k', 'newer', 'other');
    await db.drained();

    const admin = adminOf(db, destinations);
    await admin.restored();
    expect(await admin.verify({ destination: 'mirror', repair: true })).toMatchObject({
      lost: 0,
      redriven: 0,
      unverified: 1,
    });
    expect(await mirrored(store)).toMatchObject([{ payload: 'newer' }]);
  });
});
