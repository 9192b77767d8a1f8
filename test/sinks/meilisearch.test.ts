import { meilisearchSink } from 'ferrybox/sinks/meilisearch';
import { defer } from '../support/cleanup.js';
import { conforms } from '../support/conformance.js';
import { outboxDatabase } from '../support/database.js';
import { gatewayTo } from '../support/gateway.js';
import { describeWith } from '../support/programs.js';
import { proxyTo } from '../support/servers.js';
import { event, marked, senderOf } from '../support/sinks.js';
import { eventually, range } from '../support/wait.js';
import { verifies } from '../verify/cases.js';
import { recovers } from '../verify/recovery.js';
import { scene } from '../verify/scene.js';
import { meilisearchStore } from '../verify/stores.js';
import { programs, startMeilisearch } from './servers/meilisearch.js';

const TOMBSTONE = { tombstone: true };
const DOCUMENTS = /^POST \/indexes\/copies\d+\/documents/;
const version = (number, more = {}) => ({ keyVersion: String(number), ...more });

function open(options) {
  const sink = meilisearchSink(options);
  defer(() => sink.close());
  return { sink, send: senderOf(sink) };
}

/** Answers once for the next task of documents. A slow call also asks after the tasks of its beats. */
function answerForTask(gateway, answer) {
  gateway.next(DOCUMENTS, async (pass) => {
    const enqueued = await pass();
    const { taskUid } = JSON.parse(enqueued[1]);
    gateway.next(new RegExp(`^GET /tasks/${taskUid}\\b`), async () => [200, answer()]);
    return enqueued;
  });
}

test.each([
  [{ url: 'http://me:secret@127.0.0.1:1' }, 'url: must be a URL such as https://'],
  [{ index: 'a/b' }, 'index: must be 1 to 380 letters'],
  [{ index: 'a_ferrybox' }, 'index: must not end with "_ferrybox"'],
  [{ apiKey: 'two words' }, 'apiKey: must be an API key'],
  [{ mode: 'log' }, 'mode: must be "mirror"'],
])('the meilisearch options %j are an error', (change, message) => {
  const good = { url: 'http://127.0.0.1:1', index: 'events' };
  expect(() => meilisearchSink({ ...good, ...change } as any)).toThrow(message);
});

