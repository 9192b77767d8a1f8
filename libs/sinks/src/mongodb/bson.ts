import { Decimal128 } from 'mongodb';
import { quote } from '#core';
import { canonicalNumber, digitsOf, isRounded, membersOf, partsOf, textOf } from '#core/json';
import { Refusal } from '#core/sink';

/**
 * Reads PostgreSQL's JSON text into values for the driver. JSON.parse would round numbers. Objects
 * become Maps, because the driver gives a meaning to a plain object's `_bsontype`.
 */
export function toBson(text: string): unknown {
  const json = text.trim();
  if (json.startsWith('"')) return textOf(json);
  if (json.startsWith('[')) return partsOf(json).map(toBson);
  if (json.startsWith('{')) {
    const fields: Map<string, unknown> = membersOf(json);
    for (const [name, value] of fields) fields.set(name, toBson(value as string));
    return fields;
  }
  return /^[tfn]/.test(json) ? JSON.parse(json) : toNumber(json);
}

/** The first of int, long, double and decimal that keeps every digit. */
function toNumber(token: string): number | bigint | Decimal128 {
  if (/^-?\d{1,9}$/.test(token)) return Number(token);
  if (/^-?\d{1,19}$/.test(token)) {
    const whole = BigInt(token);
    if (BigInt.asIntN(32, whole) === whole) return Number(token);
    if (BigInt.asIntN(64, whole) === whole) return whole;
  }
  if (!isRounded(token)) return Number(token);

  const decimal = canonicalNumber(token);
  const scale = Number(decimal.split('e')[1]);
  if (digitsOf(decimal).length <= 34 && scale >= -6176 && scale <= 6111)
    return Decimal128.fromString(decimal);
  throw new Refusal(
    `MongoDB would round the number ${quote(token)}: a decimal has 34 digits, and an exponent from -6176 to 6111. Write such numbers as strings.`,
  );
}
