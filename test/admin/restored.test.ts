import { defineEvent, Outbox, transaction } from 'ferrybox';
import { z } from 'zod';
import { administered, adminOf } from '../support/admin.js';
import { backUp, emptyDatabase, outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';

async function deliver(db, destinations, only?) {
  const relay = await runRelay(db, destinations);
  await db.drained(only);
  await relay.stop();
}

test('after "restored", stores take the new events of a source that went back in time', async () => {
  const [db, store] = [await outboxDatabase(), await emptyDatabase()];
  const copy = { sink: 'postgres', url: store.url, types: ['test'] };
  const destinations = {
    log: { ...copy, table: 'log' },
    mirror: { ...copy, table: 'mirror', mode: 'mirror' },
  };
  const mirrored = () => store.value('select payload from mirror');
  await register(db, destinations);
  await db.append('k', 'backed up');
  const restore = await backUp(db);
  for (const payload of ['lost', 'lost too']) await db.append('k', payload);
  await deliver(db, destinations);

  const unaware = await restore();
  await unaware.append('k', 'undeclared');
  await deliver(unaware, { mirror: destinations.mirror }, 'mirror');
  expect(await mirrored()).toBe('undeclared');

  for (const payload of ['first restore', 'second restore']) {
    const restored = await restore();
    await adminOf(restored).restored({ lift: true });
    await restored.append('k', payload);
    await deliver(restored, destinations);
    expect(await mirrored()).toBe(payload);
  }
  expect(await store.column('select payload from log order by seq')).toEqual([
    'backed up',
    'lost',
    'lost too',
    'first restore',
    'second restore',
  ]);
});

test('expectedVersion goes on working, as a count or as the newest key_version', async () => {
  const { db, admin } = await administered({ main: { sink: recorder() } });
  const Thing = defineEvent({ type: 'test', schema: z.any(), key: () => 'k' });
  const append = (expectedVersion) =>
    transaction(db.pool, (trx) => new Outbox().append(trx, Thing.create(1, { expectedVersion })));
  await append(0);
  await admin.restored({ lift: true });

  await append(1);
  await append(2);
  await append(Number(await db.value('select max(key_version) from outbox.events')));
  await expect(append(3)).rejects.toMatchObject({ code: 'version_conflict' });
});

test('a lift changes nothing while a writer is mid-transaction', async () => {
  const { db, admin } = await administered({});
  await (await db.begin()).query(`select outbox.append('test', 'k', '{}')`);
  await expect(admin.restored({ lift: true })).rejects.toThrow('Stop the writers');
  expect(await admin.restored()).toEqual({ lift: '0', acknowledged: [] });
});
