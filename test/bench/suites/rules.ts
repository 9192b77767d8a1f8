import { appendJob, emptyTarget, template } from '../backlog.js';
import { logTo, RULES } from '../contenders/ferrybox.js';
import { drain, FERRYBOX, inTurns } from '../measure.js';

export async function run(stage, options) {
  const events = options.scaled(100_000);
  const [backlogs, trials] = [[], {}];
  for (const rule of Object.keys(RULES).filter((name) => name === 'none' || options.wants(name))) {
    const main = { ...logTo('postgres://localhost/unused'), ...RULES[rule] };
    const backlog = await template(stage, (source) => appendJob(source, events), { main });
    backlogs.push(backlog);
    trials[rule] = async () => {
      const [source, target] = [await stage.database(backlog), await emptyTarget(stage)];
      const { contender, rate } = await drain(stage, FERRYBOX, source, target, events, { rule });
      await contender.stop();
      for (const db of [source, target]) await db.drop();
      return rate;
    };
  }

  const { none, ...rates } = await inTurns(options, trials);
  for (const backlog of backlogs) await backlog.drop();
  return Object.entries(rates).map(([rule, ours]) => ({
    measure: `drain with ${rule}, against no rule`,
    unit: 'events/s',
    ours,
    baseline: none,
  }));
}
