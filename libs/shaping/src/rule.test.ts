import { defineEvent, defineHandler, Outage, Refusal } from 'ferrybox';
import { z } from 'zod';
import { checkSetup } from '../../options/src/setup.js';
import { isNarrower, Rule, UnknownPaths } from './index.js';

const sink = { batchSize: 1, write: async () => {} };
const destinationOf = (options) =>
  checkSetup({ database: 'postgres://localhost/x', destinations: { main: { sink, ...options } } })
    .config.destinations[0];

const eventOf = (payloadJson, rest = {}) => ({
  ...{ seq: '1', id: 'id', type: 'test', schemaVersion: 1, key: 'a/1', keyVersion: '1' },
  ...{ payloadJson, metadataJson: '{}', tombstone: false, origin: null },
  ...{ occurredAt: '2026-01-01T00:00:00Z', recordedAt: '2026-01-01T00:00:00Z' },
  ...rest,
});

function apply(options, payloadJson, rest = {}) {
  const destination = destinationOf(options);
  return new Rule(destination, destination.where ?? null).apply(eventOf(payloadJson, rest));
}
const sent = (options, json, rest?) => apply(options, json, rest).event.payloadJson;

const BIG = '12345678901234567890.120';

test.each([
  ['omit', 'a', '{"a": 1, "b": 1.50}', '{"b": 1.50}'],
  ['omit', 'a.b', `{"a": {"b": 1, "c": ${BIG}}}`, `{"a": {"c": ${BIG}}}`],
  ['omit', 'a.b', '{"a": [{"b": 1, "c": 2}, [{"b": 3}], 4]}', '{"a": [{"c": 2}, [{}], 4]}'],
  ['omit', 'a.*.b', '{"a": {"x": {"b": 1}, "y": {"c": 2}}}', '{"a": {"x": {}, "y": {"c": 2}}}'],
  ['omit', 'a.*.b', '{"a": [{"b": 1}, {"c": 2}]}', '{"a": [{}, {"c": 2}]}'],
  ['omit', 'a.0.b', '{"a": [{"b": 1}, {"b": 2}]}', '{"a": [{}, {"b": 2}]}'],
  ['omit', 'a.b', '{"a.b": 1, "ab": 2, "a": "b"}', '{"ab": 2, "a": "b"}'],
  ['omit', '__proto__', '{"__proto__": 1, "q\\"": 2}', '{"q\\"": 2}'],
  ['omit', 'a', '[{"a": 1}]', '[{}]'],
  ['pick', 'a', `{"a": {"b": ${BIG}}, "b": 1}`, `{"a": {"b": ${BIG}}}`],
  ['pick', 'a.b', '{"a": [{"b": 1, "c": 2}, "text"]}', '{"a": [{"b": 1}]}'],
  ['pick', 'a.b', '{"a": "secret"}', '{}'],
  ['pick', 'a.b', '{"a": null}', '{"a": null}'],
  ['pick', 'a', '"secret"', '{}'],
])('%s of %s makes %s into %s', (option, path, given, wanted) => {
  expect(sent({ [option]: [`payload.${path}`] }, given)).toBe(wanted);
});

test("pick keeps only Ferrybox's own metadata, and a capture's second copy goes with its field", () => {
  const metadataJson = '{"by": "ada", "literals": {"a": "1", "b": "2"}, "causationId": "c"}';
  const metadataOf = (options) =>
    JSON.parse(apply(options, '{"a": 1, "b": 2}', { metadataJson }).event.metadataJson);
  expect(metadataOf({ pick: ['payload.a'] })).toEqual({ literals: { a: '1' }, causationId: 'c' });
  expect(metadataOf({ omit: ['payload.a', 'metadata.causationId'] })).toEqual({
    by: 'ada',
    literals: { b: '2' },
  });
  expect(metadataOf({ transform: () => ({ a: 5 }) })).toEqual({ by: 'ada', causationId: 'c' });
});

test('a transform keeps the digits that it leaves alone, and never sees what is omitted', () => {
  const transform = ({ payload }) => ({ ...payload, moved: payload.big, n: payload.n + 1 });
  expect(
    sent(
      { transform, omit: ['payload.email'] },
      `{"email": "a", "n": 1, "p": 19.90, "big": ${BIG}}`,
    ),
  ).toBe(`{"n": 2, "p": 19.90, "big": ${BIG}, "moved": ${BIG}}`);
});

test('a filter can compare a number of any length, and cannot change the event', () => {
  const filter = ({ payload }) => ((payload.added = 1), payload.total > 100);
  expect(apply({ filter }, `{"total": ${BIG}}`)).toMatchObject({
    leftOut: null,
    event: { payloadJson: `{"total": ${BIG}}` },
  });
  expect(apply({ filter }, '{"total": 5}').leftOut).toBe('filter');
});

