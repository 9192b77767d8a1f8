import fc from 'fast-check';
import { changesBetween } from './changes.js';

const change = (path, beforeJson, afterJson) => ({ path, beforeJson, afterJson });

test.each([
  ['{"a": 1}', '{"a": "1"}', [change('a', '1', '"1"')]],
  ['{"a": null}', '{}', [change('a', 'null', null)]],
  ['{"a": []}', '{"a": {}}', [change('a', '[]', '{}')]],
  [
    '{"__proto__": 1, "a b": "x\\": 2"}',
    '{"a b": "y"}',
    [change('__proto__', '1', null), change('["a b"]', '"x\\": 2"', '"y"')],
  ],
  ['{"constructor": 1}', '{}', [change('constructor', '1', null)]],
  ['{"a": 1e400}', 'null', [change('', '{"a": 1e400}', 'null')]],
])('%s to %s', (before, after, changes) => {
  expect(changesBetween(before, after)).toEqual(changes);
});

test('any value comes back as it went in', () => {
  fc.assert(
    fc.property(fc.json(), (json) => {
      expect(changesBetween(json, json)).toEqual([]);
      const [{ afterJson }] = changesBetween('[]', `[${json}]`);
      expect(JSON.parse(afterJson)).toEqual(JSON.parse(json));
    }),
  );
});
