import fc from 'fast-check';
import { playOnNewDatabase } from './play.js';
import { scenarios } from './scenario.js';

const numRuns = Number(process.env.FERRYBOX_MODEL_RUNS ?? 40);
const seed = Number(process.env.FERRYBOX_MODEL_SEED ?? 1);

test(
  `${numRuns} generated scenarios keep the promises (seed ${seed})`,
  async () => {
    await fc.assert(
      fc.asyncProperty(scenarios, (scenario) => playOnNewDatabase(scenario, 15_000)),
      {
        seed,
        numRuns,
        includeErrorInReport: true,
        // Leaves time to report the smallest failure found so far.
        interruptAfterTimeLimit: 180_000 + numRuns * 3000,
        markInterruptAsFailure: true,
      },
    );
  },
  240_000 + numRuns * 3000,
);
