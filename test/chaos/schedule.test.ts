import { FAULTS } from './faults.js';
import { planFaults } from './schedule.js';

const kindsOf = (options) =>
  planFaults({ kinds: Object.keys(FAULTS), ...options }).map(({ kind }) => kind);

test.each([1, 2, 3])('the full run has twelve failovers and seven restores (seed %i)', (seed) => {
  const kinds = kindsOf({ seed, faults: 200 });
  const count = (...names) => kinds.filter((kind) => names.includes(kind)).length;
  expect([
    kinds.length,
    count('failover'),
    count('switchover'),
    count('store-failover', 'store-backup', 'empty-table'),
    count('add-destination'),
  ]).toEqual([200, 9, 3, 7, 1]);
});

test('a run has as many faults as were asked for, of the kinds that were', () => {
  expect(kindsOf({ seed: 1, faults: 3, kinds: ['failover'] })).toEqual(Array(3).fill('failover'));
  expect([0, 2].map((faults) => kindsOf({ seed: 1, faults }).length)).toEqual([0, 2]);
  expect(kindsOf({ seed: 1, faults: 16 }).sort()).toEqual(Object.keys(FAULTS).sort());
});
