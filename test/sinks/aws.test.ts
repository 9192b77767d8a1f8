import { defineEvent } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { snsSink } from 'ferrybox/sinks/sns';
import { sqsSink } from 'ferrybox/sinks/sqs';
import { z } from 'zod';
import { impliedBy } from '../../libs/sinks/src/sqs/address.js';
import { redriven, series } from '../../libs/testing/src/conformance/case.js';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { emptyDatabase, outboxDatabase } from '../support/database.js';
import { worksWithOldestClient } from '../support/old-clients.js';
import { runRelayOver, twoSchemas } from '../support/outboxes.js';
import { describeWith } from '../support/programs.js';
import { label, QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { outcome, toCopy } from '../support/sinks.js';
import { eventually, range } from '../support/wait.js';
import { startStub } from './servers/aws-place.js';
import { programs, startMoto } from './servers/aws.js';

const SINKS = { sqs: sqsSink, sns: snsSink } as any;
const LIMIT = { sqs: 2 ** 20, sns: 2 ** 18 };
const text = (bytes) => `"${'x'.repeat(bytes)}"`;

function open(name, place, changes = {}) {
  const sink = SINKS[name]({ ...place.options, ...changes });
  defer(() => sink.close());
  return new Trial({ keeps: 'messages' } as any, { ...place, sink });
}

describe.each(['sqs', 'sns'])('%s, on a stub with the documented limits', (name) => {
  for (const fifo of [false, true]) {
    let stub;
    conforms(fifo ? 'FIFO' : 'standard', {
      keeps: 'messages',
      async open() {
        stub = await startStub(name, fifo);
        return { ...stub, sink: SINKS[name](stub.options) };
      },
      refuses: { payloadJson: text(LIMIT[name]) },
      requestBytes: LIMIT[name],
      server: { stop: () => stub.stop(), start: () => stub.start() },
      network: { silence: () => stub.proxy.silence(), restore: () => stub.proxy.restore() },
    });
  }

  test('an entry that fails holds back its key, and the others are not sent twice', async () => {
    const stub = await startStub(name);
    const trial = open(name, stub);
    const events = series(trial, 36, 12);
    stub.reject = ({ MessageBody }) =>
      MessageBody.includes(events[13].id)
        ? { Code: 'InternalError', SenderFault: false }
        : undefined;
    expect(await outcome(trial, events)).toMatch(/^Error: S.S did not take a message: Internal/);
    const sent = async () => (await stub.read()).map(label);
    expect((await sent()).filter((one) => one.startsWith('thing/1@'))).toEqual(['thing/1@1']);

    stub.reject = undefined;
    await trial.deliverAndExpect(events);
    expect(await sent()).toHaveLength(36);
  });

  test('each key has a valid group of its own, and an event without one shares none', async () => {
    const stub = await startStub(name);
    const trial = open(name, stub);
    const long = 'k'.repeat(128);
    const keys = ['order/1', 'a b', 'a%20b', 'é', long, `${long}1`, `${long}2`, null, null];
    await trial.write([...keys, `${long}1`].map((key) => trial.event(key)));
    const groups = stub.entries.map((one) => one.MessageGroupId);
    expect(groups.slice(0, 5)).toEqual(['order/1', 'a%20b', 'a%2520b', '%C3%A9', long]);
    expect([new Set(groups).size, groups.at(-1)]).toEqual([keys.length, groups[5]]);
  });

  test('outboxes that share a place do not share a group, so that none holds up another', async () => {
    const [{ acme, globex, outboxes }, both, own] = [
      await twoSchemas(),
      await startStub(name),
      await startStub(name),
    ];
    const named = JSON.parse(JSON.stringify(own.options).replace('events.fifo', '{outbox}.fifo'));
    await runRelayOver(outboxes, {
      both: { sink: name, ...both.options },
      own: { sink: name, ...named },
    });
    for (const tenant of [acme, globex]) {
      await tenant.append('order/1');
      await tenant.drained();
    }
    const groups = ({ entries }) => [...new Set(entries.map((one) => one.MessageGroupId))];
    expect(groups(both)).toEqual(['acme/order/1', 'globex/order/1']);
    expect(groups(own)).toEqual(['order/1']);
  });

  test('the deduplication id is the same on a retry, and new for a re-drive or another outbox', async () => {
    const stub = await startStub(name);
    const trial = open(name, stub);
    const event = trial.event('a');
    for (const one of [event, { ...event, attempt: 2 }, ...redriven([event])])
      await trial.write([one]);
    await open(name, stub).write([event]);
    const ids = stub.entries.map((one) => one.MessageDeduplicationId);
    expect(ids.map((id) => ids.indexOf(id))).toEqual([0, 0, 2, 3]);
  });

  test('characters that SQS forbids arrive, and the attributes hold the type and the trace', async () => {
    const stub = await startStub(name);
    const trial = open(name, stub);
    const odd = '\uFFFE\\\uFFFF\u0001🎉';
    const trace = { traceparent: `00-${'1'.repeat(32)}-${'2'.repeat(16)}-01`, tracestate: '' };
    await trial.write([
      trial.event(odd, { type: 'a\uFFFF', payloadJson: JSON.stringify(odd), trace }),
    ]);
    const [{ MessageBody, MessageAttributes }] = stub.entries;
    expect([JSON.parse(MessageBody).data, toCopy(MessageBody).key]).toEqual([odd, odd]);
    expect(MessageAttributes).toEqual({
      type: { DataType: 'String', StringValue: 'a%EF%BF%BF' },
      traceparent: { DataType: 'String', StringValue: trace.traceparent },
    });
  });

  test('requests are cut by bytes, attributes included, and a message of the very limit is sent', async () => {
    const stub = await startStub(name);
    const trial = open(name, stub);
    await trial.write([trial.event('a', { payloadJson: text(0) })]);
    const overhead = stub.entries[0].MessageBody.length + 'typeStringthing.changed'.length;
    const sized = (key, bytes) => trial.event(key, { payloadJson: text(bytes - overhead) });
    let requests = 0;
    stub.fail = (action) => void (action === 'ListSubscriptionsByTopic' || requests++);
    const half = LIMIT[name] / 2;
    await trial.write([sized('b', half), sized('c', half + 1), sized('d', LIMIT[name])]);
    expect(requests).toBe(3);
    expect(await outcome(trial, [sized('e', LIMIT[name] + 1)])).toMatch(
      /^Refusal: .*MaximumMessageSize/,
    );
  });

  test('a limit that was lowered or raised is followed', async () => {
    const stub = await startStub(name);
    const trial = open(name, stub);
    stub.limit = 1024;
    await trial.write(series(trial, 10, 10));
    stub.limit = 2 ** 20;
    await trial.write([trial.event('big', { payloadJson: text(2 ** 19) })]);
    expect(stub.entries).toHaveLength(11);
  });

  test('each error is told for what it is', async () => {
    const stub = await startStub(name);
    const trial = open(name, stub);
    const own = {
      sqs: [
        [400, 'RequestThrottled', /^Outage: SQS is throttling/],
        [400, 'QueueDoesNotExist', /^Outage: SQS has no such queue.*queueUrl/],
        [403, 'AccessDeniedException', /^Outage: .*Allow sqs:SendMessage/],
        [400, 'KmsDisabled', /^Outage: .*KMS key/],
      ],
      sns: [
        [429, 'Throttled', /^Outage: SNS is throttling/],
        [404, 'NotFound', /^Outage: SNS has no such topic.*topicArn/],
        [403, 'AuthorizationError', /^Outage: .*Allow sns:Publish/],
        [403, 'AuthorizationError', /^Error: /, 'One or more data identifiers were found'],
        [400, 'InvalidParameter', /^Outage: SNS has no such/, 'Invalid parameter: TopicArn'],
        [400, 'KMSAccessDenied', /^Outage: .*KMS key/],
      ],
    };
    for (const [status, code, expected, message] of [
      ...own[name],
      [400, 'ThrottlingException', /^Outage: .*throttling/],
      [403, 'InvalidClientTokenId', /^Outage: .*credentials/],
      [403, 'ExpiredToken', /^Outage: .*credentials/],
      [403, 'SignatureDoesNotMatch', /^Outage: .*: Wrong\.$/, 'Wrong.\nx-amz-security-token:abc'],
      [503, 'ServiceUnavailable', /^Outage: S.S answered 503/],
      [400, 'InvalidParameterValue', /^Error: S.S did not take/],
    ]) {
      stub.fail = (action) => action !== 'ListSubscriptionsByTopic' && { status, code, message };
      expect(await outcome(trial)).toMatch(expected);
    }

    stub.fail = undefined;
    for (const [fault, expected] of [
      [{ Code: 'ThrottlingException' }, /^Outage: .*throttling/],
      [{ Code: 'KMS.AccessDeniedException' }, /^Outage: .*KMS key/],
      [{ Code: 'InvalidMessageContents' }, /^Refusal: /],
      [{ Code: 'InvalidParameterValue', Message: 'must be shorter than 1024' }, /^Refusal: /],
      [{ Code: 'NeverHeardOf' }, /^Error: .*NeverHeardOf/],
      ['omit', /^Error: The answer neither confirms nor rejects/],
    ]) {
      stub.reject = () => fault;
      expect(await outcome(trial)).toMatch(expected);
    }
    expect(stub.entries).toEqual([]);
  });

  test('credentials can come from the environment or a function, and stay out of errors', async () => {
    const stub = await startStub(name);
    const withCredentials = (credentials) =>
      open(name, stub, { client: { ...stub.options.client, credentials } });
    process.env.TEST_AWS_SECRET = 'very-secret';
    defer(() => void delete process.env.TEST_AWS_SECRET);
    stub.fail = () => ({ status: 403, code: 'InvalidSecurity', message: 'Not very-secret' });
    const fromEnv = { accessKeyId: 'id', secretAccessKey: { env: 'TEST_AWS_SECRET' } };
    expect(await outcome(withCredentials(fromEnv))).toMatch(/^Outage: .*Not \*\*\*$/);

    const none = Object.assign(new Error('None'), { name: 'CredentialsProviderError' });
    expect(await outcome(withCredentials(() => Promise.reject(none)))).toMatch(
      /^Outage: The AWS SDK found no credentials/,
    );
    expect(() =>
      open(name, stub, { client: { ...stub.options.client, accessKeyId: 'id' } }),
    ).toThrow('client.accessKeyId: belongs in client.credentials');
  });

  worksWithOldestClient(name, () => startStub(name));
});

test('a topic needs a confirmed subscription, on any page, and the right to see it', async () => {
  const stub = await startStub('sns');
  stub.subscriptions = ['PendingConfirmation', 'Deleted'];
  expect(await outcome(open('sns', stub))).toMatch(/^Outage: .*no confirmed subscription/);
  stub.subscriptions.push('arn:aws:sns:last');
  expect(await outcome(open('sns', stub))).toBe('confirmed');

  stub.fail = (action) => action !== 'PublishBatch' && { status: 403, code: 'AuthorizationError' };
  expect(await outcome(open('sns', stub))).toMatch(/^Outage: .*sns:ListSubscriptionsByTopic/);
  expect(await outcome(open('sns', stub, { allowDataLoss: true }))).toBe('confirmed');
});

test.each([
  ['https://sqs.us-gov-west-1.amazonaws.com', { region: 'us-gov-west-1' }],
  ['https://sqs.cn-north-1.amazonaws.com.cn', { region: 'cn-north-1' }],
  ['https://vpce-1a-b.sqs.eu-west-1.vpce.amazonaws.com', { region: 'eu-west-1', own: true }],
  ['http://localhost:4566', { own: true }],
])("a queue's URL at %s says where to send and sign", (origin, { own, ...region }: any) =>
  expect(impliedBy(`${origin}/1/orders`)).toEqual({
    useQueueUrlAsEndpoint: false,
    ...region,
    ...(own && { endpoint: origin }),
  }),
);

test('a name in place of an address says what is wanted', () => {
  expect(() => sqsSink({ queueUrl: 'orders' })).toThrow("queueUrl: must be a queue's URL");
  expect(() => snsSink({ topicArn: 'orders' })).toThrow("topicArn: must be a topic's ARN");
});

describeWith(programs, 'on moto', () => {
  let moto;
  beforeAll(async () => void (moto = await startMoto()), 120_000);
  afterAll(() => moto?.remove());
  const placeOf = (name, fifo) => (name === 'sqs' ? moto.queue(fifo) : moto.topic(fifo));

  describe.each(['sqs', 'sns'])('%s', (name) => {
    for (const fifo of [false, true]) {
      conforms(fifo ? 'FIFO' : 'standard', {
        keeps: 'messages',
        async open() {
          const place = await placeOf(name, fifo);
          return { ...place, sink: SINKS[name](place.options) };
        },
        refuses: { payloadJson: text(LIMIT[name]) },
        requestBytes: LIMIT[name],
      });
    }

    test('FIFO drops a repeat, and takes a re-drive at once', async () => {
      const place = await placeOf(name, true);
      const trial = open(name, place);
      const events = [trial.event('order/1')];
      for (const batch of [events, events, redriven(events)]) await trial.write(batch);
      const groups = (await place.messages()).map((one) => one.Attributes.MessageGroupId);
      expect(groups).toEqual(['order/1', 'order/1']);
    });

    test('a place that was deleted is an outage', async () => {
      const place = await placeOf(name, false);
      const trial = open(name, place);
      await trial.write([trial.event('a')]);
      await place.remove();
      expect(await outcome(trial)).toMatch(/^Outage: S.S has no such/);
    });
  });

  test("an event past a queue's own limit is refused alone", async () => {
    const trial = open('sqs', await moto.queue(false, { MaximumMessageSize: '1024' }));
    const [small, big] = [trial.event('a'), trial.event('b', { payloadJson: text(1024) })];
    expect(await trial.deliver([small, big])).toEqual([big]);
    await trial.expect([small]);
  });

  test('events wait for a subscription, which can filter by their type', async () => {
    const db = await outboxDatabase();
    const place = await moto.topic(false, { subscribed: false, filter: { type: ['wanted'] } });
    await runRelay(db, { main: { sink: 'sns', ...place.options, backoff: QUICK_BACKOFF } });
    await db.append('a', {}, 'wanted');
    await db.append('b', {}, 'other');
    await eventually(async () =>
      expect(await db.column('select reason from outbox.status')).toEqual([
        expect.stringContaining('no confirmed subscription'),
      ]),
    );
    await place.subscribe();
    await db.drained();
    expect((await place.read()).map(label)).toEqual(['a@1']);
  });

  test.each([
    ['a queue', 'sqs', () => moto.queue(true), (body) => body],
    ['a topic with raw delivery', 'sns', () => moto.topic(true), (body) => body],
    ['a topic', 'sns', () => moto.topic(false, { raw: false }), (body) => JSON.parse(body).Message],
  ])('what a relay sends twice through %s takes effect once', async (_, sink, make, unwrap) => {
    const [db, own, place] = [await outboxDatabase(), await emptyDatabase(), await make()];
    await runRelay(db, { main: { sink, ...place.options } });
    const key = 'thing/日本 100%\n';
    for (const n of range(2)) await db.append(key, { n }, 'thing');
    await db.drained();
    await db.rows('update outbox.deliveries set processed = false');
    await db.drained();

    const Thing = defineEvent({ type: 'thing', schema: z.object({ n: z.int() }) });
    const [inbox, seen, receipts] = [new Inbox({ db: own.pool, consumer: 'test' }), [], []];
    const handler = inbox.handler(Thing, (event) => seen.push(event));
    for (const { Body } of await place.messages())
      receipts.push(await inbox.receive({ body: unwrap(Body) }, handler));
    expect(receipts).toEqual(['handled', 'handled', 'duplicate', 'duplicate']);
    expect(seen).toMatchObject(range(2).map((n) => ({ key, keyVersion: n, payload: { n } })));
  });
});
