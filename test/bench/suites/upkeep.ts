// An operator's work must grow no faster than what it works on.
import { setTimeout as sleep } from 'node:timers/promises';
import { Admin } from 'ferrybox/admin';
import pg from 'pg';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { addInBulk, emptyOutbox, owed } from '../backlog.js';
import { logTo } from '../contenders/ferrybox.js';
import { TYPE } from '../job.js';
import { inTurns, median, runCases, timeOf, waitFor } from '../measure.js';

export const run = (stage, options) =>
  runCases(stage, options, {
    "pruning one key's history": tenfold(4000, pruning({})),
    "pruning one key's history under an old snapshot": tenfold(4000, pruning({ snapshot: true })),
    "compacting one key's history": tenfold(4000, pruning({ compact: true })),
    'verify with stray rows': tenfold(10_000, verifying),
    'a million owed': status,
  });

/** `trial` gives its milliseconds. Work that is linear takes the same time for each at both sizes. */
const tenfold = (size, trial) => async (stage, options) => {
  const small = options.scaled(size);
  const each = (count) => async () => ((await trial(stage, count)) * 1000) / count;
  return [
    {
      measure: `${(10 * small).toLocaleString('en')} events, against ${small.toLocaleString('en')}`,
      unit: 'µs each',
      atMost: 1.5,
      ...(await inTurns(options, { ours: each(10 * small), baseline: each(small) })),
    },
  ];
};

/** Dropping the database ends an operation that was cut off. */
async function timeOfOperation(source, destinations, operate) {
  const admin = new Admin({ database: source.url, destinations });
  await admin.audit();
  const ms = await timeOf(() => operate(admin));
  await source.drop();
  await admin.close();
  return ms;
}

const pruning =
  ({ compact = false, snapshot = false }) =>
  async (stage, events) => {
    const source = await emptyOutbox(stage);
    await addInBulk(source, events, { key: 'hot', delivered: true });
    await Promise.all([source.rows('vacuum analyze'), sleep(1100)]);
    const reader = new pg.Client(source.url).on('error', () => {});
    await reader.connect();
    if (snapshot) await reader.query('begin isolation level repeatable read; select');

    return timeOfOperation(source, undefined, async (admin) => {
      const { pruned } = await admin.prune({ olderThan: '1s', compact });
      if (pruned !== events - Number(compact)) throw new Error(`It pruned ${pruned} of ${events}`);
    });
  };

/** A mirror with columns, in which every other row is of no key. */
async function verifying(stage, events) {
  const target = await stage.database();
  await target.rows('create table copies (id text primary key, total integer)');
  const columns = { id: 'payload.orderId', total: 'payload.total' };
  const destinations = { main: { ...logTo(target.url), mode: 'mirror', types: [TYPE], columns } };
  const source = await emptyOutbox(stage, destinations);
  await addInBulk(source, events, { ownKeys: true });
  const relay = await stage.relay(source.url, destinations);
  await waitFor('Delivery', 0, () => owed(source));
  await relay.stop();
  await target.rows(`insert into copies select id || '-stray', total from copies`);
  for (const db of [source, target]) await db.rows('vacuum analyze');

  const ms = await timeOfOperation(source, destinations, async (admin) => {
    const { unexpected } = await admin.verify({ destination: 'main' });
    if (unexpected !== events) throw new Error(`It found ${unexpected} of ${events} stray rows`);
  });
  await target.drop();
  return ms;
}

const ASKS = {
  status: ({ admin }) => admin.status(),
  'the overview': ({ admin }) => admin.overview(),
  async metrics({ port }) {
    const text = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    // An answer that gave up on the source is none.
    if (!/^ferrybox_source_up\S* 1$/m.test(text)) return new Promise(() => {});
  },
};

/** The destination is paused, so that a relay can run and the events stay owed. */
async function status(stage, options) {
  async function outboxOf(events) {
    const target = await stage.database();
    const destinations = { main: logTo(target.url) };
    const source = await emptyOutbox(stage, destinations);
    const [admin, port] = [new Admin({ database: source.url }), await freePort()];
    await admin.pause({ destination: 'main' });
    if (events > 0) await addInBulk(source, events);
    await source.rows('vacuum analyze');
    const relay = await stage.relay(source.url, destinations, {
      http: { port, host: '127.0.0.1' },
    });
    async function remove() {
      await relay.kill();
      await admin.close();
      for (const db of [source, target]) await db.drop();
    }
    return { admin, port, remove };
  }
  const [full, empty] = [await outboxOf(options.scaled(1_000_000)), await outboxOf(0)];

  const trial = (ask, outbox) => async () => {
    const times = [];
    for (let n = 0; n < 3; n++) times.push(await timeOf(() => ask(outbox), 10));
    return median(times);
  };
  const rows = [];
  for (const [name, ask] of Object.entries(ASKS)) {
    const times = await inTurns(options, { ours: trial(ask, full), baseline: trial(ask, empty) });
    rows.push({ measure: `${name}, against an empty outbox`, unit: 'ms', atMost: 3, ...times });
  }
  for (const outbox of [full, empty]) await outbox.remove();
  return rows;
}
