import { emptyTarget } from '../backlog.js';
import * as ferrybox from '../contenders/ferrybox.js';
import { FERRYBOX, inTurns, pick, steadyLatency } from '../measure.js';
import { loadPeer } from '../peer.js';

export async function run(stage, options) {
  const trial =
    (module, { setUp, append }) =>
    async () => {
      const [source, target] = [await stage.database(), await emptyTarget(stage)];
      await setUp(source.url);
      const contender = await stage.launch(module);
      await contender.start({ sourceUrl: source.url, targetUrl: target.url });
      const result = await steadyLatency(source, target, append, options.scaled(10));
      await contender.stop();
      for (const db of [source, target]) await db.drop();
      return result;
    };

  const { ours, theirs } = await inTurns(options, {
    ours: trial(FERRYBOX, ferrybox),
    theirs: trial('peers/graphile-worker.ts', await loadPeer('graphile-worker')),
  });
  return Object.entries({ p50: 2, p99: 1.5 }).map(([field, atMost]) => ({
    measure: `${field} at 500 events/s, against graphile-worker`,
    unit: 'ms',
    ours: pick(ours, field),
    baseline: pick(theirs, field),
    atMost,
  }));
}
