import { outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

const BELL = `pg_locks where locktype = 'advisory' and mode = 'ExclusiveLock' and granted
  and database = (select oid from pg_database where datname = current_database())
  and (classid::bigint << 32 | objid::bigint) = outbox.bell()`;
const asleep = () => eventually(async () => expect(await db.count(BELL)).toBe(1));

async function listen() {
  const [session, heard] = [await db.session(), []];
  session.on('notification', ({ payload }) => heard.push(payload));
  await session.query(`listen ${await db.value('select outbox.bell_channel()')}`);
  return async () => (await session.query('select'), heard.splice(0));
}

describe('a writer', () => {
  let bell, heard;
  const take = async () =>
    (await bell.query('select outbox.take_bell(pg_backend_pid()) as answer')).rows[0].answer;
  beforeEach(async () => {
    await register(db, {
      a: { sink: recorder(), types: ['test'] },
      b: { sink: recorder(), types: ['test'] },
    });
    [bell, heard] = [await db.session(), await listen()];
  });

  test('rings only while the bell is held, and for an event that someone takes', async () => {
    await db.append('a');
    expect(await take()).toBe('mine');
    await db.append('a', {}, 'unwanted');
    await db.append('a');
    await bell.query('select outbox.leave_bell()');
    await db.append('a');
    expect(await heard()).toEqual(['moved', expect.stringMatching(/^3 \d+ a b$/), 'moved']);
  });

  test('that is serializable rings too, and fails no writer of another key', async () => {
    await take();
    const writers = await Promise.all(range(3).map(() => db.begin('isolation level serializable')));
    for (const round of range(2))
      for (const [n, writer] of writers.entries())
        await writer.query(`select outbox.append('test', '${round}/${n}', '{}')`);
    for (const writer of writers.reverse()) await writer.query('commit');
    expect(await heard()).toEqual(['moved', '', '', '']);
  });

  test('rings five times at most, however much its transaction appends', async () => {
    await take();
    await db.appendSeries(1000);
    expect((await heard()).map((payload) => payload.split(' ')[0])).toEqual([
      'moved',
      '1',
      '2',
      '3',
      '4',
      '',
    ]);
  });

  test('that did not ring keeps the relay awake until it has ended', async () => {
    const writer = await db.begin();
    await writer.query(`select outbox.append('test', 'a', '{}')`);
    expect(await take()).toBe('busy');
    await writer.query('commit');
    expect(await take()).toBe('mine');
    expect(await db.value('select outbox.take_bell(pg_backend_pid())')).toBe('theirs');
  });

  test('is not made to ring through a pooler, whose process ids are its own', async () => {
    expect(await db.value('select outbox.take_bell(pg_backend_pid() + 1)')).toBe('never');
    expect(await db.count(BELL)).toBe(0);
  });
});

describe('a sleeping relay', () => {
  /** A look of its own accord would come after ten seconds, so whatever comes sooner was rung for. */
  const soon = (assertion) => eventually(assertion, 8000);
  const SELDOM = { pollMs: 10_000 };

  test('is woken by an event, a reset, a resume and a scheduled event', async () => {
    const sink = recorder();
    await register(db, { main: { sink } });
    await runRelay(db, { main: { sink } }, SELDOM);
    await asleep();
    const steps = [
      `select outbox.append('test', 'a', '{}')`,
      'update outbox.deliveries set processed = false',
      `update outbox.destinations set paused_at = now(); select outbox.append('test', 'a', '{}'); commit;
       select pg_sleep(0.1); update outbox.destinations set paused_at = null`,
      `select outbox.append('test', null, '{}', deliver_at => now() + '200 ms')`,
    ];
    for (const [done, step] of steps.entries()) {
      await db.rows(step);
      await soon(() => expect(sink.received).toHaveLength(done + 1));
      await db.drained();
    }
  });

  test('notices each reset, however soon after the last delivery it comes', async () => {
    const sink = recorder();
    await runRelay(db, { main: { sink } }, SELDOM);
    await asleep();
    await db.append('a');
    for (const sent of range(20)) {
      await soon(() => expect(sink.received).toHaveLength(sent));
      await db.drained();
      await db.rows('update outbox.deliveries set processed = false');
    }
  });

  test('notices a reset of the event that it is sending', async () => {
    const [calls, answer] = [[], gate()];
    const write = async ([{ key, generation }]) => {
      if (key === 'a') await (calls.push(generation), answer.opened);
    };
    await runRelay(db, { main: { sink: { batchSize: 1, write } } }, SELDOM);
    await db.append('first');
    await db.drained();
    await asleep();
    await db.append('a');
    await soon(() => expect(calls).toEqual([0]));
    const before = await db.value('select now()::text');
    await db.rows('update outbox.deliveries set processed = false where event_seq = 2');
    const looked = `pg_stat_activity where datname = current_database() and state = 'idle'
      and query like '%find_work%' and query_start > '${before}'`;
    await soon(async () => expect(await db.count(looked)).toBeGreaterThan(0));
    answer.open();
    await soon(() => expect(calls).toEqual([0, 1]));
  });

  test('gives up the bell in a stream of events, and takes it again afterwards', async () => {
    const sink = recorder();
    await runRelay(db, { main: { sink } });
    await asleep();
    const heard = await listen();
    const writer = await db.session();
    await eventually(async () => {
      for (const n of range(40)) await writer.query(`select outbox.append('test', 'k${n}', '{}')`);
      expect(await heard()).toContain('moved');
    });
    await asleep();
    await db.drained();
  });

  test('takes the bell over from one whose connection ends', async () => {
    const sink = recorder();
    await register(db, { main: { sink } });
    await Promise.all(range(2).map(() => runRelay(db, { main: { sink } }, { leaseMs: 1000 })));
    await asleep();
    const pid = await db.value(`select pid from ${BELL}`);
    await db.rows('select pg_terminate_backend($1)', [pid]);
    await eventually(async () => expect(await db.count(`${BELL} and pid <> ${pid}`)).toBe(1));
    await db.appendSeries(32);
    await db.drained();
  });

  test('takes no harm from rings that mean nothing', async () => {
    const sink = recorder();
    const relay = await runRelay(db, { main: { sink } });
    await asleep();
    await db.rows(`select pg_notify(outbox.bell_channel(), p) from unnest($1::text[]) p`, [
      [
        'x y main',
        '1e99 0 main',
        '999999999999999 99 main',
        '999999999999999 2 main __proto__',
        'moved',
      ],
    ]);
    await db.appendSeries(32);
    await db.drained();
    expect(relay.logs.map(({ message }) => message)).not.toContain(
      'cannot read or record deliveries',
    );
  });
});
