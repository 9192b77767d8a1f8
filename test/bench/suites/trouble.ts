// What a destination that errs, hangs or crawls costs, and how soon it catches up.
import { setTimeout as sleep } from 'node:timers/promises';
import { Admin } from 'ferrybox/admin';
import { addInBulk, appendLarge, appendOfType, emptyOutbox, emptyTarget } from '../backlog.js';
import { append, logTo } from '../contenders/ferrybox.js';
import { now, startHook } from '../hook.js';
import { TARGET_TABLE, TYPE } from '../job.js';
import {
  arrivalsIn,
  comesTrue,
  inTurns,
  latencies,
  median,
  pick,
  ratesDuring,
  rowOf,
  runCases,
  steadyLatency,
} from '../measure.js';
import { startTap } from '../tap.js';

export async function run(stage, options) {
  const rows = await Promise.all([
    runCases(stage, options, {
      '5,000 events that always err': alwaysErring,
      'a webhook that errs on everything': recovery(erringWebhook),
      'a missing partition': recovery(missingPartition),
      'a webhook that hangs on 1 MB events': hanging,
    }),
    // It sleeps for minutes and takes next to no processor time, so it runs beside the others.
    runCases(stage, options, { 'a store that takes 30 ms a row': slowStore }),
  ]);
  return rows.flat();
}

const holds = (target, events) => async () =>
  (await target.number('select count(*) from copies')) === events;

async function alwaysErring(stage, options) {
  const { scaled } = options;
  const load = { perSecond: 20, random: true, patience: 15 };
  async function trial() {
    const hook = await startHook(({ type }) => (type === 'bad' ? 500 : 204));
    const destinations = { main: hook.destination };
    const source = await emptyOutbox(stage, destinations);
    const relay = await stage.relay(source.url, destinations);
    const before = await steadyLatency(source, hook, append, scaled(8), load);

    await appendOfType(source, scaled(5000), 'bad');
    const rates = sleep(scaled(120) * 1000).then(() =>
      ratesDuring(
        () => ({ errors: hook.errors }),
        () => sleep(scaled(10) * 1000),
      ),
    );
    const times = await latencies(source, hook, append, rates, load);
    await relay.kill();
    hook.close();
    await source.drop();

    const size = scaled(10) * load.perSecond;
    const slices = Array.from({ length: Math.max(1, Math.floor(times.length / size)) }, (_, n) =>
      median(times.slice(n * size, (n + 1) * size)),
    );
    options.say(`p50 of each slice: ${slices.map((ms) => ms.toFixed(1)).join(' ')}`);
    return { ...(await rates), before: before.p50, worst: Math.max(...slices) };
  }

  const { ours } = await inTurns(options, { ours: trial });
  return [
    rowOf('their calls after two minutes', 'a second', 'errors', { ours }, { atMost: 50 }),
    {
      measure: "good events' p50 in the worst ten seconds, against before",
      unit: 'ms',
      ours: pick(ours, 'worst'),
      baseline: pick(ours, 'before'),
      atMost: 2,
    },
  ];
}

async function erringWebhook() {
  let status = 500;
  const hook = await startHook(() => status);
  return {
    destination: hook.destination,
    calls: () => hook.errors,
    mend: () => (status = 204),
    count: () => hook.confirmed.size,
    arrivals: hook.arrivals,
    remove: hook.close,
  };
}

async function missingPartition(stage) {
  const target = await stage.database();
  await target.rows(`${TARGET_TABLE} partition by range (id)`);
  const tap = await startTap(target.url);
  return {
    destination: logTo(tap.url),
    calls: () => tap.errors,
    mend: () => target.rows('create table every_copy partition of copies default'),
    count: () => target.number('select count(*) from copies'),
    arrivals: () => arrivalsIn(target),
    remove: () => (tap.close(), target.drop()),
  };
}