test.each([
  [{ filter: () => undefined }, 'filter failed: it returned undefined. Return true or false'],
  [{ filter: () => Promise.reject(new Error()) }, /filter failed: .* remove async/],
  [{ transform: () => {} }, 'transform failed: it returned nothing'],
  [{ transform: () => ({ n: NaN }) }, /transform failed: .*NaN/],
  [{ transform: () => ['x'.repeat(3e6), 'x'.repeat(3e6)] }, /larger than the limit/],
])('a function that gives no usable answer is an error: %#', (options, message) => {
  expect(() => apply(options, '{}')).toThrow(message);
});

test('a function can refuse its event, but not stop its destination or quote what is omitted', () => {
  const thrown = (error) => {
    const filter = ({ payload }) => {
      throw error(JSON.stringify(payload));
    };
    try {
      apply({ filter, omit: ['payload.a'] }, '{"a": {"mail": "ada@x", "pin": 4711}, "b": "seen"}');
    } catch ({ name, message, cause }) {
      return { name, message, cause };
    }
  };
  const message = 'filter failed: {"a":{"mail":"***","pin":***},"b":"seen"}';
  expect(thrown((text) => new Outage(text))).toEqual({ name: 'Error', message });
  expect(thrown((text) => new Refusal(text))).toEqual({ name: 'Refusal', message });
});

describe('contracts', () => {
  const Test = defineEvent({
    type: 'test',
    version: 2,
    schema: z.object({
      email: z.string(),
      region: z.string(),
      tags: z.array(z.object({ a: z.int() })).optional(),
    }),
    upgrade: { 1: ({ mail, ...rest }) => ({ ...rest, email: mail, region: 'eu' }) },
  });
  const rule = { where: { payload: { region: 'eu' } }, omit: ['payload.email'] };

  test.each([
    { contracts: [Test] },
    {
      sink: 'handler',
      handlers: [defineHandler({ ...Test, schema: Test.schema.partial() }, () => {})],
    },
  ])('upgrade an event before anything else: %#', (options) => {
    expect(apply({ ...rule, ...options }, `{"mail": "a", "n": ${BIG}}`).event).toMatchObject({
      schemaVersion: 2,
      payloadJson: `{"n": ${BIG}, "region": "eu"}`,
    });
  });

  test('hold an event that is newer than they are, or that an upgrade has spoilt', () => {
    expect(() => apply({ contracts: [Test] }, '{}', { schemaVersion: 3 })).toThrow(
      'newer contract',
    );
    expect(() => apply({ contracts: [Test] }, '{}')).toThrow(
      /from version 1 failed: payload.email/,
    );
  });

  test('of handlers must not need what is omitted', () => {
    const options = { ...rule, sink: 'handler', handlers: [defineHandler(Test, () => {})] };
    expect(() => destinationOf(options)).toThrow(/"payload.email" in the contract of its handler/);
  });

  test('vouch for their paths, and events for the others', () => {
    const omit = ['email', 'tags.a', 'tags.*.a', 'extra', 'emial', 'tags.b'].map(
      (one) => `payload.${one}`,
    );
    const paths = new UnknownPaths(
      destinationOf({ contracts: [Test], omit }),
      '{"payload": {"a.b": 1}}',
    );
    paths.look([eventOf('{"extra": null, "a": {"b": 1}}', { schemaVersion: 2 })]);
    expect(paths.problems().map((text) => text.split(',')[0])).toEqual([
      'omit names "payload.emial"',
      'omit names "payload.tags.b"',
      'where names "payload.a.b"',
    ]);
  });
});

test.each([
  [({ payload }) => payload.nothing.at, `Cannot read properties of undefined (reading 'at')`],
  [({ payload }) => JSON.parse(payload.a.mail), /^(?!.*alice).*"\*\*\*"/],
])('an error stays readable, and quotes no part of what is omitted: %#', (filter, message) => {
  const payload = '{"a": {"lang": "de", "mail": "alice.smith.and.family@example.com"}}';
  expect(() => apply({ filter, omit: ['payload.a'] }, payload)).toThrow(message);
});

test('an erased event of a key that is not chosen is left out', () => {
  const erased = { tombstone: true, origin: 'erasure' };
  expect(apply({ where: { keyPrefix: 'b/' } }, 'null', erased).leftOut).toBe('where');
  expect(apply({ where: { payload: { a: 1 } } }, 'null', erased).leftOut).toBeNull();
});

