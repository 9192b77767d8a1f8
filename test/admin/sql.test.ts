import { Outage, Refusal } from 'ferrybox';
import { administered, auditOf, confirmAll } from '../support/admin.js';
import { QUICK_BACKOFF, recorder, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';

const MAIL = { sink: recorder(), types: ['test'], sideEffect: true, from: 'now' };
const statusOf = async (db, name = 'main') =>
  (
    await db.rows(
      `select *, owed::int, failed::int, held::int, retrying::int, scheduled::int,
     date_part('epoch', lag) as lag from outbox.status where destination = $1`,
      [name],
    )
  )[0];

describe('event_deliveries', () => {
  test('re-drives a key with no join', async () => {
    const sink = recorder();
    const { db } = await administered({ main: { sink } });
    await runRelay(db, { main: { sink } });
    await db.append('order/42', { total: 1 });
    await db.append('order/43');
    await db.drained();

    const { rowCount } = await db.pool.query(
      `UPDATE outbox.event_deliveries SET processed = false WHERE key = 'order/42'`,
    );
    await db.drained();
    expect(rowCount).toBe(1);
    expect(sink.labels().sort()).toEqual(['order/42@1', 'order/42@1', 'order/43@1']);
    expect(
      await db.rows(`select * from outbox.event_deliveries where key = 'order/42'`),
    ).toMatchObject([
      { type: 'test', payload: { total: 1 }, state: 'delivered', delivered_at: expect.any(Object) },
    ]);
  });

  test('refuses to set any other column', async () => {
    const { db } = await administered({ main: { sink: recorder() } });
    await db.append('a');
    const columns = await db.column(
      `select attname from pg_attribute where attrelid = 'outbox.event_deliveries'::regclass and attname <> 'processed'`,
    );
    expect(columns).toContain('payload');
    for (const column of columns) {
      await expect(
        db.rows(`update outbox.event_deliveries set ${column} = ${column}`),
      ).rejects.toThrow('only processed can be set');
    }
  });

  test('spares side effects, and says so once', async () => {
    const { db } = await administered({ main: { sink: recorder() }, mail: MAIL });
    await db.appendSeries(3);
    await confirmAll(db);
    const [session, notices] = [await db.session(), []];
    session.on('notice', ({ message }) => notices.push(message));

    expect(
      await session.query('update outbox.event_deliveries set processed = false'),
    ).toMatchObject({ rowCount: 3 });
    expect(notices).toEqual([expect.stringMatching(/^Spared 3 of/)]);
  });

  test('names each state', async () => {
    const sink = recorder({
      before({ key }) {
        if (key === 'bad') throw new Refusal('no');
        if (key === 'shaky') throw new Error('later');
      },
    });
    const { db } = await administered({ main: { sink } });
    for (const key of ['good', 'bad', 'bad', 'shaky', 'unwanted']) await db.append(key);
    await db.rows(`select outbox.append('test', null, '{}', deliver_at => now() + '1 day')`);
    await db.rows(`update outbox.event_deliveries set processed = true where key = 'unwanted'`);
    const states = () => db.column('select state from outbox.event_deliveries order by event_seq');
    expect(await states()).toEqual([...Array(4).fill('pending'), 'skipped', 'scheduled']);

    await runRelay(db, { main: { sink } });
    await eventually(async () =>
      expect(await states()).toEqual([
        'delivered',
        'failed',
        'held',
        'retrying',
        'skipped',
        'scheduled',
      ]),
    );
    expect(await statusOf(db)).toMatchObject({
      owed: 3,
      failed: 1,
      held: 1,
      retrying: 1,
      scheduled: 1,
    });
  });
});

describe('status', () => {
  test('says why a destination does not move', async () => {
    let error: Error | undefined = new Outage('connection refused');
    const sink = recorder({ before: () => error && Promise.reject(error) });
    const { db } = await administered({ main: { sink } });
    await db.append('a');
    const shows = (state, reason) =>
      eventually(async () => expect(await statusOf(db)).toMatchObject({ state, reason }));

    await shows('unserved', expect.stringContaining('No relay serves this destination'));
    await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF } });
    await shows(
      'stuck',
      'The destination is unavailable, and the relays keep retrying: connection refused',
    );
    error = new Error('busy');
    await shows('stuck', '1 delivery is being retried. The first error: busy');
    error = new Refusal('too long');
    await shows(
      'stuck',
      '1 delivery failed, and 0 are held. Fix the cause, then re-drive or skip what failed. The first error: too long',
    );

    error = undefined;
    await db.rows('update outbox.destinations set paused_at = now()');
    await db.rows('update outbox.deliveries set processed = false');
    await shows('paused', 'The destination is paused. Run "ferrybox resume main".');
    await db.rows('update outbox.destinations set paused_at = null');
    await shows('idle', null);
  });

  test('counts lag from the commit of an event, and from a reset', async () => {
    const { db } = await administered({ main: { sink: recorder() } });
    await db.append('a');
    await db.rows(`alter table outbox.events disable trigger immutable`);
    await db.rows(`update outbox.events set recorded_at = now() - interval '1 day'`);
    expect((await statusOf(db)).lag).toBeGreaterThan(86_399);

    await confirmAll(db);
    expect((await statusOf(db)).lag).toBe(0);
    await db.rows('update outbox.deliveries set processed = false');
    const { lag } = await statusOf(db);
    expect(lag).toBeGreaterThan(0);
    expect(lag).toBeLessThan(3600);
  });
});

