import { quantile } from './measure.js';
import { table } from './report.js';

test('a row gives medians with their spread, and says when its target is missed', () => {
  const row = { measure: 'm', unit: 'ms', ours: [9, 3, 4], baseline: [2, 2, 2] };
  const lines = table([
    { ...row, atMost: 2 },
    { ...row, atLeast: 3 },
  ]).split('\n');
  expect(lines.slice(2).map((line) => line.replace(/ +/g, ' '))).toEqual([
    '| m | ms | 4 (3–9) | 2 | 2× | ≤ 2× |',
    '| m | ms | 4 (3–9) | 2 | 2× | ≥ 3×, **missed** |',
  ]);
  expect(quantile([40, 10, 20, 30], 0.5)).toBe(25);
});
