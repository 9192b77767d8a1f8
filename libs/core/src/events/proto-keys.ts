import { isPlainObject } from '../json/to-json.js';

// zod drops a key named __proto__ without a word, even from a record. In a payload that key is
// data, so it passes through zod under a name that no stored payload can have.
const STAND_IN = '\0__proto__';

/** Runs `parse` so that keys named `__proto__` are treated like any other. */
export function keepingProtoKeys(value: unknown, parse: (value: unknown) => unknown): unknown {
  if (!hasProtoKey(value)) return parse(value);
  return rename(parse(rename(value, '__proto__', STAND_IN)), STAND_IN, '__proto__');
}

function hasProtoKey(root: unknown): boolean {
  const seen = new Set<unknown>([root]);
  for (const value of seen) {
    if (!Array.isArray(value) && !isPlainObject(value)) continue;
    if (Object.hasOwn(value, '__proto__')) return true;
    for (const child of Object.values(value)) if (typeof child === 'object') seen.add(child);
  }
  return false;
}

function rename(value: unknown, from: string, to: string): unknown {
  if (Array.isArray(value)) return value.map((item) => rename(item, from, to));
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [key === from ? to : key, rename(item, from, to)]),
  );
}
