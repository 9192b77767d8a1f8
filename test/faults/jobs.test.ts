import { outboxDatabase } from '../support/database.js';
import { get, receiver } from '../support/http.js';
import { expectAllInOrder, keepWriting } from '../support/load.js';
import { relayProcess } from '../support/processes.js';
import { register } from '../support/relay.js';
import { eventually, sleep } from '../support/wait.js';

let db, hook, relay;
beforeEach(async () => {
  [db, hook] = [await outboxDatabase(), await receiver()];
  const destinations = { main: { sink: 'webhook', url: hook.url } };
  await register(db, destinations);
  relay = await relayProcess({
    database: db.url,
    http: { port: 0, host: '127.0.0.1' },
    destinations,
  });
  await eventually(async () => {
    expect(
      await db.count(
        `pg_stat_activity where datname = current_database() and query like 'LISTEN%' and state = 'idle'`,
      ),
    ).toBe(1);
    expect(await db.count('outbox_jobs._private_tasks')).toBe(4);
    expect(await db.count('outbox.leases')).toBe(1);
  });
});

/** Nothing is delivered until a job has done it. */
const BACKFILL = `insert into outbox.backfills (destination, types, except_types, occurred_from, live_seqs, live_from)
  values ('main', '{}', '{}', 'infinity', '{}', now())`;

describe('the runner is replaced', () => {
  test.each([
    [
      'when it shuts itself down',
      `create function refuse() returns trigger language plpgsql as 'begin raise ''refused''; end';
       create trigger refuse before delete on outbox_jobs._private_jobs for each row execute function refuse();
       select outbox_jobs.add_job('backfill:main')`,
    ],
    ['when it polls and never finds its jobs', 'delete from outbox_jobs._private_tasks'],
  ])('%s', async (_, sabotage) => {
    await db.rows(sabotage);
    await db.rows(BACKFILL);
    await db.append('a');
    await db.drained();
    await relay.printed('job runner stalled and was restarted');
    relay.kill('SIGTERM');
    expect(await relay.exited).toMatchObject({ code: 0 });
  });

  test('and while that does not help, the relay is live but not ready', async () => {
    await db.rows(`
      create function never() returns trigger language plpgsql as 'begin new.run_at := ''infinity''; return new; end';
      create trigger never before insert or update on outbox_jobs._private_jobs for each row execute function never()`);
    await db.rows(BACKFILL);
    await db.append('a');
    await eventually(async () =>
      expect(await get(`${relay.origin}/health/ready`)).toMatchObject({
        status: 503,
        body: {
          details: {
            source: { status: 'up' },
            relay: { message: 'The job queue hands out no jobs' },
          },
        },
      }),
    );
    expect((await get(`${relay.origin}/health/live`)).status).toBe(200);

    await db.rows('drop function never cascade');
    await db.drained();
    expect((await get(`${relay.origin}/health/ready`)).status).toBe(200);
  });
});

describe('the job queue is only a means', () => {
  test('delivery goes on while every job is deleted, and past seq 2^31', async () => {
    await db.rows(`
      alter table outbox.events alter seq restart 2147483600;
      alter table outbox.keys alter id restart 2147483640;
      create sequence dropped;
      create function lose() returns trigger language plpgsql as
        'begin return case when nextval(''dropped'') > 2 then new end; end';
      create trigger lose before insert on outbox_jobs._private_jobs for each row execute function lose()`);
    await db.rows(BACKFILL);
    const load = keepWriting(db);
    await eventually(async () => {
      await db.rows('delete from outbox_jobs._private_jobs');
      expect(hook.requests.length).toBeGreaterThan(500);
    });
    await load.stop();
    await db.drained();

    await expectAllInOrder(db, hook);
    expect(
      await db.value(
        'select max(event_seq) > 2 ^ 31 and max(key_id) > 2 ^ 31 from outbox.deliveries',
      ),
    ).toBe(true);
  });

  test('bursts of events add no job', async () => {
    const numbersSpent = () =>
      db.column(
        `select last_value from pg_sequences where schemaname = 'outbox_jobs' order by sequencename`,
      );
    await db.append('a');
    await db.drained();
    await sleep(500);
    const spent = await numbersSpent();

    await db.appendSeries(500);
    await db.drained();
    await db.appendSeries(500);
    await db.drained();
    expect(await numbersSpent()).toEqual(spent);
  });
});
