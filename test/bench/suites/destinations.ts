// The load that most users have: a few events a second, and many destinations.
import { setTimeout as sleep } from 'node:timers/promises';
import { startProxy } from '../../support/proxy.js';
import { addInBulk, appendJob, emptyOutbox, emptyTarget, owed } from '../backlog.js';
import { append, logsTo, logTo, several } from '../contenders/ferrybox.js';
import { startHook } from '../hook.js';
import { TYPE } from '../job.js';
import {
  comesTrue,
  FERRYBOX,
  inTurns,
  latencies,
  median,
  ratesDuring,
  rowOf,
  runCases,
  steadyLatency,
  timeOf,
} from '../measure.js';
import { startReceiver } from '../sinks/start-receiver.js';
import { startTap } from '../tap.js';

const ROUND_TRIP_MS = 30;

export const run = (stage, options) =>
  runCases(stage, options, {
    '20 destinations, 3 relays, 10 events/s': statements,
    '30 postgres destinations': connections,
    '1,000 destinations': thousand,
    'six side effects, 30 ms from the source': farAway,
  });

async function statements(stage, options) {
  async function ours() {
    const hook = await startHook();
    const destinations = several(20, () => hook.destination);
    const source = await emptyOutbox(stage, destinations);
    const tap = await startTap(source.url);
    const relays = await Promise.all([1, 2, 3].map(() => stage.relay(tap.url, destinations)));
    async function write(seconds) {
      const until = sleep(options.scaled(seconds) * 1000);
      await latencies(source, hook, append, until, { perSecond: 10, random: true });
      if (!(await comesTrue(30, async () => (await owed(source)) === 0)))
        throw new Error('Events stay owed');
    }

    await write(5);
    const rates = await ratesDuring(
      async () => ({
        statements: tap.statements,
        events: hook.confirmed.size,
        cpuMs: stage.serverCpuMs(),
      }),
      () => write(10),
    );
    await Promise.all(relays.map((relay) => relay.stop()));
    for (const server of [tap, hook]) server.close();
    await source.drop();
    return { each: rates.statements / rates.events, percent: rates.cpuMs / 10 };
  }

  const results = await inTurns(options, { ours });
  return [
    rowOf("the relays' statements", 'an event', 'each', results, { atMost: 12 }),
    rowOf("PostgreSQL's processor, with the writer's share", '% of a core', 'percent', results),
  ];
}

/** A backlog for all of them at once, and then a trickle. */
async function connections(stage, options) {
  async function ours() {
    const [source, target] = [
      await emptyOutbox(stage, logsTo(stage.url, 30)),
      await emptyTarget(stage),
    ];
    await appendJob(source, options.scaled(2000));
    const [toSource, toStore] = [await startTap(source.url), await startTap(target.url)];
    const relay = await stage.relay(toSource.url, logsTo(toStore.url, 30));
    const until = sleep(options.scaled(8) * 1000);
    await latencies(source, target, append, until, { perSecond: 12, random: true, patience: 30 });
    // Few connections are no merit in a relay that does not deliver.
    const done = await comesTrue(30, async () => (await owed(source)) === 0);
    await relay.kill();
    for (const tap of [toSource, toStore]) tap.close();
    for (const db of [source, target]) await db.drop();
    const peak = (tap) => (done ? tap.peakConnections : Infinity);
    return { source: peak(toSource), store: peak(toStore) };
  }

  const results = await inTurns(options, { ours });
  return [
    rowOf("a relay's connections to the source", 'at most', 'source', results, { atMost: 10 }),
    rowOf('its connections to their database', 'at most', 'store', results, { atMost: 4 }),
  ];
}

