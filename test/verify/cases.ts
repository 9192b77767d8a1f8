import { outboxDatabase } from '../support/database.js';
import { eventually, range } from '../support/wait.js';
import { scene } from './scene.js';

/** What has to hold for every store. `open` gives one of those in stores.ts. */
export function verifies(mode, open) {
  const isLog = mode === 'log';
  const isMapped = mode === 'mirror with columns';

  async function begin() {
    const db = await outboxDatabase();
    const store = await open(db);
    await store.create?.();
    return { db, store, ...(await scene(db, store.options)) };
  }

  describe(`a ${mode} is verified:`, () => {
    test('it follows each new rule, and a row that is not chosen is a difference', async () => {
      const { db, store, put, findings, restart } = await begin();
      const from = (city) => ({
        filter: ({ payload }) => payload.city === city,
        pick: ['payload.id', 'payload.city', `payload.${city}`],
      });
      const cities = async () =>
        [...new Set((await store.text()).match(/Oslo|Rome|secret/g))].sort();
      await db.append('k1', { id: 1, city: 'Oslo', note: 'secret' });
      await put(2, 'Rome');
      await db.drained();
      for (const [city, wanted] of [
        ['Oslo', ['Oslo']],
        ['Bern', []],
        ['Rome', ['Rome']],
      ]) {
        await restart(() => {}, { ...store.options, ...from(city) });
        await eventually(async () => expect(await cities()).toEqual(wanted));
        expect(await findings()).toMatchObject({ matches: true, checked: 2, unverified: 0 });
      }

      // The same text, so that only a verification can tell.
      await restart(() => {}, { ...store.options, ...from('Rome'), filter: from('Oslo').filter });
      expect((await findings(true)).found).toEqual(['altered k2', 'missing k1']);
      expect((await findings()).matches).toBe(true);
      expect(await cities()).toEqual(['Oslo']);
    });

    test('damage of each kind is found exactly, and a repair mends what it can', async () => {
      const { db, store, put, bury, findings, restart } = await begin();
      for (const n of range(9)) await put(n);
      await put(1, 'Rome');
      for (const n of [8, 9]) await bury(n);
      await db.append('k1', {}, 'not.taken');
      const rows = isLog ? 12 : 9;
      expect(await findings()).toMatchObject({
        matches: true,
        checked: rows,
        unverified: 0,
        notes: [],
      });

      await store.remove(2);
      await store.alter(3);
      await store.add(77);
      const [mendable, lasting] = [
        ['altered k3', 'missing k2'],
        [isMapped ? 'unexpected 77' : 'unexpected k77'],
      ];
      if (!isLog) {
        await store.setVersion(1, 1);
        await store.forgetVersion(4);
        await store.setVersion(5, 50);
        await store.add(8);
        mendable.push('altered k1', 'altered k4', 'altered k8');
        lasting.unshift('altered k5');
      }
      const found = [...mendable, ...lasting].sort();
      const report = await findings();
      expect(report).toMatchObject({
        matches: false,
        found,
        checked: rows,
        repairable: mendable.length,
        redriven: 0,
      });
      expect(JSON.stringify(report)).not.toMatch(/Oslo|Wrong/);

      expect(await findings(true)).toMatchObject({ found, redriven: mendable.length });
      const reset = await db.column(
        `select key from outbox.deliveries join outbox.events on seq = event_seq where generation > 0`,
      );
      expect(reset.sort()).toEqual(mendable.map((one) => one.split(' ')[1]).sort());
      expect(await findings()).toMatchObject({ found: lasting, repairable: 0 });
      expect(await store.text()).not.toContain('Wrong');

      // A relay would refill it first.
      await restart(async () => {
        await store.drop();
        expect(await findings()).toMatchObject({ missing: rows, altered: 0, unexpected: 0 });
        expect(await store.exists()).toBe(false);
        await store.create?.();
        expect(await findings(true)).toMatchObject({ redriven: rows });
      });
      await eventually(async () =>
        expect(await findings()).toMatchObject({ matches: true, checked: rows }),
      );
    });

    test('it follows pruning, an erasure and a restore of the source', async () => {
      const { db, store, put, findings, prune, lose, erasePruned } = await begin();
      for (const n of range(4)) await put(n, n === 4 ? 'Oslo' : 'Secret');
      for (const n of [2, 3]) await put(n, 'Secret');
      // All of one key, the oldest of another, and the newest of a third.
      await prune(`(key, key_version) in (('k1', 1), ('k2', 1), ('k3', 2))`);
      const pruned = { matches: true, unverified: isLog ? 3 : 2, checked: isLog ? 3 : 2 };
      expect(await findings()).toMatchObject(pruned);

      const erased = [];
      for (const key of ['k1', 'k2', 'k3']) {
        await db.rows('select outbox.erase($1)', [key]);
        await db.drained();
        erased.push(await erasePruned(key), await erasePruned(key));
      }
      expect(erased).toEqual([1, 0, isLog ? 1 : 0, 0, 1, 0]);
      expect(await store.text()).not.toContain('Secret');
      expect(await store.text()).toContain('Oslo');
      expect(await findings()).toMatchObject({ matches: true });

      for (const n of [4, 5]) await put(n, 'Lost');
      await lose(`payload ->> 'city' = 'Lost'`);
      const lost = await findings(true);
      expect(lost).toMatchObject({
        found: [isLog ? 'unexpected k4' : 'altered k4', 'unexpected k5'],
        redriven: isLog ? 0 : 1,
      });
      for (const { detail } of lost.findings) expect(detail).toMatch(/lost/);
      expect((await findings()).found).toEqual(isLog ? lost.found : []);
      expect((await store.text()).includes('Lost')).toBe(isLog);

      for (const n of [4, 5]) await put(n, 'Anew');
      expect((await findings()).found).toEqual(isLog ? lost.found : []);
      expect((await store.text()).match(/Anew/g)).toHaveLength(2);
    });
  });
}
