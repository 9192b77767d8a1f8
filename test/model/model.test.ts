import fc from 'fast-check';
import { CLUSTER_PROGRAMS } from '../support/cluster.js';
import { describeWith } from '../support/programs.js';
import { playOnNewDatabase } from './play.js';
import { failoverScenarios, scenarios } from './scenario.js';

const runs = Number(process.env.FERRYBOX_MODEL_RUNS ?? 40);
const seed = Number(process.env.FERRYBOX_MODEL_SEED ?? 1);

function testAll(generated, numRuns, msEach) {
  test(
    `${numRuns} generated scenarios keep the promises (seed ${seed})`,
    async () => {
      await fc.assert(
        fc.asyncProperty(generated, (scenario) => playOnNewDatabase(scenario, 15_000)),
        {
          seed,
          numRuns,
          includeErrorInReport: true,
          // Leaves time to report the smallest failure found so far.
          interruptAfterTimeLimit: 180_000 + numRuns * msEach,
          markInterruptAsFailure: true,
        },
      );
    },
    240_000 + numRuns * msEach,
  );
}

testAll(scenarios, runs, 3000);

describeWith(CLUSTER_PROGRAMS, 'with failovers', () =>
  testAll(failoverScenarios, Math.ceil(runs / 10), 20_000),
);
