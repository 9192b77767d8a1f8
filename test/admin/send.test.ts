import { administered, adminOf, auditOf } from '../support/admin.js';
import { outboxDatabase } from '../support/database.js';
import { cli, folder } from '../support/processes.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { range } from '../support/wait.js';

const MAIL = { sideEffect: true, types: ['test'], from: 'now' };

test('it sends the chosen events that a destination never had, once, and each key in order', async () => {
  const db = await outboxDatabase();
  await db.appendSeries(900, `'k' || n % 3`);
  await db.append('other');
  const sink = recorder();
  const destinations = { mail: { sink, ...MAIL } };
  await register(db, destinations);
  await db.append('k0');
  const admin = adminOf(db);
  const filter = { destination: 'mail', keyPrefix: 'k' };

  const counts = { added: 900, had: 1, notTaken: 0 };
  expect(await admin.send({ filter, dryRun: true })).toEqual({ dryRun: true, ...counts });
  expect(await db.count('outbox.deliveries')).toBe(1);
  expect(await admin.send({ filter })).toEqual({ dryRun: false, ...counts });
  expect(await db.count('outbox.deliveries where history')).toBe(900);

  await runRelay(db, destinations);
  await db.drained();
  expect(await admin.send({ filter })).toMatchObject({ added: 0, had: 901 });
  expect(sink.received).toHaveLength(901);
  expect([sink.firstArrivals('k0'), sink.firstArrivals('k1')]).toEqual([range(301), range(300)]);
  expect(await auditOf(db)).toEqual([
    { action: 'send', destination: 'mail', count: 900, actor: 'tester' },
  ]);
});

test('it leaves out other types, imports and erased events, and keeps a deliverAt', async () => {
  const db = await outboxDatabase();
  await db.rows(`select outbox.append('other', 'a', '{}'), outbox.append('test', 'b', '{}', origin => 'import'),
    outbox.append('test', 'erased', '{}'), outbox.append('test', null, '{}', deliver_at => now() + '1 h');
    select outbox.erase('erased')`);
  await register(db, { mail: { sink: recorder(), ...MAIL } });
  expect(await adminOf(db).send({ filter: { destination: 'mail' }, all: true })).toMatchObject({
    added: 1,
    notTaken: 3,
  });
  expect(await db.column('select state from outbox.event_deliveries')).toEqual(['scheduled']);
});

test('it refuses what is unclear, and a destination that is being renamed', async () => {
  const { db, admin } = await administered({ mail: { sink: recorder(), ...MAIL } });
  const send = (filter) => admin.send({ filter });
  await expect(send({ key: 'a' })).rejects.toThrow('Name the destination');
  await expect(send({ destination: 'mail' })).rejects.toThrow('every event');
  await expect(send({ destination: 'mali', key: 'a' })).rejects.toThrow('There are: mail');
  await expect(send({ destination: 'mail', state: 'failed' })).rejects.toThrow('has no state');
  await db.append('a');
  await db.rows(`select outbox.begin_retiring('mail', 'email')`);
  await expect(send({ destination: 'email', key: 'a' })).rejects.toMatchObject({
    code: 'destination_busy',
  });
});

test('a forced re-drive of nothing, and an earlier from on a side effect, name the command, which asks first', async () => {
  const db = await outboxDatabase();
  await db.append('missed');
  const mail = { sink: 'handler', ...MAIL };
  await register(db, { mail });
  const config = { database: db.url, destinations: { mail: { ...mail, from: 'beginning' } } };
  const cwd = folder({ 'ferrybox.config.json': config });
  const run = (...args) => cli(args, { cwd }).exited;
  const chosen = ['--destination', 'mail', '--key', 'missed'];
  const named = expect.stringContaining('"ferrybox send --destination mail"');

  expect(await run('migrate')).toMatchObject({ code: 0, stdout: named });
  expect(await run('redrive', ...chosen, '--force', '--yes')).toMatchObject({
    code: 1,
    stdout: named,
  });
  expect(await run('send', ...chosen)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('This sends "mail" 1 event that it never had.'),
  });
  expect(await db.count('outbox.deliveries')).toBe(0);
  expect(await run('send', ...chosen, '--yes')).toMatchObject({
    code: 0,
    stdout: 'Queued 1 event for "mail".\n',
  });
  expect(await db.count('outbox.deliveries')).toBe(1);
});
