// Whether a column holds an event's value. It uses none of the converters and none of the server's
// casts from text, so that it shares no mistake with the write.
import { isDeepStrictEqual } from 'node:util';
import { canonicalNumber, comparable } from '#core/json';
import type { Value } from '../session.js';
import { quoteName } from '../table.js';
import { type Family, familyOf, type Typed } from './type.js';

type Same = (given: string, stored: string) => boolean;
/** Undefined if the text has no such meaning. */
type Meaning = (text: string) => unknown;

const by =
  (meaning: Meaning): Same =>
  (given, stored) => {
    const wanted = meaning(given);
    return wanted !== undefined && isDeepStrictEqual(wanted, meaning(stored));
  };

const sameNumber: Same = (given, stored) =>
  // The zeros of a code belong to it, and ZEROFILL alone keeps them.
  !/^-?0\d/.test(given) && by(numberOf)({ true: '1', false: '0' }[given] ?? given, stored);

const SAME: Readonly<Record<Family, Same>> = {
  whole: sameNumber,
  decimal: sameNumber,
  double: sameNumber,
  float: (given, stored) => isFloat(given, Number(stored)),
  date: by(instantOf),
  moment: by(instantOf),
  time: by(durationOf),
  enum: () => false,
  set: by((text) => text.split(',').sort()),
  bytes: (given, stored) => Buffer.from(given).equals(Buffer.from(stored, 'hex')),
  uuid: by((text) => text.replaceAll('-', '').toLowerCase()),
  address: by((text) =>
    URL.canParse(`x://[${text}]`) ? new URL(`x://[${text}]`).host : undefined,
  ),
  spatial: sameGeometry,
  vector: sameVector,
  text: () => false,
};

/** Selects all that there is to a value, as text. */
export function exactSql(column: Typed): string {
  const name = quoteName(column.name);
  const family = familyOf(column);
  if (family === 'bytes' || family === 'vector') return `hex(${name})`;
  if (family === 'float') return `cast(${name} + 0e0 as char)`;
  if (family === 'spatial')
    return `concat(st_srid(${name}), ' ', cast(st_asgeojson(${name}) as char))`;
  return `cast(${name}${column.type.startsWith('bit') ? ' + 0' : ''} as char)`;
}

/** `given` is the event's text for the column, and `stored` is from `exactSql()`. */
export function judgeOf(column: Typed, isJson: boolean): (given: Value, stored: Value) => boolean {
  const family = familyOf(column);
  const same = isJson ? by(jsonOf) : SAME[family];
  const isAsText = !['bytes', 'vector', 'spatial', 'float'].includes(family);
  return (given, stored) => {
    if (given === null || stored === null) return given === stored;
    return (isAsText && given === stored) || same(given, stored);
  };
}

function numberOf(text: string): string | undefined {
  return /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i.test(text) ? canonicalNumber(text) : undefined;
}

/** The float is the nearest to the number, and gives it again when written with as many digits. */
function isFloat(given: string, float: number): boolean {
  const text = { true: '1', false: '0' }[given] ?? given;
  const digits = numberOf(text)?.replace(/e.*|-/g, '').length ?? Infinity;
  if (digits > 17 || Math.fround(Number(text)) !== float) return false;
  return sameNumber(text, float.toPrecision(digits));
}

function sameVector(given: string, stored: string): boolean {
  const [items, bytes] = [given.slice(1, -1).split(','), Buffer.from(stored, 'hex')];
  if (items.length * 4 !== bytes.length) return false;
  return items.every((item, at) => isFloat(item.trim(), bytes.readFloatLE(at * 4)));
}

const fractionOf = (digits = ''): string => digits.replace(/(?<!0)0+$/, '');

/** A time without an offset is in UTC. */
function instantOf(text: string): unknown {
  const [, day = '', time = '00:00', fraction, offset = ''] =
    /^(\d{4}-\d\d-\d\d)(?:[T ]([\d:]+)(?:\.(\d+))?(Z|[+-][\d:]+)?)?$/.exec(text) ?? [];
  const [hours = 0, minutes = 0, seconds = 0] = (offset.match(/\d\d/g) ?? []).map(Number);
  const ahead = (hours * 3600 + minutes * 60 + seconds) * (offset.startsWith('-') ? -1 : 1);
  const instant = Date.parse(`${day}T${time}Z`) / 1000 - ahead;
  const exists = new Date(day).getUTCDate() === Number(day.slice(8));
  return exists && !Number.isNaN(instant) ? [instant, fractionOf(fraction)] : undefined;
}

function durationOf(text: string): unknown {
  const [, sign, hours, minutes, seconds = 0, fraction] =
    /^(-?)(\d+):(\d\d)(?::(\d\d)(?:\.(\d+))?)?$/.exec(text) ?? [];
  if (hours === undefined) return undefined;
  return [/[1-9]/.test(text) && sign, [hours, minutes, seconds].map(Number), fractionOf(fraction)];
}

function jsonOf(json: string): unknown {
  try {
    return comparable(json);
  } catch {
    return undefined;
  }
}

function sameGeometry(given: string, stored: string): boolean {
  const { crs, ...shape } = Object(jsonOf(given)) as { crs?: unknown };
  const [, srid = '', json = ''] = /^(\d+) (.*)$/s.exec(stored) ?? [];
  const isInSystem = crs === undefined || JSON.stringify(crs).includes(`:${srid}"`);
  return isInSystem && isDeepStrictEqual(shape, { ...(jsonOf(json) as object) });
}
