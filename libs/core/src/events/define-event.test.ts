import fc from 'fast-check';
import { z } from 'zod';
import { defineEvent } from './define-event.js';
import { findInexactNumber } from '../json/exact-numbers.js';
import { readEvent } from './read-event.js';

const contractOf = (schema) => defineEvent({ type: 't', schema });
const roundTrip = (schema, payload) => {
  const contract = contractOf(schema);
  const event = contract.create(payload);
  return readEvent(contract, { ...event, keyVersion: null, metadataJson: '{}' } as any).payload;
};

test('create() names every field that is wrong', () => {
  const Order = contractOf(
    z.object({ id: z.uuid(), lines: z.array(z.object({ quantity: z.int() })) }),
  );
  expect(() => Order.create({ id: 'x', lines: [{ quantity: 1.5 }] })).toThrow(
    /^Invalid "t" event: payload.id: Invalid UUID; payload.lines\[0\].quantity: .*expected int/,
  );
});

test('the snapshot has defaults filled in and undeclared fields left out', () => {
  const User = contractOf(
    z.object({ role: z.string().default('guest'), note: z.string().optional() }),
  );
  const row: any = { passwordHash: 'secret', note: undefined, big: 1n };
  row.self = row;
  expect(User.create(row).payloadJson).toBe('{"role": "guest"}');
});

test('dates come back as dates wherever the schema declares one, and only there', () => {
  const at = new Date('2020-01-02T03:04:05.678Z');
  const schema = z.object({
    list: z.array(z.date().nullable()),
    byName: z.record(z.string(), z.date()),
    either: z.union([z.object({ n: z.number() }), z.object({ at: z.date() })]),
    tagged: z.discriminatedUnion('kind', [
      z.object({ kind: z.literal('a'), at: z.date().min(new Date(0)) }),
    ]),
    coerced: z.coerce.date(),
    text: z.iso.datetime(),
  });
  const payload = {
    list: [at, null],
    byName: { a: at },
    either: { at },
    tagged: { kind: 'a', at },
    coerced: at,
    text: at.toISOString(),
  };
  expect(roundTrip(schema, payload)).toEqual(payload);
  expect(roundTrip(z.date(), at)).toEqual(at);
});

test.each([
  ['catch()', (date) => z.object({ at: date.nullable().catch(null) })],
  [
    'a loose union',
    (date) => z.union([z.object({ at: date }), z.object({ note: z.string().optional() })]),
  ],
])('a date that %s would swallow is refused, with a remedy that works', (_, around) => {
  const payload = { at: new Date(0) };
  expect(() => roundTrip(around(z.date()), payload)).toThrow('Declare it with z.coerce.date()');
  expect(roundTrip(around(z.coerce.date()), payload)).toEqual(payload);
});

test('a codec stores its input form, and the handler gets its output', () => {
  const big = z.codec(z.string(), z.bigint(), { decode: BigInt, encode: String });
  expect(roundTrip(z.object({ big }), { big: '9007199254740993' })).toEqual({
    big: 9007199254740993n,
  });
});

test('a transform is allowed only if running it again changes nothing', () => {
  expect(
    roundTrip(
      z.string().transform((text) => text.toLowerCase()),
      'ABC',
    ),
  ).toBe('abc');
  expect(() =>
    roundTrip(
      z.number().transform((euros) => euros * 100),
      1,
    ),
  ).toThrow('Use z.codec()');
});

test('any JSON value comes back as it went in', () => {
  const storable = fc.jsonValue({ stringUnit: 'grapheme' }).map((value) => JSON.stringify(value));
  fc.assert(
    fc.property(storable, (json) => JSON.stringify(roundTrip(z.json(), JSON.parse(json))) === json),
    { seed: 1, numRuns: 500 },
  );
});

test.each([
  ['z.any()', z.any()],
  ['z.json()', z.json()],
])('a cycle or very deep nesting under %s is named, not a stack overflow', (_, schema) => {
  const cycle: any = { a: {} };
  cycle.a.b = cycle;
  expect(() => contractOf(schema).create(cycle)).toThrow(/payload.a.b.* refers back/);
  for (const innermost of ['1', '{"__proto__": 1}']) {
    const deep = JSON.parse('['.repeat(100_000) + innermost + ']'.repeat(100_000));
    expect(() => contractOf(schema).create(deep)).toThrow('nested past the limit of 100 levels');
  }
});

test.each([
  [{ id: 'nope' }, 'id must be a UUID'],
  [{ expectedVersion: 1.5 }, 'expectedVersion must be a whole number'],
  [{ expectedVersion: 0 }, 'expectedVersion needs a key'],
  [{ tombstone: true }, 'tombstone needs a key'],
  [{ metadata: [] }, 'metadata must be a plain object'],
  [{ occurredAt: '2020-01-01' }, 'occurredAt must be a Date'],
  [{ ocurredAt: new Date() }, 'ocurredAt is not an option. Use id, expectedVersion'],
])('the options %j are refused', (options, message) => {
  expect(() => contractOf(z.null()).create(null, options as any)).toThrow(message);
});

test.each([[undefined], [''], [42], ['a\0']])('a key() that returns %j is refused', (key) => {
  expect(() =>
    defineEvent({ type: 't', schema: z.null(), key: () => key as any }).create(null),
  ).toThrow(/^Invalid "t" event: key /);
});

test.each([
  [{ type: '' }, 'type must be text'],
  [{ version: 0 }, 'version must be a whole number'],
  [{ schema: {} }, 'schema must be a Standard Schema'],
  [{ key: 'id' }, 'key must be a function'],
  [{ upgrades: {} }, '"upgrades" is not an option'],
  [{ version: 2, upgrade: { 2: String } }, 'named by the version they read'],
  [{ version: 3, upgrade: { 1: String } }, 'no function for version 2'],
])('the contract %j is refused', (fault, message) => {
  expect(() => defineEvent({ type: 't', schema: z.null(), ...fault } as any)).toThrow(message);
});

test.each([
  [
    '[9007199254740992, 1000000000000000000000, 0.30000000000000004, 1.500000000000000000, -0.000000000000000000001]',
    undefined,
  ],
  ['{"id": "9007199254740993", "quote\\"": "\\\\", "also": "\\" 9007199254740993"}', undefined],
  ['{"a\\\\": -9007199254740993}', '-9007199254740993'],
  ['[0.1000000000000000000001]', '0.1000000000000000000001'],
  [`1${'0'.repeat(400)}`, `1${'0'.repeat(400)}`],
  [`0.${'0'.repeat(400)}1`, `0.${'0'.repeat(400)}1`],
])('the number that JavaScript would round is found (%#)', (json, found) => {
  expect(findInexactNumber(json)).toBe(found);
});
