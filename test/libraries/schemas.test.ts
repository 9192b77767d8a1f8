import { defineEvent, defineHandler, Outbox, transaction } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { fileSource, importRows } from 'ferrybox/migration';
import { migrate } from 'ferrybox/relay';
import { join } from 'node:path';
import { z } from 'zod';
import * as mini from 'zod/mini';
import { compare, describeAll } from '../../libs/contracts/src/index.js';
import { readPayload } from '../../libs/core/src/events/index.js';
import { outboxDatabase } from '../support/database.js';
import { folder, node } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { runRelay } from '../support/relay.js';
import { LIBRARIES } from './installed.js';

const load = (name) => (Object.values(LIBRARIES)[0] ? import(name) : {});
const [v, { type }, { toStandardJsonSchema }]: any[] = [
  await load('valibot'),
  await load('arktype'),
  await load('@valibot/to-json-schema'),
];

const valibot = (more = {}) =>
  v.object({
    id: v.string(),
    total: v.pipe(v.number(), v.minValue(0)),
    paid: v.boolean(),
    at: v.date(),
    note: v.nullable(v.string()),
    rank: v.optional(v.number()),
    lines: v.array(v.object({ due: v.nullable(v.date()) })),
    default: v.optional(v.string(), () => String(Math.random())),
    ...more,
  });

const SCHEMAS = {
  valibot,
  'valibot with JSON Schema': (more?) =>
    toStandardJsonSchema(valibot(more && { more: v.string() })),
  ArkType: (more?) =>
    type({
      id: 'string',
      total: 'number >= 0',
      paid: 'boolean',
      at: 'Date',
      note: 'string | null',
      'rank?': 'number',
      lines: type({ due: 'Date | null' }).array(),
      default: ['string', '=', () => String(Math.random())],
      ...(more && { more: 'string' }),
    }),
  'zod/mini': (more?) =>
    mini.object({
      id: mini.string(),
      total: mini.number().check(mini.gte(0)),
      paid: mini.boolean(),
      at: mini.date(),
      note: mini.nullable(mini.string()),
      rank: mini.optional(mini.number()),
      lines: mini.array(mini.object({ due: mini.nullable(mini.date()) })),
      default: mini._default(mini.string(), () => String(Math.random())),
      ...(more && { more: mini.string() }),
    }),
};

const contractOf = (schema, more = {}) =>
  defineEvent({ type: 'order', schema, key: ({ id }: any) => id, ...more });

const at = new Date('2026-01-31T09:00:00Z');
// Its note looks like a date, and must stay text.
const order = {
  id: '7',
  total: 1.5,
  paid: true,
  at,
  note: at.toISOString(),
  lines: [{ due: at }, { due: null }],
  default: 'x',
};

