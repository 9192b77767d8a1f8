// What Ferrybox itself opens and runs through the application's data layer.
import { defineEvent, defineProjection, Outbox, transaction } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { importRows, Migration } from 'ferrybox/migration';
import { deliverAll } from 'ferrybox/testing';
import { z } from 'zod';
import { Parked } from '../../libs/inbox/src/consumers/parked.js';
import { letterOf } from '../../libs/inbox/src/consumers/letter.js';
import { ownStore } from '../migration/own-store.js';
import { monolith, personEntity, PersonSaved } from '../migration/scene.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { describeWith } from '../support/programs.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';
import { LIBRARIES } from './installed.js';
import { LAYERS } from './layers.js';

const Noted = defineEvent({
  type: 'noted',
  schema: z.object({ id: z.string(), note: z.unknown() }),
  key: ({ id }) => id,
});
const AWKWARD = [`'"{,}\\ 鍵`, 'NULL', '{"a_b":1}', '[1]', '? :id $1 $$'];
const data = { id: 'a', note: 1 };
const message = { body: { specversion: '1.0', id: '1', source: 'urn:shop', type: 'noted', data } };
const undo = new Error('undo');
const outbox = new Outbox();
const Echoed = defineEvent({ type: 'echoed', schema: z.string() });
// That is a way to append, and opens nothing.
const ROOTS = Object.entries(LAYERS).filter(([name]) => !name.includes('QueryRunner'));

