import { context, createTraceState, ROOT_CONTEXT, SpanStatusCode, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { defineEvent, defineHandler, LIMITS, Outbox, transaction } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { z } from 'zod';
import * as kafka from '../sinks/servers/kafka.js';
import * as nats from '../sinks/servers/nats.js';
import * as rabbitmq from '../sinks/servers/rabbitmq.js';
import { administered } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { describeWith } from '../support/programs.js';
import { Noted, tally } from '../support/projection.js';
import { QUICK_BACKOFF, recorder, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

const Thing = defineEvent({ type: 'test', schema: z.string(), key: (key) => key });
const REMOTE = { traceId: 'a1'.repeat(16), spanId: 'b2'.repeat(8), traceFlags: 1 };

const append = (db, events, options?) =>
  transaction(db.pool, (trx) => new Outbox().append(trx, events, options));
const parentOf = ({ traceId, spanId }, flags = '01') => `00-${traceId}-${spanId}-${flags}`;
const headerOf = (span) => parentOf(span.spanContext());
const active = () => headerOf(trace.getActiveSpan());

function loadSdk(...processors) {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({
    spanProcessors: [new SimpleSpanProcessor(exporter), ...processors],
  }).register({ propagator: null });
  defer(() => (trace.disable(), context.disable()));
  return (name): any[] => exporter.getFinishedSpans().filter((span) => span.name === name);
}

/** Runs `work` in a span, as an instrumented server would, and gives that span's header. */
const inRequest = (work, parent = ROOT_CONTEXT) =>
  trace.getTracer('shop').startActiveSpan('request', {}, parent, async (span) => {
    await work();
    span.end();
    return headerOf(span);
  });

test("a request's trace goes on through a webhook into an inbox, and a log keeps what was stored", async () => {
  const spans = loadSdk();
  const db = await outboxDatabase();
  const inbox = new Inbox({ db: db.pool, consumer: 'billing' });
  const seen = [];
  const handler = inbox.handler(Thing, () => seen.push(active()));
  const hook = await receiver(async (request, response) => {
    if (hook.requests.length === 1) return response.writeHead(500).end('Who is a-secret-of-ours?');
    await inbox.receive(request, handler);
    return 204;
  });
  await runRelay(db, {
    hook: {
      sink: 'webhook',
      url: hook.url,
      headers: { 'x-key': 'a-secret-of-ours' },
      backoff: QUICK_BACKOFF,
    },
    log: { sink: 'postgres', url: db.url, table: 'copies', mode: 'log' },
  });

  const caller = trace.setSpanContext(ROOT_CONTEXT, {
    ...REMOTE,
    traceState: createTraceState('shop=1'),
  });
  const request = await inRequest(
    () => append(db, Thing.create('a'), { metadata: { correlationId: 'c' } }),
    caller,
  );
  await db.drained();

  const stored = { correlationId: 'c', traceparent: request, tracestate: 'shop=1' };
  expect(
    await db.column('select metadata from outbox.events union all select metadata from copies'),
  ).toEqual([stored, stored]);
  const [first, second] = spans('deliver hook');
  const parents = [first, second, ...spans('deliver log')].map((span) =>
    parentOf(span.parentSpanContext),
  );
  expect(parents).toEqual([request, request, request]);
  expect(hook.requests).toMatchObject(
    [first, second].map((span) => {
      const carried = { traceparent: headerOf(span), tracestate: 'shop=1' };
      return { headers: carried, event: { ...carried, correlationid: 'c' } };
    }),
  );
  expect(first.status).toEqual({
    code: SpanStatusCode.ERROR,
    message: expect.stringContaining('Who is ***?'),
  });
  expect([first, second].map(({ attributes }) => attributes['error.type'])).toEqual([
    'Error',
    undefined,
  ]);
  expect(first.events).toEqual([]);
  expect(second).toMatchObject({
    status: { code: SpanStatusCode.UNSET },
    attributes: {
      'messaging.operation.name': 'deliver',
      'messaging.operation.type': 'process',
      'ferrybox.attempt': 2,
      'messaging.message.id': hook.requests[0].event.id,
    },
  });
  const [received] = spans('receive billing');
  expect(parentOf(received.parentSpanContext)).toBe(headerOf(second));
  expect(received.attributes['messaging.operation.name']).toBe('receive');
  expect(seen).toEqual([headerOf(received)]);
});

test('handlers, projections and follow-ups stay in the trace of their own event', async () => {
  const spans = loadSdk();
  const seen = { handler: {}, projection: {} };
  const destinations = {
    handler: {
      sink: 'handler',
      handlers: [defineHandler(Thing, ({ id }) => void (seen.handler[id] = active()))],
    },
    projection: tally({}, async ({ id }, { append }) => {
      await append(Noted.create(id));
      seen.projection[id] = active();
    }),
  };
  const { db } = await administered(destinations);
  const requests = [
    await inRequest(() => append(db, Thing.create('a'))),
    await inRequest(() => append(db, [Thing.create('b')])),
    undefined,
  ];
  await db.append('untraced', 'untraced');
  await inRequest(() => runRelay(db, destinations));
  await db.drained();

  const ids = await db.column(`select id from outbox.events where type = 'test' order by seq`);
  for (const name of ['handler', 'projection']) {
    const own = ids.map((id) =>
      spans(`deliver ${name}`).findLast((span) => span.attributes['messaging.message.id'] === id),
    );
    expect(own.map((span) => span.parentSpanContext && parentOf(span.parentSpanContext))).toEqual(
      requests,
    );
    expect(ids.map((id) => seen[name][id])).toEqual(own.map(headerOf));
  }
  const followUps = `select jsonb_object_agg(payload #>> '{}', metadata -> 'traceparent') from outbox.events where type = 'noted'`;
  expect(await db.value(followUps)).toEqual(seen.projection);
});

test('tracing overrides no metadata, refuses no event and stops no delivery', async () => {
  const throwing = (hook) => (span) => {
    if (span.attributes['messaging.destination.name'] === hook) throw new Error('broken');
  };
  const spans = loadSdk({ onStart: throwing('start'), onEnd: throwing('end') });
  const destinations = {
    main: { sink: recorder() },
    start: { sink: recorder() },
    end: { sink: recorder() },
  };
  const { db } = await administered(destinations);
  const given = [
    { traceparent: parentOf(REMOTE), tracestate: 'bad=\r\nx: y' },
    { traceparent: parentOf(REMOTE, '00') },
    { traceparent: null },
    { traceparent: `${parentOf(REMOTE)}0`, tracestate: 7 },
    { full: 'x'.repeat(LIMITS.metadataBytes - 12) },
  ];
  await inRequest(() =>
    append(
      db,
      given.map((metadata) => Thing.create('a', { metadata })),
    ),
  );
  expect(await db.column('select metadata from outbox.events order by seq')).toEqual(given);

  await runRelay(db, destinations);
  await db.drained();
  for (const { sink } of Object.values(destinations)) expect(sink.received).toHaveLength(5);
  const [sampled, unsampled] = destinations.main.sink.received;
  expect(sampled.trace).toEqual({ traceparent: headerOf(spans('deliver main')[0]) });
  expect(unsampled.trace.traceparent).toMatch(new RegExp(`^00-${REMOTE.traceId}-\\w{16}-00$`));
  expect(spans('deliver main').map((span) => span.parentSpanContext?.spanId)).toEqual([
    REMOTE.spanId,
    undefined,
    undefined,
    undefined,
  ]);
});

test('without an SDK nothing is added, and one that is loaded later is used', async () => {
  const [db, sink, hook] = [await outboxDatabase(), recorder(), await receiver()];
  await runRelay(db, { main: { sink }, hook: { sink: 'webhook', url: hook.url } });
  await inRequest(() => append(db, Thing.create('a')));
  await append(db, Thing.create('a'), { metadata: { traceparent: parentOf(REMOTE) } });
  await db.drained();
  expect(sink.received[0].metadataJson).toBe('{}');
  expect(sink.received.filter((event) => 'trace' in event)).toEqual([]);
  expect(hook.requests[1].event.traceparent).toBe(parentOf(REMOTE));

  const spans = loadSdk();
  await db.append('a');
  await eventually(() => expect(spans('deliver main')).toHaveLength(1));
});

for (const [sink, { programs }, start, read] of [
  [
    'kafka',
    kafka,
    kafka.startKafka,
    ({ headers }) => [headers.traceparent, headers.ce_traceparent],
  ],
  ['nats', nats, nats.startNats, (one) => [one.header.get('traceparent'), one.json().traceparent]],
  [
    'rabbitmq',
    rabbitmq,
    rabbitmq.startRabbitmq,
    (one) => [one.properties.headers.traceparent, JSON.parse(one.content).traceparent],
  ],
] as any) {
  describeWith(programs, sink, () => {
    test("each message of a batch carries its own delivery's span", async () => {
      const spans = loadSdk();
      const server = await start();
      defer(() => server.remove());
      const [db, place] = [await outboxDatabase(), await server.place()];
      await db.appendSeries(3);
      await runRelay(db, { main: { sink, ...place.options } });
      await db.drained();

      const sent = spans('deliver main')
        .filter((span) => span.status.code !== SpanStatusCode.ERROR)
        .map(headerOf);
      expect(new Set(sent).size).toBe(3);
      expect((await place.messages()).map(read).sort()).toEqual(
        sent.sort().map((one) => [one, one]),
      );
    }, 120_000);
  });
}