describeWith(LIBRARIES, 'contracts of other schema libraries', () => {
  describe.each(Object.entries(SCHEMAS))('%s', (name, schemaOf) => {
    const Order = contractOf(schemaOf());

    test('reaches a handler and an inbox with its dates, also through an upgrade', async () => {
      const db = await outboxDatabase();
      const got = [];
      const upgrade = { 1: (old) => ({ ...old, total: 2 }) };
      const handler = defineHandler(
        contractOf(schemaOf(), { version: 2, upgrade }),
        ({ payload }) => got.push(payload),
      );
      await runRelay(
        db,
        { main: { sink: 'handler', types: ['order'], handlers: [handler] } },
        { migrate: true },
      );
      const event = Order.create(order);
      await transaction(db.pool, (trx) => new Outbox().append(trx, event));
      await db.drained();

      const inbox = new Inbox({ db: db.pool, consumer: 'billing' });
      const onOrder = inbox.handler(Order, ({ payload }) => void got.push(payload));
      const data = JSON.parse(event.payloadJson);
      await inbox.receive(
        { body: { specversion: '1.0', id: '1', source: 'urn:shop', type: 'order', data } },
        onOrder,
      );
      expect(got).toEqual([{ ...order, total: 2 }, order]);
    });

    test('names a wrong field, and does not repeat its value', () => {
      const wrong = { ...order, lines: [{ due: 'TOPSECRET' }] };
      const read = () =>
        readPayload(Order, { schemaVersion: 1, payloadJson: JSON.stringify(wrong) });
      expect(() => Order.create(wrong)).toThrow(
        /^Invalid "order" event: payload.lines\[0\].due: (?!.*TOPSECRET)/,
      );
      expect(read).toThrow(expect.objectContaining({ name: 'Refusal' }));
    });

    test('types the texts of an import, and rejects a row for its real fault', async () => {
      const db = await outboxDatabase();
      const csv = `ID,Total,paid,at,note,Rank,lines,default
007,1.5,yes,2026-01-31 09:00,12,,"[{""due"": ""2026-01-31""}]",x
8,1,0,2026-01-31,true,3,[],x
9,-5,no,2026-01-31,,,[],x
10,many,no,2026-01-31,,,[],x
`;
      const rejected = [];
      const source = fileSource(join(folder({ 'orders.csv': csv }), 'orders.csv'));
      await importRows({
        db: db.pool,
        source,
        key: 'ID',
        contract: Order,
        onRejected: (one) => rejected.push(one),
      } as any);
      const day = '2026-01-31T00:00:00.000Z';
      expect(await db.column('select payload from outbox.events order by key')).toEqual([
        {
          id: '007',
          total: 1.5,
          paid: true,
          at: at.toISOString(),
          note: '12',
          lines: [{ due: day }],
          default: 'x',
        },
        { id: '8', total: 1, paid: false, at: day, note: 'true', rank: 3, lines: [], default: 'x' },
      ]);
      expect(rejected.map(({ column }) => column)).toEqual(['Total', 'Total']);
      if (name !== 'zod/mini')
        expect(rejected.map(({ message }) => /number/.test(message))).toEqual([false, true]);
    });

    if (name === 'valibot') {
      test('is told what a snapshot needs', () =>
        expect(() => describeAll([Order])).toThrow(/"order".*toStandardJsonSchema/));
      return;
    }

    test('has a steady snapshot, which shows a breaking change', () => {
      const snapshot = describeAll([Order]);
      expect(snapshot.get('order').schema.properties).toMatchObject({
        at: { type: 'string', format: 'date-time' },
        default: { type: 'string' },
      });
      expect(compare(snapshot, describeAll([contractOf(schemaOf())]))).toEqual([]);
      expect(compare(snapshot, describeAll([contractOf(schemaOf(true))]))).toContainEqual(
        expect.objectContaining({
          breaking: true,
          message: expect.stringContaining('more is now required'),
        }),
      );
    });

    test('keeps a rule from hiding what a handler needs', async () => {
      const handlers = [defineHandler(Order, () => {})];
      const main: any = { sink: 'handler', types: ['order'], handlers, omit: ['payload.total'] };
      await expect(
        migrate({ database: (await outboxDatabase()).url, destinations: { main } }),
      ).rejects.toThrow('omit takes that away');
    });
  });

  test('an asynchronous schema is refused', () => {
    const standard = {
      version: 1,
      vendor: 'own',
      validate: () => Promise.reject(new Error('late')),
    };
    for (const schema of [
      v.objectAsync({}),
      z.object({}).refine(async () => true),
      { '~standard': standard },
    ]) {
      expect(() => contractOf(schema).create({})).toThrow(
        expect.objectContaining({
          code: 'invalid_contract',
          message: expect.stringContaining('is asynchronous'),
        }),
      );
    }
  });

  test.each([
    [
      'a transform that would run twice',
      v.pipe(
        v.number(),
        v.transform((n) => n * 100),
      ),
      1,
    ],
    ['a transform to another type', type('string.numeric.parse'), '1'],
    [
      'a date in a loose union',
      v.union([v.object({ a: v.date() }), v.object({ b: v.date() })]),
      { a: at },
    ],
  ])('%s is refused before it is stored', (_, schema: any, payload) =>
    expect(() => defineEvent({ type: 'a', schema }).create(payload)).toThrow(/read back.*Only zod/),
  );

  test('an instant that is no valid text is not reported as a date', () => {
    const contract = contractOf(v.object({ id: v.pipe(v.string(), v.maxLength(3)) }));
    const read = () =>
      readPayload(contract, { schemaVersion: 1, payloadJson: JSON.stringify({ id: at }) });
    expect(read).toThrow(
      expect.objectContaining({
        cause: expect.objectContaining({ message: expect.stringContaining('Invalid length') }),
      }),
    );
  });

  test('types are inferred', async () => {
    const flags =
      '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node'.split(' ');
    const tsc = node([
      'node_modules/typescript/bin/tsc',
      ...flags,
      'test/libraries/schema-types.ts',
    ]);
    expect(await tsc.exited).toMatchObject({ code: 0, stdout: '' });
  });
});
