import { randomUUID } from 'node:crypto';
import { administered } from '../support/admin.js';
import { recorder } from '../support/relay.js';
import { range } from '../support/wait.js';

let db;
beforeEach(
  async () => ({ db } = await administered({ a: { sink: recorder() }, b: { sink: recorder() } })),
);

const take = async (id, destinations, giveUpOf = [], giveUp = []) =>
  (
    await db.rows(`select * from outbox.renew_lease($1, $2, 600000, $3, $4)`, [
      id,
      destinations,
      giveUpOf,
      giveUp,
    ])
  )[0];

test('a beat renews what it can, passes over what is locked, and says when lanes should move', async () => {
  const [lease, other, run, gone] = Array.from({ length: 4 }, () => randomUUID());
  const beat = async () =>
    (
      await db.rows(
        `select * from outbox.heartbeat(gen_random_uuid(), 'relay', '{a}', '{1}', '{null}', $1, $2, 600000)`,
        [lease, [run, gone]],
      )
    )[0];
  const { roster } = await take(lease, ['a', 'b']);
  await db.rows(`insert into outbox.scheduled_runs values ('retention', $1, now(), now())`, [run]);
  expect(await beat()).toEqual({
    renewed: true,
    roster,
    lost: [gone],
    rings: false,
    stepped_back: false,
    report_error: null,
  });
  expect(await db.count('outbox.scheduled_runs where held_until > now()')).toBe(1);

  const lock = await db.begin();
  await lock.query(`select from outbox.scheduled_runs for update; lock outbox.activity`);
  expect(await beat()).toMatchObject({
    renewed: true,
    lost: [gone],
    report_error: expect.stringContaining('lock'),
  });
  await lock.query('select from outbox.leases for update');
  expect((await beat()).renewed).toBe(false);
  await lock.query('rollback');

  const rosters = [roster];
  for (const change of [
    () => take(other, ['a']),
    () => take(lease, ['a', 'b'], ['a'], [0]),
    () => db.rows(`select outbox.begin_retiring('b', null)`),
  ])
    rosters.push((await change(), await beat()).roster);
  expect(new Set(rosters.filter(Boolean)).size).toBe(4);
  await db.rows('update outbox.leases set expires_at = now() where id = $1', [other]);
  expect(await beat()).toMatchObject({ renewed: true, roster: null });
});

test('each destination is shared among the relays that serve it, and the lanes of a dead one are marked', async () => {
  const [one, other] = [randomUUID(), randomUUID()];
  const shares = async (...args) =>
    (await take(...args)).shares
      .map(({ destination, share, lanes, afterCrash }) => [
        destination,
        share,
        lanes.length,
        afterCrash,
      ])
      .sort();
  await take(one, ['a', 'b']);
  expect(await shares(other, ['a'])).toEqual([['a', 8, 0, false]]);
  expect(await shares(one, ['a', 'b'], Array(8).fill('a'), range(8, 0))).toEqual([
    ['a', 8, 8, false],
    ['b', 16, 16, false],
  ]);
  expect(await shares(other, ['a'])).toEqual([['a', 8, 8, false]]);
  await db.rows('update outbox.leases set expires_at = now() where id = $1', [one]);
  expect(await shares(other, ['a'])).toEqual([['a', 16, 16, true]]);
});
