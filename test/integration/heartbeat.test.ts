import { randomUUID } from 'node:crypto';
import { administered } from '../support/admin.js';
import { recorder } from '../support/relay.js';

test('a beat renews what it can, passes over what is locked, and says where lanes should move', async () => {
  const { db } = await administered({ a: { sink: recorder() }, b: { sink: recorder() } });
  const [a, b, other, run, gone] = Array.from({ length: 5 }, () => randomUUID());
  const take = (id, destination) =>
    db.rows(`select outbox.renew_lease($1, $2, 600000, '{}')`, [id, destination]);
  const beat = async () =>
    (
      await db.rows(
        `select * from outbox.heartbeat(gen_random_uuid(), 'relay', '{a}', '{1}', '{null}', $1, $2, 600000)`,
        [
          [a, b],
          [run, gone],
        ],
      )
    )[0];
  const settled = { share: 16, owned: [...Array(16).keys()], mayClaim: false };
  await take(a, 'a');
  await take(b, 'b');
  await db.rows(`insert into outbox.scheduled_runs values ('retention', $1, now(), now())`, [run]);
  expect(await beat()).toEqual({
    standings: { [a]: settled, [b]: settled },
    lost: [gone],
    stepped_back: false,
    report_error: null,
  });
  expect(await db.count('outbox.scheduled_runs where held_until > now()')).toBe(1);

  const lock = await db.begin();
  await lock.query(`select from outbox.leases where destination = 'a' for update;
    select from outbox.scheduled_runs for update; lock outbox.activity`);
  const { standings, ...rest } = await beat();
  expect(standings).toEqual({ [b]: settled });
  expect(rest).toMatchObject({ lost: [gone], report_error: expect.stringContaining('lock') });
  await lock.query('rollback');

  await take(other, 'a');
  expect((await beat()).standings[a]).toEqual({ ...settled, share: 8 });
  await db.rows('update outbox.leases set expires_at = now() where id = any ($1)', [[other, b]]);
  expect((await beat()).standings).toEqual({ [a]: { ...settled, share: 8, mayClaim: true } });
});
