import { quantile } from './measure.js';
import { table } from './report.js';
import { eachMessage } from './tap.js';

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

test('a trial that was cut off misses its target, and so does a count above zero', () => {
  const row = { measure: 'm', unit: 's', atMost: 2 };
  const lines = table([
    { ...row, ours: [Infinity], baseline: [2] },
    { ...row, ours: [1], baseline: [Infinity] },
    { ...row, ours: [1, 1, Infinity] },
    { ...row, ours: [1], atMost: 0 },
  ]).split('\n');
  expect(lines.slice(2).map((line) => line.replace(/ +/g, ' '))).toEqual([
    '| m | s | ∞ | 2 | ∞× | ≤ 2×, **missed** |',
    '| m | s | 1 | ∞ | 0× | ≤ 2×, **missed** |',
    '| m | s | 1 (1–∞) | | | ≤ 2 |',
    '| m | s | 1 | | | ≤ 0, **missed** |',
  ]);
});

test.each([1, 3, 7, 100])('the tap finds each message in chunks of %i bytes', (size) => {
  const bytes = Buffer.from('D\0\0\0\x0aCECECEC\0\0\0\x06C\0Z\0\0\0\x05I');
  let types = '';
  const take = eachMessage((type) => (types += String.fromCharCode(type)));
  for (let at = 0; at < bytes.length; at += size) take(bytes.subarray(at, at + size));
  expect(types).toBe('DCZ');
});
