import { randomUUID } from 'node:crypto';
import { opensearchSink } from 'ferrybox/sinks/opensearch';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { gatewayTo } from '../support/gateway.js';
import { describeWith } from '../support/programs.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';
import { proxyTo } from '../support/servers.js';
import { event, marked, senderOf } from '../support/sinks.js';
import { eventually, range } from '../support/wait.js';
import { verifies } from '../verify/cases.js';
import { recovers } from '../verify/recovery.js';
import { opensearchStore } from '../verify/stores.js';
import { programs, startOpensearch } from './servers/opensearch.js';

const NIGHTLY = process.env.FERRYBOX_LANES?.includes('nightly');
const TOMBSTONE = { tombstone: true };
const version = (number, more = {}) => ({ keyVersion: String(number), ...more });

function open(options) {
  const sink = opensearchSink(options);
  defer(() => sink.close());
  return { sink, send: senderOf(sink) };
}

test.each([
  [{ url: 'opensearch://127.0.0.1' }, 'url: must be a URL such as https://'],
  [{ index: 'Events' }, 'index: must be 1 to 200 small letters'],
  [{ index: 'a,b*' }, 'index: must be'],
  [{ index: 'a_ferrybox' }, 'index: must not end with "_ferrybox"'],
  [{ client: { maxRetries: 3 } }, 'client.maxRetries: cannot be set'],
  [{ client: { ssl: { ca: 'x' } } }, '"ssl" is for TLS, which is not turned on'],
])('the opensearch options %j are an error', (change, message) => {
  const good = { url: 'http://127.0.0.1:1', index: 'events' };
  expect(() => opensearchSink({ ...good, ...change })).toThrow(message);
});

