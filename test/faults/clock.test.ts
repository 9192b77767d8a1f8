import { existsSync, readdirSync, renameSync, writeFileSync, chmodSync } from 'node:fs';
import { join } from 'node:path';
import { RetryLater } from 'ferrybox';
import { adminOf } from '../support/admin.js';
import { folder, relayProcess } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { recorder, runRelay } from '../support/relay.js';
import { ownServer } from '../support/servers.js';
import { eventually } from '../support/wait.js';
import { scrape } from '../telemetry/scrape.js';

const LIBFAKETIME = ['', ...(existsSync('/usr/lib') ? readdirSync('/usr/lib') : [])]
  .map((platform) => join('/usr/lib', platform, 'faketime/libfaketime.so.1'))
  .find(existsSync);

/** A server whose clock the test can set back an hour. */
async function serverWithClock() {
  const home = folder({ offset: '+0' });
  chmodSync(home, 0o755);
  const { db } = await ownServer(
    { fsync: 'off' },
    {
      LD_PRELOAD: LIBFAKETIME,
      FAKETIME_TIMESTAMP_FILE: join(home, 'offset'),
      FAKETIME_NO_CACHE: '1',
      FAKETIME_DONT_FAKE_MONOTONIC: '1',
    },
  );
  async function stepBack() {
    writeFileSync(join(home, 'next'), '-1h');
    renameSync(join(home, 'next'), join(home, 'offset'));
    expect(Date.now() - (await db.value('select now()')).getTime()).toBeGreaterThan(3_500_000);
  }
  return { db, stepBack };
}

describeWith({ libfaketime: LIBFAKETIME }, "the source's clock steps back an hour", () => {
  test('a dead relay counts as gone, and another takes its lanes', async () => {
    const { db, stepBack } = await serverWithClock();
    const log = (table) => ({ sink: 'postgres', url: db.url, table });
    const destinations = { main: log('main'), spare: log('spare') };
    const killed = await relayProcess({ database: db.url, destinations, leaseMs: 2000 });
    await db.append('before');
    await db.drained();
    killed.kill('SIGKILL');
    await killed.exited;
    expect([await db.count('outbox.leases'), await db.count('outbox.relays')]).toEqual([1, 1]);
    await stepBack();
    await db.append('a');
    const admin = adminOf(db);
    expect(await admin.status()).toMatchObject([{ state: 'unserved' }, { state: 'unserved' }]);
    await admin.removeDestination({ destination: 'spare' });

    await runRelay(db, { main: destinations.main });
    await db.drained();
    expect(await db.column('select key from main order by seq')).toEqual(['before', 'a']);
    expect(await admin.status()).toMatchObject([{ relays: 1 }]);
  });

  test('back-offs and rate limits keep their length, and a deliverAt keeps its time', async () => {
    const { db, stepBack } = await serverWithClock();
    let failing = true;
    const before = ({ key }) => {
      if (key === 'long') throw new RetryLater(7_200_000);
      if (failing) throw new Error('not yet');
    };
    const sink = recorder({ batchSize: 1, before });
    const relay = await runRelay(db, {
      main: { sink, types: ['test'], backoff: { initialMs: 1000, maxMs: 1000 } },
      limited: { sink: recorder(), types: ['rare'], rateLimit: { events: 1, perMs: 7_200_000 } },
    });
    await db.append('rare', {}, 'rare');
    for (const key of ['short', 'long', null]) await db.append(key);
    await db.rows(`select outbox.append('test', null, '{}', deliver_at => now() + '10 min')`);
    await db.drained('limited');
    await eventually(async () =>
      expect(await db.count('outbox.deliveries where last_error is not null')).toBe(3),
    );

    await stepBack();
    failing = false;
    await eventually(async () =>
      expect(await db.count('outbox.deliveries where not processed')).toBe(2),
    );
    expect(sink.labels().sort()).toEqual(['null@null', 'short@1']);
    const minutesTo = (time, from) =>
      db.column(`select round(date_part('epoch', ${time} - now()) / 60) from outbox.${from}`);
    expect(
      await minutesTo('retry_at', 'deliveries where not processed order by event_seq'),
    ).toEqual([120, 70]);
    expect(await minutesTo('next_at', 'rate_limits')).toEqual([120]);
    expect(relay.logs).toContainEqual(
      expect.objectContaining({ message: "the source's clock stepped back" }),
    );
  });

  test('a schedule runs at its tick, although the last run began later by that clock and never ended', async () => {
    const { db, stepBack } = await serverWithClock();
    await db.rows(`insert into outbox.scheduled_runs (schedule, run, started_at, held_until)
        values ('retention', gen_random_uuid(), now() - interval '10 min', now() + interval '5 s');
      insert into outbox_jobs._private_known_crontabs values ('retention', now() - interval '1 d')`);
    await stepBack();

    // Its tick was a moment ago, and the relay makes up for it.
    const cron = `${new Date(Date.now() - 60_000).getUTCMinutes()} * * * *`;
    const relay = await runRelay(db, {}, { retention: { pruneAfter: '30d', cron } });
    await eventually(async () =>
      expect(await scrape(relay)).toMatchObject({
        'schedule_runs_total{schedule=retention,outcome=done}': 1,
      }),
    );
  });
});
