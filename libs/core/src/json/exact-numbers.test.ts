import { findInexactNumber } from './exact-numbers.js';

test.each([
  ['1e999', '1e999'],
  ['[-1E999]', '-1E999'],
  ['{"a":1e-999}', '1e-999'],
  ['[1, 9007199254740993]', '9007199254740993'],
  ['1e300', undefined],
  ['[-1.5E+300, true, 0e999]', undefined],
  ['["1e999", "\\"1e999"]', undefined],
])('in %s, JavaScript would round %s', (json, number) => {
  expect(findInexactNumber(json)).toBe(number);
});