describeWith(LIBRARIES, 'through', () => {
  describe.each(ROOTS)('%s', (name, open) => {
    async function setUp() {
      const db = await outboxDatabase();
      await db.rows('create table orders (id text primary key)');
      const layer: any = await open(db);
      const inbox = new Inbox<any>({ db: layer.root, consumer: 'billing' });
      // For a unit of work, which would write only later.
      const write = async (trx, id) => {
        await layer.insert(trx, id);
        await trx.flush?.();
      };
      const receive = (handle) => inbox.receive(message, inbox.handler(Noted, handle));
      const orders = () => db.column('select id from orders order by 1');
      return { ...layer, db, inbox, write, receive, orders };
    }

    test("a late query of the application is refused, and does not join the connection's next transaction", async () => {
      const { db, root, write, inbox } = await setUp();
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
        await write(trx, 'next');
        for (const late of ended) await expect(write(late, 'late')).rejects.toThrow(/transaction/i);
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

    test('a query that a rollback overtakes does not commit on its own', async () => {
      const { root, write, orders } = await setUp();
      let late;
      const work = async (trx) => {
        const first = write(trx, 'a');
        late = first.then(() => write(trx, 'b')).catch(() => {});
        await new Promise(setImmediate);
        throw undo;
      };
      await expect(transaction(root, work)).rejects.toBe(undo);
      await late;
      expect(await orders()).toEqual([]);
    });

    test('transaction() sets the level, tries again after a lost race, and takes no transaction', async () => {
      const { db, root, insert, savepoint, orders } = await setUp();
      await db.rows(`create sequence tries;
        create function race() returns trigger language plpgsql as $$ begin
          assert current_setting('transaction_isolation') = 'serializable';
          if nextval('tries') = tg_argv[0]::int then raise serialization_failure; end if;
          return null; end $$;
        create trigger at_once after insert on orders for each row execute function race(1);
        create constraint trigger at_commit after insert on orders initially deferred
          for each row execute function race(3)`);
      let tries = 0;
      const work = async (trx) => {
        await expect(transaction(trx, async () => {})).rejects.toMatchObject({
          code: 'invalid_config',
        });
        await expect(savepoint(trx, () => Promise.reject(undo))).rejects.toBe(undo);
        await insert(trx, `try ${++tries}`);
        return outbox.append(trx, Echoed.create(''));
      };
      const id = await transaction(root, work, { isolationLevel: 'serializable' });
      expect(await orders()).toEqual(['try 3']);
      expect(await db.column('select id from outbox.events')).toEqual([id]);
    });

    test('a handler that fails in any way leaves nothing, and its event then takes effect once', async () => {
      const { db, insert, write, receive, orders } = await setUp();
      await db.rows(`insert into orders values ('taken')`);
      await expect(
        receive((_, trx) => insert(trx, 'thrown').then(() => Promise.reject(undo))),
      ).rejects.toBe(undo);
      await expect(receive((_, trx) => insert(trx, 'taken'))).rejects.toThrow();
      await expect(receive((_, trx) => write(trx, 'taken').catch(() => {}))).rejects.toMatchObject({
        code: 'transaction_aborted',
      });
      expect(await db.count('ferrybox_inbox')).toBe(0);

      const handle = async (_, trx) => {
        await insert(trx, 'a');
        await outbox.append(trx, Echoed.create(''));
        const waiting = `pg_stat_activity where datname = current_database() and wait_event = 'transactionid'`;
        await eventually(async () => expect(await db.count(waiting)).toBe(1));
      };
      const receipts = await Promise.all([receive(handle), receive(handle)]);
      expect(receipts.sort()).toEqual(['duplicate', 'handled']);
      expect(await orders()).toEqual(['a', 'taken']);
      expect(await db.count('outbox.events')).toBe(1);
    });

    test('a message is handled only if it has committed, whatever the handler leaves behind', async () => {
      const { db, raw, receive } = await setUp();
      await expect(receive((_, trx) => raw(trx, 'rollback'))).rejects.toMatchObject({
        code: 'transaction_aborted',
      });

      // Each waits for one more statement, so that one of them fails just before the COMMIT.
      for (const before of [0, 1, 2, 3]) {
        let stray;
        const failLater = async (trx) => {
          for (let sent = 0; sent < before; sent++) await raw(trx, 'select 1');
          await raw(trx, 'select 1 / 0');
        };
        const receipt = await receive((_, trx) => {
          stray = failLater(trx).catch(() => {});
        }).catch((error) => error.code);
        await stray;
        const records = await db.rows('delete from ferrybox_inbox returning 1');
        if (records.length > 0) expect(receipt).toBe('handled');
        // postgres.js rejects with the statement's own error.
        else expect(['transaction_aborted', '22012']).toContain(receipt);
      }
    });

    // postgres.js itself throws an uncaught error when Kysely writes to a reserved connection that is lost.
    if (!name.startsWith('Kysely on postgres.js'))
      test('a connection that is lost in a handler fails only that try', async () => {
        const { db, insert, write, receive, orders } = await setUp();
        const open = `pg_stat_activity where datname = current_database() and state = 'idle in transaction'`;
        const cutOff = async (_, trx) => {
          await write(trx, 'before');
          await db.rows(`select pg_terminate_backend(pid, 30000) from ${open}`);
          await db.rows('select');
          await write(trx, 'after');
        };
        await expect(receive(cutOff)).rejects.toThrow();
        expect(await receive((_, trx) => insert(trx, 'a'))).toBe('handled');
        expect(await orders()).toEqual(['a']);
      });

    test("a broker's message is parked, claimed and removed", async () => {
      const { inbox } = await setUp();
      const parked = new Parked(inbox.home, ['noted', AWKWARD[0]]);
      const body = Buffer.from(JSON.stringify({ ...message.body, subject: AWKWARD[4] }));
      await parked.probe();
      await parked.add(letterOf({ body }), { error: 'no', retryMs: 0 });
      const [line] = await parked.inTurn(() => parked.due(10));
      const claimed = await parked.claim(line);
      expect(claimed).toMatchObject({ attempts: 2, parsed: false, body: body.toString('hex') });
      await parked.putOff(claimed, { error: 'never', retryMs: null });
      expect(await parked.count()).toEqual({ parked: 1, refused: 1 });
      await parked.remove(claimed);
      expect(await parked.count()).toEqual({ parked: 0, refused: 0 });
    });

    test('an import rejects only the row whose state breaks a constraint, in a dry run too', async () => {
      const { db, root, insert, orders } = await setUp();
      await db.rows(`insert into orders values ('b'); alter table orders add check (id <> 'd')`);
      const source = [...'abcd'].map((id) => ({ id, note: 1 }));
      const apply = (trx, { id }) => insert(trx, id);
      for (const dryRun of [true, false]) {
        expect(
          await importRows({ db: root, source, contract: Noted, apply, dryRun }),
        ).toMatchObject({
          imported: 2,
          rejections: [
            { key: 'b', message: expect.stringContaining('duplicate key value') },
            { key: 'd', message: expect.stringContaining('violates check constraint') },
          ],
        });
        expect(await orders()).toEqual(dryRun ? ['b'] : ['a', 'b', 'c']);
      }
      expect(await db.column('select key from outbox.events order by 1')).toEqual(['a', 'c']);
    });

    test('a projection writes through its own transaction, once, and is rebuilt', async () => {
      const { db, root, insert, orders } = await setUp();
      await db.rows('drop table orders');
      await transaction(db.pool, (client) =>
        outbox.append(
          client,
          ['a', 'b'].map((id) => Noted.create({ id, note: 1 })),
        ),
      );
      let failures = 1;
      const handler = defineProjection(Noted, async ({ key }, { trx, query, append }: any) => {
        await insert(trx, key);
        await query(`insert into notes select $1, ($2::text[])[5] || $$?$$`, [key, AWKWARD]);
        await append(Echoed.create(key));
        if (key === 'b' && failures-- > 0) throw undo;
      });
      const view = {
        sink: 'projection' as const,
        db: root,
        handlers: [handler],
        tables: ['orders', 'notes'],
        create:
          'create table orders (id text primary key); create table notes (id text, note text)',
        backoff: QUICK_BACKOFF,
      };
      const expectOnce = async () => {
        await deliverAll({ database: db.url, destinations: { view } });
        expect(await orders()).toEqual(['a', 'b']);
        expect(await db.column('select note from notes')).toEqual(Array(2).fill(`${AWKWARD[4]}?`));
        expect(await db.count(`outbox.events where type = 'echoed'`)).toBe(2);
      };
      await expectOnce();
      await db.rows('truncate notes; update outbox.deliveries set processed = false');
      await expectOnce();
    });

    test('the id map and an import keep their values', async () => {
      const { db, root } = await setUp();
      const { ids } = new Migration({ db: root });
      expect(await ids.toLegacy('order', await ids.toNew('order', AWKWARD))).toEqual(AWKWARD);

      const source = AWKWARD.map((id) => ({ id, note: { snake_case: [id, null] } }));
      const run = () => importRows({ db: root, source, contract: Noted });
      expect(await run()).toMatchObject({ imported: 5 });
      expect(await run()).toMatchObject({ imported: 0, present: 5, rejected: 0 });
      expect(
        await db.rows('select key, payload, metadata from outbox.events order by seq'),
      ).toEqual(source.map((payload) => ({ key: payload.id, payload, metadata: {} })));
    });

    test('the changes of a monolith without an outbox are copied and followed', async () => {
      const [{ store, state, write }, { db, root }] = [ownStore(2), await setUp()];
      const people = new Migration({ db: root }).entity(
        personEntity('', { legacy: store, apply: () => {} }),
      );
      await people.import();
      await people.addCapture();
      write('2', { full_name: AWKWARD[0] });
      const strays = [
        { legacyId: null, what: AWKWARD[0] },
        { legacyId: '1', what: 'delete' },
      ];
      state.page = { strays, behindMs: 1.5 };
      state.beforeAnswer = async () => void (state.page = {});
      const relay = await runRelay(db, { follower: people.follower() });
      await eventually(async () => {
        expect(await db.count('outbox.feeds where pass is null')).toBe(1);
        expect(
          await db.column(
            `select payload ->> 'name' from outbox.events where type = 'person.saved' order by seq`,
          ),
        ).toEqual(['P1', 'P2', AWKWARD[0]]);
      });
      await relay.stop();
      const reports = await people.strayWrites();
      expect(reports).toMatchObject(strays);
      await people.dismissStrayWrites(reports);
      await people.removeCapture();
      expect([
        await people.strayWrites(),
        await db.count('outbox.feeds where removed and holder is null'),
      ]).toEqual([[], 1]);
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
