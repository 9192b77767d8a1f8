import fc from 'fast-check';
import { playOnNewDatabase } from '../model/play.js';
import { failoverScenarios, scenarios } from '../model/scenario.js';
import { CLUSTER_PROGRAMS } from '../support/cluster.js';
import { describeWith } from '../support/programs.js';
import { SABOTAGE } from '../support/sabotage.js';

const TITLE = 'the model catches a relay that is broken on purpose: %s';

async function expectCaught(how, symptom, generated) {
  const showsNoSymptom = (scenario) =>
    playOnNewDatabase(scenario, 2000, SABOTAGE[how]).then(
      () => true,
      ({ message }) => !symptom.test(message),
    );
  const { failed } = await fc.check(fc.asyncProperty(generated, showsNoSymptom), {
    seed: 1,
    numRuns: 100,
    endOnFailure: true,
  });
  expect(failed).toBe(true);
}

// Few scenarios can show these, and each that cannot costs a second or more.
const withStore = scenarios.filter(({ first }) => first.kind === 'store');
const withPull = scenarios.filter(({ first }) => first.kind === 'pull');
const withResetInCall = scenarios.filter(({ steps }) =>
  steps.some(
    ({ fault }, index) =>
      fault === 'stall' && steps[index + 1]?.does === 'pause' && steps[index + 2]?.does === 'reset',
  ),
);

test.each([
  ['cursor', /is owed, and nothing is in its way/, scenarios],
  ['flag-first', /is flagged, but did not arrive/, scenarios],
  ['unfenced', /is flagged, but did not arrive/, withResetInCall],
  ['unordered', /overtook/, scenarios],
  ['unspared', /was a side effect, and was repeated/, scenarios],
  ['unnoticed', /is flagged, but its store has lost it/, withStore],
  ['ack-first', /is flagged, but did not arrive/, withPull],
  ['unheld', /was handed out while its key was held/, withPull],
])(TITLE, expectCaught, 240_000);

describeWith(CLUSTER_PROGRAMS, 'with failovers', () =>
  test.each([['by-seq', /is flagged, but did not arrive/, failoverScenarios]])(
    TITLE,
    expectCaught,
    240_000,
  ),
);

test('a failure is shrunk, and printed with its seed', async () => {
  let failures = 0;
  // Shrinking to the end takes minutes, so every scenario after the first smaller failure passes.
  const broken = fc.asyncProperty(scenarios, async (scenario) => {
    if (failures === 2) return;
    await playOnNewDatabase(scenario, 2000, SABOTAGE.unspared).catch((error) => {
      failures++;
      throw error;
    });
  });
  const error = await fc.assert(broken, { seed: 1 }).catch((thrown) => thrown);
  expect(error.message).toMatch(/seed: 1, path: [^]*Counterexample: [^]*Shrunk [1-9]\d* time/);
}, 240_000);
