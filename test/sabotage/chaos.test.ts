import { chaos } from '../support/chaos.js';
import { CLUSTER_PROGRAMS } from '../support/cluster.js';
import { describeWith } from '../support/programs.js';

const TITLE = 'the checker catches a relay that is broken on purpose: %s shows as %s';

async function expectCaught(how, count, flags) {
  const { code, report } = await chaos(`--events 2000 --rate 400 --sabotage ${how} ${flags}`);
  expect([code, report.passed]).toEqual([1, false]);
  expect(report[count]).toBeGreaterThan(0);
  // Only the cursor leaves rows owed. For the others, the relay believes that it is done.
  expect(report.problems).toHaveLength(how === 'cursor' ? 1 : 0);
}

test.each([
  ['cursor', 'lost', '--faults 0 --patience 3'],
  ['flag-first', 'lost', '--faults 3 --kinds kill'],
  ['unfenced', 'resetsIgnored', '--faults 2 --kinds reset'],
  ['unordered', 'outOfOrder', '--faults 0 --error-rate 0.1'],
  ['unspared', 'sideEffectsRepeatedUnexplained', '--faults 3 --kinds reset'],
  ['unnoticed', 'falselyFlagged', '--faults 1 --kinds empty-table'],
  ['ack-first', 'falselyFlagged', '--faults 0'],
])(TITLE, expectCaught, 180_000);

describeWith(CLUSTER_PROGRAMS, 'with failovers', () =>
  test.each([['by-seq', 'falselyFlagged', '--faults 2 --kinds failover']])(
    TITLE,
    expectCaught,
    180_000,
  ),
);
