import { linkedTo } from './linked.js';

const key = (destination, keyId, seq, ...transactions) => ({
  destination,
  keyId,
  seq,
  bytes: 1,
  transactions,
});

test('keys are linked through any chain of transactions, across destinations', () => {
  const owed = [
    key('a', '1', '1', 'x'),
    key('b', '2', '4', 'x', 'y'),
    key('a', '3', '5', 'y'),
    key('a', '4', '3', 'z'),
  ];
  expect(linkedTo([owed[0]], owed)).toEqual(owed.slice(0, 3));
});

test('a key that was read twice counts with its newer event', () => {
  const newer = key('a', '1', '10', 'x', 'y');
  expect(linkedTo([key('a', '1', '9', 'x')], [newer])).toEqual([newer]);
});
