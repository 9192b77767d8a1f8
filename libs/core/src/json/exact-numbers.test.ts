import { comparable, findInexactNumber } from './exact-numbers.js';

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
  expect(findInexactNumber(`${'['.repeat(1e5)}"a 1e999"${']'.repeat(1e5)}`)).toBeUndefined();
});

test.each([
  ['[1.50, -0]', '[15e-1, 0]', true],
  ['[1.5, 1e999]', '[1.50, 10e998]', true],
  ['9007199254740993', '9007199254740992', false],
  ['1e-999', '0', false],
  ['1', '"1"', false],
])('%s and %s are the same value: %s', (one, other, same) => {
  expect(JSON.stringify(comparable(one)) === JSON.stringify(comparable(other))).toBe(same);
});
