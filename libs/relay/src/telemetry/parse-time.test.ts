import fc from 'fast-check';
import { timeParser } from './parse-time.js';

test('reads any time as Date does, after any other', () => {
  const parse = timeParser();
  const years = { min: new Date('0001-01-01'), max: new Date('9999-01-01'), noInvalidDate: true };
  fc.assert(
    fc.property(fc.date(years), fc.nat(86_400_000), (date, laterMs) => {
      for (const ms of [date.getTime(), date.getTime() + laterMs])
        expect(parse(new Date(ms).toISOString().replace('Z', '999Z'))).toBe(ms);
    }),
  );
});
