import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { connect } from '@nats-io/transport-node';
import fc from 'fast-check';
import { natsSink } from 'ferrybox/sinks/nats';
import { subjectOf } from '../../libs/sinks/src/nats/subject.js';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { folder } from '../support/processes.js';
import { worksWithOldestClient } from '../support/old-clients.js';
import { describeWith, findProgram } from '../support/programs.js';
import { label, QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { appendByRegion, statesOf } from '../support/routing.js';
import { proxyTo } from '../support/servers.js';
import { outcome } from '../support/sinks.js';
import { eventually, range } from '../support/wait.js';
import { programs, startNats, startNatsCluster } from './servers/nats.js';

const MAX_PAYLOAD = 1024 * 1024;
const LOSSY = { allowDataLoss: true };
const text = (bytes) => `"${'x'.repeat(bytes)}"`;
const labels = async (place) => (await place.read()).map(label);

function open(place, changes = {}) {
  const sink = natsSink({ ...place.options, ...changes });
  defer(() => sink.close());
  return new Trial({ keeps: 'messages' } as any, { ...place, sink });
}

async function relayTo(place) {
  const db = await outboxDatabase();
  await runRelay(db, { main: { sink: natsSink(place.options), backoff: QUICK_BACKOFF } });
  return db;
}

async function ownNats(settings) {
  const server = await startNats(settings);
  defer(() => server.remove());
  return server;
}

describeWith({ ...programs, openssl: findProgram('openssl') }, 'nats', () => {
  let server, proxy;
  beforeAll(async () => void (server = await startNats()), 120_000);
  afterAll(() => server?.remove());

  async function listen(subject, callback = (() => {}) as any) {
    const connection = await connect({ servers: server.url });
    defer(() => connection.close());
    connection.subscribe(subject, { callback });
    await connection.flush();
  }

  worksWithOldestClient('nats', () => server.place());

  conforms('the sink', {
    keeps: 'messages',
    async open() {
      const place = await server.place();
      proxy = await proxyTo(server.url);
      return { ...place, sink: natsSink({ ...place.options, url: proxy.url }) };
    },
    refuses: { payloadJson: text(MAX_PAYLOAD) },
    requestBytes: MAX_PAYLOAD,
    server: { stop: () => server.stop(), start: () => server.start() },
    network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
  });

  test('a subject follows the event, and a stream that is missing or unsafe holds only its own keys', async () => {
    const [place, db] = [await server.place(), await outboxDatabase()];
    const { prefix } = place.options;
    await place.take(['eu.>', 'x%2E%3E.test']);
    await place.manage((streams) =>
      streams.add({ name: randomUUID(), subjects: [`${prefix}.brief.>`], storage: 'memory' }),
    );
    const subject = '{payload.region}.{type}';
    await runRelay(db, {
      main: { sink: 'nats', ...place.options, subject, backoff: QUICK_BACKOFF },
    });
    await appendByRegion(db, { a: 'late eu', b: 'brief', c: 'x.>', d: '', e: 'eu' });

    await eventually(async () =>
      expect(await statesOf(db)).toEqual([
        expect.stringMatching(/^owed: No JetStream stream takes .*\.late\.test"/),
        'owed',
        expect.stringMatching(/^owed: .*is in memory/),
        'done',
        expect.stringMatching(/^failed: The subject needs \{payload.region\}/),
        'done',
      ]),
    );
    await place.take(['eu.>', 'late.>']);
    await eventually(async () => expect((await statesOf(db))[1]).toBe('done'));
    const subjects = (await place.messages()).map((one) => one.subject.slice(prefix.length + 1));
    expect(subjects.slice(0, 2).sort()).toEqual(['eu.test', 'x%2E%3E.test']);
    expect(subjects.slice(2)).toEqual(['late.test', 'eu.test']);
  });

  test('the longest subject fits, and many subjects of one stream need no check each', async () => {
    const place = await server.place();
    let checks = 0;
    await listen('$JS.API.STREAM.NAMES', () => checks++);
    const trial = open(place, { subject: ({ key }) => key });
    await trial.write(
      [...range(100).map((n) => `k${n}`), 'x'.repeat(2500)].map((key) => trial.event(key)),
    );
    expect((await place.info()).state).toMatchObject({ messages: 101, num_subjects: 101 });
    await eventually(() => expect(checks).toBeGreaterThan(0));
    expect(checks).toBeLessThan(10);
  });

  test('a message is a structured CloudEvent, under the prefix and the type', async () => {
    const place = await server.place();
    const trial = open(place, { source: '/shop' });
    const event = trial.event('order/42', { type: 'order.placed' });
    await trial.write([event]);

    const [message] = await place.messages();
    expect(message.subject).toBe(`${place.options.prefix}.order.placed`);
    expect(message.header.get('Content-Type')).toMatch(/^application\/cloudevents\+json/);
    expect(message.json()).toMatchObject({
      specversion: '1.0',
      id: event.id,
      source: '/shop',
      subject: 'order/42',
      data: { n: 1 },
    });
  });

  test("a retry is dropped, but no re-drive, nor another destination's or outbox's message", async () => {
    const place = await server.place();
    const event = open(place).event('a');
    const context = {
      destination: 'one',
      firstName: 'one',
      outboxId: randomUUID(),
      timeoutMs: 30_000,
    };
    // A new sink each time, as after a crash, so that only the server can know of a repeat.
    async function countAfter(eventChanges, contextChanges = {}) {
      const { signal } = new AbortController();
      const { sink } = open(place).fixture;
      await sink.write([{ ...event, ...eventChanges }], { ...context, signal, ...contextChanges });
      return (await place.read()).length;
    }

    expect(await countAfter({})).toBe(1);
    expect(await countAfter({ attempt: 2 })).toBe(1);
    expect(await countAfter({ generation: 1 })).toBe(2);
    expect(await countAfter({}, { destination: 'two', firstName: 'two' })).toBe(3);
    expect(await countAfter({}, { outboxId: randomUUID() })).toBe(4);
  });

  test('a reset refills a purged stream, inside its duplicate window', async () => {
    const place = await server.place();
    const db = await relayTo(place);
    await db.appendSeries(3, `'a'`);
    await db.drained();
    await place.empty();
    await db.rows('update outbox.deliveries set processed = false');
    await db.drained();
    expect(await labels(place)).toEqual(['a@1', 'a@2', 'a@3']);
  });

  test('wildcards, spaces, line ends and empty tokens in a type stay text', async () => {
    const place = await server.place();
    const trial = open(place);
    const subjects = {
      'a.*.>': 'a.%2A.%3E',
      'a b\r\nPUB c 0': 'a%20b%0D%0APUB%20c%200',
      '.a..b.': '%2Ea.%2Eb%2E',
      '%2A': '%252A',
      日: '%E6%97%A5',
      'urn:shop/order-1_$': 'urn:shop/order-1_$',
    };
    await trial.write(Object.keys(subjects).map((type) => trial.event('a', { type })));
    expect((await place.messages()).map(({ subject }) => subject)).toEqual(
      Object.values(subjects).map((subject) => `${place.options.prefix}.${subject}`),
    );
  });

  test('a batch of many times max_payload arrives in one call', async () => {
    const trial = open(await server.place());
    const events = range(12).map((n) => trial.event(`k${n % 11}`, { payloadJson: text(900_000) }));
    await trial.write(events, 60_000);
    await trial.expect(events);
  });

  test.each(['nothing', 'a plain subscriber'])(
    'a subject with no stream, where %s listens, delays only its keys until it has one',
    async (listener) => {
      const place = await server.place(undefined, { types: ['taken'] });
      if (listener !== 'nothing') await listen(`${place.options.prefix}.>`);
      const db = await relayTo(place);
      await db.rows(`select outbox.append(type, key, '{}') from (values
        ('taken', 'a'), ('other', 'a'), ('taken', 'a'), ('taken', 'b'), ('taken', 'b')) v (type, key)`);

      await eventually(async () => {
        const rows = await db.deliveries();
        expect(rows.map(({ processed }) => processed)).toEqual([true, false, false, true, true]);
        expect(rows[1]).toMatchObject({ failed_at: null, outage: false });
        expect(rows[1].last_error).toMatch(/No JetStream stream takes the subject ".*\.other"/);
      });
      expect((await labels(place)).sort()).toEqual(['a@1', 'b@1', 'b@2']);

      await place.take(['taken', 'other']);
      await db.drained();
      expect((await labels(place)).slice(3)).toEqual(['a@2', 'a@3']);
    },
  );

  test("a plain subscriber's reply is no acknowledgement", async () => {
    const place = await server.place(undefined, { types: ['other'] });
    await listen(`${place.options.prefix}.>`, (_, message) => message.respond('{"ok":true}'));
    expect(await outcome(open(place))).toMatch(/^Error: No JetStream stream/);
    expect(await outcome(open(place, LOSSY))).toMatch(/^Error: .*names no place in a stream/);
  });

  test.each([
    [{ storage: 'memory' }, /is in memory/],
    [{ max_msgs: 1 }, /drops its oldest messages.*discard policy to new/],
    [{ max_bytes: 10_000, retention: 'workqueue' }, /drops its oldest messages/],
    [{ max_msgs_per_subject: 1, discard: 'new' }, /oldest messages of a type/],
  ])('a stream with %j is sent nothing, unless events may be lost', async (settings, reason) => {
    const place = await server.place(undefined, settings);
    const end = await outcome(open(place));
    expect(end).toMatch(/^Outage: /);
    expect(end).toMatch(reason);
    expect(await labels(place)).toEqual([]);
    expect(await outcome(open(place, LOSSY))).toBe('confirmed');
  });

  test('with interest retention, an event waits for a durable consumer of its subject', async () => {
    const place = await server.place(undefined, { retention: 'interest' });
    const trial = open(place);
    const events = [trial.event('a')];
    const filter = (subject) => ({ filter_subject: `${place.options.prefix}.${subject}` });
    await place.addConsumer({ inactive_threshold: 60e9 });
    await place.addConsumer({ durable_name: 'other', ...filter('thing') });
    expect(await outcome(trial, events)).toMatch(/^Error: .*no durable consumer/);
    await place.addConsumer({ durable_name: 'billing', ...filter('*.changed') });
    await trial.write(events);
    expect(await labels(place)).toEqual(['a@1']);
  });

  test('a stream that is given a limit later is noticed', async () => {
    const place = await server.place();
    const trial = open(place);
    expect(await outcome(trial)).toBe('confirmed');
    await place.update({ max_msgs: 1000 });
    await eventually(async () => expect(await outcome(trial)).toMatch(/^Outage: .*drops its/));
  });

  test('the duplicate window drops a message only if the stream holds that very one', async () => {
    const place = await server.place();
    const trial = open(place);
    const traced = (span) => ({ traceparent: `00-${'1'.repeat(32)}-${span.repeat(16)}-01` });
    const event = trial.event('a', { trace: traced('1') });
    await trial.write([event]);
    await trial.write([{ ...event, trace: traced('2') }]);
    expect(await labels(place)).toEqual(['a@1']);

    // As when a pruned event's id is used again, or a failover of the source loses a reset.
    await trial.write([{ ...event, keyVersion: '2' }]);
    expect(await labels(place)).toEqual(['a@1', 'a@2']);
    await place.empty();
    await trial.write([event]);
    expect(await labels(place)).toEqual(['a@1']);
  });

  test("nothing confirmed is lost when a replicated stream's leader is killed", async () => {
    const servers = await startNatsCluster();
    for (const one of servers) defer(one.remove);
    let place;
    await eventually(async () => (place = await servers[0].place(undefined, { num_replicas: 3 })));
    const leader = servers[(await place.info()).cluster.leader];
    const trial = open(place, { url: servers.map(({ url }) => url).join() });
    const events = range(300).map((n) => trial.event(`k${n % 10}`));

    await trial.deliverAll(events.slice(0, 100));
    await Promise.all([trial.deliverAll(events.slice(100)), leader.stop()]);
    await eventually(() => trial.expect(events));
  }, 120_000);

  test('a max_payload that is raised by a reload applies to the same sink', async () => {
    const own = await startNats();
    defer(own.remove);
    const trial = open(await own.place());
    const huge = trial.event('a', { payloadJson: text(MAX_PAYLOAD) });
    expect(await outcome(trial, [huge])).toMatch(/^Refusal: .*max_payload/);
    own.reloadWith(`max_payload: ${2 * MAX_PAYLOAD}`);
    await eventually(() => trial.write([huge]));
  });

  test("a message past max_payload or the stream's max_msg_size is refused, and holds its key", async () => {
    const place = await server.place(undefined, { max_msg_size: 2000 });
    const trial = open(place);
    const large = trial.event('a', { payloadJson: text(2000) });
    expect(await outcome(trial, [large, trial.event('a')])).toMatch(/^Refusal: .*max_msg_size/);
    const huge = trial.event('b', { payloadJson: text(MAX_PAYLOAD - 10) });
    expect(await outcome(trial, [huge])).toMatch(/^Refusal: .*max_payload/);
    expect(await labels(place)).toEqual([]);
  });

  test('a full stream that discards new messages fails nothing, and takes them once it has room', async () => {
    const place = await server.place(undefined, { discard: 'new', max_msgs: 2 });
    const db = await relayTo(place);
    await db.appendSeries(5, `'a'`);
    await eventually(async () =>
      expect((await db.deliveries())[2]).toMatchObject({
        failed_at: null,
        outage: false,
        last_error: expect.stringMatching(/is full.*maximum messages exceeded/),
      }),
    );
    await place.update({ max_msgs: 5 });
    await db.drained();
    expect(await labels(place)).toEqual(range(5).map((n) => `a@${n}`));
  });

  test('a small message does not pass a large one of its key that a stream has no room for', async () => {
    const place = await server.place(undefined, { discard: 'new', max_bytes: 4000 });
    const trial = open(place);
    const events = [2000, 2000, 1].map((bytes) => trial.event('a', { payloadJson: text(bytes) }));
    expect(await outcome(trial, events)).toMatch(/^Error: .*is full.*maximum bytes exceeded/);
    expect(await labels(place)).toEqual(['a@1']);
  });

  test('a batch of one key that outlasts its timeout gets further with every call', async () => {
    const place = await server.place();
    const slow = await proxyTo(server.url);
    const trial = open(place, { url: slow.url });
    const events = range(40).map(() => trial.event('a'));
    slow.delay(10);
    await eventually(() => trial.write(events, 500));
    expect(trial.errors).not.toEqual([]);
    expect(await labels(place)).toEqual(events.map(label));
  });

  test('a wrong password and a full account are outages, and a forbidden subject delays its keys', async () => {
    const own = await ownNats({
      config: `accounts { shop { jetstream { max_file: 100000 }, users: [
        { user: admin, password: "p@ss/w:rd,long" }
        { user: deaf, password: deaf, permissions { subscribe { deny: ">" } } }
        { user: blind, password: blind, permissions { publish: "*.thing.>" } }
        { user: narrow, password: narrow, permissions { publish: ["*.thing.>", "$JS.API.STREAM.NAMES", "$JS.API.STREAM.INFO.*"], subscribe: "_INBOX.>" } }
      ] } }`,
      client: { user: 'admin', pass: 'p@ss/w:rd,long' },
    });
    const place = await own.place();
    const as = (login, more?) =>
      open(place, { url: own.url.replace('//', `//${login}@`), ...more });

    expect(await outcome(as('admin:wrong'))).toMatch(/^Outage: .*Authorization Violation/);
    expect(await outcome(as('deaf:deaf'))).toMatch(/^Outage: .*_INBOX/);

    expect(await outcome(as('blind:blind'))).toMatch(/^Outage: .*may not check.*STREAM.INFO/);
    expect(await outcome(as('blind:blind', LOSSY))).toBe('confirmed');

    const narrow = as('narrow:narrow');
    const forbidden = ['b', 'c'].map((key) => narrow.event(key, { type: 'not "this"' }));
    expect(await outcome(narrow, forbidden)).toMatch(/^Error: .*may not publish/);
    expect(await outcome(narrow)).toBe('confirmed');

    const admin = as(`admin:${encodeURIComponent('p@ss/w:rd,long')}`);
    expect(admin.fixture.sink.secrets).toContain('p@ss/w:rd,long');
    const large = range(3).map(() => admin.event('d', { payloadJson: text(60_000) }));
    expect(await outcome(admin, large)).toMatch(/^Outage: JetStream cannot store/);
    await place.empty();
    await eventually(() => admin.write(large.slice(0, 2)));
    expect(await labels(place)).toEqual(['d@2']);
  });

  test('TLS checks the certificate, and tls:// never falls back to plain text', async () => {
    const home = folder();
    const [cert, key] = [join(home, 'cert.pem'), join(home, 'key.pem')];
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=DNS:localhost`;
    execFileSync('openssl', [...request.split(' '), '-out', cert, '-keyout', key], {
      stdio: 'pipe',
    });
    const client = { tls: { caFile: cert } };
    const own = await ownNats({
      config: `tls { cert_file: "${cert}", key_file: "${key}", timeout: 30 }\nauthorization { token: a-long-token }`,
      client: { tls: { caFile: cert, servername: 'localhost' }, token: 'a-long-token' },
    });
    const place = await own.place();
    const url = own.url.replace('nats://127.0.0.1', 'tls://a-long-token@localhost');

    expect(await outcome(open(place, { url, client }))).toBe('confirmed');
    expect(await outcome(open(place, { url }))).toMatch(/^Outage: .*self.signed certificate/);
    const plain = open(place, { url: server.url.replace('nats:', 'tls:') });
    expect(await outcome(plain)).toMatch(/^Outage: .*does not support 'tls'/);
  });

  test('of several servers, one that answers is used', async () => {
    const url = `nats://127.0.0.1:${await freePort()}, ${server.url}`;
    const trial = open(await server.place(), { url, client: { noRandomize: true } });
    expect(await outcome(trial)).toBe('confirmed');
  });
});

test('a server that never greets is an outage, and its socket is let go', async () => {
  const silent = createServer();
  defer(() => silent.close());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  const closed = once(silent, 'connection').then(([socket]) => once(socket.resume(), 'close'));
  const url = `nats://127.0.0.1:${(silent.address() as any).port}`;

  expect(await outcome(open({ options: { url, prefix: 'p' } }))).toMatch(/^Outage: /);
  await closed;
});

test('a reset between the greeting and TLS is an outage, and does not end the process', async () => {
  const rude = createServer((socket) => {
    socket.on('error', () => {}).write('INFO {"tls_required":true}\r\n');
    setImmediate(() => setImmediate(() => socket.resetAndDestroy()));
  });
  defer(() => rude.close());
  await once(rude.listen(0, '127.0.0.1'), 'listening');
  const url = `tls://127.0.0.1:${(rude.address() as any).port}`;
  const client = { tls: { caFile: join(folder({ 'ca.pem': 'none' }), 'ca.pem') } };

  expect(await outcome(open({ options: { url, prefix: 'p', client } }))).toMatch(/^Outage: /);
});

test('any type has a literal subject of its own', () => {
  const unit = fc.constantFrom(...'..*> \t\r\n\0%2Ea"\\é🎉');
  fc.assert(
    fc.property(fc.string({ unit, minLength: 1 }), (type) => {
      const subject = subjectOf('p', type);
      expect(subject).toMatch(/^p(\.[\w%]+)+$/);
      expect(decodeURIComponent(subject)).toBe(`p.${type}`);
    }),
    { numRuns: 1000 },
  );
});

test.each([
  [{ url: 'ws://localhost' }, /url: must be a URL such as nats:/],
  [{ url: 'nats://localhost,' }, /url: must be a URL such as nats:/],
  [{ prefix: undefined }, /prefix: /],
  ...['', 'a.', 'a.*', 'a b', '$JS'].map((prefix) => [{ prefix }, /prefix: must be a subject/]),
  [{ client: { reconnect: true } }, /client.reconnect: cannot be set/],
  [{ client: { pass: { env: 'FERRYBOX_UNSET' } } }, /client.pass reads .* is not set/],
  [{ topic: 'a' }, /unknown option "topic"/],
] as any)('the options %j are an error', (changes, message) => {
  expect(() => natsSink({ url: 'nats://localhost', prefix: 'p', ...changes })).toThrow(message);
});
