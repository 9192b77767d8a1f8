import { rebuild } from 'ferrybox/relay';
import { LocalPostgres } from '../../apps/example/dev/src/local-postgres.js';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import {
  CLUSTER_PROGRAMS,
  dumpAndRestore,
  PG_UPGRADE,
  upgradeInPlace,
} from '../support/cluster.js';
import { backUp, connectTo, emptyDatabase, outboxDatabase } from '../support/database.js';
import {
  command,
  diverged,
  expectMirror,
  findingsOf,
  inspected,
  mirrored,
  refills,
  storesIn,
} from '../support/histories.js';
import { folder } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { expectTally, Noted, tally } from '../support/projection.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const mailer = (sink, types = ['mail']) => ({ sink, sideEffect: true, types, from: 'now' });
const idOf = (db) => db.value('select id from outbox.identity');
const reasons = (db) => db.column('select reason from outbox.status order by destination');

async function deliver(db, destinations) {
  const relay = await runRelay(db, destinations);
  await db.drained();
  await relay.stop();
}

describeWith(CLUSTER_PROGRAMS, 'a restored dump', () => {
  let db, copy, store, mail, destinations;
  beforeEach(async () => {
    [db, copy, store, mail] = [
      await outboxDatabase(),
      await emptyDatabase(),
      await emptyDatabase(),
      recorder(),
    ];
    destinations = { ...storesIn(store), mail: mailer(mail) };
    await register(db, destinations);
    await db.append('k', 'production');
    await deliver(db, destinations);
    await db.append(null, 'inherited', 'mail');
    await dumpAndRestore(db.url, copy.url);
  });

  test('sends nothing until it is declared, and as a separate system leaves the original alone', async () => {
    await copy.append('k', 'staging');
    const relay = await runRelay(copy, destinations);
    await eventually(() =>
      expect(relay.logs).toContainEqual(
        expect.objectContaining({ message: expect.stringContaining('source database is a copy') }),
      ),
    );
    expect(await command(copy, storesIn(store), 'status', '--check')).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('ferrybox restored --separate'),
    });
    expect(await findingsOf(copy, destinations)).toHaveLength(1);
    const admin = adminOf(copy, destinations);
    const pending = expect.stringContaining('is a copy');
    expect((await admin.erase({ keys: ['gone'] })).stores).toMatchObject([
      { pending },
      { pending },
    ]);
    await expect(admin.verify({ destination: 'mirror' })).rejects.toThrow('is a copy');
    expect(await copy.count('outbox.deliveries where not processed and attempts = 0')).toBe(3);

    expect(await command(copy, {}, 'restored', '--separate', '--yes')).toMatchObject({ code: 0 });
    const id = await idOf(copy);
    expect(id).not.toBe(await idOf(db));
    await copy.append(null, 'its own', 'mail');
    await admin.restored({ separate: true });
    await copy.drained('mail');
    expect([await idOf(copy), mail.received.map(({ payloadJson }) => payloadJson)]).toEqual([
      id,
      ['"its own"'],
    ]);

    const refused = expect.stringContaining('belongs to the outbox that this one was copied from');
    await eventually(async () => expect(await reasons(copy)).toEqual([refused, null, refused]));
    expect([await store.count('log'), (await mirrored(store))[0].payload]).toEqual([
      1,
      'production',
    ]);

    await relay.stop();
    const own = await emptyDatabase();
    await deliver(copy, storesIn(own));
    await expectMirror(copy, own);
    expect(await own.count('log')).toBe(2);
  });

  test("that is a separate system erases nothing from the original's log", async () => {
    const admin = adminOf(copy, destinations);
    await admin.restored({ separate: true });
    await copy.rows('select outbox.prune(array(select seq from outbox.events))');
    const pending = expect.stringContaining('belongs to the outbox that this one was copied from');
    expect((await admin.erase({ keys: ['k'] })).stores).toMatchObject([{ pending }, { pending }]);
    expect(await store.column('select payload from log')).toEqual(['production']);
  });

  test('that replaces the original goes on where the dump was, after one command', async () => {
    for (const payload of ['lost', 'lost too']) await db.append('k', payload);
    await deliver(db, { ...destinations, mail: mailer(recorder()) });
    await runRelay(copy, destinations);
    await copy.append('k', 'new');

    await adminOf(copy).restored();
    await copy.drained();
    await inspected(copy);
    await expectMirror(copy, store);
    expect([await idOf(copy), mail.received.length, await diverged(copy)]).toEqual([
      await idOf(db),
      1,
      [],
    ]);
  });
});

