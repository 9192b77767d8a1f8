// What Ferrybox itself opens and runs through the application's pool or Kysely instance.
import { defineEvent, Outbox, transaction } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { importRows, Migration } from 'ferrybox/migration';
import { z } from 'zod';
import { monolith, personEntity, PersonSaved } from '../migration/scene.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { describeWith } from '../support/programs.js';
import { LIBRARIES } from './installed.js';
import { DRIVERS } from './layers.js';

const Noted = defineEvent({
  type: 'noted',
  schema: z.object({ id: z.string(), note: z.unknown() }),
  key: ({ id }) => id,
});
const AWKWARD = [`'"{,}\\ 鍵`, 'NULL', '{"a_b":1}', '[1]'];
const data = { id: 'a', note: 1 };
const message = { body: { specversion: '1.0', id: '1', source: 'urn:shop', type: 'noted', data } };
const undo = new Error('undo');

describeWith(LIBRARIES, 'through', () => {
  describe.each(Object.entries(DRIVERS))('%s', (_, open) => {
    async function setUp() {
      const db = await outboxDatabase();
      await db.rows('create table orders (id text primary key)');
      const { root, insert }: any = await open(db);
      return { db, root, insert, inbox: new Inbox<any>({ db: root, consumer: 'billing' }) };
    }

    test("a late query of the application is refused, and does not join the connection's next transaction", async () => {
      const { db, root, insert, inbox } = await setUp();
      const ended = [];
      const keep = (trx) => void ended.push(trx);
      await transaction(root, async (trx) => keep(trx));
      await expect(transaction(root, (trx) => (keep(trx), Promise.reject(undo)))).rejects.toBe(
        undo,
      );
      await inbox.receive(
        message,
        inbox.handler(Noted, (_, trx) => keep(trx)),
      );
      await importRows({ db: root, source: [data], contract: Noted, apply: keep });
      expect(ended).toHaveLength(4);

      await transaction(root, async (trx) => {
        await insert(trx, 'next');
        for (const late of ended)
          await expect(insert(late, 'late')).rejects.toThrow(/transaction/i);
      });
      expect(await db.column('select id from orders')).toEqual(['next']);
    });

    test('the inbox records, tells a repeat and prunes', async () => {
      const { db, inbox, insert } = await setUp();
      const handler = inbox.handler(Noted, ({ payload }, trx) => insert(trx, payload.id));
      expect(await inbox.receive(message, handler)).toBe('handled');
      expect(await inbox.receive(message, handler)).toBe('duplicate');
      expect(await inbox.prune({ olderThan: '1h' })).toBe(0);
      await db.rows(`update ferrybox_inbox set received_at = now() - interval '2 hours'`);
      expect(await inbox.prune({ olderThan: '1h' })).toBe(1);
      expect(await db.column('select id from orders')).toEqual(['a']);
    });

    test('the id map and an import keep their values', async () => {
      const { db, root } = await setUp();
      const { ids } = new Migration({ db: root });
      expect(await ids.toLegacy('order', await ids.toNew('order', AWKWARD))).toEqual(AWKWARD);

      const source = AWKWARD.map((id) => ({ id, note: { snake_case: [id, null] } }));
      const run = () => importRows({ db: root, source, contract: Noted });
      expect(await run()).toMatchObject({ imported: 4 });
      expect(await run()).toMatchObject({ imported: 0, present: 4, rejected: 0 });
      expect(
        await db.rows('select key, payload, metadata from outbox.events order by seq'),
      ).toEqual(source.map((payload) => ({ key: payload.id, payload, metadata: {} })));
    });

    test('a record is imported, handed over with only what has changed, and handed back', async () => {
      const [old, { db, root }] = [await monolith(2), await setUp()];
      const migration = new Migration({ db: root });
      defer(() => migration.close());
      const people = migration.entity(personEntity(old.url, { apply: () => {} }));
      await people.import();
      await old.rows('update people set full_name = $1 where id = 2', [AWKWARD[0]]);

      const cutOver = people.cutOver({ flag: () => true });
      await cutOver.installFence();
      await cutOver.handOver();
      expect(await db.column(`select payload ->> 'name' from outbox.events order by seq`)).toEqual([
        'P1',
        'P2',
        AWKWARD[0],
      ]);

      const [id] = await migration.ids.toNew('person', [1]);
      await transaction(root, async (trx) => {
        await people.claim(trx, id);
        await new Outbox().append(
          trx,
          PersonSaved.create({ id, name: 'Ada', visits: 1, bossId: null }),
        );
      });
      await cutOver.handOver({ flag: () => false });
      expect(await old.column('select full_name from people order by id')).toEqual([
        'Ada',
        AWKWARD[0],
      ]);
    });
  });
});
