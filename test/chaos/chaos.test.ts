import { defer } from '../support/cleanup.js';
import { node } from '../support/processes.js';
import { VIOLATIONS } from './checker.js';

async function chaos(flags) {
  const run = node([
    'node_modules/jiti/lib/jiti-cli.mjs',
    'test/chaos/main.ts',
    '--json',
    ...flags.split(' '),
  ]);
  // It has servers and relays of its own to stop.
  defer(() => (run.kill('SIGTERM'), run.exited));
  const { code, stdout, stderr } = await run.exited;
  if (stdout === '') throw new Error(stderr);
  return { code, stderr, report: JSON.parse(stdout) };
}

test('a minute of chaos breaks no promise', async () => {
  const { code, stderr, report } = await chaos('--events 25000 --faults 20 --rate 550');
  if (code !== 0) console.error(stderr);
  expect(report).toMatchObject({
    passed: true,

    faults: 20,
    problems: [],
    ...Object.fromEntries(VIOLATIONS.map((name) => [name, 0])),
  });
  // More than were acknowledged, if the answer to a COMMIT was lost.
  expect(report.committed).toBeGreaterThanOrEqual(25_000);
  expect(Object.values(report.kinds)).not.toContain(0);
  expect([code, report.repeats > 0]).toEqual([0, true]);
}, 300_000);

test.each([
  ['cursor', 'lost', '--faults 0 --patience 3'],
  ['flag-first', 'lost', '--faults 3 --kinds kill'],
  ['unfenced', 'resetsIgnored', '--faults 8 --kinds reset --slow-rate 0.03'],
  ['unordered', 'outOfOrder', '--faults 0 --error-rate 0.1'],
  ['unspared', 'sideEffectsRepeatedUnexplained', '--faults 3 --kinds reset'],
])(
  'the checker catches a relay that is broken on purpose: %s shows as %s',
  async (how, count, flags) => {
    const { code, report } = await chaos(`--events 2000 --rate 400 --sabotage ${how} ${flags}`);
    expect([code, report.passed]).toEqual([1, false]);
    expect(report[count]).toBeGreaterThan(0);
    // Only the cursor leaves rows owed. For the others, the relay believes that it is done.
    expect(report.problems).toHaveLength(how === 'cursor' ? 1 : 0);
  },
  180_000,
);
