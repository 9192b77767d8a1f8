import { BSON, Decimal128, Double, Int32, Long, ObjectId } from 'mongodb';
import { UUID } from '#core';
import { isDocument, legacyIdOf, typeOf, unspell } from './text.js';

const NUMBER = /^-?\d+(\.\d+)?(e[+-]\d+)?$/i;

const READERS: readonly (readonly [RegExp, (text: string) => unknown])[] = [
  [/^[\da-f]{24}$/, (text): unknown => ObjectId.createFromHexString(text)],
  [UUID, (text): unknown => new BSON.UUID(text)],
  [NUMBER, (text): unknown => new Int32(Number(text))],
  [NUMBER, (text): unknown => Long.fromString(text)],
  [NUMBER, (text): unknown => new Double(Number(text))],
  [NUMBER, (text): unknown => Decimal128.fromString(text)],
  [/^(\{|true$|false$)/, (text): unknown => unspell(`[${text}]`)],
  [/^/, (text): unknown => text],
];

/** Each `_id` that has this legacy id, the likeliest first. */
export function keysOf(legacyId: string): unknown[] {
  return READERS.filter(([form]) => form.test(legacyId)).flatMap(([, read]) => {
    try {
      const key = read(legacyId);
      return isInert(key) && legacyIdOf(key) === legacyId ? [key] : [];
    } catch {
      return [];
    }
  });
}

/** An id may come from a request. In a query, a regular expression would match other documents, and an operator fail. */
const isInert = (key: unknown): boolean =>
  isDocument(key)
    ? !Object.keys(key).some((name) => name.startsWith('$'))
    : typeOf(key) !== undefined;
