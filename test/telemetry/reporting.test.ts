import { administered } from '../support/admin.js';
import { recorder, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const activityOf = (db) =>
  db.rows(
    `select destination, sum(delivered)::int as delivered,
       min(oldest_at) = (select date_trunc('ms', min(recorded_at)) from outbox.events) as oldest
     from outbox.activity group by 1`,
  );

test('a relay reports that it is there and what it delivers, and signs off', async () => {
  const destinations = { main: { sink: recorder() }, quiet: { sink: recorder(), types: ['no'] } };
  const { db } = await administered(destinations);
  const relay = await runRelay(db, destinations);
  await eventually(async () =>
    expect(await db.column('select destinations from outbox.relays')).toEqual([['main', 'quiet']]),
  );

  await db.append('first');
  await db.appendSeries(249);
  await eventually(async () =>
    expect(await activityOf(db)).toEqual([{ destination: 'main', delivered: 250, oldest: true }]),
  );

  // History says nothing of the lag, and what is left at the end is reported too.
  await db.rows('delete from outbox.activity');
  await db.rows('update outbox.deliveries set processed = false');
  await db.drained();
  await relay.stop();
  expect(await activityOf(db)).toEqual([{ destination: 'main', delivered: 250, oldest: null }]);
  expect(await db.count('outbox.relays')).toBe(0);
});

test('a report that fails costs no delivery, no lease and no count', async () => {
  const destinations = { main: { sink: recorder() } };
  const { db } = await administered(destinations);
  const lock = await db.begin();
  await lock.query('lock outbox.relays');
  const relay = await runRelay(db, destinations, { poolSize: 1, leaseMs: 2000 });

  await db.appendSeries(10);
  await db.drained();
  const warning = {
    level: 'warn',
    message:
      "cannot record this relay's heartbeat, so status may show its destinations as unserved",
  };
  await eventually(() => expect(relay.logs).toContainEqual(expect.objectContaining(warning)));
  // The second of these beats carries the ten, if the first does not.
  for (let beats = 0; beats < 2; beats++) {
    const since = await db.value('select now()::text');
    await eventually(async () =>
      expect(await db.count(`outbox.leases where renewed_at > '${since}'`)).toBe(1),
    );
  }
  expect(await relay.ready()).toMatchObject({ relay: { status: 'up' } });

  await lock.query('rollback');
  await eventually(async () => expect(await activityOf(db)).toMatchObject([{ delivered: 10 }]));
});

test('an error of the source just before a call is logged, and shows in readiness', async () => {
  const destinations = { main: { sink: recorder(), rateLimit: { events: 100 } } };
  const { db } = await administered(destinations);
  await db.rows('alter function outbox.book_call rename to gone');
  const relay = await runRelay(db, destinations);
  await db.append('a');
  const error = expect.stringContaining('book_call');
  await eventually(async () =>
    expect((await relay.ready()).relay).toEqual({ status: 'down', message: error }),
  );
  expect(relay.logs).toContainEqual(expect.objectContaining({ level: 'warn', error }));
  await db.rows('alter function outbox.gone rename to book_call');
  await db.drained();
});
