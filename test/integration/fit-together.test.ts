import { Misfit } from 'ferrybox';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { outboxDatabase } from '../support/database.js';
import { eventually, gate } from '../support/wait.js';

let db;
beforeEach(async () => (db = await outboxDatabase()));

/** Mirrors in memory, where no two keys may have the same `n`. */
function uniqueStore({ beforeJoint = async () => {} } = {}) {
  let rows = new Map();
  const put = (events) => {
    const next = new Map(rows);
    for (const event of events)
      if (Number(event.keyVersion) >= Number(next.get(event.key)?.keyVersion ?? 0))
        next.set(event.key, event);
    const values = [...next.values()].filter((one) => !one.tombstone).map((one) => one.payloadJson);
    if (new Set(values).size < values.length) throw new Misfit('n is taken');
    rows = next;
  };
  const joint = {
    store: 'memory',
    write: async (shares) => (await beforeJoint(), put(shares.flatMap(({ events }) => events))),
  };
  return {
    n: (key) => JSON.parse(rows.get(key).payloadJson)?.n,
    mirror: (type, sink = {}) => ({
      types: [type],
      backoff: QUICK_BACKOFF,
      sink: {
        keeps: 'mirror',
        batchSize: 10,
        joint,
        write: async (events) => put(events),
        ...sink,
      },
    }),
  };
}

const rotate = (count) =>
  db.rows(
    `select outbox.append('test', 'k' || n, jsonb_build_object('n', n % ${count} + 1)) from generate_series(1, ${count}) n`,
  );

async function fill(destinations, count) {
  await register(db, destinations);
  await db.appendSeries(count);
  await runRelay(db, destinations);
  await db.drained();
}

test('values rotate through more keys than a batch, in the lanes of two relays', async () => {
  const store = uniqueStore();
  const destinations = { main: store.mirror('test') };
  await fill(destinations, 100);
  await runRelay(db, destinations);
  await rotate(100);
  await db.drained();
  expect([store.n('k1'), store.n('k100')]).toEqual([2, 1]);
});

test('an event that fits nowhere stays owed, and does not hold up a swap', async () => {
  const store = uniqueStore();
  await fill({ main: store.mirror('test') }, 30);
  await db.append('intruder', { n: 1 });
  await rotate(30);
  await eventually(async () =>
    expect((await db.deliveries()).filter(({ processed }) => !processed)).toMatchObject([
      { key: 'intruder', failed_at: null, last_error: expect.stringContaining('n is taken') },
    ]),
  );
});

test('a mirror without joint writes is given up to a batch at once', async () => {
  const store = uniqueStore();
  await fill({ main: { ...store.mirror('test', { joint: undefined }), batchSize: 2 } }, 10);
  await rotate(10);
  await db.drained();
  expect(store.n('k10')).toBe(1);
});

test('a paused destination is not written to for the sake of another', async () => {
  const store = uniqueStore();
  await fill({ main: store.mirror('test'), other: store.mirror('other') }, 1);
  await db.append('o', { n: 2 }, 'other');
  await db.drained();
  await db.rows(`update outbox.destinations set paused_at = now() where name = 'other'`);
  await db.rows(
    `select outbox.append('test', 'k1', '{"n": 2}'), outbox.append('other', 'o', '{"n": 1}')`,
  );
  await eventually(async () => expect((await db.deliveries())[1].attempts).toBeGreaterThan(3));
  expect(store.n('o')).toBe(2);

  await db.rows('update outbox.destinations set paused_at = null');
  await db.drained();
  expect([store.n('k1'), store.n('o')]).toEqual([2, 1]);
});

test('an erasure that is delivered during a joint write is not undone by it', async () => {
  const [reached, erased] = [gate(), gate()];
  let joints = 0;
  const store = uniqueStore({
    // The first has only the call's own key.
    beforeJoint: async () => void (++joints === 2 && (reached.open(), await erased.opened)),
  });
  const destinations = { main: store.mirror('test'), other: store.mirror('other') };
  const { write } = destinations.other.sink;
  destinations.other.sink.write = async (events) => {
    if (events.some((one) => one.keyVersion === '2' && !one.tombstone)) throw new Error('Not yet');
    await write(events);
  };
  await fill(destinations, 1);
  await db.append('o', { n: 2 }, 'other');
  await db.drained();
  await db.rows(
    `select outbox.append('test', 'k1', '{"n": 2}'), outbox.append('other', 'o', '{"n": 1}')`,
  );
  await reached.opened;
  await eventually(() => db.rows(`select outbox.erase('o')`));
  await db.drained('other');
  erased.open();
  await db.drained();
  expect([store.n('k1'), store.n('o')]).toEqual([2, undefined]);
});
