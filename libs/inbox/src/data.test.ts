import fc from 'fast-check';
import { rawData } from './data.js';

test('rawData finds what JSON.parse takes for data, whatever is around it', () => {
  const name = fc.oneof(fc.constantFrom('data', '"data":', '\\', '},'), fc.string());
  const value = fc.oneof(fc.jsonValue(), fc.dictionary(name, name));
  fc.assert(
    fc.property(fc.dictionary(name, value), fc.constantFrom(0, 2), (object, indent) => {
      const json = JSON.stringify(object, null, indent);
      expect(JSON.parse(rawData(json))).toEqual(JSON.parse(json).data ?? null);
    }),
    { numRuns: 500 },
  );
  expect(rawData('{"data":1,"d\\u0061ta":[9007199254740993]}')).toBe('[9007199254740993]');
});
