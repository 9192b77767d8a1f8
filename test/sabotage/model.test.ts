import fc from 'fast-check';
import { playOnNewDatabase } from '../model/play.js';
import { scenarios } from '../model/scenario.js';
import { SABOTAGE } from '../support/sabotage.js';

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
  let playing;
  const broken = fc.asyncProperty(
    scenarios,
    (scenario) => (playing = playOnNewDatabase(scenario, 2000, SABOTAGE.unspared)),
  );
  const error = await fc
    .assert(broken, { seed: 1, interruptAfterTimeLimit: 20_000, markInterruptAsFailure: true })
    .catch((thrown) => thrown);
  // The time limit does not stop the scenario that is under way.
  await playing.catch(() => {});
  expect(error.message).toMatch(/seed: 1, path: [^]*Counterexample: [^]*Shrunk [1-9]\d* time/);
});
