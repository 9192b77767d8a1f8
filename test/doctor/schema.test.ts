import { migrationSql } from 'ferrybox';
import { migrate } from 'ferrybox/relay';
import { administered, adminOf } from '../support/admin.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { migrateTo, MIGRATIONS, releaseAfter } from '../support/release.js';
import { eventually } from '../support/wait.js';
import { applyRemedies, as, causesOf, mentioning, newRole, OF_SERVER } from './support.js';

const examine = (admin) => admin.doctor({ skip: OF_SERVER });

test('a viewer finds each change made by hand, and the statements of the remedies undo them', async () => {
  const viewer = await newRole();
  const db = await outboxDatabase();
  await db.rows(`select outbox.grant_viewer('${viewer}');
    alter role ${viewer} set search_path = outbox; alter role ${viewer} set intervalstyle = iso_8601;
    alter role ${viewer} set default_transaction_read_only = on;
    create index mine on outbox.events (type); create table outbox.notes (id int primary key)`);
  const admin = adminOf(as(db, viewer));
  expect(await examine(admin)).toMatchObject({ findings: [], unchecked: { length: 2 } });

  await db.rows(`
    drop index outbox.deliveries_ready;
    drop index outbox.events_by_key; create unique index events_by_key on outbox.events (key, seq);
    update pg_index set indisvalid = false where indexrelid = 'outbox.errors_by_time'::regclass;
    drop trigger catch_up on outbox.keys;
    alter table outbox.deliveries disable trigger flag_written;
    alter table outbox.events drop constraint events_id_key, alter seq set cache 20;
    create or replace function outbox.lane_count() returns integer language sql immutable return 8;
    alter function outbox.erase reset search_path;
    do $$ begin
      execute replace(pg_get_functiondef('outbox.add_event'::regproc), '4194304', '8388608');
      execute 'create or replace view outbox.status as ' || replace(pg_get_viewdef('outbox.status'), 'idle', 'asleep');
    end $$`);
  const report = await examine(admin);
  expect(causesOf(report)).toEqual(
    mentioning(
      'constraint events_id_key on outbox.events is missing',
      'function outbox.add_event(',
      'function outbox.erase(text,boolean) was changed by hand',
      'function outbox.lane_count() was changed by hand',
      'index outbox.deliveries_ready is missing',
      'to "increment 1 cache 20 no cycle"',
      'trigger catch_up on outbox.keys is missing',
      'trigger flag_written on outbox.deliveries is disabled',
      'unique index outbox.events_by_key was changed by hand',
      'view outbox.status was changed by hand',
      'index outbox.errors_by_time is invalid',
    ),
  );
  await applyRemedies(db, report);
  expect(causesOf(await examine(admin))).toEqual([]);

  await db.rows(`
    alter table outbox.events alter payload drop not null, add extra int;
    alter table outbox.schedules set unlogged;
    drop table outbox.rate_limits;
    create rule swallow as on insert to outbox.deliveries do instead nothing`);
  expect(causesOf(await examine(admin))).toEqual(
    mentioning(
      'column outbox.events.payload was changed from "jsonb not null" to "jsonb"',
      'table outbox.rate_limits is missing',
      'table outbox.schedules was changed from "logged" to "unlogged"',
      'column outbox.events.extra was added by hand',
      'rule swallow on outbox.deliveries was added by hand',
    ),
  );
});

test("a migration's changes are no drift, and it hides none that was there", async () => {
  const db = await emptyDatabase();
  await db.rows(
    `create schema "user"; create table "user".orders (id int); ${migrationSql({ schema: 'user' })}`,
  );
  await migrate({ database: db.url, schema: 'user' });
  await db.rows('drop index "user".deliveries_ready; alter table "user".orders add total int');

  const sql = 'drop index @schema@.errors_by_time; alter table @schema@.deliveries add note text;';
  await migrateTo(db, releaseAfter(sql), { schema: 'user' });
  const admin = adminOf(db, {}, { schema: 'user' });
  expect(causesOf(await examine(admin))).toEqual(['The index "user".deliveries_ready is missing.']);

  // As after pg_upgrade.
  await db.rows(`update "user".blueprint set objects = jsonb_set(objects, '{"view \\"user\\".status"}',
    objects -> 'view "user".status' || '{"server": 14, "definition": "in other words"}')`);
  const { findings, unchecked } = await examine(admin);
  expect([findings.length, unchecked[0].reason]).toEqual([
    1,
    ...mentioning('another major version'),
  ]);
});

