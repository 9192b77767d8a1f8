import { Refusal } from 'ferrybox';
import { administered, confirmAll } from '../support/admin.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';

const MAIN = { main: { sink: recorder() } };
const MAIL = { sink: recorder(), types: ['order.placed'], sideEffect: true, from: 'beginning' };
const SELECT = { dryRun: true, select: true };

const fail = (db, where) =>
  db.rows(`update outbox.deliveries set failed_at = now(), last_error = 'No' where ${where}`);
const seqsIn = (db, state) =>
  db.column('select event_seq::int from outbox.event_deliveries where state = $1 order by 1', [
    state,
  ]);
const audited = (db, action) =>
  db.column('select event_seq::int from outbox.audit_events where action = $1 order by 1', [
    action,
  ]);

test('where a key stands is computed over all of its events', async () => {
  const destinations = { ...MAIN, mail: MAIL, crm: { sink: recorder(), types: ['customer.*'] } };
  const { db, admin } = await administered(destinations);
  await db.append('order/1', {}, 'order.placed');
  await db.appendSeries(300, `'order/1'`);
  await confirmAll(db, `(destination = 'mail' or event_seq = 1)`);
  await fail(db, 'event_seq = 2');
  await register(db, { ...destinations, late: { ...MAIL, from: 'now' } });
  await db.rows('delete from outbox.backfills');

  expect(await admin.standing('order/1')).toMatchObject([
    { destination: 'mail', owed: 0, current: { keyVersion: '1', state: 'delivered' } },
    {
      destination: 'main',
      delivered: 1,
      owed: 300,
      current: { keyVersion: '2', state: 'failed' },
      newestArrived: { keyVersion: '1' },
    },
    { destination: 'crm', current: null, reason: 'it takes only customer.*' },
    { destination: 'late', current: null, neverSent: 1, pruned: false },
  ]);
  expect(await admin.standing('order/2')).toEqual([]);

  await admin.prune({ olderThan: '0s' });
  expect((await admin.standing('order/1')).find((one) => one.destination === 'mail')).toMatchObject(
    { current: null, pruned: true },
  );
});

test('the last delivery and the last attempt outlast a reset in SQL and a skip, but not an erasure', async () => {
  const refusal = 'Ada is unknown';
  let refusing = false;
  const main = {
    sink: recorder({ before: () => refusing && Promise.reject(new Refusal(refusal)) }),
  };
  const { db, admin } = await administered({ main });
  const delivery = async () => (await admin.deliveries(['1']))[1][0];
  const becomes = (expected) =>
    eventually(async () => {
      const now = await delivery();
      expect(now).toMatchObject(expected);
      return now;
    });
  const reset = () => db.rows('update outbox.deliveries set processed = false');
  await db.append('k');
  await runRelay(db, { main });
  const { deliveredAt, attemptedAt } = await becomes({ state: 'delivered', resetAt: null });
  expect(attemptedAt).toBe(deliveredAt);

  refusing = true;
  await reset();
  const first = await becomes({ state: 'failed', deliveredAt, attemptError: refusal });
  await reset();
  const second = await becomes({ state: 'failed', deliveredAt });
  const times = [deliveredAt, first.resetAt, first.attemptedAt, second.resetAt, second.attemptedAt];
  expect([...new Set(times)].sort()).toEqual(times);

  const kept = { deliveredAt, attemptedAt: second.attemptedAt, attemptError: refusal };
  const trx = await db.begin();
  await trx.query('update outbox.deliveries set processed = false');
  await trx.query('update outbox.deliveries set processed = true; commit');
  await becomes({ ...kept, state: 'skipped', lastError: null, skippedAt: expect.any(String) });

  await admin.erase({ keys: ['k'], waitMs: 0 });
  expect(await db.count(`outbox.deliveries d where d::text like '%Ada%'`)).toBe(0);
});

test('a skip, a re-drive and a send name the event that keeps the key stuck', async () => {
  const { db, admin } = await administered(MAIN);
  await db.appendSeries(600, `'k'`);
  await fail(db, 'event_seq = 1');
  const blocker = { destination: 'main', seq: '1', key: 'k', keyVersion: '1', state: 'failed' };
  expect((await admin.deliveries(['600']))[600][0].waitsFor).toEqual(blocker);

  for (const dryRun of [true, false]) {
    expect((await admin.skip({ filter: { seq: '7' }, dryRun })).blockers).toEqual([blocker]);
    expect((await admin.redrive({ filter: { seq: '7' }, dryRun })).blockers).toEqual([blocker]);
  }
  expect((await admin.skip({ filter: { key: 'k' }, dryRun: true })).blockers).toBeUndefined();

  await fail(db, 'event_seq = 3');
  const filter = { seq: '1' };
  expect((await admin.skip({ filter, dryRun: true })).blockers).toMatchObject([{ seq: '3' }]);
  expect((await admin.redrive({ filter, dryRun: true })).blockers).toBeUndefined();

  await register(db, { ...MAIN, late: { sink: recorder(), from: 'now' } });
  await admin.send({ filter: { destination: 'late', seq: '2' } });
  await fail(db, `destination = 'late'`);
  expect((await admin.send({ filter: { destination: 'late', seq: '5' } })).blockers).toMatchObject([
    { destination: 'late', seq: '2' },
  ]);
});

