import { adminOf } from '../support/admin.js';
import { connectTo } from '../support/database.js';
import { cli, folder } from '../support/processes.js';
import { ownServer } from '../support/servers.js';
import { eventually } from '../support/wait.js';
import { applyRemedies, as, causesOf, mentioning } from './support.js';

test('a fresh installation is healthy, and then each thing that harms its server is found', async () => {
  const { db } = await ownServer({ max_prepared_transactions: '1', wal_level: 'logical' });
  await db.rows(`create role viewer login password 'secret'; select outbox.grant_viewer('viewer');
    create role app; select outbox.grant_writer('app')`);
  const [owner, viewer] = [adminOf(db), adminOf(as(db, 'viewer'))];
  const doctor = (...args) =>
    cli(['doctor', ...args], { cwd: folder(), env: { DATABASE_URL: as(db, 'viewer').url } }).exited;
  expect(await doctor()).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^Passed: migrations, drift, .*settings.\nFound no problem.\n$/),
  });

  await db.rows('alter system set fsync = off');
  await db.rows('alter system set autovacuum = off');
  await db.rows(`select pg_reload_conf(); alter role app set synchronous_commit = false;
    alter table outbox.keys set (autovacuum_enabled = off)`);
  await eventually(async () => expect(await db.value('show fsync')).toBe('off'));
  await db.rows(`insert into outbox.relays (id, name, destinations)
    select gen_random_uuid(), repeat('x', 1900), '{}' from generate_series(1, 20000); delete from outbox.relays`);
  await db.rows('vacuum (analyze, truncate off) outbox.relays');
  await db.rows(`insert into outbox.schedules select generate_series(1, 110000), now();
    delete from outbox.schedules; select pg_stat_force_next_flush()`);
  await eventually(async () =>
    expect(causesOf(await viewer.doctor())).toEqual(
      mentioning(
        'Autovacuum is off for outbox.keys',
        'outbox.relays takes ',
        'outbox.schedules has 110,000 dead rows',
        'autovacuum is off for the server',
        'fsync is off for the server',
        'synchronous_commit is off for the role app',
      ),
    ),
  );
  const { code, stdout } = await doctor();
  expect([code, stdout]).toEqual([
    1,
    expect.stringContaining('    alter system set fsync = on;\n'),
  ]);
  await applyRemedies(db, await viewer.doctor());
  await eventually(async () => expect(causesOf(await viewer.doctor())).toEqual([]));

  await db.rows(`select pg_create_logical_replication_slot('forgotten', 'pgoutput')`);
  const reader = await db.begin('isolation level repeatable read');
  const [{ pid }] = (await reader.query(`select pg_backend_pid() as pid, 'private words'`)).rows;
  await db.rows('select txid_current()');
  await (await db.begin()).query(`select txid_current(); prepare transaction 'undecided'`);
  expect(await viewer.doctor()).toMatchObject({
    findings: [],
    unchecked: [{ check: 'transactions', reason: expect.stringContaining('pg_read_all_stats') }],
  });
  await eventually(async () =>
    expect(causesOf(await owner.doctor({ oldAfter: '1s' }))).toEqual(
      mentioning(`Process ${pid} `, 'prepared transaction "undecided"'),
    ),
  );

  await connectTo(db.url).rows(
    'do $$ begin for n in 1..100000 loop perform txid_current(); rollback; end loop; end $$',
  );
  const young = await db.begin('isolation level repeatable read');
  await young.query('select');
  const report = await viewer.doctor({ oldAfter: '1s' });
  expect(causesOf(report)).toEqual([
    expect.stringMatching(`Process ${pid} .* open for 100,0\\d\\d transactions`),
    ...mentioning('"undecided"', 'unused replication slot "forgotten"'),
  ]);
  expect(JSON.stringify([report, await owner.doctor({ oldAfter: '1s' })])).not.toContain('private');
});