async function thousand(stage, options) {
  const trial = (count) => async () => {
    const hook = await startHook();
    const destinations = several(count, (n) => ({ ...hook.destination, types: [`type.${n}`] }));
    const source = await emptyOutbox(stage, destinations);
    const relay = await stage.launch(FERRYBOX);
    const startMs = await timeOf(() => relay.start({ sourceUrl: source.url, destinations }), 60);

    // The stride reaches every destination before it comes to one again.
    let written = 0;
    const toOne = (client, event) =>
      append(client, { ...event, type: `type.${(written++ * 387) % count}` });
    const load = { perSecond: 50, random: true, patience: 15 };
    const latency =
      startMs < Infinity
        ? await steadyLatency(source, hook, toOne, options.scaled(12), load)
        : { p50: Infinity, p99: Infinity };
    const { lostLeases } = await relay.usage();
    await relay.kill();
    hook.close();
    await source.drop();
    return { ...latency, lostLeases };
  };

  const results = await inTurns(options, {
    ours: trial(Math.max(10, options.scaled(1000))),
    baseline: trial(10),
  });
  return [
    rowOf('p50 at 50 events/s, against 10 destinations', 'ms', 'p50', results, { atMost: 2 }),
    rowOf('p99, against 10 destinations', 'ms', 'p99', results),
    rowOf('leases that ran out', 'in all', 'lostLeases', { ours: results.ours }, { atMost: 0 }),
  ];
}

async function farAway(stage, options) {
  // A shorter one would be gone before the warm-up is over.
  const backlog = (events) => Math.max(4000, options.scaled(events));
  const trial =
    ({ sideEffect = false, events = backlog(15_000), key = null, seconds = 5 }) =>
    async () => {
      const [receiver, target] = [await startReceiver('http'), await emptyTarget(stage)];
      const url = `http://127.0.0.1:${receiver.port}`;
      const destinations = {
        main: { ...logTo(target.url), types: [TYPE] },
        ...several(6, () => ({
          sink: 'webhook',
          url,
          types: ['busy'],
          from: 'beginning',
          sideEffect,
        })),
      };
      const source = await emptyOutbox(stage, destinations);
      if (events > 0) await addInBulk(source, events, { type: 'busy', key });
      await source.rows('vacuum analyze');
      const proxy = await startProxy(source.url);
      proxy.delay(ROUND_TRIP_MS / 2);
      const relay = await stage.relay(proxy.url, destinations);
      const live = (until) =>
        latencies(source, target, append, until, { perSecond: 20, random: true, patience: 15 });
      await live(sleep(1000));

      // It ends early if the backlog is about to.
      const nearlyDone = async () => events > 0 && (await receiver.stored()) > 0.9 * 6 * events;
      const rates = ratesDuring(
        async () => ({ calls: await receiver.stored() }),
        () => sleep(250).then(() => comesTrue(options.scaled(seconds), nearlyDone)),
      );
      const p50 = median(await live(rates));
      await relay.kill();
      proxy.close();
      await receiver.remove();
      for (const db of [source, target]) await db.drop();
      return { ...(await rates), p50 };
    };

  const oneKey = { key: 'hot', events: backlog(10_000), seconds: 2 };
  const { ours, plain, alone, oursOnOne, plainOnOne } = await inTurns(options, {
    ours: trial({ sideEffect: true }),
    plain: trial({}),
    alone: trial({ events: 0, seconds: 3 }),
    oursOnOne: trial({ sideEffect: true, ...oneKey }),
    plainOnOne: trial(oneKey),
  });
  return [
    rowOf(
      'against plain webhooks',
      'calls/s',
      'calls',
      { ours, baseline: plain },
      { atLeast: 0.5 },
    ),
    rowOf('on one key, against plain webhooks', 'calls/s', 'calls', {
      ours: oursOnOne,
      baseline: plainOnOne,
    }),
    rowOf(
      "a log's p50 beside them, against beside idle ones",
      'ms',
      'p50',
      { ours, baseline: alone },
      { atMost: 1.5 },
    ),
    rowOf("a log's p50 beside them, against beside plain webhooks", 'ms', 'p50', {
      ours,
      baseline: plain,
    }),
  ];
}
