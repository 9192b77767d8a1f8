import { outboxDatabase } from '../support/database.js';
import { runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';
import { scene } from './scene.js';

/** How every store gets over a change of its own or of the source. `open` gives one of those in stores.ts. */
export function recovers(mode, open) {
  const isLog = mode === 'log';

  async function begin() {
    const db = await outboxDatabase();
    const store = await open(db);
    await store.create?.();
    const all = await scene(db, store.options);
    for (const n of range(3)) await all.put(n);
    await db.drained();
    return {
      db,
      store,
      ...all,
      resets: () => db.column('select generation from outbox.deliveries order by event_seq'),
      mended: (checked) =>
        eventually(async () =>
          expect(await all.findings()).toMatchObject({ matches: true, checked }),
        ),
    };
  }

  describe(`a ${mode} recovers:`, () => {
    test('it is refilled by itself when it is emptied, restored, dropped or moved', async () => {
      const { db, store, put, mended, resets, restart } = await begin();
      const restore = await store.backUp();
      await put(4);
      await db.drained();
      await restart(restore);
      await mended(4);
      expect(await resets()).toEqual([0, 0, 0, 1]);

      await store.empty();
      await mended(4);

      await store.drop();
      await store.create?.();
      await mended(4);

      const other = await open(db);
      await other.create?.();
      await restart(() => {}, other.options);
      await mended(4);
      expect((await other.text()).match(/Oslo/g)).toHaveLength(4);
    });

    test('it is refilled by each destination that shares it, however late that looks', async () => {
      const { db, store, put } = await begin();
      const late = { late: { ...store.options, types: ['late'], shared: true } };
      const relay = await runRelay(db, late);
      await db.append('k9', { id: 9, city: 'Late' }, 'late');
      await db.drained();
      await relay.stop();

      await store.empty();
      await put(4);
      await eventually(async () => expect((await store.text()).match(/Oslo/g)).toHaveLength(4));
      await runRelay(db, late);
      await eventually(async () => expect(await store.text()).toContain('Late'));
    });

    test('it is adopted as release 0.1 left it, and new events win after the source lost some', async () => {
      const { db, store, put, bury, lose, findings, resets, restart } = await begin();
      for (const n of [1, 1, 2, 2, 3, 4]) await put(n, 'Lost');
      await db.drained();
      await restart(async () => {
        await store.downgrade();
        await db.rows(`delete from outbox.stores; update outbox.deliveries set batch = null;
          insert into outbox.stores (destination, adopted_batch) values ('main', 0)`);
      });
      await eventually(async () =>
        expect(await db.count('outbox.stores where store is not null and term > 0')).toBe(1),
      );
      expect(await db.count(`outbox.audit where action = 'refill'`)).toBe(0);
      expect(await findings()).toMatchObject({ matches: true });
      expect(await resets()).toEqual(Array(9).fill(0));

      await lose(`payload ->> 'city' = 'Lost'`);
      await put(1, 'Anew');
      await bury(2);
      await db.drained();
      expect(await store.text()).toContain('Anew');
      if (isLog) return;
      expect((await findings(true)).found.map((one) => one.at(-1))).toEqual(['3', '4']);
      expect(await findings()).toMatchObject({ matches: true });
      expect((await store.text()).match(/Anew|Oslo|Lost/g).sort()).toEqual(['Anew', 'Oslo']);
    });
  });
}
