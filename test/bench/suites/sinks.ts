import { measureSinks } from '../sinks/index.js';

export async function run(stage, { rounds, scale, say, case: only }) {
  const rates = await measureSinks({ rounds, scale, say, postgresUrl: stage.url, only });
  return rates.map(({ name, sink, bare, skipped }) => ({
    measure: `${name}, against its bare client`,
    unit: 'events/s',
    ours: sink,
    baseline: bare,
    atLeast: 0.5,
    skipped,
  }));
}
