import { setTimeout as sleep } from 'node:timers/promises';
import { PGBOUNCER, startPooler } from '../../support/pgbouncer.js';
import { emptyTarget } from '../backlog.js';
import * as ferrybox from '../contenders/ferrybox.js';
import { FERRYBOX, inTurns, latencies, median, percentiles, pick } from '../measure.js';
import { loadPeer } from '../peer.js';

const LOADS = [
  { perSecond: 1, seconds: 20, random: true, targets: { p50: 2 } },
  { perSecond: 5, seconds: 8, random: true, targets: { p50: 2 } },
  { perSecond: 20, seconds: 5, random: true, targets: { p50: 2 } },
  { perSecond: 500, seconds: 10, targets: { p50: 2, p99: 1.5 } },
];
const [DIRECT, POOLED, PEER] = ['Ferrybox', 'with PgBouncer', 'graphile-worker'];

export async function run(stage, options) {
  const nameOf = ({ perSecond }, way) =>
    `at ${perSecond} events/s, ${way === POOLED ? way : 'direct'}`;
  const loadsOf = (way) =>
    LOADS.filter((load) =>
      (way === PEER ? [DIRECT, POOLED] : [way]).some((one) => options.wants(nameOf(load, one))),
    );
  if (loadsOf(PEER).length === 0) return [];

  const trial =
    (way, module, { setUp, append }, route = (url) => url) =>
    async () => {
      const results = {};
      if (loadsOf(way).length === 0) return results;
      const [source, target] = [await stage.database(), await emptyTarget(stage)];
      await setUp(source.url);
      const contender = await stage.launch(module);
      await contender.start({ sourceUrl: route(source.url), targetUrl: target.url });
      await latencies(source, target, append, sleep(options.scaled(2) * 1000));
      for (const load of loadsOf(way)) {
        const until = sleep(options.scaled(load.seconds) * 1000);
        results[load.perSecond] = percentiles(await latencies(source, target, append, until, load));
      }
      await contender.stop();
      for (const db of [source, target]) await db.drop();
      return results;
    };

  const pooler = PGBOUNCER && (await startPooler([stage.url]));
  const results = await inTurns(options, {
    [DIRECT]: trial(DIRECT, FERRYBOX, ferrybox),
    ...(pooler && { [POOLED]: trial(POOLED, FERRYBOX, ferrybox, pooler.route) }),
    [PEER]: trial(PEER, 'peers/graphile-worker.ts', await loadPeer('graphile-worker')),
  });
  await pooler?.remove();

  function row(way, load, field) {
    const times = (name) => pick(pick(results[name], load.perSecond), field);
    const point = (name) => ({ name, field, rate: load.perSecond, ms: median(times(name)) });
    return {
      measure: `${field} ${nameOf(load, way)}, against ${PEER}`,
      unit: 'ms',
      ours: times(way),
      baseline: times(PEER),
      atMost: way === DIRECT ? load.targets[field] : undefined,
      points: way === DIRECT ? [point(way), point(PEER)] : [point(way)],
    };
  }
  const rowsOf = (way) =>
    loadsOf(way).flatMap((load) => ['p50', 'p99'].map((field) => row(way, load, field)));
  return [
    ...rowsOf(DIRECT),
    ...(pooler ? rowsOf(POOLED) : [{ measure: POOLED, skipped: 'it was not found' }]),
  ];
}
