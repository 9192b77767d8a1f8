import { Outage, Refusal } from 'ferrybox';
import { administered } from '../support/admin.js';
import { QUICK_BACKOFF, recorder, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

test('a listener is told of each failure, and once of a destination that sticks or recovers', async () => {
  let error: Error | undefined = new Outage('down, says opensesame');
  const sink = recorder({ before: () => error && Promise.reject(error), secrets: ['opensesame'] });
  const destinations = { main: { sink, backoff: QUICK_BACKOFF }, fine: { sink: recorder() } };
  const { db } = await administered(destinations);
  const [told, elsewhere] = [[], []];
  const relay = await runRelay(db, destinations, {
    onLifecycleEvent: (one) => told.push(one),
    stuckAfterMs: 50,
  });
  const other = { fine: destinations.fine };
  await runRelay(db, other, {
    onLifecycleEvent: (one) => elsewhere.push(one.type),
    stuckAfterMs: 50,
  });
  const next = async (...events) => {
    await eventually(() => expect(told.length).toBeGreaterThanOrEqual(events.length));
    expect(told.splice(0)).toEqual(events);
  };
  const stuck = (reason) => ({
    type: 'destination.stuck',
    destination: 'main',
    reason,
    owed: 1,
    lagSeconds: expect.any(Number),
  });
  const recovered = { type: 'destination.recovered', destination: 'main' };
  await next({ type: 'relay.started', destinations: ['main', 'fine'] });

  await db.append('a');
  await next(stuck('The destination is unavailable, and the relays keep retrying: down, says ***'));
  error = undefined;
  await next(recovered);

  error = new Refusal('opensesame is wrong');
  const eventId = await db.append('b');
  await next(
    {
      type: 'delivery.failed',
      destination: 'main',
      eventId,
      eventType: 'test',
      key: 'b',
      attempts: 1,
      error: '*** is wrong',
    },
    stuck(
      '1 delivery failed, and 0 are held. Fix the cause, then re-drive or skip what failed. The first error: *** is wrong',
    ),
  );
  await db.rows(`update outbox.deliveries set processed = true where failed_at is not null`);
  await next(recovered);

  await relay.stop();
  expect(told).toEqual([{ type: 'relay.stopped' }]);
  expect(elsewhere).toEqual(['relay.started']);
});

test('a listener that throws, rejects or hangs harms nothing', async () => {
  const before = ({ key }) => key === 'bad' && Promise.reject(new Refusal('no'));
  const destinations = { main: { sink: recorder({ before }), onFailure: 'continue' } };
  const { db } = await administered(destinations);
  const ways = [
    () => {
      throw new Error('thrown with password=hunter2');
    },
    () => Promise.reject(new Error('rejected')),
  ];
  let calls = 0;
  const onLifecycleEvent = () => (ways[calls++] ?? (() => new Promise(() => {})))();
  const relay = await runRelay(db, destinations, { onLifecycleEvent });

  await db.appendSeries(3, `'bad'`);
  await eventually(() => expect(calls).toBe(4));
  await db.append('good');
  await eventually(() => expect(destinations.main.sink.labels()).toEqual(['good@1']));
  await relay.stop();
  expect(calls).toBe(5);
  expect(relay.logs).toContainEqual(
    expect.objectContaining({
      message: 'onLifecycleEvent failed',
      error: 'thrown with password=***',
    }),
  );
});

test('a failure is told only once it is recorded', async () => {
  const { db } = await administered({ main: { sink: recorder() } });
  const locker = await db.begin();
  const before = async () => {
    await locker.query('select from outbox.deliveries for update');
    setTimeout(() => locker.query('commit'), 300);
    throw new Refusal('no');
  };
  const found = [];
  const onLifecycleEvent = async ({ type }) =>
    type === 'delivery.failed' &&
    found.push(await db.column('select state from outbox.event_deliveries'));
  await runRelay(db, { main: { sink: recorder({ before }) } }, { onLifecycleEvent });
  await db.append('a');
  await eventually(() => expect(found).toEqual([['failed']]));
});
