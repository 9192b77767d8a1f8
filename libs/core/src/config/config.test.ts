import { parseConfig } from './config.js';

test('an outbox takes 1,000 destinations, and refuses more with the remedy', () => {
  const withMany = (length) => ({
    destinations: Object.fromEntries(
      Array.from({ length }, (_, n) => [`d${n}`, { sink: 'webhook' }]),
    ),
  });
  expect(parseConfig(withMany(1000)).destinations).toHaveLength(1000);
  expect(() => parseConfig(withMany(1001))).toThrow(/limit is 1000\. .* a second outbox/);
});
