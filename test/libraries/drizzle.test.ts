// The transactions that began before Ferrybox saw its first `tx`. Each test loads Drizzle afresh.
import { jest } from '@jest/globals';
import { defineEvent, Outbox } from 'ferrybox';
import { z } from 'zod';
import { outboxDatabase } from '../support/database.js';
import { describeWith } from '../support/programs.js';
import { LIBRARIES } from './installed.js';
import { LAYERS } from './layers.js';

const Placed = defineEvent({ type: 'order.placed', schema: z.string(), key: (id) => id });
const append = (tx, id) => new Outbox().append(tx, Placed.create(id));
const undo = new Error('undo');

async function setUp(name) {
  jest.resetModules();
  const db = await outboxDatabase();
  await db.rows('create table orders (id text primary key)');
  const { within, insert, savepoint } = await LAYERS[name](db);
  const place = async (tx, id) => {
    await insert(tx, id);
    await append(tx, id);
  };
  const rolledBack = async (open = within) => {
    let ended;
    await expect(open((tx) => ((ended = tx), Promise.reject(undo)))).rejects.toBe(undo);
    return ended;
  };
  const expectStored = async (...ids) => {
    expect(await db.column('select id from orders order by 1')).toEqual(ids);
    expect(await db.column('select key from outbox.events order by 1')).toEqual(ids);
  };
  return { within, insert, savepoint, place, rolledBack, expectStored };
}

describeWith(LIBRARIES, "a process's first transactions", () => {
  describe.each(['Drizzle on pg', 'Drizzle on postgres.js'])('with %s', (name) => {
    test('commit when they run side by side, and refuse a savepoint that has ended', async () => {
      const { within, savepoint, place, rolledBack, expectStored } = await setUp(name);
      const work = (id) => async (tx) => {
        await append(tx, id).then(() => place(tx, `${id}2`));
        await tx.execute(`insert into orders values ('${id}')`);
        const inner = await rolledBack((work) => savepoint(tx, work));
        await expect(append(inner, 'late')).rejects.toMatchObject({ code: 'not_in_transaction' });
      };
      await Promise.all([within(work('a')), within(work('b'))]);
      await within((tx) => place(tx, 'c'));
      await expectStored('a', 'a2', 'b', 'b2', 'c');
    });

    test('are refused when they have ended, and leave the next transaction alone', async () => {
      const { within, place, rolledBack, expectStored } = await setUp(name);
      const ended = await rolledBack();
      const late = () =>
        expect(append(ended, 'late')).rejects.toMatchObject({ code: 'not_in_transaction' });
      await late();
      await within((tx) => place(tx, 'next').then(late));
      await expectStored('next');
    });
  });

  test('on postgres.js, the very first append is refused if it is late', async () => {
    const { within, insert, rolledBack, expectStored } = await setUp('Drizzle on postgres.js');
    const ended = await rolledBack();
    await within(async (tx) => {
      await insert(tx, 'next');
      await expect(append(ended, 'late')).rejects.toMatchObject({ code: 'not_in_transaction' });
      await append(tx, 'next');
    });
    await expectStored('next');
  });

  test('on pg, the very first append never commits if it is late', async () => {
    const { within, insert, place, rolledBack, expectStored } = await setUp('Drizzle on pg');
    const ended = await rolledBack();
    const next = within(async (tx) => {
      await insert(tx, 'next');
      await append(ended, 'late');
      await append(tx, 'next');
    });
    await expect(next).rejects.toMatchObject({
      cause: { code: '40001', message: expect.stringContaining('a late append()') },
    });
    await within((tx) => place(tx, 'again'));
    await expectStored('again');
  });
});
