import { setTimeout as sleep } from 'node:timers/promises';
import { emptyOutbox, emptyTarget, template } from '../backlog.js';
import { append, logTo } from '../contenders/ferrybox.js';
import { TYPE } from '../job.js';
import { FERRYBOX, inTurns, latencies, pick, waitFor } from '../measure.js';

const several = (count, destination) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`d${n}`, destination(n)]));

export async function run(stage, options) {
  const memory = await inTurns(options, {
    one: await largePayloads(stage, options.scaled(500), 1),
    ten: await largePayloads(stage, options.scaled(100), 10),
  });
  // Idle relays do not disturb each other, so these rounds overlap.
  const idle = await Promise.all(
    Array.from({ length: options.rounds }, (_, round) =>
      sleep(round * 2000).then(() => quietMinute(stage, options.scaled(60))),
    ),
  );
  return [
    ['memory with 1 MB payloads', 'MB', memory.one, 250],
    ['memory with 1 MB payloads and 10 destinations', 'MB', memory.ten, 250],
    ['idle with 20 destinations: queries', 'a second', pick(idle, 'queries'), 10],
    ['idle with 20 destinations: processor', '% of a core', pick(idle, 'percent'), 2],
    ['the first event after a quiet minute', 'ms', pick(idle, 'firstMs'), 250],
  ].map(([measure, unit, ours, atMost]) => ({ measure, unit, ours, atMost }));
}

async function largePayloads(stage, events, count) {
  const logs = (url) => several(count, (n) => ({ ...logTo(url), table: `copies_${n}` }));
  const fill = (source) =>
    source.rows(
      `select count(outbox.append('${TYPE}', 'order/' || n, jsonb_build_object('n', n, 'text', text)))
       from (select string_agg(md5(part::text), '') as text from generate_series(1, 31250) part) large,
         generate_series(1, ${events}) n`,
    );
  const backlog = await template(stage, fill, logs(stage.url));

  return async () => {
    const [source, target] = [await stage.database(backlog), await stage.database()];
    const relay = await stage.launch(FERRYBOX);
    await relay.start({ sourceUrl: source.url, destinations: logs(target.url) });
    await waitFor('Delivery', 0, () =>
      source.number('select count(*) from outbox.deliveries where not processed'),
    );
    const { peakMb } = await relay.usage();
    await relay.stop();
    for (const { table } of Object.values(logs(target.url))) {
      if ((await target.number(`select count(*) from ${table}`)) !== events)
        throw new Error(`${table} lacks rows`);
    }
    for (const db of [source, target]) await db.drop();
    return peakMb;
  };
}

/** The relay has delivered nothing yet, so the first event finds no job running and no connection open. */
async function quietMinute(stage, seconds) {
  const logs = (url) =>
    several(20, (n) => ({ ...logTo(url), types: [n === 0 ? TYPE : `other.${n}`] }));
  const [source, target] = [await emptyOutbox(stage, logs(stage.url)), await emptyTarget(stage)];
  const relay = await stage.launch(FERRYBOX);
  await relay.start({ sourceUrl: source.url, destinations: logs(target.url) });
  // A server process reports its counts up to ten seconds late.
  await sleep(12_000);

  const sample = async () => ({
    at: performance.now(),
    ...(await relay.usage()),
    queries: await stage.admin.number(
      'select xact_commit + xact_rollback from pg_stat_database where datname = $1',
      [source.name],
    ),
  });
  const before = await sample();
  await sleep(seconds * 1000);
  const after = await sample();
  const perMs = (field) => (after[field] - before[field]) / (after.at - before.at);
  const [firstMs] = await latencies(source, target, append, sleep(100), 1);

  await relay.stop();
  for (const db of [source, target]) await db.drop();
  return { queries: perMs('queries') * 1000, percent: perMs('cpuMs') * 100, firstMs };
}
