import { measureSinks } from '../sinks/index.js';

export async function run(stage, { rounds, scale, say }) {
  const rates = await measureSinks({ rounds, scale, say, postgresUrl: stage.url, only: undefined });
  return rates.map(({ name, sink, bare, skipped }) => ({
    measure: `${name}, against its bare client`,
    unit: 'events/s',
    ours: sink,
    baseline: bare,
    atLeast: 0.5,
    skipped,
  }));
}
