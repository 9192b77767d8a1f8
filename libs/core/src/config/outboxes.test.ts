import { parseConfig, parseDeployment } from './config.js';

const URL = 'postgres://app@db/shop';
const outboxes = { acme: { schema: 'acme' }, globex: { schema: 'globex' } };

test.each([
  [
    { outboxes, schema: 'x' },
    '"outboxes" cannot be combined with a top-level "database" or "schema"',
  ],
  [{ outboxes }, 'name it with --outbox or the option "outbox". There are: acme, globex'],
  [{ outboxes, outbox: 'constructor' }, 'there is no outbox "constructor"'],
  [{ outbox: 'acme' }, 'the option "outboxes" is not set'],
  [{ outboxes: { 'a--b': {} } }, 'the outbox name "a--b" must be'],
  [JSON.parse('{"outboxes":{"__proto__":{}}}'), 'the outbox name "__proto__" must be'],
  [{ outboxes: { a: { shema: 'a' } } }, 'outboxes.a: unknown option "shema"'],
  [{ outboxes: { a: { schema: 'a' }, b: { schema: 'a_jobs' } } }, 'both use the schema "a_jobs"'],
  [
    { outboxes: { a: { database: URL }, b: { database: 'postgresql://app@DB:5432/shop' } } },
    'both use the schema',
  ],
  [
    { outboxes: { a: { destinations: { typo: {} } } } },
    'changes the destination "typo", which does not exist',
  ],
])('%j is refused', (options, message) => {
  expect(() => parseConfig(options)).toThrow(message);
});

test('there can be a thousand outboxes', () => {
  const many = (length) => ({
    outboxes: Object.fromEntries(Array.from({ length }, (_, n) => [`t${n}`, { schema: `t${n}` }])),
  });
  expect(parseDeployment(many(1000)).outboxes.size).toBe(1000);
  expect(() => parseDeployment(many(1001))).toThrow('the limit is 1000');
});

test("a store is shared unless its place has the outbox's name, or the option says so", () => {
  const destinations = {
    table: { sink: 'postgres', table: '{outbox}.orders' },
    url: { sink: 'postgres', url: { env: 'URL_{outbox}' } },
    path: { sink: 'postgres', url: 'postgres://host/{outbox}' },
    user: { sink: 'postgres', url: 'postgres://{outbox}@host/all?application_name={outbox}' },
    other: { sink: 'redis', source: 'urn:{outbox}' },
    said: { sink: 'postgres', shared: false },
    index: { sink: 'opensearch', index: 'orders-{outbox}' },
  };
  const config = parseConfig({ outboxes, outbox: 'acme', destinations });
  expect(config.destinations.map(({ shared, sinkOptions }) => [shared, sinkOptions])).toEqual([
    [false, { table: 'acme.orders' }],
    [true, { url: { env: 'URL_acme' } }],
    [false, { url: 'postgres://host/acme' }],
    [true, { url: 'postgres://acme@host/all?application_name=acme' }],
    [true, { source: 'urn:acme' }],
    [false, {}],
    [false, { index: 'orders-acme' }],
  ]);
});

test('with one outbox and no name, {outbox} stays as it is', () => {
  const { destinations } = parseConfig({
    destinations: { cache: { sink: 'redis', prefix: '{outbox}:' } },
  });
  expect(destinations).toMatchObject([{ shared: false, sinkOptions: { prefix: '{outbox}:' } }]);
});
