import { defineEvent } from 'ferrybox';
import { z } from 'zod';
import { compare } from './compare.js';
import { describeAll } from './describe.js';

const described = (field, more = {}) =>
  describeAll([
    defineEvent({
      type: 't',
      schema: z.object({ id: z.string(), ...(field && { a: field }) }),
      ...more,
    }),
  ]);
const breaks = (before, now) =>
  compare(before, now)
    .filter(({ breaking }) => breaking)
    .map(({ message }) => message.replace(/\. Undo.*/, ''));

function tree(leaf) {
  const Tree = z.object({ leaf, kids: z.array(z.lazy(() => Tree)) });
  return Tree;
}
const kinds = (...options) => z.discriminatedUnion('kind', options as any);
const [Card, Cash] = ['card', 'cash'].map((kind) =>
  z.object({ kind: z.literal(kind), n: z.int() }),
);

// Each is harmless from left to right, and breaking the other way.
test.each<any>([
  [z.string(), z.string().optional(), 'payload.a is now required'],
  [z.string(), z.string().default('x'), 'payload.a is now required'],
  [undefined, z.string().optional(), 'payload.a was removed'],
  [z.string(), z.string().nullable(), 'payload.a no longer takes null'],
  [z.int(), z.number(), 'payload.a no longer takes every number'],
  [z.date(), z.string(), 'payload.a has format "date-time", and had none'],
  [z.email(), z.string(), 'payload.a has format "email", and had none'],
  [z.string().regex(/^a/), z.string(), 'payload.a has to match "^a"'],
  [z.string().max(5), z.string().max(6), 'payload.a has maxLength 5, and had 6'],
  [z.number().gt(0), z.number().min(0), 'payload.a has exclusiveMinimum 0, and had none'],
  [z.number().multipleOf(4), z.number().multipleOf(2), 'payload.a has multipleOf 4, and had 2'],
  [
    z.number().multipleOf(0.1),
    z.number().multipleOf(0.01),
    'payload.a has multipleOf 0.1, and had 0.01',
  ],
  [z.int().positive(), z.number().min(1), 'payload.a no longer takes every number'],
  [z.enum(['x']), z.enum(['x', 'y']), 'payload.a no longer takes "y"'],
  [z.enum(['x', 'y']), z.string().max(1), 'payload.a no longer takes every string'],
  [z.literal(true), z.boolean(), 'payload.a no longer takes false'],
  [z.string(), z.unknown(), 'payload.a no longer takes every value'],
  [z.array(z.int()).min(1), z.array(z.int()), 'payload.a has minItems 1, and had none'],
  [
    z.array(z.object({ n: z.int() })),
    z.array(z.object({ n: z.number() })),
    'payload.a[].n no longer takes every number',
  ],
  [z.tuple([z.int()]), z.tuple([z.number()]), 'payload.a[0] no longer takes every number'],
  [
    z.record(z.string(), z.int()),
    z.record(z.string(), z.number()),
    'payload.a[] no longer takes every number',
  ],
  [
    z.record(z.string().max(2), z.int()),
    z.record(z.string(), z.int()),
    'payload.a has a key that has maxLength 2, and had none',
  ],
  [z.strictObject({}), z.looseObject({}), 'payload.a no longer takes fields that it does not name'],
  [kinds(Card), kinds(Cash, Card), 'payload.a.kind no longer takes "cash"'],
  [
    Card.and(z.object({ m: z.int() })),
    Card.and(z.object({ m: z.number() })),
    'payload.a.m no longer takes every number',
  ],
  [tree(z.int()), tree(z.number()), 'payload.a.leaf no longer takes every number'],
])('case %#: widening is harmless, and narrowing breaks', (narrow, wide, message) => {
  expect(breaks(described(narrow), described(wide))).toEqual([]);
  expect(breaks(described(wide), described(narrow))).toContain(message);
  expect(compare(described(narrow), described(narrow))).toEqual([]);
});

test('a breaking change passes only with a new version and an upgrade from every old one', () => {
  const [before, same] = [described(z.string()), (old) => old];
  const after = (more) => described(z.int(), more);
  expect(compare(before, after({}))[0].message).toBe(
    'payload.a no longer takes every string. Undo that, or raise version to 2 and add an upgrade from 1.',
  );
  expect(breaks(described(undefined), before)).toEqual(['payload.a is now required']);
  expect(breaks(before, after({ version: 2 }))).toEqual([
    expect.stringContaining('cannot read version 1'),
  ]);
  const second = after({ version: 2, upgrade: { 1: same } });
  expect(breaks(before, second)).toEqual([]);
  expect(breaks(second, after({ version: 3, upgrade: { 2: same } }))).toHaveLength(1);
  expect(breaks(second, before)).toEqual([expect.stringContaining('went down')]);
  expect(breaks(before, new Map())).toEqual([expect.stringContaining('is gone')]);
});

test('a description or a computed default is no break, and a wider value says what to deploy first', () => {
  const random = () => described(z.number().default(Math.random));
  expect(compare(random(), random())).toEqual([]);
  expect(compare(described(z.int()), described(z.int().describe('In cents.')))).toMatchObject([
    { breaking: false },
  ]);
  expect(compare(described(z.int()), described(z.number()))[0].message).toContain(
    'Deploy the readers before the writers',
  );
});
