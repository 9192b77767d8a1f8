import { types } from 'node:util';
import { Binary, BSON, Decimal128, Double, Int32, Long, ObjectId } from 'mongodb';
import { quote, UUID } from '#core';
import { canonicalNumber } from '#core/json';
import { Refusal } from '#core/sink';
import { readBoolean, readInstant, readNumber } from '../../text/scalars.js';
import type { FieldType } from './options.js';

export type Scalar = string | number | bigint | boolean | Date | Uint8Array;

const HEX = /^([\da-f]{2})*$/i;
const ODD_DOUBLE = /^(NaN|-?Infinity|-0)$/;

function whole(text: string, bits: number): bigint | undefined {
  if (!/^-?\d{1,19}(\.0+)?$/.test(text)) return undefined;
  const value = BigInt(text.replace(/\.0+$/, ''));
  return BigInt.asIntN(bits, value) === value ? value : undefined;
}

/** Each gives undefined rather than round or guess. */
const READERS: Readonly<Record<FieldType, (text: string) => unknown>> = {
  string: (text) => text,
  bool: readBoolean,
  objectId: (text) =>
    text.length === 24 && HEX.test(text) ? ObjectId.createFromHexString(text) : undefined,
  uuid: (text) => (UUID.test(text) ? new BSON.UUID(text) : undefined),
  binData: (text) => (HEX.test(text) ? new Binary(Buffer.from(text, 'hex')) : undefined),
  int: (text) => (whole(text, 32) === undefined ? undefined : new Int32(Number(text))),
  long(text) {
    const value = whole(text, 64);
    return value === undefined ? undefined : Long.fromBigInt(value);
  },
  double: (text) =>
    ODD_DOUBLE.test(text) || readNumber(text) !== undefined ? new Double(Number(text)) : undefined,
  decimal(text) {
    try {
      const decimal = Decimal128.fromString(text);
      // An older driver rounds without a word.
      const isExact =
        !/\d/.test(text) || canonicalNumber(decimal.toString()) === canonicalNumber(text);
      return isExact ? decimal : undefined;
    } catch {
      return undefined;
    }
  },
  date(text) {
    // A year beyond 9999 is written as a row gave it.
    const instant = /^[+-]\d{6}-.*Z$/.test(text) ? text : readInstant(text);
    if (instant === undefined || /\.\d{3}\d*[1-9]/.test(instant)) return undefined;
    return Number.isNaN(Date.parse(instant)) ? undefined : new Date(instant);
  },
};

/** Most drivers choose the narrowest type for each number, so a field that holds an int may take more. */
const WIDER: Partial<Record<FieldType, readonly FieldType[]>> = {
  int: ['long', 'double'],
  long: ['double'],
};

export function textOfScalar(value: Scalar): string {
  if (types.isDate(value))
    return Number.isNaN(value.getTime()) ? 'Invalid Date' : value.toISOString();
  if (ArrayBuffer.isView(value)) return Buffer.from(value).toString('hex');
  return Object.is(value, -0) ? '-0' : String(value);
}

/** The type that the value gets where nothing else says. */
export function ownType(value: Scalar): FieldType {
  if (types.isDate(value)) return 'date';
  if (ArrayBuffer.isView(value)) return 'binData';
  if (typeof value === 'number')
    return Number.isSafeInteger(value) && !Object.is(value, -0) ? 'int' : 'double';
  return typeof value === 'bigint' ? 'long' : typeof value === 'boolean' ? 'bool' : 'string';
}

/** False for what could only be a string or a boolean, so that nobody has to look at other documents. */
export function isAmbiguous(value: Scalar): boolean {
  if (typeof value !== 'string') return typeof value === 'number' || typeof value === 'bigint';
  if (value === 'true' || value === 'false') return true;
  return (
    value !== '' &&
    (['binData', 'uuid', 'date', 'decimal'] as const).some(
      (type) => READERS[type](value) !== undefined,
    )
  );
}

/** With `isStated`, the user has named the type, and no wider one will do. */
export function convert(value: Scalar, type: FieldType, isStated: boolean, path: string): unknown {
  const text = textOfScalar(value);
  const wider = isStated ? [] : (WIDER[type] ?? []);
  const converted = [type, ...wider]
    .map((one) => READERS[one](text))
    .find((one) => one !== undefined);
  if (converted !== undefined) return converted;
  throw new Refusal(
    `The field ${quote(path)} has the type ${type}, which cannot hold ${quote(text)} exactly. Correct bridge.map, or name the field's type in legacy.types.`,
  );
}
