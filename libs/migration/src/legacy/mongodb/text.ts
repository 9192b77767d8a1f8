// Documents as rows of text. No digit is lost, and no time is shifted.
import { types } from 'node:util';
import {
  Binary,
  BSON,
  Decimal128,
  type Document,
  Double,
  Int32,
  Long,
  ObjectId,
  Timestamp,
} from 'mongodb';
import type { TextRow } from '../../row.js';
import { type FieldType, HANDED_OVER } from './options.js';

/** Not a BSON value, an array, a date or a Map. */
export function isDocument(value: unknown): value is Document {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value) as object | null;
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Of a value as the driver reads it exactly. Undefined for null, a document, an array and the rare types. */
export function typeOf(value: unknown): FieldType | undefined {
  if (typeof value === 'string') return 'string';
  if (typeof value === 'boolean') return 'bool';
  if (types.isDate(value)) return 'date';
  if (value instanceof ObjectId) return 'objectId';
  if (value instanceof Decimal128) return 'decimal';
  if (value instanceof Long) return value instanceof Timestamp ? undefined : 'long';
  if (value instanceof Int32) return 'int';
  if (value instanceof Double) return 'double';
  if (!(value instanceof Binary)) return undefined;
  return value.sub_type === Binary.SUBTYPE_UUID && value.length() === 16 ? 'uuid' : 'binData';
}

/** A value inside a document or an array. Whatever a JSON number could round is a string. */
function plainOf(value: unknown): unknown {
  if (value === null || value === undefined) return null;
  if (Array.isArray(value)) return value.map(plainOf);
  if (isDocument(value))
    return Object.fromEntries(Object.entries(value).map(([name, part]) => [name, plainOf(part)]));
  switch (typeOf(value)) {
    case 'string':
    case 'bool':
      return value;
    case 'date':
      // BSON has dates that JavaScript lacks.
      return Number.isNaN((value as Date).getTime())
        ? 'Invalid Date'
        : (value as Date).toISOString();
    case 'int':
    case 'double': {
      const number = Number(value);
      return Object.is(number, -0) ? '-0' : Number.isFinite(number) ? number : String(number);
    }
    case 'uuid':
      return (value as Binary).toUUID().toHexString();
    case 'binData':
      return (value as Binary).toString('hex');
    case undefined:
      return typeof value === 'object' ? BSON.EJSON.serialize(value, { relaxed: false }) : value;
    default:
      return (value as ObjectId | Decimal128 | Long).toString();
  }
}

export function textOf(value: unknown): string | null {
  const plain = plainOf(value);
  return plain === null || typeof plain === 'string' ? plain : JSON.stringify(plain);
}

export function rowOf(document: Document): TextRow {
  const fields = Object.entries(document).filter(([name]) => name !== HANDED_OVER);
  return Object.fromEntries(
    fields.map(([name, value]) => [name, name === '_id' ? legacyIdOf(value) : textOf(value)]),
  );
}

/** With its type, for a position or a mark. */
export const spell = (value: unknown): string => BSON.EJSON.stringify([value], { relaxed: false });

export const unspell = (text: string): unknown =>
  (BSON.EJSON.parse(text, { relaxed: false }) as unknown[])[0];

/** The text of an `_id` of the usual types. Any other is Extended JSON, from which its types can be read back. */
export function legacyIdOf(key: unknown): string {
  const type = typeOf(key);
  const isPlain = type !== undefined && !['date', 'bool', 'binData'].includes(type);
  return isPlain ? (textOf(key) as string) : spell(key).slice(1, -1);
}
