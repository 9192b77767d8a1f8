import { defineEvent, defineHandler } from 'ferrybox';
import { z } from 'zod';
import { checkOptions } from './options.js';

const log = { sink: 'postgres', url: 'postgres://localhost/reports', table: 'events' };
const hook = { sink: 'webhook', url: 'http://localhost/in' };
const handler = defineHandler(defineEvent({ type: 'a', schema: z.null() }), () => {});
const one = (destination) => ({ destinations: { mail: destination } });

test.each([
  [{ databse: 'x' }, 'unknown option "databse". The options are database, schema, destinations'],
  [{ database: 'mysql://app:hunter2@db/shop' }, 'database: must be a URL such as postgres://'],
  [{ database: { name: 'X' } }, 'database: must be a URL such as postgres://'],
  [{ schema: 'a"; drop' }, 'schema: must be 1 to 50 lower-case letters'],
  [{ http: { port: 'tcp://10.0.0.1:80' } }, 'http.port: Invalid input: expected number'],
  [{ http: { port: 1, hots: '' } }, 'http: unknown option "hots". The options are port, host.'],
  [{ destinations: { 'my mail': hook } }, 'the destination name "my mail" must be'],
  [
    JSON.parse('{"destinations": {"__proto__": {"sink": "handler"}}}'),
    'the destination name "__proto__" must be',
  ],
  [{ onLifecycleEvent: 'page me' }, 'onLifecycleEvent: must be a function'],
  [
    { retention: { pruneAfter: '1d', cron: '61 * * * *' } },
    "'61' in minutes range in retention.cron",
  ],
  [one({ ...log, verify: { cron: '*/0 * * * *' } }), 'in destinations.mail.verify.cron: divisor'],
  [
    one({ ...hook, verify: { cron: '0 3 * * *' } }),
    '"mail" is not a log or a mirror, so it cannot be verified',
  ],
  [one({}), 'destinations.mail.sink: must name a sink'],
  [
    one({ sink: 'constructor' }),
    'unknown sink "constructor". The sinks are postgres, mysql, mongodb, opensearch, meilisearch, redis, rabbitmq, nats, kafka, sqs, sns, bullmq, webhook, handler, projection, pull',
  ],
  [
    one({ ...log, sideeffect: true }),
    'destinations.mail: unknown option "sideeffect". The options are url, table, mode, columns, optional, sink, types',
  ],
  [one({ ...log, table: 'a.b.c' }), 'destinations.mail.table: must be "name" or "schema.name"'],
  [one({ ...log, mode: 'mirror' }), 'Destination "mail" is a mirror, so it must list its types'],
  [one({ ...log, columns: { a: 'key' } }), 'destinations.mail.columns: is for mirrors only'],
  [
    one({ ...log, mode: 'mirror', types: ['a'], columns: { a: 'name' } }),
    'destinations.mail.columns.a: must be a column of the event',
  ],
  [one({ ...log, types: [] }), 'destinations.mail.types: must list at least one type'],
  [
    one({ ...log, from: 'yesterday' }),
    'destinations.mail.from: must be "beginning", "now" or a past time',
  ],
  [one({ ...log, from: '2020-01-01T00:00:00' }), 'destinations.mail.from: must be'],
  [one({ ...log, from: '2999-01-01' }), 'destinations.mail.from: must be'],
  [one({ ...log, maxAttempts: 0 }), 'destinations.mail.maxAttempts: Too small'],
  [
    one({ ...hook, url: 'localhost/in' }),
    'destinations.mail.url: must be a URL that starts with http',
  ],
  [one({ ...hook, secret: `whsec_${btoa('x'.repeat(23))}` }), 'at least 24 random bytes'],
  [one({ ...hook, secret: 'hunter2' }), 'destinations.mail.secret: must be "whsec_" followed by'],
  [
    one({ ...hook, sideEffect: true, from: 'now' }),
    'Destination "mail" is a side effect, so it must say what it takes',
  ],
  [
    one({ ...hook, sideEffect: true, types: ['a'] }),
    'Destination "mail" is a side effect, so it must say where to start: set from to "now" or "beginning".',
  ],
  [one({ ...hook, handlers: [handler] }), 'has handlers, so its sink must be "handler"'],
  [one({ sink: 'handler' }), 'calls handlers, so it must list their types'],
  [one({ sink: 'handler', handlers: [handler, handler] }), 'has two handlers for "a"'],
  [
    one({ sink: 'handler', handlers: [handler], types: ['b*'] }),
    'has a handler for "a". Add that to its types',
  ],
  [
    one({ sink: 'handler', handlers: [handler], types: ['a', 'b'] }),
    'takes "b", so it needs a handler for that',
  ],
])('bad options are refused by field, and no secret is repeated (%#)', async (options, message) => {
  const error = await (async () => checkOptions(options))().catch((thrown) => thrown);
  expect(error).toMatchObject({
    code: 'invalid_config',
    message: expect.stringContaining(message),
  });
  expect(error.message).not.toContain('hunter2');
});