test('a where that matches no event is reported', () => {
  const paths = new UnknownPaths(destinationOf({}), '{"payload": {"a": "5"}}', { matches: true });
  paths.look(Array(10).fill(eventOf('{"a": 5}')));
  expect(paths.problems()).toEqual([expect.stringContaining('matches none of the 10 newest')]);
  paths.look([eventOf('{"a": "5"}')]);
  expect(paths.problems()).toEqual([]);
});

test("a mirror's tombstone passes any rule, and any other is judged", () => {
  const fail = () => JSON.parse('');
  const rule = { where: { keyPrefix: 'b/' }, filter: fail, transform: fail };
  const mirror = { sink: { ...sink, keeps: 'mirror' } };
  expect(apply({ ...rule, ...mirror }, '{"a": 1}', { tombstone: true })).toMatchObject({
    leftOut: null,
    event: { tombstone: true, payloadJson: 'null' },
  });
  expect(apply(rule, '{"a": 1}', { tombstone: true }).leftOut).toBe('where');
});

test.each([
  ['{"payload": {"a": 1, "b": 2}}', '{"payload": {"a": 1}}', true],
  ['{"payload": {"a": 1}}', '{"payload": {"a": 2}}', false],
  ['{"keyPrefix": "a/b"}', '{"keyPrefix": "a/"}', true],
  ['{"keyPrefix": "a/"}', null, true],
  [null, '{"metadata": {"a": 1}}', false],
])('whether %s is narrower than %s', (where, other, wanted) => {
  expect(isNarrower(where, other)).toBe(wanted);
});

const MIRROR = {
  sink: 'postgres',
  url: 'postgres://localhost/x',
  table: 't',
  mode: 'mirror',
  types: ['a'],
};

test.each([
  [{ where: { region: 'eu' } }, /destinations.main.where: .*takes payload, metadata and keyPrefix/],
  [
    { where: { payload: { total: { $gt: 5 } } } },
    /where.payload: total.\$gt is an operator.* Use filter/,
  ],
  [{ where: { payload: { region: undefined } } }, /where.payload: region is undefined/],
  [{ where: { payload: undefined, metadata: 5 } }, /where.metadata: must be an object/],
  [{ where: { payload: { id: 2 ** 60 } } }, /rounded. Give the whole match as JSON text/],
  [{ where: { payload: '{region: eu}' } }, /where.payload: must be an object/],
  [{ omit: ['email'] }, /destinations.main.omit\[0\]: must be a path .* "payload.customer.email"/],
  [{ omit: 'payload.email' }, /omit: must be a list of paths/],
  [{ omit: ['payload.lines[].price'] }, /without brackets/],
  [{ pick: [] }, /pick: must list at least one path/],
  [{ filter: 'total > 5' }, /filter: must be a function .* TypeScript or JavaScript/],
  [{ contracts: ['order.placed'] }, /contracts\[0\]: must be made by defineEvent/],
  [
    { ...MIRROR, columns: { city: 'payload.a.city' }, omit: ['payload.a'] },
    /"main" reads "payload.a.city" in columns, and omit takes that away. List/,
  ],
  [
    { ...MIRROR, columns: { id: 'key', n: 'payload.n' }, pick: ['payload.m'] },
    /pick takes that away/,
  ],
  [
    { sink: 'kafka', brokers: 'localhost:9092', topic: 'a.{payload.b}', omit: ['payload.b'] },
    /reads "payload.b" in the name that it publishes to/,
  ],
])('a bad option is named, with the remedy: %#', (options, message) => {
  expect(() => destinationOf(options)).toThrow(message);
});

test('a transform cannot leave a column with the value that it takes away', () => {
  const options = {
    ...MIRROR,
    columns: { id: 'key', mail: 'payload.mail' },
    transform: () => ({}),
  };
  expect(() => apply(options, '{"mail": "a"}')).toThrow(/takes away "payload.mail", which columns/);
  expect(sent({ ...options, optional: ['mail'] }, '{"mail": "a"}')).toBe('{}');
});

test("two mirrors cannot remove each other's rows", () => {
  const eu = { ...MIRROR, where: { payload: { region: 'eu' } } };
  const check = (other) => () =>
    checkSetup({ destinations: { eu, other: { ...MIRROR, ...other } } });
  const crossing = { eu: { ...eu, types: ['a.*'] }, other: { ...MIRROR, types: ['*.b'] } };
  expect(() => checkSetup({ destinations: crossing })).toThrow('"eu" would remove the rows');
  expect(check({ types: ['*'] })).toThrow('"eu" would remove the rows that "other" writes');
  for (const other of [{ types: ['b'] }, { table: 'u' }]) expect(check(other)).not.toThrow();
});