describeWith(programs, 'meilisearch', () => {
  let server, ask;
  beforeAll(async () => {
    server = await startMeilisearch();
    ({ ask } = server);
  }, 180_000);
  afterAll(() => server?.remove());

  function index(more = {}) {
    const place = server.place();
    const options = { ...place.options, ...more };
    const keys = async () =>
      (await place.read()).map(({ key, keyVersion }) => `${key}@${keyVersion}`).sort();
    return { ...place, ...open(options), options, path: `indexes/${options.index}`, keys };
  }

  verifies('mirror', () => meilisearchStore(server));
  recovers('mirror', () => meilisearchStore(server));

  test('a search finds payloads and places, and no version or deleted key', async () => {
    const { send, path } = index();
    const payload = { city: 'Oslo', _geo: { lat: 60, lng: 11 } };
    await send([event('shop/a_b', payload, version(345)), event('b', payload)]);
    await send(event('b', {}, TOMBSTONE));
    await ask('PATCH', `${path}/settings`, { filterableAttributes: ['_geo'] });
    const search = async (query) => (await ask('POST', `${path}/search`, query)).hits;
    expect(await search({ q: 'oslo', filter: '_geoRadius(60, 11, 10)' })).toMatchObject([
      { id: 'shop_2fa_5fb', key: 'shop/a_b', key_version: '345', payload },
    ]);
    expect(await search({ q: '345' })).toEqual([]);
  });

  test('a bad place is refused, and neither the error nor the log of tasks has its value', async () => {
    const { send, path, options } = index();
    await ask('PATCH', `${path}/settings`, { filterableAttributes: ['_geo'] });
    for (const _geo of ['Secret 5', { lat: 'Secret', lng: 1 }, { street: 'Secret' }])
      expect(await send(event('a', { _geo }))).toMatch(/^Refusal(?!.*Secret).*_geo/);
    const places = [null, { lat: '-60.5', lng: 11, street: 'Secret' }];
    expect(await send(places.map((_geo, n) => event(`k${n}`, { _geo })))).toBe('confirmed');
    expect(
      await ask('POST', `${path}/search`, { filter: '_geoRadius(-60.5, 11, 10)' }),
    ).toMatchObject({ hits: [{ key: 'k1' }] });
    const tasks = await ask('GET', `tasks?indexUids=${options.index}`);
    expect(JSON.stringify(tasks)).not.toContain('Secret');
  });

  test("an index of the user's with a name like its own is left alone", async () => {
    const { send, path } = index();
    const own = { id: 1, title: 'mine' };
    await ask('POST', `${path}_versions/documents`, [own]);
    expect(await send(event('a'))).toBe('confirmed');
    expect((await ask('GET', `${path}_versions/search?q=mine`)).hits).toEqual([own]);
  });

  test('a late request that undoes an erasure shows as damage, and an erasure that timed out does not', async () => {
    const gateway = await gatewayTo(server.url);
    const { sink } = index({ url: gateway.url });
    const { write, read } = await marked(sink);
    const [a, b] = [event('a'), event('b')];
    await write([a, b]);

    let stop = new AbortController();
    answerForTask(gateway, () => (stop.abort(), '{"status":"enqueued"}'));
    await write({ ...b, ...TOMBSTONE }, stop);
    expect(await write(event('c'))).toBe('confirmed');

    stop = new AbortController();
    const held = gateway.hold(DOCUMENTS);
    const call = write(a, stop);
    const pass = await held;
    stop.abort();
    await call;
    expect(await write({ ...a, ...TOMBSTONE })).toBe('confirmed');
    expect(await read()).toMatchObject({ damaged: false });
    await pass();
    expect(await read()).toMatchObject({ damaged: true });
  });

  test('a late request of an old rule shows as damage, and one that changes nothing does not', async () => {
    const gateway = await gatewayTo(server.url);
    const { write, read } = await marked(index({ url: gateway.url }).sink);
    async function givenUp(one) {
      const [held, stop] = [gateway.hold(DOCUMENTS), new AbortController()];
      const call = write(one, stop);
      const pass = await held;
      stop.abort();
      await call;
      return pass;
    }
    const [a, b] = [event('a', '{"z": "é\\n", "id": 1, "mail": "ada"}'), event('b')];
    const [passA, passB] = [await givenUp(a), await givenUp(b)];
    expect(await write([{ ...a, payloadJson: '{"z": "é\\n", "id": 1.0}' }, b])).toBe('confirmed');
    await passB();
    expect(await read()).toMatchObject({ damaged: false });
    await passA();
    expect(await read()).toMatchObject({ damaged: true });
  });

  test('an id never passes 511 bytes', async () => {
    const { send, path } = index();
    await send([event('a'.repeat(511)), event('a'.repeat(512)), event('/'.repeat(171))]);
    const { results } = await ask('GET', `${path}/documents`);
    expect(results.map(({ id }) => id.length).sort()).toEqual([511, 66, 66]);
  });

  test('a double that the server may read inexactly is also kept as text, and a longer number is refused', async () => {
    const { send, sink, path } = index();
    const ratios = event('a', { ratios: range(200).map((n) => n / 997) });
    await send(ratios);
    expect((await ask('GET', `${path}/documents/a`)).payload_json).toBe(ratios.payloadJson);
    const whole = event('b', '{"n": 18446744073709551615}');
    await send(whole);
    const context = {
      outboxId: '00000000-0000-4000-8000-000000000000',
      signal: new AbortController().signal,
    } as any;
    const other = { ...whole, payloadJson: '{"n": 18446744073709551614}' };
    expect(await sink.reader.compare([ratios, whole], context)).toEqual([]);
    expect(await sink.reader.compare([other], context)).toMatchObject([{ kind: 'altered' }]);
    expect(await send(event('c', '{"n": 18446744073709551617}'))).toMatch(/^Refusal.*would round/);
  });

  test('too many fields are a refusal; a wrong key and another primary key are outages', async () => {
    const wide = Object.fromEntries(range(66_000).map((n) => [`f${n}`, 1]));
    expect(await index().send(event('a', wide))).toMatch(/^Refusal.*65,535 fields/);

    const end = await index({ apiKey: 'not-the-right-key' }).send(event('a'));
    expect(end).toMatch(/^Outage.*invalid_api_key.*The key needs/);
    expect(end).not.toContain('not-the-right-key');

    const { send, options } = index();
    await ask('POST', 'indexes', { uid: options.index, primaryKey: 'sku' });
    expect(await send(event('a', {}, TOMBSTONE))).toMatch(/^Outage.*primary key "id"/);
  });

  test('a key with the rights that the manual lists is enough', async () => {
    const { options, keys } = index();
    const { key } = await ask('POST', 'keys', {
      actions: ['documents.*', 'indexes.create', 'indexes.get', 'settings.update', 'tasks.get'],
      indexes: [options.index, `${options.index}_ferrybox`],
      expiresAt: null,
    });
    const { write, read } = await marked(open({ ...options, apiKey: key }).sink);
    expect(await write([event('a', {}, version(1)), event('b', {}, TOMBSTONE)])).toBe('confirmed');
    expect([await keys(), await read()]).toMatchObject([['a@1'], { batches: 1 }]);
  });

  test('an index that is swapped with another shows as damage', async () => {
    const [ours, other] = [index(), index()];
    const { write, read } = await marked(ours.sink);
    await write(event('a'));
    await other.send(event('a'));
    await ask('POST', 'swap-indexes', [{ indexes: [ours.options.index, other.options.index] }]);
    expect(await read()).toMatchObject({ damaged: true });
  });

  test('a task that was canceled is not confirmed', async () => {
    const gateway = await gatewayTo(server.url);
    const { send } = index({ url: gateway.url });
    answerForTask(gateway, () => '{"status":"canceled","error":null}');
    expect(await send(event('a'))).toMatch(/^Error.*was canceled/);
  });

  test('relays that race take turns, so the newest version stays and each batch has its own number', async () => {
    const { options, keys, sink } = index();
    const outboxId = '00000000-0000-4000-8000-000000000000';
    const context = { firstName: 'main', outboxId, signal: new AbortController().signal } as any;
    await sink.marks.claim({ replaces: null, token: 't', batches: 0 }, context);
    const numbers = [];
    const stamp = {
      token: 't',
      batches: 0,
      newest: '',
      latest: null,
      counted: (n) => numbers.push(n),
    };
    await Promise.all(
      [5, 2, 6, 1, 4, 3].map((n) =>
        open(options).sink.write([event('a', {}, version(n))], { ...context, stamp }),
      ),
    );
    expect([await keys(), numbers.sort()]).toEqual([['a@6'], range(6)]);
  });

  test.each([
    ['a newer version', version(3), ['a@3']],
    ['a tombstone', version(3, TOMBSTONE), []],
  ])(
    'an old event does not undo %s whose call timed out while its task was queued',
    async (_, newer, wanted) => {
      const gateway = await gatewayTo(server.url);
      const { send, keys } = index({ url: gateway.url });
      await send(event('a', {}, version(1)));
      const stop = new AbortController();
      answerForTask(gateway, () => {
        stop.abort(new Error('Timed out'));
        return '{"status":"enqueued"}';
      });
      expect(await send(event('a', {}, newer), stop)).toBe('Error: Timed out');
      expect(await send(event('a', {}, version(2)))).toBe('confirmed');
      expect(await keys()).toEqual(wanted);
    },
  );

  test("a relay takes over from a dead one, and mends what that one's late request revives", async () => {
    const [db, gateway, store] = [
      await outboxDatabase(),
      await gatewayTo(server.url),
      meilisearchStore(server),
    ];
    const { put, bury, findings } = await scene(db, store.options);
    await put(1);
    await put(2);
    await db.drained();

    const [entry] = (
      await ask('GET', `indexes/${store.options.index}_ferrybox/documents`)
    ).results.filter((one) => one.version);
    const { url, apiKey, index: name } = { ...store.options, url: gateway.url };
    const { sink } = open({ url, apiKey, index: name });
    const held = gateway.hold(DOCUMENTS);
    const call = senderOf(
      sink,
      entry.version.split(' ')[2],
    )(event('k1', { city: 'Late' }, version(1)));
    const pass = await held;
    await sink.close();
    expect(await call).toBe('Outage: The sink is closed');

    await bury(1);
    await db.drained();
    const refills = () => db.count(`outbox.audit where action = 'refill'`);
    expect([await store.text(), await refills()]).toEqual(['{"id":2,"city":"Oslo"}', 0]);
    await pass();
    await eventually(async () => expect(await refills()).toBe(1));
    await eventually(async () => expect(await findings()).toMatchObject({ matches: true }));
    expect(await store.text()).not.toContain('Late');
  });

  let proxy;
  conforms('a mirror', {
    keeps: 'mirror',
    async open() {
      const { options, read, empty } = server.place();
      await ask('PATCH', `indexes/${options.index}/settings`, { filterableAttributes: ['_geo'] });
      proxy = await proxyTo(server.url);
      return { sink: meilisearchSink({ ...options, url: proxy.url }), read, empty };
    },
    // It fails the whole task.
    refuses: { payloadJson: '{"_geo": {"lat": "north", "lng": 0}}' },
    requestBytes: 10_000_000,
    server: { stop: () => server.stop(), start: () => server.start() },
    network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
  });
});
