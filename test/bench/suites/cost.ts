import { setTimeout as sleep } from 'node:timers/promises';
import { appendLarge, emptyOutbox, emptyTarget, owed, template } from '../backlog.js';
import { append, logsTo, logTo, several } from '../contenders/ferrybox.js';
import { TYPE } from '../job.js';
import {
  COMMITTED_AT,
  comesTrue,
  FERRYBOX,
  inTurns,
  latencies,
  ratesDuring,
  rowOf,
  runCases,
  waitFor,
} from '../measure.js';
import { startTap } from '../tap.js';

export const run = (stage, options) =>
  runCases(stage, options, { memory, 'idle with 20 destinations': idle });

async function memory(stage, options) {
  const { one, ten } = await inTurns(options, {
    one: await largePayloads(stage, options.scaled(500), 1),
    ten: await largePayloads(stage, options.scaled(100), 10),
  });
  return [
    { measure: '1 MB payloads', unit: 'MB', ours: one, atMost: 250 },
    { measure: '1 MB payloads and 10 destinations', unit: 'MB', ours: ten, atMost: 250 },
  ];
}

async function idle(stage, options) {
  // Idle relays do not disturb each other, so these rounds overlap.
  const ours = await Promise.all(
    Array.from({ length: options.rounds }, (_, round) =>
      sleep(round * 2000).then(() => quietSpell(stage, options)),
    ),
  );
  return [
    rowOf('statements', 'a second', 'statements', { ours }, { atMost: 1 }),
    rowOf('processor', '% of a core', 'percent', { ours }, { atMost: 2 }),
    rowOf('the first event after a quiet spell', 'ms', 'firstMs', { ours }, { atMost: 250 }),
    rowOf('a reset in SQL after a quiet spell', 'ms', 'resetMs', { ours }, { atMost: 250 }),
  ];
}

async function largePayloads(stage, events, count) {
  const logs = (url) => logsTo(url, count);
  const backlog = await template(stage, (source) => appendLarge(source, events), logs(stage.url));

  return async () => {
    const [source, target] = [await stage.database(backlog), await stage.database()];
    const relay = await stage.launch(FERRYBOX);
    await relay.start({ sourceUrl: source.url, destinations: logs(target.url) });
    await waitFor('Delivery', 0, () => owed(source));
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
async function quietSpell(stage, { scaled }) {
  const logs = (url) =>
    several(20, (n) => ({ ...logTo(url), types: [n === 0 ? TYPE : `other.${n}`] }));
  const [source, target] = [await emptyOutbox(stage, logs(stage.url)), await emptyTarget(stage)];
  const tap = await startTap(source.url);
  const relay = await stage.relay(tap.url, logs(target.url));
  await sleep(scaled(10) * 1000);
  const { statements, cpuMs } = await ratesDuring(
    async () => ({ statements: tap.statements, ...(await relay.usage()) }),
    () => sleep(scaled(30) * 1000),
  );
  const [firstMs] = await latencies(source, target, append, sleep(100), { perSecond: 1 });

  await waitFor('Delivery', 0, () => owed(source));
  await sleep(scaled(15) * 1000);
  await source.rows('update outbox.deliveries set processed = false; create table reset as select');
  const committedAt = (table) => source.number(`select max(${COMMITTED_AT}) from ${table}`);
  const resetMs = (await comesTrue(30, async () => (await owed(source)) === 0))
    ? (await committedAt('outbox.deliveries')) - (await committedAt('reset'))
    : Infinity;

  await relay.stop();
  tap.close();
  for (const db of [source, target]) await db.drop();
  return { statements, percent: cpuMs / 10, firstMs, resetMs };
}
