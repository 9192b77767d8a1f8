import fc from 'fast-check';
import { cleanUpNow } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { SABOTAGE } from '../support/sabotage.js';
import { play } from './play.js';
import { scenarios } from './scenario.js';

const numRuns = Number(process.env.FERRYBOX_MODEL_RUNS ?? 40);
const seed = Number(process.env.FERRYBOX_MODEL_SEED ?? 1);

async function playOnNewDatabase(scenario, patienceMs, sabotage?) {
  try {
    const db = await outboxDatabase();
    await sabotage?.(db.pool);
    await play(db, scenario, patienceMs);
  } finally {
    await cleanUpNow();
  }
}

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

test.each([
  ['cursor', /is owed, and nothing is in its way/],
  ['flag-first', /is flagged, but did not arrive/],
  ['unfenced', /is flagged, but did not arrive/],
  ['unordered', /overtook/],
  ['unspared', /was a side effect, and was repeated/],
])(
  'the model catches a relay that is broken on purpose: %s',
  async (how, symptom) => {
    const showsNoSymptom = (scenario) =>
      playOnNewDatabase(scenario, 2000, SABOTAGE[how]).then(
        () => true,
        ({ message }) => !symptom.test(message),
      );
    const { failed } = await fc.check(fc.asyncProperty(scenarios, showsNoSymptom), {
      seed: 1,
      numRuns: 100,
      endOnFailure: true,
    });
    expect(failed).toBe(true);
  },
  240_000,
);

test('a failure is shrunk, and printed with its seed', async () => {
  const broken = fc.asyncProperty(scenarios, (scenario) =>
    playOnNewDatabase(scenario, 2000, SABOTAGE.unspared),
  );
  const error = await fc
    .assert(broken, { seed: 1, interruptAfterTimeLimit: 20_000, markInterruptAsFailure: true })
    .catch((thrown) => thrown);
  expect(error.message).toMatch(/seed: 1, path: [^]*Counterexample: [^]*Shrunk [1-9]\d* time/);
});