describe('the audit', () => {
  test('has a row for each plain statement and destination, with its role and actor', async () => {
    const { db } = await administered({ main: { sink: recorder() }, mail: MAIL });
    await db.appendSeries(5);
    await confirmAll(db, 'event_seq <= 3');
    const trx = await db.begin();
    await trx.query(`set local outbox.actor = 'ada'`);
    await trx.query(
      `update outbox.event_deliveries set processed = true where destination = 'mail'`,
    );
    await trx.query('update outbox.deliveries set processed = false');
    await trx.query(`set local outbox.force = 'mail'`);
    await trx.query(`update outbox.event_deliveries set processed = false where key = 'k1'`);
    await trx.query('commit');
    await db.rows(`update outbox.destinations set paused_at = now() where name = 'main'`);

    expect(await auditOf(db)).toEqual([
      { action: 'skip', destination: 'mail', count: 2, actor: 'ada' },
      { action: 'reset', destination: 'main', count: 5, actor: 'ada' },
      { action: 'reset', destination: 'mail', count: 1, actor: 'ada' },
      { action: 'reset', destination: 'main', count: 1, actor: 'ada' },
      { action: 'pause', destination: 'main', count: 1, actor: null },
    ]);
    expect(await db.column(`select destination from outbox.audit where detail ? 'forced'`)).toEqual(
      ['mail'],
    );
    expect(await db.count('outbox.audit where role = session_user and at <= now()')).toBe(5);
    await expect(db.rows('delete from outbox.audit')).rejects.toThrow('is refused');
  });

  test('has nothing of what was rolled back, or of what the relay does', async () => {
    const { db } = await administered({ main: { sink: recorder() } });
    await db.appendSeries(3);
    const trx = await db.begin();
    await trx.query(
      'savepoint s; update outbox.event_deliveries set processed = true; rollback to s',
    );
    await trx.query('update outbox.deliveries set processed = false where event_seq = 1; commit');
    await runRelay(db, { main: { sink: recorder() } });
    await db.drained();
    expect(await auditOf(db)).toMatchObject([{ action: 'reset', count: 1 }]);
  });

  test('is the only way past the guards', async () => {
    const { db } = await administered({ main: { sink: recorder() } });
    await db.appendSeries(2);
    await db.rows(`select outbox.erase('k1')`);
    for (const first of [`select outbox.erase('k1')`, `set local outbox.audit_entry = '1'`]) {
      for (const table of ['events', 'deliveries']) {
        const trx = await db.begin();
        await trx.query(first);
        await expect(trx.query(`delete from outbox.${table}`)).rejects.toThrow('is refused');
        await trx.query('rollback');
      }
    }
  });
});

describe('the history of errors', () => {
  test('outlives the delivery, and counts a repeated error in one row', async () => {
    const sink = recorder({
      before: ({ attempt }) =>
        attempt < 5 && Promise.reject(new Error(attempt < 4 ? 'busy' : 'odd')),
    });
    const { db } = await administered({ main: { sink } });
    await db.append('a');
    await runRelay(db, { main: { sink, backoff: QUICK_BACKOFF } });
    await db.drained();
    expect(
      await db.rows('select error, times::int, failed from outbox.errors order by last_at'),
    ).toEqual([
      { error: 'busy', times: 3, failed: false },
      { error: 'odd', times: 1, failed: false },
    ]);
  });

  test('keeps the newest thousand of each destination', async () => {
    const sink = recorder({
      batchSize: 1,
      concurrency: 16,
      before: () => Promise.reject(new Refusal('no')),
    });
    const { db } = await administered({ main: { sink }, other: { sink } });
    await db.rows(
      `insert into outbox.errors (destination, event_seq, error, failed) values ('other', 1, 'old', true), ('main', 1, 'old', true)`,
    );
    await db.appendSeries(1100);
    await runRelay(db, { main: { sink } });
    await eventually(async () => expect((await statusOf(db)).failed).toBe(1100));

    expect(await db.column(`select destination from outbox.errors where error = 'old'`)).toEqual([
      'other',
    ]);
    expect(range(50, 951)).toContain(await db.count(`outbox.errors where destination = 'main'`));
  });
});

test.each([
  ['Order 17 of ada@example.com is 12.50 over', 'Order # of # is # over'],
  ['No event 0198a3f2-7c1e-7abc-9def-0123456789ab', 'No event #'],
  ['The webhook answered 422: line 7', 'The webhook answered 422: line #'],
  ['invalid input syntax for type integer: "abc"', 'invalid input syntax for type integer: "#"'],
  [
    'null value in column "email"; Key (id)=(x7) exists',
    'null value in column "email"; Key (id)=(#) exists',
  ],
])('the cause of %j is %j', async (error, cause) => {
  const { db } = await administered({});
  expect(await db.value('select outbox.cause_of($1)', [error])).toBe(cause);
});
