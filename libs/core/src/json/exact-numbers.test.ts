import { findInexactNumber } from './exact-numbers.js';

test.each([
  ['1e999', '1e999'],
  ['[-1E999]', '-1E999'],
  ['{"a":1e-999}', '1e-999'],
  ['[1, 9007199254740993]', '9007199254740993'],
  ['{"a":1e999,"a":1}', '1e999'],
  ['{"__proto__":1e999}', '1e999'],
  ['["a, 1e999", 1]', undefined],
  ['1e300', undefined],
  ['[-1.5E+300, true, 0e999]', undefined],
  ['["1e999", "\\"1e999"]', undefined],
])('in %s, JavaScript would round %s', (json, number) => {
  expect(findInexactNumber(json)).toBe(number);
});

test('a number is found below more levels than the parser can take', () => {
  expect(findInexactNumber(`${'['.repeat(1e5)}1e999${']'.repeat(1e5)}`)).toBe('1e999');
});