test('with a schema that is missing, behind, ahead, edited or closed, it says so and what it left out', async () => {
  const stranger = await newRole();
  const [empty, db] = [await emptyDatabase(), await outboxDatabase()];
  const last = MIGRATIONS.length;
  async function expectOnly(target, cause, remedy) {
    const { findings, unchecked, passed } = await adminOf(target).doctor({
      skip: ['settings'],
      oldAfter: '1d',
    });
    const own = findings.filter(({ check }) => check !== 'transactions');
    expect(own.map((one) => [one.cause, one.remedy])).toEqual([mentioning(cause, remedy)]);
    expect(unchecked).toContainEqual({
      check: 'drift',
      reason: expect.stringContaining('needs a schema'),
    });
    expect(passed).not.toContain('relays');
  }

  await expectOnly(empty, 'holds no outbox', 'ferrybox migrate');
  expect(await empty.count(`pg_namespace where nspname like 'outbox%'`)).toBe(0);
  await expectOnly(as(db, stranger), 'permission denied', 'grant_viewer');
  await db.rows(`insert into outbox.migrations values (${last + 1}, 'future', '', ${last + 1})`);
  await expectOnly(db, 'too new', 'Install a newer');
  await db.rows(`delete from outbox.migrations where version >= ${last}`);
  await expectOnly(db, `is at version ${last - 1}`, 'ferrybox migrate');
  await db.rows(`update outbox.migrations set checksum = '' where version = 2`);
  await expectOnly(db, 'does not match 002_append', 'Reinstall');
});

test('it accepts what the grant functions give, and finds what is more or less', async () => {
  const [app, relay, operator] = [await newRole(), await newRole(), await newRole()];
  const db = await outboxDatabase();
  await db.rows(`select outbox.grant_writer('${app}'), outbox.grant_admin('${operator}'),
    outbox.grant_relay('${relay}'), outbox.grant_writer('${relay}')`);
  const admin = adminOf(as(db, operator));
  expect((await examine(admin)).passed).toContain('grants');

  await db.rows(`
    grant execute on function outbox.erase to public; grant select on outbox.events to public;
    grant create on schema outbox to public;
    grant insert, update (version) on outbox.keys to ${app}; grant update on outbox.deliveries to ${app};
    revoke delete on outbox.backfills from ${relay}; revoke update (paused_at) on outbox.destinations from ${relay};
    revoke execute on function outbox.owed_to from ${relay}; revoke usage on schema outbox_jobs from ${relay};
    drop policy relay_${await db.value(`select '${relay}'::regrole::oid`)} on outbox_jobs._private_jobs`);
  const report = await examine(admin);
  expect(causesOf(report).sort()).toEqual(
    [
      'Every role (PUBLIC) may call outbox.erase.',
      `Every role (PUBLIC) may create objects in the schema "outbox", such as a function that is called in place of Ferrybox's.`,
      'Every role (PUBLIC) has more than it needs: select on "outbox".events.',
      `The role ${app} has more than it needs: update on "outbox".deliveries, and rights on 1 more.`,
      `The role ${relay} has some of a relay's rights, but lacks a row policy on outbox_jobs._private_jobs, delete on outbox.backfills, execute on outbox.owed_to, update on outbox.destinations, usage on outbox_jobs.`,
    ].sort(),
  );
  await applyRemedies(db, report);
  expect((await examine(admin)).passed).toContain('grants');
});

test('it finds destinations that differ, lack a relay or are half renamed, and a job queue near its end', async () => {
  const served = { sink: recorder() };
  const { db, admin } = await administered({ served, idle: served, old: served, former: served });
  await admin.renameDestination({ destination: 'former', to: 'present' });
  await register(db, { present: served });
  await db.append('a');
  await runRelay(db, { served, present: served });
  await eventually(async () => expect(await db.count('outbox.status where relays > 0')).toBe(2));
  await db.rows(
    `select outbox.begin_retiring('old', 'new'), setval('outbox_jobs.tasks_id_seq', 2000000000)`,
  );

  const configured = {
    served: { ...served, types: ['a.*'] },
    unknown: served,
    former: served,
    old: served,
  };
  expect(causesOf(await examine(adminOf(db, configured)))).toEqual(
    mentioning(
      '"served" is not in effect: types is ["a.*"], but registered as ["*"]',
      '"unknown" is configured, but not registered',
      '"former" is configured, but was renamed to "present"',
      'No relay serves "idle". Deliveries owed: 1.',
      '"old" is being renamed to "new"',
      'tasks_id_seq has used 93%',
    ),
  );
});
