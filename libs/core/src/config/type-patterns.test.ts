import fc from 'fast-check';
import { covers } from './type-patterns.js';

const text = (...letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 6 });

test('a pattern takes the types that the same regular expression would', () => {
  fc.assert(
    fc.property(
      text('a', 'b', '*'),
      text('a', 'b'),
      (pattern, type) =>
        covers(pattern, type) === new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(type),
    ),
    { seed: 1, numRuns: 5000 },
  );
});

test('a pattern covers a narrower one, and not a wider one', () => {
  expect([
    covers('order.*', 'order.line.*'),
    covers('*', 'order.*'),
    covers('order.*', '*'),
    covers('order.placed', 'order.*'),
  ]).toEqual([true, true, false, false]);
});
