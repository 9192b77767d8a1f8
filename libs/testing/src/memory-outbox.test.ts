import { randomUUID } from 'node:crypto';
import { defineEvent, defineHandler, defineProjection, Outbox } from 'ferrybox';
import {
  assertAppended,
  assertIdempotent,
  assertNotAppended,
  eventsOf,
  MemoryOutbox,
} from 'ferrybox/testing';
import { z } from 'zod';

const Placed = defineEvent({
  type: 'order.placed',
  schema: z.object({
    id: z.string(),
    at: z.date().optional(),
    lines: z.array(z.object({ sku: z.string(), n: z.int() })).optional(),
  }),
  key: ({ id }) => `order/${id}`,
});
const Paid = defineEvent({ type: 'order.paid', schema: z.object({ id: z.string() }) });
const trx: any = undefined;

async function holding(...events) {
  const outbox = new MemoryOutbox();
  await outbox.append(trx, events);
  return outbox;
}

test('it counts versions, checks ids, and takes a batch whole or not at all', async () => {
  const id = randomUUID();
  const outbox = await holding(Placed.create({ id: 'a' }, { id }), Placed.create({ id: 'b' }));
  expect(await outbox.append(trx, Placed.create({ id: 'a' }), { id: id.toUpperCase() })).toBe(id);
  await outbox.append(trx, Placed.create({ id: 'a' }), { expectedVersion: 1 });
  for (const [options, code] of [
    [{ id }, 'id_conflict'],
    [{ expectedVersion: 0 }, 'version_conflict'],
  ] as const) {
    const batch = [Paid.create({ id: 'b' }), Placed.create({ id: 'b' }, options)];
    await expect(outbox.append(trx, batch)).rejects.toMatchObject({ code });
  }
  await expect(outbox.append(trx, { id: 'a' } as any)).rejects.toMatchObject({
    code: 'invalid_event',
  });
  expect(outbox.events.map(({ key, keyVersion }) => `${key}@${keyVersion}`)).toEqual([
    'order/a@1',
    'order/b@1',
    'order/a@2',
  ]);
  outbox.clear();
  expect(eventsOf(outbox, Placed)).toEqual([]);
});

test('deliver() hands each event over once, follow-ups too, and keeps one that errs', async () => {
  const outbox = await holding(Placed.create({ id: 'a' }), Placed.create({ id: 'b' }));
  const paid = [];
  let down = true;
  const pay = defineHandler(Placed, async ({ payload }) => {
    if (down && payload.id === 'b') throw new Error('down');
    await outbox.append(trx, Paid.create(payload));
  });
  const note = defineHandler(Paid, ({ payload }) => paid.push(payload.id));
  await expect(outbox.deliver(note, pay)).rejects.toThrow('down');
  down = false;
  await outbox.deliver(note, pay);
  await outbox.deliver(note, pay);
  expect(paid).toEqual(['a', 'b']);
  await expect(outbox.deliver(defineProjection(Paid, () => {}) as any)).rejects.toThrow(
    'use deliverAll()',
  );
});

test('a pattern is some of the fields, at any depth, with dates and matchers', async () => {
  const lines = [{ sku: 'tea', n: 2 }];
  const outbox = await holding(
    Placed.create({ id: 'a', at: new Date(5), lines }),
    Placed.create({ id: 'b' }),
  );
  for (const pattern of [
    { at: new Date(5) },
    { lines: [{ n: 2 }] },
    { lines: expect.any(Array) },
  ]) {
    expect(assertAppended(outbox, Placed, pattern).key).toBe('order/a');
    expect(() => assertNotAppended(outbox, Placed, pattern)).toThrow(
      'Expected no "order.placed" event with',
    );
  }
  for (const pattern of [
    { at: new Date(6) },
    { lines: [] },
    { lines: [{ n: 3 }] },
    { id: undefined },
  ]) {
    assertNotAppended(outbox, Placed, pattern);
    expect(() => assertAppended(outbox, Placed, pattern)).toThrow('but found 0');
  }
  expect(() => assertAppended(outbox, Placed)).toThrow('but found 2');
  expect(() => assertNotAppended(new Outbox() as any, Placed)).toThrow('readOutbox');
});

test('a failed assertion shows what was appended instead', async () => {
  const outbox = await holding(Paid.create({ id: '\u001b' }), Placed.create({ id: 'b' }));
  expect(() => assertAppended(outbox, Placed, { id: 'a' })).toThrow(
    new Error(`Expected one "order.placed" event with { id: 'a' }, but found 0. These were appended:
  "order.placed" "order/b" { id: 'b' }
  "order.paid" { id: '\\x1B' }`),
  );
  expect(() => assertAppended(new MemoryOutbox(), Paid)).toThrow('Nothing was appended.');
});

test('assertIdempotent() passes only a handler that acts once', async () => {
  const check = (handle, event = Paid.create({ id: 'a' })) => {
    const sent = [];
    const handler = defineHandler(Paid, (_, { idempotencyKey }) => handle(sent, idempotencyKey));
    return assertIdempotent(handler, event, async () => sent);
  };
  await check((sent, key) => sent.includes(key) || sent.push(key));
  await expect(check((sent) => sent.push(1))).rejects.toThrow(
    'is not idempotent.\nAfter one call: [ 1 ]\nAfter the repeat: [ 1, 1 ]',
  );
  await expect(
    check((sent) => (sent.length ? Promise.reject(new Error('duplicate')) : sent.push(1))),
  ).rejects.toThrow('it threw on the repeat. Error: duplicate');
  await expect(check(() => {})).rejects.toThrow('left the state as it was');
  await expect(check(() => {}, Placed.create({ id: 'a' }))).rejects.toThrow(
    "the handler's contract",
  );
});

test('scheduled events go in the order of their times, and can be cancelled until then', async () => {
  const [outbox, seen] = [new MemoryOutbox(), []];
  const day = (n) => new Date(Date.UTC(2030, 0, n));
  for (const n of [9, 3, 2, 1])
    await outbox.append(trx, Paid.create({ id: `${n}` }, { deliverAt: day(n), cancelKey: `${n}` }));
  const handler = defineHandler(Paid, async ({ payload }) => {
    seen.push(payload.id, await outbox.cancel(trx, '2'));
  });
  await outbox.deliverUntil(day(3), handler);
  expect(seen).toEqual(['1', 1, '3', 0]);
  expect([await outbox.cancel(trx, '3'), await outbox.cancel(trx, '9')]).toEqual([0, 1]);
  await outbox.deliver(handler);
  expect([seen.length, outbox.cancelled.map(({ seq }) => seq)]).toEqual([4, ['1', '3']]);
});
