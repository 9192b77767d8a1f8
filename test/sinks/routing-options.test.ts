import { checkSetup } from '../../libs/options/src/setup.js';

const kafka = (topic) => ({ sink: 'kafka', brokers: '127.0.0.1:1', topic });
const nats = (subject) => ({ sink: 'nats', url: 'nats://127.0.0.1:1', prefix: 'shop', subject });
const rabbitmq = (routingKey, exchange = 'shop') => ({
  sink: 'rabbitmq',
  url: 'amqp://127.0.0.1:1',
  exchange,
  routingKey,
});
const check = (bus) => () =>
  checkSetup({ database: 'postgres://127.0.0.1:1/x', destinations: { bus } });

test.each([
  [kafka(undefined), /topic: must be a name, a template/],
  [kafka('a.{payload.v'), /topic: has a stray "\{"/],
  [
    kafka('a.{region}'),
    /topic: has "\{region\}", which is not a value of an event.*payload.region/,
  ],
  [kafka('a/{key}'), /topic: must be 1 to 249/],
  [kafka('a.{key|b c}'), /topic: must be 1 to 249/],
  [kafka('_{key}'), /topic: .*Only a fixed one may begin with "_"/],
  [kafka('{payload.v}'), /topic: must begin with fixed text.*"orders.\{payload.v\}"/],
  [nats('{key}.>'), /subject: .*no space, quote, wildcard/],
  [nats(''), /subject: .*empty token/],
  [rabbitmq('a.{b}'), /routingKey: .*For a brace in the name itself, write it twice/],
  [rabbitmq('{key}', ''), /routingKey: must begin with fixed text/],
  [rabbitmq('x'.repeat(256)), /routingKey: must be at most 255 bytes/],
])('a bad name says where it is, and what to write: %j', (bus, message) =>
  expect(check(bus)).toThrow(new RegExp(`destinations\\.bus\\.${message.source}`)),
);

test.each([
  kafka('_fixed'),
  kafka('{type}'),
  nats('{key}'),
  rabbitmq('{key}'),
  rabbitmq(''),
  rabbitmq('amq.gen-1', ''),
])('a good one passes: %j', (bus) => expect(check(bus)).not.toThrow());
