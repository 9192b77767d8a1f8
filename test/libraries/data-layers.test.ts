import { randomUUID } from 'node:crypto';
import { defineEvent, Outbox } from 'ferrybox';
import { migrate } from 'ferrybox/relay';
import { z } from 'zod';
import { connectTo, outboxDatabase } from '../support/database.js';
import { describeWith } from '../support/programs.js';
import { withRoles } from '../support/roles.js';
import { gate, range, sleep } from '../support/wait.js';
import { LIBRARIES } from './installed.js';
import { LAYERS } from './layers.js';

const outbox = new Outbox();
const schema = z.object({ id: z.string(), data: z.unknown().optional() });
const Placed = defineEvent({ type: 'order.placed', schema, key: ({ id }) => id });
const Bare = defineEvent({ type: 'bare', schema: z.unknown() });
const undo = new Error('undo');

describeWith(LIBRARIES, 'append() joins the transaction of', () => {
  describe.each(Object.entries(LAYERS))('%s', (_, open) => {
    async function setUp() {
      const db = await outboxDatabase();
      await db.rows('create table orders (id text primary key)');
      const layer: any = await open(db);
      const place = async (trx, id) => {
        await layer.insert(trx, id);
        return outbox.append(trx, Placed.create({ id }));
      };
      const expectStored = async (...ids) => {
        expect(await db.column('select id from orders order by 1')).toEqual(ids);
        expect(await db.column('select key from outbox.events order by 1')).toEqual(ids);
      };
      return { db, ...layer, place, expectStored };
    }

    test('an aggregate learns which of its transactions have committed', async () => {
      const { within } = await setUp();
      const ids = [];
      const note = async (trx) => ids.push(await outbox.receipt(trx));
      await within(note);
      await expect(within((trx) => note(trx).then(() => Promise.reject(undo)))).rejects.toBe(undo);
      // Of another server, and from before a crash.
      const stale = ['99999999999 1.5 9999999999', ids[0].replace(/\S+$/, '1')];
      const committed = await within((trx) => outbox.committed(trx, [...ids, ...stale]));
      expect(committed).toEqual([ids[0]]);
    });

    test('commit, rollback and savepoint take state and event together', async () => {
      const { db, within, savepoint, place, expectStored } = await setUp();
      const id = await within(async (trx) => {
        const id = await place(trx, 'a');
        await expectStored();
        return id;
      });
      expect(await db.column('select id from outbox.events')).toEqual([id]);

      const failing = (id) => (trx) => place(trx, id).then(() => Promise.reject(undo));
      await expect(within(failing('rolled back'))).rejects.toBe(undo);
      await within(async (trx) => {
        await savepoint(trx, (inner) => place(inner, 'b'));
        await expect(savepoint(trx, failing('undone'))).rejects.toBe(undo);
        await place(trx, 'c');
      });
      await expectStored('a', 'b', 'c');

      const results = await Promise.allSettled(
        range(4).map((n) => within(n % 2 ? (trx) => place(trx, `n${n}`) : failing(`n${n}`))),
      );
      expect(results.map(({ status }) => status[0]).join('')).toBe('frfr');
      await expectStored('a', 'b', 'c', 'n1', 'n3');
    });

    test('what is no open transaction is refused, and nothing is stored', async () => {
      const { outside, within, expectStored } = await setUp();
      for (const given of outside) {
        await expect(outbox.append(given, Placed.create({ id: 'a' }))).rejects.toMatchObject({
          code: 'not_in_transaction',
          message: expect.stringMatching(/was given .*\. (Pass|Mark) /),
        });
      }
      let ended;
      await within(async (trx) => void (ended = trx));
      await expect(outbox.append(ended, Placed.create({ id: 'a' }))).rejects.toThrow(
        /transaction/i,
      );
      await expectStored();
    });

    test('an append that a rollback overtakes does not commit on its own', async () => {
      const { within, insert, place, expectStored } = await setUp();
      let late;
      await expect(
        within(async (trx) => {
          const first = Promise.resolve(insert(trx, 'a'));
          late = place(trx, 'b').catch(() => {});
          await first;
          throw undo;
        }),
      ).rejects.toBe(undo);
      // postgres.js never answers a statement that its transaction has left behind.
      await Promise.race([late, sleep(1000)]);
      await expectStored();
    });

    test("a late append is refused, and does not join the connection's next transaction", async () => {
      const { within, place, expectStored } = await setUp();
      const next = gate();
      const late = [];
      for (const end of [() => Promise.reject(undo), () => {}]) {
        await within(async (trx) => {
          await place(trx, 'first');
          late.push(next.opened.then(() => outbox.append(trx, Placed.create({ id: 'late' }))));
          await end();
        }).catch((error) => expect(error).toBe(undo));
      }
      const outcomes = await within(async (trx) => {
        await place(trx, 'next');
        next.open();
        return Promise.allSettled(late);
      });
      const refused = { reason: { message: expect.stringMatching(/transaction/i) } };
      expect(outcomes).toMatchObject([refused, refused]);
      await expectStored('first', 'next');
    });

    test('values arrive unchanged, and errors keep their codes', async () => {
      const { db, within } = await setUp();
      const [key, id, at] = ['2026-01-01T00:00:00.000Z', randomUUID(), new Date(1_700_000_000_123)];
      const data = {
        snake_case: [],
        $1: "'😀\\",
        '?': '?? \\? :name $$ $2',
        empty: {},
        none: null,
      };
      const options = {
        id,
        expectedVersion: 0,
        metadata: { a_b: 1 },
        occurredAt: at,
        tombstone: true,
        origin: '1',
      };
      const bare = ['text', '{"a":1}', null, [1]];
      await within(async (trx) => {
        await outbox.append(trx, Placed.create({ id: key, data }), options);
        for (const payload of bare)
          await outbox.append(trx, Bare.create(payload), { deliverAt: at });
        expect(
          await outbox.append(
            trx,
            bare.map((payload) => Bare.create(payload)),
          ),
        ).toHaveLength(4);
        expect(await outbox.append(trx, [])).toEqual([]);
      });
      const [first, ...rest] = await db.rows('select * from outbox.events order by seq');
      expect(first).toMatchObject({
        id,
        key,
        metadata: { a_b: 1 },
        occurred_at: at,
        tombstone: true,
        origin: '1',
      });
      expect([first, ...rest].map(({ payload }) => payload)).toEqual([
        { id: key, data },
        ...bare,
        ...bare,
      ]);

      const attempt = (options, to = outbox) =>
        within((trx) => to.append(trx, Placed.create({ id: key }), options));
      await expect(attempt({ expectedVersion: 0 })).rejects.toMatchObject({
        code: 'version_conflict',
        message: `Key "${key}" is at version 1, not the expected 0. Read its state again, then retry.`,
      });
      await expect(attempt({ id })).rejects.toMatchObject({ code: 'id_conflict' });
      await expect(attempt({}, new Outbox({ schema: 'none' }))).rejects.toMatchObject({
        code: 'schema_mismatch',
      });
    });

    test('a role without the grant is told which one it needs', async () => {
      const { db, names, urls } = await withRoles(['writer']);
      await migrate({ database: urls.owner });
      const { within }: any = await open(connectTo(urls.writer));
      const attempt = () => within((trx) => outbox.append(trx, Bare.create(1)));
      await expect(attempt()).rejects.toMatchObject({
        code: 'not_permitted',
        message: expect.stringMatching(/permission denied.*select outbox\.grant_writer\(/),
      });
      await db.rows(`select outbox.grant_writer('${names.writer}')`);
      await attempt();
      expect(await db.count('outbox.events')).toBe(1);
    });
  });
});
