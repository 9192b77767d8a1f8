import fc from 'fast-check';
import { Outage, Refusal } from '#core/sink';
import { TOPIC } from '../kafka/topic.js';
import { SUBJECT } from '../nats/subject.js';
import { ROUTING_KEY } from '../rabbitmq/routing-key.js';
import { BUILT_IN } from '../registry.js';
import { Router } from './router.js';

const event = (payloadJson, changes = {}): any => ({
  type: 'order.placed',
  key: 'order/1',
  keyVersion: '3',
  payloadJson,
  metadataJson: '{"tenant": "acme"}',
  occurredAt: '2026-01-31T12:00:00.123456Z',
  ...changes,
});
const withValue = (value) => event(JSON.stringify({ v: value }));

function nameOf(routing, naming, stored) {
  try {
    return new Router(routing, naming).nameOf(stored);
  } catch (error) {
    return `${error.name}: ${error.message}`;
  }
}

test.each([
  ['a.{payload.v}', '{"v": "eu"}', 'a.eu'],
  ['{type}.{metadata.tenant}.{key_version}', '{}', 'order.placed.acme.3'],
  [
    'a.{payload.v.0}-{payload.w}',
    '{"v": [12345678901234567890], "w": false}',
    'a.12345678901234567890-false',
  ],
  ['a.{payload.v}', '{"v": 0}', 'a.0'],
  ['a.{payload.v|other}', '{"v": "eu"}', 'a.eu'],
  ['a.{payload.v|other}', '{"v": ""}', 'a.other'],
  ['a.{payload.v|other}', '{}', 'a.other'],
  ['a.{payload.v|other}', 'null', 'a.other'],
  ['{{{payload.v}}}', '{"v": "{key}"}', '{{key}}'],
])('%s with %s is %s', (template, payload, name) =>
  expect(nameOf(template, ROUTING_KEY, event(payload))).toBe(name),
);

test('a fixed name reads nothing of the event', () => {
  const router = new Router('a.{{b}}', ROUTING_KEY);
  expect([router.fixed, router.nameOf(undefined)]).toEqual(['a.{b}', 'a.{b}']);
});

test.each([
  [event('{"other": "secret"}'), /in this event that is missing.*\{payload.v\|other\}/],
  [withValue(null), /that is null/],
  [withValue(''), /that is empty/],
  [withValue({ a: 'secret' }), /an object or an array/],
  [withValue(['secret']), /an object or an array/],
  [withValue('secret.b'), /has a dot or another character/],
  [withValue('secret é'), /has a dot or another character/],
  [withValue('secret'.repeat(50)), /must be 1 to 249/],
  [event('null', { tombstone: true }), /in this tombstone that is null. Append tombstones with/],
])('an event without a usable value is refused, and no value is quoted: %#', (stored, why) => {
  const said = nameOf('a.{payload.v}', TOPIC, stored);
  expect(said).toMatch(/^Refusal: The topic .*re-drive/);
  expect(said).toMatch(why);
  expect(said).not.toContain('secret');
});

test.each([
  [SUBJECT, /^a\.[^\s.*>]+\.z$/],
  [ROUTING_KEY, /^a\.[^.*#]+\.z$/],
])('any text stays one word, and can be read back: %#', (naming, oneWord) => {
  const unit = fc.oneof(
    fc.constantFrom(...'.*>#%$ \r\n"'),
    fc.string({ unit: 'grapheme', minLength: 1, maxLength: 1 }),
  );
  fc.assert(
    fc.property(fc.string({ unit, minLength: 1, maxLength: 8 }), (value) => {
      const name = nameOf('a.{payload.v}.z', naming, withValue(value));
      expect(name).toMatch(oneWord);
      expect(decodeURIComponent(name.slice(2, -2))).toBe(value);
    }),
  );
});

test.each([
  [TOPIC, '__consumer_offsets'],
  [TOPIC, '..'],
  [SUBJECT, 'a.>'],
  [SUBJECT, 'a..b'],
  [SUBJECT, 'a b\r\n'],
  [SUBJECT, 'x'.repeat(2501)],
  [ROUTING_KEY, 'amq.rabbitmq.reply-to'],
  [ROUTING_KEY, 'é'.repeat(128)],
  [ROUTING_KEY, ''],
  [ROUTING_KEY, undefined],
])("a function's name is held to the broker's rules: %#", (naming, name) =>
  expect(nameOf(({ payload }) => payload.v, naming, withValue(name))).toMatch(
    /^Refusal: The \w+ for this event must be/,
  ),
);

test('a function errs for its event alone, and never sees a rounded number', () => {
  const throwing = (error) => () => {
    throw error;
  };
  const big = event('{"v": 12345678901234567890}');
  expect(nameOf(throwing(new Outage('x')), TOPIC, big)).toMatch(
    /^Error: The function for the topic/,
  );
  expect(nameOf(throwing(null), TOPIC, big)).toMatch(/^Error: The function for the topic/);
  expect(nameOf(throwing(new Refusal('no')), TOPIC, big)).toBe('Refusal: no');
  expect(nameOf(() => Promise.reject(new Error()), TOPIC, big)).toMatch('must be a string');
  expect(nameOf(({ payload }) => `a${payload.v}`, TOPIC, big)).toMatch(/^Refusal: .* would round/);
  expect(nameOf(({ metadata }) => metadata.tenant, TOPIC, big)).toBe('acme');
});

test('the registry says which paths a sink reads', () => {
  const template = 'a.{payload.v|x}.{key}.{payload.v}';
  for (const [sink, option] of [
    ['kafka', 'topic'],
    ['nats', 'subject'],
    ['rabbitmq', 'routingKey'],
  ]) {
    expect(BUILT_IN[sink].reads({ [option]: template })).toEqual(['payload.v', 'key']);
    expect(BUILT_IN[sink].reads({ [option]: () => template })).toEqual([]);
  }
  expect(BUILT_IN.webhook.reads({})).toEqual([]);
});
