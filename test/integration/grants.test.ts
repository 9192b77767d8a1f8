import { migrate } from 'ferrybox/relay';
import { causesOf, OF_SERVER } from '../doctor/support.js';
import { adminOf } from '../support/admin.js';
import { connectTo } from '../support/database.js';
import { recorder, runRelay } from '../support/relay.js';
import { migrateTo, NEXT, releaseWith } from '../support/release.js';
import { withRoles } from '../support/roles.js';

const FILE = 'functions/sample.sql';
const sample = (security) =>
  `create function @schema@.sample() returns int language sql security ${security} return 1;`;
const listing = (row) => (text) => text.replace('  values\n', `  values ${row},\n`);

const callers = (db, names) =>
  db.column(
    `select key from json_each_text($1) where has_function_privilege(value, 'outbox.sample()', 'execute') order by 1`,
    [{ ...names, public: 'public' }],
  );

test('every role works where PUBLIC may call no function, and the doctor sees one that a relay lacks', async () => {
  const { db, names, urls } = await withRoles(['writer', 'relay', 'admin']);
  const owner = connectTo(urls.owner);
  await owner.rows('alter default privileges revoke execute on functions from public');
  await migrate({ database: urls.owner });
  for (const role of ['writer', 'relay', 'admin'])
    await owner.rows(`select outbox.grant_${role}('${names[role]}')`);

  const sink = recorder();
  const relay = await runRelay({ url: urls.relay }, { main: { sink } });
  await connectTo(urls.writer).appendSeries(70, `'a'`);
  await db.drained();
  const admin = adminOf({ url: urls.admin }, { main: { sink } });
  await connectTo(urls.admin).rows('update outbox.event_deliveries set processed = false');
  await db.drained();
  expect(sink.received).toHaveLength(140);
  expect(await admin.status()).toMatchObject([{ owed: 0 }]);
  expect(await connectTo(urls.admin).value(`select outbox.erase('a')`)).toBe(70);
  expect(relay.logs.filter(({ level }) => level !== 'info')).toEqual([]);
  expect((await admin.doctor({ skip: OF_SERVER } as any)).passed).toContain('grants');

  await owner.rows(`revoke execute on function outbox.find_work from ${names.relay}`);
  expect(causesOf(await admin.doctor({ skip: OF_SERVER } as any))).toContainEqual(
    expect.stringContaining('lacks execute on outbox.find_work'),
  );
});

test('an upgrade gives roles what is new and takes what is gone, but widens no role that was made by hand', async () => {
  const { db, names, urls } = await withRoles(['admin', 'viewer', 'narrowed']);
  const owner = connectTo(urls.owner);
  await owner.rows('alter default privileges revoke execute on functions from public');
  await migrate({ database: urls.owner });
  await owner.rows(`create table outbox.mine (id int);
    select outbox.grant_admin('${names.admin}'), outbox.grant_viewer('${names.viewer}'), outbox.grant_viewer('${names.narrowed}');
    revoke select on outbox.events from ${names.narrowed}`);
  const table = {
    [`migrations/${NEXT}.sql`]: 'create table @schema@.samples (id int primary key);',
  };
  const readers = (name) =>
    db.column(
      `select key from json_each_text($1) where has_table_privilege(value, $2::text, 'select') order by 1`,
      [names, name],
    );

  // As a superuser, who must not come to own anything.
  await migrateTo(db, releaseWith({ ...table, [FILE]: sample('invoker') }));
  expect(await callers(db, names)).toEqual(['admin', 'owner', 'viewer']);
  expect(await readers('outbox.samples')).toEqual(['admin', 'owner', 'viewer']);
  expect(await readers('outbox.events')).toEqual(['admin', 'owner', 'viewer']);
  expect(await readers('outbox.mine')).toEqual(['owner']);

  const definer = { ...table, [FILE]: sample('definer') };
  await migrateTo(
    db,
    releaseWith({ ...definer, 'grants.sql': listing(`('admin', 'execute', 'sample')`) }),
  );
  expect(await callers(db, names)).toEqual(['admin', 'owner']);
  await migrateTo(db, releaseWith(definer));
  expect(await callers(db, names)).toEqual(['owner']);

  await expect(
    migrateTo(
      db,
      releaseWith({ ...table, 'grants.sql': listing(`('admin', 'execute', 'sample')`) }),
    ),
  ).rejects.toThrow('grants.sql names outbox.sample, which does not exist.');
});

test('a security definer function is closed to PUBLIC, whether it is new or was open before', async () => {
  const { db, names, urls } = await withRoles([]);
  const upgrade = (sql) => migrateTo({ url: urls.owner }, releaseWith({ [FILE]: sql }));
  await upgrade(sample('definer'));
  expect(await callers(db, names)).toEqual(['owner']);
  await upgrade(sample('invoker').replace('int', 'bigint'));
  expect(await callers(db, names)).toEqual(['owner', 'public']);
  await upgrade(sample('definer').replace('int', 'bigint'));
  expect(await callers(db, names)).toEqual(['owner']);
});

test('a job queue that is installed afresh is granted to the relays again', async () => {
  const { db, names, urls } = await withRoles(['relay']);
  await migrate({ database: urls.owner });
  await db.rows(`select outbox.grant_relay('${names.relay}'); drop schema outbox_jobs cascade`);
  await migrate({ database: urls.owner });
  const sink = recorder();
  await runRelay({ url: urls.relay }, { main: { sink } });
  await db.append('a');
  await db.drained();
  expect(sink.labels()).toEqual(['a@1']);
});
