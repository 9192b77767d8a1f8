import { isDeepStrictEqual, types } from 'node:util';
import { isPlainObject } from '#core/json';

/** Such as `expect.any(String)`, of Jest or of Vitest. */
export interface Matcher {
  asymmetricMatch(value: unknown): boolean;
}

/** Some of a value's fields, at any depth. An array must have all of its items. */
export type Pattern<T> =
  | Matcher
  | (T extends Date
      ? T
      : T extends object
        ? { readonly [Field in keyof T]?: Pattern<T[Field]> }
        : T);

/** Not by prototype, as a test runner's objects come from another realm than Node's. */
export function matches(value: unknown, pattern: unknown): boolean {
  if ('asymmetricMatch' in Object(pattern)) return (pattern as Matcher).asymmetricMatch(value);
  if (types.isDate(pattern)) return types.isDate(value) && value.getTime() === pattern.getTime();
  if (Array.isArray(pattern)) {
    if (!Array.isArray(value) || value.length !== pattern.length) return false;
    return pattern.every((item, index) => matches(value[index], item));
  }
  if (!isPlainObject(pattern)) return isDeepStrictEqual(value, pattern);
  if (typeof value !== 'object' || value === null) return false;
  const fields = value as Record<string, unknown>;
  return Object.entries(pattern).every(([name, part]) => matches(fields[name], part));
}