describeWith(programs, 'opensearch', () => {
  let server, ask;
  beforeAll(async () => {
    server = await startOpensearch();
    ({ ask } = server);
    await ask('PUT', '_ingest/pipeline/drops', { processors: [{ drop: {} }] });
  }, 180_000);
  afterAll(() => server?.remove());

  function index(mode = 'mirror', more = {}) {
    const place = server.place(mode);
    const options = { ...place.options, ...more };
    const keys = async () =>
      (await place.read()).map(({ key, keyVersion }) => `${key}@${keyVersion}`).sort();
    return { ...place, ...open(options), options, name: options.index, keys };
  }

  for (const mode of ['log', 'mirror']) {
    verifies(mode, () => opensearchStore(server, mode));
    recovers(mode, () => opensearchStore(server, mode));
  }

  test('a search finds live keys by their numbers, and no deleted key or mark, even with a wildcard', async () => {
    const { sink, name } = index();
    const { write } = await marked(sink);
    await write(event('a', { price: 10 }));
    await write([event('b', { price: 10.5 }), event('c', {}, TOMBSTONE)]);
    for (const pattern of [name, `${name}_*,${name}`])
      expect((await server.search(pattern)).map((hit) => JSON.parse(hit)._id)).toEqual(['a', 'b']);
    const query = { range: { 'payload.price': { gt: 10.2 } } };
    expect(await ask('POST', `${name}/_count`, { query })).toMatchObject({ count: 1 });
  });

  test('only a whole timestamp makes a field a date', async () => {
    const { send, name } = index();
    await send(
      event('a', {
        note: '2024-05',
        day: '2024-05-06',
        at: '2024-05-06T07:08:09.123456Z',
        since: '2024-05-06T07:08:09+02:00',
      }),
    );
    expect(await send(event('b', { note: 'call me', day: 'Monday', at: '2023-01-01' }))).toBe(
      'confirmed',
    );
    await server.search(name);
    const filter = ['at', 'since'].map((field) => ({
      range: { [`payload.${field}`]: { gt: '2024-05-07||-2d' } },
    }));
    expect(await ask('POST', `${name}/_count`, { query: { bool: { filter } } })).toMatchObject({
      count: 1,
    });
  });

  test('the alias leads to one index, and never moves to one with only tombstones', async () => {
    const { send, options, name, keys } = index();
    await send(event('a', {}, version(1)));
    const [standby, second] = [true, false].map((standby) =>
      open({ ...options, build: 2, standby }),
    );
    await standby.send(event('b', {}, TOMBSTONE));
    expect(await second.send(event('c', {}, TOMBSTONE))).toMatch(/searches would find nothing/);

    // As a restore of another build's snapshot does.
    await standby.send(event('old'));
    await ask('PUT', `${name}_mirror_2/_alias/${name}`);
    await send(event('a', {}, version(2)));
    expect(await keys()).toEqual(['a@2']);
  });

  test('a request that arrives after its call gave up does not undo an erasure', async () => {
    const gateway = await gatewayTo(server.url);
    const { send, keys } = index('mirror', { url: gateway.url });
    await send(event('a', {}, version(1)));
    const [held, stop] = [gateway.hold(/_bulk/), new AbortController()];
    const call = send(event('a', {}, version(2)), stop);
    const pass = await held;
    stop.abort();
    await call;
    expect(await send(event('a', null, version(2, TOMBSTONE)))).toBe('confirmed');
    await pass();
    expect(await keys()).toEqual([]);
    // A left-out event comes back with the same version once the rule takes it.
    await send(event('a', {}, version(2)));
    expect(await keys()).toEqual(['a@2']);
  });

  const [WHOLE, OMITTED] = [{ payloadJson: '{"mail":"ada"}' }, { payloadJson: '{"id":1}' }];
  const LEFT_OUT = { ...TOMBSTONE, leftOut: true, payloadJson: 'null' };
  describe.each(['log', 'mirror'])('a late request of an old rule, in a %s,', (mode) => {
    test('undoes no rewrite, whether the document was there or not', async () => {
      const gateway = await gatewayTo(server.url);
      const { send, name } = index(mode, { url: gateway.url });
      const cases = [undefined, WHOLE].flatMap((before) => [
        { before, late: WHOLE, rewritten: OMITTED },
        { before, late: WHOLE, rewritten: LEFT_OUT },
        { before, late: LEFT_OUT, rewritten: OMITTED },
      ]);
      const events = cases.map((_, n) => event(`k${n}`, {}, version(5)));
      const as = (step) =>
        cases.flatMap((one, n) => (one[step] ? { ...events[n], ...one[step] } : []));
      await send(as('before'));
      const [held, stop] = [gateway.hold(/_bulk/), new AbortController()];
      const call = send(as('late'), stop);
      const pass = await held;
      stop.abort();
      await call;
      expect(await send(as('rewritten'))).toBe('confirmed');
      await pass();
      const found = async () =>
        (await server.search(name))
          .map((hit) => JSON.parse(hit)._source)
          .map(({ key, payload }) => `${key} ${JSON.stringify(payload)}`)
          .sort();
      expect(await found()).toEqual([0, 2, 3, 5].map((n) => `k${n} {"id":1}`));

      // The rule changes back.
      expect(await send(as('late'))).toBe('confirmed');
      expect(await found()).toEqual([0, 1, 3, 4].map((n) => `k${n} {"mail":"ada"}`));
    });
  });

  test('a key of over 512 bytes gets a hashed id, which no other key can have', async () => {
    const { send, name, keys } = index();
    const long = 'é'.repeat(257);
    await send([event(long, {}, version(1))]);
    const { _id } = JSON.parse((await server.search(name))[0]);
    expect(_id).toMatch(/^sha256:[0-9a-f]{64}$/);
    await send(event(_id, {}, version(2)));
    expect(await keys()).toEqual([`${_id}@2`, `${long}@1`]);
  });

  test.each([
    ['a newer version', [version(1)], version(2), version(3), ['a@3']],
    ['a tombstone, with no gc_deletes', [version(1)], version(2), version(3, TOMBSTONE), []],
    ['the first write of its key', [], version(2), version(3), ['a@3']],
    ['a higher epoch', [version(1)], version(9), version(2, { epoch: 5 }), ['a@2']],
    ['the next epoch', [version(1)], version(9, { epoch: 5 }), version(2, { epoch: 6 }), ['a@2']],
  ])('a request that arrives late does not undo %s', async (_, before, late, newer, wanted) => {
    const gateway = await gatewayTo(server.url);
    const { send, keys, stored } = index('mirror', { url: gateway.url });
    await ask('PUT', stored, { settings: { gc_deletes: 0 } });
    for (const changes of before) await send(event('a', {}, changes));
    const held = gateway.hold(/_bulk/);
    const call = send(event('a', {}, late));
    const pass = await held;
    expect(await send(event('a', {}, newer))).toBe('confirmed');
    await pass();
    expect(await call).toBe('confirmed');
    expect(await keys()).toEqual(wanted);
  });

  test('a request that arrives after its index was dropped makes none, and reaches no new one', async () => {
    const gateway = await gatewayTo(server.url);
    const { send, keys, stored } = index('mirror', { url: gateway.url });
    await send(event('a', {}, version(1)));
    const held = gateway.hold(/_bulk/);
    const call = send(event('a', {}, version(2)));
    const pass = await held;
    await ask('DELETE', stored);
    await send(event('a', {}, version(3)));
    await pass();
    expect(await call).toMatch(/^Outage/);
    expect(await keys()).toEqual(['a@3']);
  });

  test("the external version is the key's, and another program's updates do not hold the key up", async () => {
    const { send, keys, name, options } = index();
    for (const number of [1, 7]) await send(event('a', {}, version(number)));
    expect(await ask('GET', `${name}/_doc/a`)).toMatchObject({ _version: 7 });
    for (const views of range(3)) await ask('POST', `${name}/_update/a`, { doc: { views } });
    for (const number of [8, 7])
      expect(await send(event('a', {}, version(number)))).toBe('confirmed');
    expect(await keys()).toEqual(['a@8']);
    expect(await senderOf(open(options).sink, randomUUID())(event('a'))).toMatch(
      /^Refusal.*another outbox/,
    );
  });

  test('what a mapping rejects is refused, without its value', async () => {
    const { send, stored } = index();
    const properties = { n: { type: 'long' }, tag: { type: 'keyword' }, more: { type: 'object' } };
    await ask('PUT', stored, {
      settings: { 'mapping.total_fields.limit': 20 },
      mappings: {
        properties: {
          payload: {
            dynamic: 'strict',
            properties: { ...properties, more: { dynamic: true, type: 'object' } },
          },
        },
      },
    });
    for (const [payload, reason] of [
      [{ n: 'Ada' }, 'failed to parse field [payload.n]'],
      [{ other: 1 }, 'strict_dynamic_mapping_exception'],
      [{ tag: 'Ada'.repeat(11_000) }, 'immense term'],
      [
        { more: Object.fromEntries(range(30).map((n) => [`f${n}`, true])) },
        'Limit of total fields',
      ],
      [{ more: { '': 'Ada' } }, 'field name cannot be an empty string'],
      ['"Ada"', 'object mapping for [payload]'],
    ]) {
      const end = await send([event('good', { n: 1 }), event('bad', payload)]);
      expect(end).toMatch(/^Refusal: The index does not take this event/);
      expect(end).toContain(reason);
      expect(end).not.toMatch(/Ada|65, 100, 97/);
    }
  });

  test('a block, a closed index and a set-up that would lose events are outages', async () => {
    const { send, stored, keys } = index();
    await send(event('a', {}, version(1)));
    for (const [name, value, reason] of [
      ['blocks.write', true, 'answered 403: cluster_block_exception'],
      ['blocks.read_only_allow_delete', true, 'answered 429: cluster_block_exception'],
      ['default_pipeline', 'missing', 'pipeline with id [missing] does not exist'],
      ['translog.durability', 'async', 'can lose what it has confirmed'],
    ] as const) {
      await ask('PUT', `${stored}/_settings`, { [`index.${name}`]: value });
      const end = await send(event('b'));
      expect([end.split(':')[0], end]).toEqual(['Outage', expect.stringContaining(reason)]);
      await ask('PUT', `${stored}/_settings`, { [`index.${name}`]: null });
    }
    expect(await keys()).toEqual(['a@1']);
    await ask('POST', `${stored}/_close`);
    expect(await send(event('b'))).toMatch(/^Outage.*index_closed_exception/);

    for (const [mappings, reason] of [
      [{ _source: { enabled: false } }, 'keeps no _source'],
      [{ properties: { key: { type: 'text' } } }, 'must have "key" as a keyword'],
    ]) {
      const other = index('log');
      await ask('PUT', other.stored, { mappings });
      expect(await other.send(event('a'))).toContain(reason);
    }
    const taken = index();
    await ask('PUT', taken.name);
    expect(await taken.send(event('a'))).toMatch(
      /^Outage.*is an index, and the sink needs that name/,
    );
  });

  test('a full queue, no server, a wrong password and a missing right are outages that show no password', async () => {
    const gateway = await gatewayTo(server.url);
    const url = gateway.url.replace('//', '//me:correct%2Fhorse-battery@');
    const { send, sink } = index('log', { url });
    const item = (status, type) => ({ index: { status, error: { type, reason: 'no' } } });
    const items = [
      item(400, 'mapper_parsing_exception'),
      item(429, 'rejected_execution_exception'),
    ];
    gateway.next(/_bulk/, async () => [200, JSON.stringify({ items })]);
    expect(await send([event('a'), event('b')])).toMatch(/^Outage: OpenSearch answered 429/);

    const noShard = '{"error":{"type":"no_shard_available_action_exception"}}';
    gateway.next(/./, async () => [503, noShard]);
    expect(await send(event('a'))).toBe('confirmed');
    const away = index('log', { url: `http://127.0.0.1:${await freePort()}` });
    expect(await away.send(event('a'))).toMatch(/^Outage: Could not reach OpenSearch/);

    gateway.next(/./, async (_, { authorization }) => [401, atob(authorization.slice(6))]);
    expect(await send(event('a'))).toBe('Outage: OpenSearch answered 401: me:***');
    gateway.next(/_ferrybox/, async () => [403, '{"error":{"type":"security_exception"}}']);
    await expect(marked(sink)).rejects.toMatchObject({ name: 'Unmarkable' });
  });

  test('an index of several shards is listed whole', async () => {
    const { send, sink, stored } = index();
    await ask('PUT', stored, { settings: { number_of_shards: 3 } });
    await send(range(30).map((n) => event(`k${n}`)));
    const context = { timeoutMs: 30_000, signal: new AbortController().signal } as any;
    const keys = [];
    let next = null;
    do {
      const page = await sink.reader.list(next, context);
      keys.push(...page.rows.map(({ key }) => key));
      ({ next } = page);
    } while (next !== null);
    expect(keys.sort()).toEqual(
      range(30)
        .map((n) => `k${n}`)
        .sort(),
    );
  });

  test('a snapshot that is restored over the index shows as damage', async () => {
    const { sink, stored } = index();
    const { write, read } = await marked(sink);
    await write(event('a'));
    await ask('PUT', '_snapshot/all', {
      type: 'fs',
      settings: { location: `${server.home}/snapshots` },
    });
    await ask('PUT', '_snapshot/all/one?wait_for_completion', { indices: stored });
    await write(event('b'));
    await ask('POST', `${stored}/_close`);
    await ask('POST', '_snapshot/all/one/_restore?wait_for_completion', { indices: stored });
    expect(await read()).toMatchObject({ batches: 2, damaged: true });
    expect(await write(event('c'))).toMatch(/^StoreChanged/);
  });

  test('a rebuild behind the alias leaves no gap in search', async () => {
    const db = await outboxDatabase();
    const { options, name, keys, stored } = index();
    const build = (number, standby = false) => ({
      ...{ sink: 'opensearch', ...options, types: ['test'], backoff: QUICK_BACKOFF },
      ...{ build: number, standby, where: { keyPrefix: 'k' } },
    });
    const behind = async () => Object.keys(await ask('GET', `_alias/${name}`));
    let relay = await runRelay(db, { first: build(1) });
    for (const n of range(4)) await db.append(`k${n}`, { n });
    await db.rows(`select outbox.append('test', 'k4', '{}', tombstone => true)`);
    await db.drained();
    expect(await keys()).toHaveLength(3);
    expect(await open({ ...options, build: 3 }).send(event('a'))).toMatch(
      /^Outage.*searches would find nothing. Fill it first, with "standby"/,
    );

    const [counts, state] = [new Set(), { goesOn: true }];
    const searching = (async () => {
      while (state.goesOn) counts.add((await ask('GET', `${name}/_count`)).count);
    })();
    try {
      await relay.stop();
      relay = await runRelay(db, { first: build(1), second: build(2, true) });
      await db.append('k1', { n: 5 });
      await eventually(async () => expect(await server.search(`${name}_mirror_2`)).toHaveLength(4));
      await db.drained();
      expect(await behind()).toEqual([stored]);

      await relay.stop();
      await runRelay(db, { first: build(1, true), second: build(2) });
      await eventually(async () => expect(await behind()).toEqual([`${name}_mirror_2`]));
    } finally {
      state.goesOn = false;
      await searching;
    }
    expect([...counts]).toEqual([3]);
    expect(await keys()).toEqual(['k1@2', 'k2@1', 'k3@1']);
  });

  describe('with no other index, so that it restarts sooner:', () => {
    beforeAll(() => ask('DELETE', 'copies*?expand_wildcards=all'));

    for (const mode of ['log', 'mirror'] as const) {
      let proxy, stored;
      const setPipeline = (name) => ask('PUT', `${stored}/_settings`, { final_pipeline: name });
      conforms(mode, {
        keeps: mode,
        async open() {
          const place = server.place(mode);
          ({ stored } = place);
          // No one mapping takes all of the suite's payloads.
          const properties = { payload: { type: 'object', enabled: false } };
          await ask('PUT', stored, { mappings: { properties } });
          proxy = await proxyTo(server.url);
          return {
            ...place,
            sink: opensearchSink({ ...place.options, url: proxy.url }),
            close: () => ask('DELETE', `${place.options.index}_*?expand_wildcards=all`),
          };
        },
        // The server's parser takes no name twice.
        refuses: { payloadJson: '{"a": 1, "a": 2}' },
        swallowing: { begin: () => setPipeline('drops'), end: () => setPipeline(null) },
        defect: { begin: () => setPipeline('missing'), end: () => setPipeline(null) },
        requestBytes: 10 * 1024 * 1024,
        // Four restarts take as long as all else here.
        ...(NIGHTLY && { server: { stop: () => server.stop(), start: () => server.start() } }),
        network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
      });
    }
  });
});
