// As many events as an hour brings at 500 a second, under the server's own autovacuum.
import { setTimeout as sleep } from 'node:timers/promises';
import { appendAll, emptyOutbox, emptyTarget } from '../backlog.js';
import { append } from '../contenders/ferrybox.js';
import { eventOf } from '../job.js';
import { FERRYBOX, latencies, median, waitFor } from '../measure.js';

const STEP_MS = 10;
const SLICES = 15;

export async function run(stage, options) {
  const events = options.scaled(1_800_000);
  const [source, target] = [await emptyOutbox(stage), await emptyTarget(stage)];
  const relay = await stage.launch(FERRYBOX);
  await relay.start({ sourceUrl: source.url, targetUrl: target.url });

  async function load() {
    const length = Math.ceil((options.soakRate * STEP_MS) / 1000);
    for (let n = 0, startedAt = performance.now(); n < events; n += length) {
      const earlyMs = startedAt + (n * 1000) / options.soakRate - performance.now();
      if (earlyMs > 0) await sleep(earlyMs);
      await appendAll(
        source,
        Array.from({ length }, (_, index) => eventOf(n + index)),
      );
    }
    options.say(`written: ${events} events`);
  }
  const times = await latencies(source, target, append, load(), { perSecond: 50 });
  const written = await source.number('select count(*) from outbox.events');
  await waitFor('Delivery', written, () => target.number('select count(*) from copies'));
  await relay.stop();

  const size = times.length / SLICES;
  const slices = Array.from({ length: SLICES }, (_, n) =>
    median(times.slice(n * size, (n + 1) * size)),
  );
  options.say(`p50 of each slice: ${slices.map((ms) => ms.toFixed(1)).join(' ')}`);
  const bytes = async (table) => ({
    measure: `stored per row of ${table}, with indexes`,
    unit: 'bytes',
    ours: [(await source.number('select pg_total_relation_size($1)', [table])) / written],
  });
  const rows = [
    {
      measure: `p50 in the soak's last fifth, against its first`,
      unit: 'ms',
      ours: slices.slice(-3),
      baseline: slices.slice(0, 3),
      atMost: 2,
    },
    await bytes('outbox.events'),
    await bytes('outbox.deliveries'),
  ];
  for (const db of [source, target]) await db.drop();
  return rows;
}