test('a separate copy takes over the stores in its own database, and inherits no follow-up', async () => {
  const db = await outboxDatabase();
  const mail = recorder();
  const destinationsOf = (source) => ({
    ...storesIn(source),
    tally: tally({}, (_, { append }) => append(Noted.create({}))),
    mail: mailer(mail, ['noted']),
  });
  await register(db, destinationsOf(db));
  await db.append('k');
  await deliver(db, destinationsOf(db));
  await db.append('k');
  const copy = await (await backUp(db))();

  await adminOf(copy).restored({ separate: true });
  await copy.append('k');
  await deliver(copy, destinationsOf(copy));
  await expectMirror(copy, copy);
  await expectTally(copy);
  expect([mail.received.length, await refills(copy)]).toEqual([2, []]);
});

test("a rebuild on a separate copy does not empty the original's projection", async () => {
  const [db, store] = [await outboxDatabase(), await emptyDatabase()];
  const destinations = { tally: tally({ url: store.url }) };
  await db.append('k');
  await deliver(db, destinations);
  const copy = await (await backUp(db))();
  await adminOf(copy).restored({ separate: true });
  await copy.append('staging');
  await runRelay(copy, destinations);

  for await (const { error } of rebuild({ database: copy.url, destinations } as any, 'tally'))
    if (error?.includes('copied from')) break;
  await expectTally(db, store);

  await store.rows('delete from ferrybox_projections');
  await copy.drained();
  await expectTally(copy, store);
});

test('a copy of an outbox that has never delivered just works', async () => {
  const db = await outboxDatabase();
  const mail = recorder();
  await (await runRelay(db, { mail: mailer(mail) })).stop();
  await db.append('k', {}, 'mail');
  const copy = await (await backUp(db))();
  await deliver(copy, { mail: mailer(mail) });
  expect(mail.received).toEqual([expect.not.objectContaining({ epoch: expect.anything() })]);
});

describeWith({ pg_upgrade: PG_UPGRADE }, 'pg_upgrade', () => {
  test('changes nothing that users see', async () => {
    const [home, newHome, store, main] = [folder(), folder(), await emptyDatabase(), recorder()];
    const [before, after] = [home, newHome].map(
      (path) => new LocalPostgres(path, { fsync: 'off' }),
    );
    for (const server of [before, after]) defer(() => server.stop('crash'));
    await Promise.all([before.start(), after.start()]);
    const destinations = { ...storesIn(store), main: { sink: main } };
    const old = connectTo(before.url);
    await register(old, destinations);
    await old.append('k');
    await deliver(old, destinations);
    const system = 'select system_identifier from pg_control_system()';
    const oldSystem = await old.value(system);
    await Promise.all([before.stop(), after.stop()]);

    upgradeInPlace(home, newHome);
    await before.start();

    const db = connectTo(before.url);
    expect(await db.value(system)).not.toBe(oldSystem);
    await db.append('k');
    await deliver(db, destinations);
    await expectMirror(db, store);
    expect(main.received.map(({ keyVersion, epoch }) => [keyVersion, epoch])).toEqual([
      ['1', undefined],
      ['2', undefined],
    ]);
    expect([await diverged(db), await refills(db)]).toEqual([[], []]);
  }, 120_000);
});