/** A backlog meets a broken destination, which is mended after 20 s, or in the baseline before the relay starts. */
const recovery = (broken) => async (stage, options) => {
  const events = options.scaled(10_000);
  const trial = (clean) => async () => {
    const place = await broken(stage);
    const destinations = { main: place.destination };
    const source = await emptyOutbox(stage, destinations);
    await addInBulk(source, events);
    if (clean) await place.mend();
    const relay = await stage.relay(source.url, destinations);

    let meanwhile;
    if (!clean) {
      const wait = () => sleep(options.scaled(10) * 1000);
      await wait();
      const cpuMs = async () => (await relay.usage()).cpuMs + stage.serverCpuMs();
      meanwhile = await ratesDuring(
        async () => ({ calls: place.calls(), percent: (await cpuMs()) / 10 }),
        wait,
      );
      await place.mend();
    }
    const mendedAt = now();
    const done = await comesTrue(45, async () => (await place.count()) === events);
    const { count, first, last } = await place.arrivals();
    await relay.kill();
    await place.remove();
    await source.drop();
    return {
      ...meanwhile,
      start: count > 0 ? Math.max(0, first - mendedAt) / 1000 : Infinity,
      catchUp: done ? (last - first) / 1000 : Infinity,
    };
  };

  const { ours, baseline } = await inTurns(options, { ours: trial(false), baseline: trial(true) });
  return [
    rowOf('failing calls', 'a second', 'calls', { ours }, { atMost: 5 }),
    rowOf('processor of the relay and PostgreSQL', '% of a core', 'percent', { ours }),
    rowOf('from the mending to the first event', 's', 'start', { ours }, { atMost: 10 }),
    rowOf(
      'from there to the last, against a clean backlog',
      's',
      'catchUp',
      { ours, baseline },
      { atMost: 1.5 },
    ),
  ];
};

/** The log is paused until the webhook's calls hang. */
async function hanging(stage, options) {
  const events = options.scaled(50_000);
  const trial = (fill) => async () => {
    const [hook, target] = [await startHook(() => new Promise(() => {})), await emptyTarget(stage)];
    const destinations = {
      main: { ...logTo(target.url), types: [TYPE] },
      hanging: { ...hook.destination, types: ['hang'] },
    };
    const source = await emptyOutbox(stage, destinations);
    await addInBulk(source, events);
    await fill(source, 40, 'hang');
    await source.rows('vacuum analyze');
    const admin = new Admin({ database: source.url });
    await admin.pause({ destination: 'main' });
    const relay = await stage.relay(source.url, destinations);
    await sleep(options.scaled(3) * 1000);

    await admin.resume({ destination: 'main' });
    const startedAt = now();
    const done = await comesTrue(30, holds(target, events), 500);
    const { last } = await arrivalsIn(target);
    await relay.kill();
    hook.close();
    await admin.close();
    for (const db of [source, target]) await db.drop();
    return done ? ((last - startedAt) * 1000) / events : Infinity;
  };

  const times = await inTurns(options, { ours: trial(appendLarge), baseline: trial(appendOfType) });
  return [
    {
      measure: "a log's time per event, against beside small events",
      unit: 'µs',
      atMost: 1.3,
      ...times,
    },
  ];
}

/** Long enough for the default batch to time out twice, and for the relay to make up for that. */
async function slowStore(stage, options) {
  const events = options.scaled(6000);
  async function prepare(settings) {
    const target = await emptyTarget(stage);
    await target.rows(`
      create function crawl() returns trigger language plpgsql as 'begin perform pg_sleep(0.03); return new; end';
      create trigger crawl before insert on copies for each row execute function crawl()`);
    const destinations = { main: { ...logTo(target.url), ...settings } };
    const source = await emptyOutbox(stage, destinations);
    await addInBulk(source, events);

    return async () => {
      const relay = await stage.relay(source.url, destinations);
      const startedAt = now();
      await comesTrue(10 + options.scaled(180), holds(target, events), 2000);
      const { count, last } = await arrivalsIn(target);
      const endedAt = count === events ? last : now();
      await relay.kill();
      for (const db of [source, target]) await db.drop();
      return (endedAt - startedAt) / count;
    };
  }
  async function both() {
    const trials = [await prepare({}), await prepare({ batchSize: 100 })];
    const [ours, baseline] = await Promise.all(trials.map((trial) => trial()));
    return { ours, baseline };
  }

  const results = (await inTurns(options, { both })).both;
  return [
    {
      measure: 'time per event, against a batchSize that fits',
      unit: 'ms',
      ours: pick(results, 'ours'),
      baseline: pick(results, 'baseline'),
      atMost: 1.3,
    },
  ];
}
