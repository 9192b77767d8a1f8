import { appendJob, emptyTarget, inChunks, template } from '../backlog.js';
import { drain, FERRYBOX, inTurns } from '../measure.js';
import { loadPeer } from '../peer.js';

const PEERS = [
  ['pg-boss', 100_000, 2],
  ['graphile-worker', 100_000, 8],
  // It would take minutes over the whole job, and a shorter backlog does not slow it.
  ['pg-transactional-outbox', 10_000, 25],
] as const;

export async function run(stage, options) {
  const events = options.scaled(100_000);
  const backlog = await template(stage, (source) => appendJob(source, events));

  const trial = (module, loaded, size, tearDown?) => async () => {
    const [source, target] = [await loaded(), await emptyTarget(stage)];
    const { contender, rate } = await drain(stage, module, source, target, size);
    await contender.stop();
    await tearDown?.(source.url);
    for (const db of [source, target]) await db.drop();
    return rate;
  };
  const trials = {
    ferrybox: trial(FERRYBOX, () => stage.database(backlog), events),
    'a bare copy': trial('contenders/bare-copy.ts', () => stage.database(backlog), events),
  };

  const peers = options.peers ? PEERS : [];
  for (const [name, full] of peers) {
    const { setUp, load, tearDown } = await loadPeer(name);
    const size = options.scaled(full);
    const loaded = async () => {
      const source = await stage.database();
      await setUp(source.url);
      for (const chunk of inChunks(size)) await load(source.url, chunk);
      await source.rows('vacuum analyze');
      return source;
    };
    trials[name] = trial(`peers/${name}.ts`, loaded, size, tearDown);
  }

  const rates = await inTurns(options, trials);
  await backlog.drop();
  return [['a bare copy', events, 0.6], ...peers].map(([name, , atLeast]) => ({
    measure: `drain, against ${name}`,
    unit: 'events/s',
    ours: rates.ferrybox,
    baseline: rates[name],
    atLeast,
  }));
}
