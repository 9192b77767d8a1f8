import fc from 'fast-check';
import { layOut } from './json.js';

const laidOut = (json) =>
  layOut(json)
    .map(({ text }) => text)
    .join('');

test('indents any JSON as JSON.stringify does', () => {
  fc.assert(
    fc.property(fc.jsonValue(), (value) => {
      expect(laidOut(JSON.stringify(value))).toBe(JSON.stringify(value, null, 2));
    }),
  );
});

test('keeps every digit', () => {
  expect(laidOut('[9007199254740993, 1.10]')).toBe('[\n  9007199254740993,\n  1.10\n]');
});

test('loses nothing of a payload that is cut anywhere', () => {
  const json = String.raw`{"a":["x\"],{\\",-1e5,{}],"b:":null}`;
  for (let length = 0; length <= json.length; length++)
    expect(laidOut(json.slice(0, length)).replace(/\s/g, '')).toBe(json.slice(0, length));
});