describe('a change that follows a preview', () => {
  test.each([
    ['skip', 'skip'],
    ['redrive', 'reset'],
  ])('%s leaves alone what has come to match since, old events too', async (method, action) => {
    const { db, admin } = await administered(MAIN);
    await db.appendSeries(11);
    await fail(db, 'event_seq = 6');
    const filter = { state: 'failed' };
    const { selection, first } = await admin[method]({ filter, ...SELECT });
    expect(first).toEqual([{ destination: 'main', seq: '6', key: 'k6', keyVersion: '1' }]);
    await fail(db, 'true');

    expect(await admin[method]({ filter, selection })).toMatchObject({ changed: 1 });
    expect(await seqsIn(db, 'failed')).toEqual(range(11).filter((seq) => seq !== 6));
    expect(await audited(db, action)).toEqual([6]);
  });

  test('so do a send and a prune', async () => {
    const { db, admin } = await administered(MAIN);
    await db.appendSeries(4);
    await confirmAll(db, 'event_seq = 2');
    const prune = await admin.prune({ olderThan: '0s', ...SELECT });
    await confirmAll(db);
    await admin.prune({ olderThan: '0s', selection: prune.selection });
    expect(await db.column('select seq::int from outbox.events order by 1')).toEqual([1, 3, 4]);
    expect(await audited(db, 'prune')).toEqual([2]);

    await register(db, { ...MAIN, late: { sink: recorder(), from: 'now' } });
    const { selection } = await admin.send({
      filter: { destination: 'late', seq: '3' },
      ...SELECT,
    });
    const request = { filter: { destination: 'late' }, all: true, selection };
    expect(await admin.send(request)).toMatchObject({ added: 1 });
    expect(await audited(db, 'send')).toEqual([3]);
  });

  test('is one entry in the audit however it is split, and repeats nothing when it is sent twice', async () => {
    const { db, admin } = await administered({ mail: { ...MAIL, types: ['*'] } });
    await db.appendSeries(4500);
    await confirmAll(db);
    const request = { filter: { destination: 'mail' }, force: true };
    const { selection } = await admin.redrive({ ...request, ...SELECT });
    expect(selection).toHaveLength(2);

    const part = () => admin.redrive({ ...request, selection: selection.slice(1) });
    expect(await Promise.all([part(), part()])).toMatchObject([{ changed: 500 }, { changed: 500 }]);
    await confirmAll(db);
    expect(await admin.redrive({ ...request, selection })).toMatchObject({ changed: 4500 });
    expect(await seqsIn(db, 'pending')).toEqual(range(4000));
    expect(await admin.audit()).toMatchObject([{ label: 're-drive', count: 4500 }]);
  });

  test('is refused whole if its selection is damaged', async () => {
    const { db, admin } = await administered(MAIN);
    await db.appendSeries(2);
    const { selection } = await admin.skip({ all: true, ...SELECT });
    for (const damaged of ['', selection[0].slice(0, -3), `${selection[0]} x`]) {
      await expect(admin.skip({ all: true, selection: [...selection, damaged] })).rejects.toThrow(
        'selection: must be what a dry run',
      );
    }
    expect(await admin.skip({ all: true, selection: [] })).toMatchObject({ changed: 0 });
    expect(await admin.audit()).toEqual([]);
  });
});

test('the audit names the events of a statement in plain SQL, and a filter finds them', async () => {
  const { db, admin } = await administered({ ...MAIN, other: { sink: recorder() } });
  await db.appendSeries(3000);
  await db.rows('update outbox.deliveries set processed = true where event_seq % 2 = 0');
  await db.rows(`update outbox.event_deliveries set processed = false where key = 'k4'`);

  const entries = (await admin.audit()).filter(({ destination }) => destination === 'main');
  expect(entries).toMatchObject([
    { action: 'reset', label: 're-drive', events: [{ seq: '4', key: 'k4', keyVersion: '1' }] },
    { label: 'skip', count: 1500, events: [2, 4, 6, 8, 10].map((n) => ({ key: `k${n}` })) },
  ]);
  const { id } = entries[1];
  expect(
    await db.column(
      'select event_seq::int from outbox.audit_events where audit_id = $1 order by 1',
      [id],
    ),
  ).toEqual(range(1500).map((n) => 2 * n));
  expect((await admin.audit({ before: entries[0].id })).map((entry) => entry.id)).toContain(id);

  expect(await admin.redrive({ filter: { audit: id } })).toMatchObject({ changed: 1500 });
  expect(
    await db.column(`select distinct destination from outbox.deliveries where processed`),
  ).toEqual(['other']);
  await expect(db.rows('delete from outbox.audit_seqs')).rejects.toThrow('is refused');
});
