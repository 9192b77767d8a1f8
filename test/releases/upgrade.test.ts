import { migrationSql } from 'ferrybox';
import { migrate } from 'ferrybox/relay';
import { newRole } from '../doctor/support.js';
import { emptyDatabase } from '../support/database.js';
import { keepWriting } from '../support/load.js';
import { describeWith, findProgram } from '../support/programs.js';
import { recorder, runRelay } from '../support/relay.js';
import { releasedDatabase } from '../support/release.js';
import { eventually } from '../support/wait.js';
import { pgDump } from './pg-dump.js';

const KINDS = ['writer', 'migration', 'viewer', 'operator', 'admin', 'relay'];
const PG_DUMP = findProgram('pg_dump', 'postgresql');

test('0.1.0 migrates under live writers, and all that they wrote is delivered in order', async () => {
  const db = await releasedDatabase();
  const load = keepWriting(db, { pauseMs: 1 });
  const written = (more) => {
    const total = load.acknowledged.length + more;
    return eventually(() => expect(load.acknowledged.length).toBeGreaterThan(total));
  };
  await written(50);
  await migrate({ database: db.url });
  await written(50);
  await load.stop();
  expect(load.errors).toEqual([]);

  const sink = recorder();
  await runRelay(db, { main: { sink } });
  const live = () => sink.received.filter(({ type }) => type === 'test');
  await eventually(() =>
    expect([...new Set(live().map(({ id }) => id))].sort()).toEqual(load.acknowledged.sort()),
  );
  const versions = sink.firstArrivals('live0');
  expect(versions).toEqual(versions.map((_, index) => index + 1));
});

// These go on in 0.1.0's text of the function, but with today's tables and helpers.
test("calls of 0.1.0's functions that waited for the migration's locks succeed", async () => {
  const db = await releasedDatabase();
  const migrator = await db.begin();
  await migrator.query(migrationSql({ after: 23 }));
  const calls = [
    `select outbox.append('test', 'one', '{}') from generate_series(1, 70)`,
    `select outbox.append('test', null, '{}', deliver_at => now())`,
    `select outbox.append_many('[{"type": "test", "key": "x", "payload": 1}, {"type": "test", "payload": 2}]')`,
    'insert into legacy values (100), (101)',
  ].map((sql) => db.rows(sql));
  await eventually(async () =>
    expect(
      await db.count(
        `pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`,
      ),
    ).toBe(calls.length),
  );
  await migrator.query('commit');
  await Promise.all(calls);
  expect(
    await db.count(
      `outbox.event_deliveries where destination = 'main' and (type = 'test' or key like 'legacy/10_')`,
    ),
  ).toBe(75);
});

describeWith({ pg_dump: PG_DUMP }, 'an upgraded 0.1.0', () => {
  test('has the schema and the privileges of a fresh install', async () => {
    const roles = await Promise.all(KINDS.map(() => newRole()));
    const grant = `select ${KINDS.map((kind, index) => `outbox.grant_${kind}('${roles[index]}')`).join()}`;
    const [upgraded, fresh] = [await releasedDatabase(), await emptyDatabase()];
    await upgraded.rows(grant);
    for (const db of [upgraded, fresh]) await migrate({ database: db.url });
    await fresh.rows(grant);

    const describe = async (db) => {
      const lines = pgDump(PG_DUMP, db.url, '--schema-only', '--schema=outbox').split('\n');
      const isGrant = (line) => /^(GRANT|REVOKE) /.test(line);
      return {
        schema: lines.filter((line) => !isGrant(line)).join('\n'),
        grants: lines.filter(isGrant).sort(),
        // Without the version of the server that described each part, as the dump was made on another.
        blueprint: await db.rows(`select checksum, release, privileges,
          (select jsonb_object_agg(key, value - 'server') from jsonb_each(objects)) as objects from outbox.blueprint`),
        queue: await db.column(`select concat_ws(' ', grantee, privilege_type, table_name)
          from information_schema.table_privileges where table_schema = 'outbox_jobs'
          union all select policyname || tablename from pg_policies order by 1`),
      };
    };
    const expected = await describe(fresh);
    for (const role of roles) expect(expected.grants.join()).toContain(role);
    expect(await describe(upgraded)).toEqual(expected);
  });
});
