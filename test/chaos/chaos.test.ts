import { chaos } from '../support/chaos.js';
import { CLUSTER_PROGRAMS } from '../support/cluster.js';
import { describeWith } from '../support/programs.js';
import { VIOLATIONS } from './checker.js';

describeWith(CLUSTER_PROGRAMS, 'the chaos run', () =>
  test('a minute of every kind of fault breaks no promise', async () => {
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
    expect(Math.min(report.consumersNacks, report.consumersDeaths)).toBeGreaterThan(0);
    expect(Object.values(report.endpoints)).not.toContain(0);
    expect([code, report.repeats > 0, report.commitsLostInFailovers > 0]).toEqual([0, true, true]);
  }, 400_000),
);
