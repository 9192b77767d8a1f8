import { migrate } from 'ferrybox/relay';
import { administered, adminOf, auditOf, confirmAll } from '../support/admin.js';
import { connectTo, outboxDatabase } from '../support/database.js';
import { recorder } from '../support/relay.js';
import { withRoles } from '../support/roles.js';

const ROLES = ['writer', 'viewer', 'operator', 'admin'];

test('each database role can do what it was granted and no more, and is told what it lacks', async () => {
  const { db, names, urls } = await withRoles(ROLES);
  await migrate({
    database: urls.owner,
    destinations: { main: { sink: recorder() }, legacy: { sink: recorder() } },
  });
  for (const role of ROLES)
    await connectTo(urls.owner).rows(`select outbox.grant_${role}($1)`, [names[role]]);
  await connectTo(urls.writer).appendSeries(2);
  await confirmAll(db);

  const main = { destination: 'main' };
  const operations = [
    ['viewer', (admin) => admin.overview()],
    ['viewer', (admin) => admin.events({ state: 'delivered' })],
    ['viewer', (admin) => admin.timeline('k1')],
    ['viewer', (admin) => admin.failures()],
    ['viewer', (admin) => admin.audit()],
    ['operator', (admin) => admin.redrive({ all: true })],
    ['operator', (admin) => admin.send({ filter: main, all: true })],
    ['operator', (admin) => admin.skip({ all: true })],
    ['operator', (admin) => admin.pause(main)],
    ['operator', (admin) => admin.resume(main)],
    ['admin', (admin) => admin.erase({ keys: ['k1'] })],
    ['admin', (admin) => admin.prune({ olderThan: '0s' })],
    ['admin', (admin) => admin.renameDestination({ ...main, to: 'new' })],
    ['admin', (admin) => admin.removeDestination({ destination: 'legacy' })],
    ['admin', (admin) => admin.restored()],
  ] as const;
  const admins = ROLES.map((role) => adminOf({ url: urls[role] }));
  for (const [needs, operation] of operations) {
    const rank = ROLES.indexOf(needs);
    for (const lesser of admins.slice(0, rank))
      await expect(operation(lesser)).rejects.toThrow(`select outbox.grant_${needs}('<role>')`);
    await operation(admins[rank]);
  }

  expect(await db.rows('select distinct action, role from outbox.audit order by 1')).toEqual(
    Object.entries({
      erase: 'admin',
      pause: 'operator',
      prune: 'admin',
      remove: 'admin',
      rename: 'admin',
      reset: 'operator',
      restore: 'admin',
      resume: 'operator',
      skip: 'operator',
    }).map(([action, role]) => ({ action, role: names[role] })),
  );
  for (const statement of [
    'update outbox.audit set count = 0',
    `select outbox.record_audit('prune', null, 0)`,
    'delete from outbox.events',
    'update outbox.deliveries set attempts = 0',
  ])
    await expect(connectTo(urls.admin).rows(statement)).rejects.toThrow('permission denied');
});

test("no function that runs as the schema's owner is open to every role", async () => {
  const db = await outboxDatabase();
  expect(
    await db.column(`select proname from pg_proc
      where pronamespace = 'outbox'::regnamespace and prosecdef and has_function_privilege('public', oid, 'execute')`),
  ).toEqual([]);
});

test('settings neither hide a skip from the audit nor forge an erasure', async () => {
  const { db } = await administered({ main: { sink: recorder() } });
  await db.append('k');
  await db.rows(`set local outbox.in_view = 'on'; set local outbox.tally = '{"erase main": 1}';
    update outbox.deliveries set processed = true`);
  expect(await auditOf(db)).toMatchObject([{ action: 'skip', count: 1 }]);
});
